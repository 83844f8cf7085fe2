"""The report's results: the account, the rates, and each kind's own tables."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayesdemog import plots
from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import hazard_ratios
from bayesdemog.demography.scenario import Scenario
from bayesdemog.errors import DataWarning, InputError
from bayesdemog.estimation.estimate import without_covariates
from bayesdemog.fit import Fit
from bayesdemog.plots.bars import MOST_BARS
from bayesdemog.plots.crowds import finest
from bayesdemog.plots.lines import draw_crowd
from bayesdemog.plots.schedules import MOST_MOVES, by_area
from bayesdemog.plots.style import MOST_PANELS, styled
from bayesdemog.plots.summaries import AXES, SIDES, selected, split, summary_of, usual_axis, varying
from bayesdemog.posterior.children import children_in
from bayesdemog.posterior.counts import counts_of
from bayesdemog.rates.terms import Fixed
from bayesdemog.reporting.parts import MOST_ROWS, Part, figure, table
from bayesdemog.reporting.selection import MOST_GROUPS, examples
from bayesdemog.tables.table import count_cells

LARGEST_RESIDUALS = 20
TABLES = {
    "coverage": "Each source's count as a share of the true one",
    "durations": "Last moves by the time since, observed and predicted",
    "expected": "Observed stocks beside their projections from the ones before",
    "hidden": "The number of moves that were made, and the share that the visits did not show",
    "memory": "The shapes of stays, and any frailty or classes",
    "misclassification": "The probability of each recorded state, given the true one",
    "reporters": "Each reporter's coverage and relative error",
    "residuals": "Each source's count less the account's, in standard deviations",
    "sources": "How each source agrees with the account in each area",
    "start": "Where people were at the start of the window",
    "survival": "The share who have not left, by the length of the stay",
}


def account_totals(fit: Fit) -> Iterator[Part]:
    """An account's population and flows, summed over all its cells."""
    if not fit._sample.has_account:
        return
    totals = fit.account(by="time")
    caption = "Totals: the population at each date, and each flow in the period that starts then."
    caption += " A calendar year stands for its 1 January."
    yield figure(caption, plots.curves, totals, "time")
    yield table('Totals, from fit.account(by="time").', totals)


def account(fit: Fit) -> Iterator[Part]:
    """An account's population by state, and its pyramids."""
    if not fit._sample.has_account:
        return
    people = _population_labels(fit)
    columns = varying(people, ["time"])
    if "state" in columns:
        by_state, note = fit.counts("population", "state").table().assign(unit="people"), ""
        if by_state["state"].nunique() > MOST_MOVES:
            chosen = examples(by_state, "state", of="population")
            by_state, note = selected(by_state, chosen.where), chosen.note
        yield figure(f"The population of each state.{note}", plots.curves, by_state, "time")
    if "age" in columns:
        groups = (name for name in columns if name not in ("age", "state", "data"))
        side = next((name for name in groups if people[name].nunique() == 2), None)
        ends = {"time": [text(people["time"].min()), text(people["time"].max())]}
        yield figure(
            "The population by age, at the first and last dates.",
            plots.pyramid,
            fit,
            side,
            where=ends,
        )


def _population_labels(fit: Fit) -> pd.DataFrame:
    """Those of every cell that the fit has draws of. One draw is enough to find them."""
    sample = fit._sample
    first = sample.posterior.isel(chain=[0], draw=[0])
    totals = {k: partial(entry.account, k, first) for k, entry in sample.model.entries.items()}
    return counts_of(sample, totals, "population", None, None, None).labels


def flows(fit: Fit) -> Iterator[Part]:
    """The true flows behind any reports, over all their periods and groups."""
    for name in fit._sample.reconciled:
        moves = fit.moves(name, by=[])
        yield figure(f'The true flows behind "{name}", in all.', plots.chord, moves)
        largest = moves.table().sort_values("median", ascending=False, kind="stable")
        yield table("The same, from fit.moves(by=[]), with the largest first.", largest)


def rates(fit: Fit) -> Iterator[Part]:
    """The rates as curves or bars, as a matrix and as Lexis surfaces, and then their table."""
    if fit._sample.has_many_cells:
        yield Part("The rates are too many to show. See fit.rates().")
        return
    if fit._sample.only_sums:
        yield Part("This fit kept only sums of its cells, so these rates are those of the terms.")
    shown = fit.rates()
    frame = without_covariates(shown)
    # Components that vary along the same column share a figure, while it has room.
    figures: list[tuple[str | None, list[str], int]] = []
    for name, component in frame.groupby("component", sort=False):
        along = usual_axis(component, SIDES)
        size = count_cells(component[SIDES]) if along else len(component)
        room = MOST_MOVES if along else MOST_BARS
        for k, (axis, names, used) in enumerate(figures):
            if axis == along and used + size <= room:
                figures[k] = axis, [*names, str(name)], used + size
                break
        else:
            figures.append((along, [str(name)], size))
    for along, names, _ in figures:
        yield from _rate_figures(fit, frame[frame["component"].isin(names)], along)

    moves = frame[frame["component"] == "moves"].query("origin != ''")
    if moves["origin"].nunique() > 2 and count_cells(moves[SIDES]) > 6:
        mean = moves.groupby([*SIDES, "unit"], sort=False)["median"].mean().reset_index()
        over = " Each is the plain mean of its medians over ages, times and groups." * (
            len(mean) < len(moves)
        )
        yield figure(f"Rates of moving between states.{over}", plots.matrix, mean)
    for name, component in frame.groupby("component", sort=False):
        surfaces = {"age", "time"} <= set(varying(component)) and component["time"].nunique() > 4
        if surfaces and count_cells(component[varying(component, ["age", "time"])]) <= MOST_GROUPS:
            yield figure(f'"{name}" by time and age.', plots.lexis, component)
    yield table(
        "The rates, from fit.rates().",
        shown.drop(columns="component") if (shown["origin"] != "").all() else shown,
    )


def _rate_figures(fit: Fit, frame: pd.DataFrame, along: str | None) -> Iterator[Part]:
    """The rates of some components. Of too many origins or areas, a few are shown."""
    where, notes = {"component": frame["component"].unique().tolist()}, ""
    room = MOST_PANELS if along else MOST_BARS

    def summed() -> bool:
        size = count_cells(frame[SIDES]) if along else len(frame)
        paired = where["component"] == ["moves"] and "" not in set(frame["origin"])
        return paired and size > (MOST_MOVES if along else MOST_BARS)

    sides = [side for side in SIDES if frame[side].nunique() > 1]
    if along and len(sides) == 1 and (states := frame[sides[0]].nunique()) > MOST_MOVES:
        yield _every_area(frame, "state", states, along)
        chosen = examples(frame, sides[0])
        frame, where, notes = selected(frame, chosen.where), where | chosen.where, chosen.note
    if summed() and frame["origin"].nunique() > room:
        chosen = examples(frame, "origin")
        frame, where, notes = selected(frame, chosen.where), where | chosen.where, chosen.note
    column, levels = finest(frame, varying(frame, [*SIDES, *AXES]))
    panels = frame["origin"].nunique() if summed() else count_cells(frame[SIDES])
    if levels > MOST_GROUPS and levels * panels > room:
        if along and not (summed() or notes):
            yield _every_area(frame, column, levels, along)
        chosen = examples(frame, column, max(2, room // panels))
        frame, where = selected(frame, chosen.where), where | chosen.where
        notes += chosen.note
    caption = f"Rates by {along}." if along else "Rates."
    caption += " The moves are summed for each origin." * summed()
    births = varying(frame[frame["component"] == "births"], ["age"])
    for column in children_in(births, fit.model.rates.states.mothers or (), {}).columns:
        caption += f' In the rates of births, "{column}" is that of the child.'
    yield figure(caption + notes, plots.rates, fit, along, where=where)


def _every_area(frame: pd.DataFrame, column: str, levels: int, along: str) -> Part:
    """A line for each level of a column. Of many periods, only the last is shown."""
    caption = f'Rates by {along}, for all {levels:,} levels of "{column}"'
    if along != "time" and "time" in varying(frame):
        last = frame["time"].max()
        frame, caption = frame[frame["time"] == last], f"{caption}, in {text(last)}"
    draw = styled(partial(draw_crowd, log=None))
    return figure(f"{caption}.", draw, *by_area(summary_of(frame), along))


def ratios(fit: Fit) -> Iterator[Part]:
    """Hazard ratios for the slopes and classifications of the Fixed terms."""
    if fit._sample.has_account or len(fit.rates(expected=True)) > MOST_ROWS:
        return
    # Under a dispersion, the ratios of cells' own rates would all differ.
    own = bool(fit._sample.own)
    source, written = (
        (Scenario(fit, expected=True), "bd.Scenario(fit, expected=True)") if own else (fit, "fit")
    )
    terms = [
        term
        for term in fit.model.rates.terms.values()
        if isinstance(term, Fixed) and not term.source
    ]
    columns = [name for term in terms for name in ([term.x] if term.x else term.by)]
    slopes = fit._sample.model.design.grid.numeric
    for column in dict.fromkeys(name for name in columns if name in slopes or name not in AXES):
        try:
            frame = hazard_ratios(source, column).table()
        except InputError:
            # Such as a column with one level.
            continue
        frame = frame[
            ~np.isclose(frame[["lower", "upper"]], 1).all(axis=1) & frame["median"].notna()
        ]
        # A ratio that is the same at every age, say, needs only one row.
        for name in varying(frame, [*SIDES, column]):
            groups = split(frame, varying(frame, [name])).values()
            if all(np.allclose(group["median"], group["median"].iloc[0]) for group in groups):
                frame = pd.concat([group[:1] for group in groups]).drop(columns=name)
        caption = (
            f'Hazard ratios, from bd.hazard_ratios({written}, "{column}"): each rate over that at '
            'the level under "against". A ratio of 1 means no difference.'
        )
        if len(frame):
            yield table(caption, frame.drop(columns="component", errors="ignore"))


def kind_tables(fit: Fit) -> Iterator[tuple[bool, Part]]:
    """Each kind's own results, and whether each sets the model beside the data."""
    for name in fit.tables:
        caption = f'{TABLES.get(name, name.capitalize())}, from fit.table("{name}").'
        if name == "residuals" and fit._sample.has_many_cells:
            yield True, Part(f'The residuals are too many to list. See fit.table("{name}").')
            continue
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            frame = fit.table(name)
        caption += "".join(f" {each.message}" for each in caught if each.category is DataWarning)
        check = "observed" in frame or name == "coverage"
        if name == "survival" and len(split(frame, varying(frame, ["duration"]))) <= MOST_PANELS:
            yield check, figure(caption, plots.survival, fit)
        elif name == "residuals":
            frame = frame.sort_values("median", key=np.abs, ascending=False)
            yield check, table(f"{caption} The largest come first.", frame, LARGEST_RESIDUALS)
        else:
            yield check, table(caption, frame)
