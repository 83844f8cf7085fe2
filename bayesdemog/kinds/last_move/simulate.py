"""Drawing a census anew: a whole table from known rates, or its totals from each draw of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import or_nan, over_draws
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import REPLICATE_COLUMNS, RatesOf, Series
from bayesdemog.kinds.last_move import line
from bayesdemog.kinds.last_move.answers import band_label
from bayesdemog.kinds.last_move.census import Census, as_cells, ratio
from bayesdemog.kinds.last_move.checks import draw_counts, draw_ranges, draw_shown, rounding
from bayesdemog.kinds.last_move.likelihood import CensusLikelihood, GroupParameters
from bayesdemog.kinds.last_move.nuisance import Nuisance
from bayesdemog.tables.censoring import with_ranges
from bayesdemog.tables.table import Table, first_rows

if TYPE_CHECKING:
    from bayesdemog.kinds.last_move.data import LastMove

# An exact duration is drawn evenly within one of this many bands.
FINE_BANDS = 250
# A simulation is made once, so it can afford longer series than the likelihood can.
MOST_SIMULATED_JUMPS = 1e5
EM_STEPS = 30
ANSWER = ["state", "previous", "duration"]


def estimate_parameters(
    likelihood: CensusLikelihood, rates: np.ndarray, stayers: np.ndarray, scores: np.ndarray
) -> GroupParameters:
    """The start, arrivals and moves within states that best explain the table, by EM.

    A parameter times the gradient in it is its people's expected number given the answers, less
    their expected number beforehand. That gives each update (Dempster, Laird and Rubin 1977).
    """
    census, parameters = (
        likelihood.census,
        likelihood.crude._replace(stayers=stayers, scores=scores),
    )
    parameters = parameters._replace(start=parameters.start + 1e-9)
    for _ in range(EM_STEPS):
        total = (parameters.start + parameters.arriving).sum(axis=1, keepdims=True)
        parameters = parameters._replace(
            start=parameters.start / total, arriving=parameters.arriving / total
        )
        gradient = likelihood.evaluate(rates, parameters, backward=True).parameters_bar
        pull = likelihood.arguments(rates, parameters)[1] * gradient @ likelihood.people.seen
        pull = pull.reshape(len(census.people), -1, *pull.shape[1:]).sum(axis=1)
        pull /= np.maximum(census.people, 1e-300)[:, None, None]
        # With survival conditioned on, this is a damped step with the same fixed point.
        start = parameters.start + pull[:, line.PRESENT]
        seen = np.einsum("gii->gi", census.visible[:, :-1]) / census.people.clip(1e-300)[:, None]
        parameters = parameters._replace(
            start=np.maximum(start, parameters.start / 1e6),
            arriving=np.maximum(
                parameters.arriving + pull[:, line.ARRIVING], parameters.arriving / 10
            ),
            within=parameters.within * np.exp(ratio(pull[:, line.WITHIN], seen).clip(-1, 1)),
        )
    return parameters


def simulate_table(
    data: "LastMove",
    rates: np.ndarray,
    parameters: GroupParameters,
    excess: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A table with the same groups, sizes and form."""
    likelihood, census, table = data._bound.likelihood, data._checked, data.table
    exact = census.form == "exact"
    edges = np.linspace(0, census.window, FINE_BANDS + 1) if exact else census.edges
    pace = likelihood.by_generator(rates).sum(axis=1).max()
    answers = _answers(data, edges)
    parts, chances = [], []
    for g in range(len(census.groups)):
        one = slice(g, g + 1)
        lines = likelihood.follow({g: pace}, edges, even=exact, most_jumps=MOST_SIMULATED_JUMPS)
        moved, still = likelihood.probabilities(rates, parameters, lines, g)
        p = np.append(census.as_reported(moved, one), still)
        if not abs(p.sum() - 1) < 1e-6:
            raise InputError("these rates give too many moves to simulate. Give lower ones.")
        if census.censoring is not None:
            chances.append(p)
            cell = np.flatnonzero(p)
            rows = census.groups.iloc[np.full(len(cell), g)].assign(count=0)
        elif "count" in table and "weight" not in table:
            rows, cell = _draw_cells(census, g, p, excess, rng)
        else:
            rows, cell = _draw_people(census, g, table.keep(census.group == g), p, excess, rng)
        drawn = answers.iloc[cell].reset_index(drop=True)
        if exact:
            band = drawn["duration"].to_numpy(dtype=float)
            oldest = np.fmin(census.ages[g, 1], census.window)
            width = np.minimum(edges[1], oldest - band)
            drawn["duration"] = band + width * rng.random(len(cell))
        labels = rows.drop(columns=ANSWER, errors="ignore").reset_index(drop=True)
        parts.append(pd.concat([labels, drawn], axis=1))
    frame = pd.concat(parts, ignore_index=True)
    if "count" in frame:
        frame = _with_other_columns(frame, data, census.group, [len(part) for part in parts])
    if chances:
        ends = draw_ranges(census, np.array(chances), excess, rng) / census.scale[:, None]
        ends = ends[:, np.array(chances) != 0]
        frame = with_ranges(frame, *np.where(ends[0] < ends[1], ends.round(), ends))
    return frame.drop(columns="duration") if census.form == "none" else frame


def _draw_cells(
    census: Census, g: int, p: np.ndarray, excess: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each possible answer or, with exact durations, for each independent one."""
    counts = draw_counts(census.people[[g]], p[None], excess, rng)[0]
    cell = np.flatnonzero(p)
    if census.form == "exact" and counts.any():
        cell, counts = np.repeat(np.arange(len(p)), counts), np.ones(len(p))
    rows = census.groups.iloc[np.full(len(cell), g)]
    return rows.assign(count=counts[cell] / census.scale[g]), cell


def _draw_people(
    census: Census, g: int, table: Table, p: np.ndarray, excess: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """An answer for each person. Under a design effect, several share an independent one."""
    rows = table.frame
    if "count" in table:
        rows = rows.iloc[np.repeat(np.arange(len(rows)), table.counts().round().astype(int))]
        rows = rows.drop(columns=["count", "person"], errors="ignore")
    weight = rows["weight"].astype(float) if "weight" in rows else np.ones(len(rows))
    kish = weight.sum() ** 2 / (weight**2).sum() if weight.any() else 1.0
    size = max(census.people[g] * len(rows) / kish, 1)
    counts = draw_counts(np.array([size]), p[None], excess, rng)[0]
    return rows, np.resize(rng.permutation(np.repeat(np.arange(len(p)), counts)), len(rows))


def _with_other_columns(
    frame: pd.DataFrame, data: "LastMove", group: np.ndarray, sizes: list[int]
) -> pd.DataFrame:
    """Keep the columns outside ``by`` that have one value in each group, since terms read them."""
    first = first_rows(group)
    for column in (name for name in data.table.extra_columns if name not in frame):
        values = data.table.labels(column, blank=True)
        if (values == values[first][group]).all():
            frame[column] = np.repeat(values[first], sizes)
    count = frame.pop("count")
    return frame.assign(count=count.astype(np.int64) if (count % 1 == 0).all() else count)


def _answers(data: "LastMove", edges: np.ndarray) -> pd.DataFrame:
    """The labels of each cell: the movers' over (band, origin, state), and then the others'."""
    census = data._checked
    names, size = np.array(census.states.names, dtype=object), census.size
    band, origin, state = np.indices((len(edges), size + 2, size)).reshape(3, -1)
    label = {key: (getattr(data, key) or [key])[0] for key in ("abroad", "unknown", "within")}
    previous = np.append(names, [label["abroad"], label["unknown"]])[origin]
    previous[origin == state] = label["within"]
    bands = edges[:-1] if census.form == "exact" else map(band_label, edges[:-1], edges[1:])
    duration = np.array([*bands, np.nan], dtype=object)
    return pd.DataFrame(
        {
            "state": np.append(names[state], names),
            "previous": np.append(previous, names),
            "duration": np.append(duration[band], np.full(size, np.nan)),
        }
    )


def replicate(
    nuisance: Nuisance, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """Each group's answers whatever the duration, and the whole census's durations.

    Draws that lack the groups' parameters, as those of a prior do, start from the crude ones.
    """
    likelihood, census = nuisance.likelihood, nuisance.census
    edges = census.checked_edges

    def summed(counts: np.ndarray) -> np.ndarray:
        counts = counts / census.scale[:, None]
        moved = counts[:, : -census.size].reshape(len(counts), len(edges), -1)
        answers = np.hstack([moved.sum(axis=1), counts[:, -census.size :]])
        return np.append(answers, moved.sum(axis=(0, 2))[:-1])

    def make(values: np.ndarray, parameters: GroupParameters, excess: float) -> np.ndarray:
        p = as_cells(*likelihood.reported(values, parameters))
        if not np.allclose(p.sum(axis=1), 1):
            raise InputError("these rates give too many moves to simulate.")
        return summed(draw_shown(census, p, excess, rng) * rounding(census)[:, None])

    frame = _labels(census, edges)
    frame["observed"] = summed(as_cells(*census.shown()))
    if variable(name, "start") in draws:
        values = nuisance.each_draw(name, draws, rates, or_nan(make, len(frame)))
    else:
        drawn, crude = rates(draws), likelihood.crude._replace(start=likelihood.crude.start + 1e-9)
        priors = {k: nuisance.draw_stayers_and_excess(rng) for k in np.ndindex(drawn.shape[:2])}
        scores = likelihood.people.memory.values(draws)
        values = over_draws(
            lambda k: make(
                drawn[k], crude._replace(stayers=priors[k][0], scores=scores[k]), priors[k][1]
            ),
            drawn.shape[:2],
            len(frame),
        )
    kept = (frame["observed"].to_numpy() > 0) | (values > 0).any(axis=(0, 1))
    kept &= (frame["statistic"] != "durations").to_numpy() | (len(edges) > 2)
    frame = frame[kept].drop(columns=["duration"] * (len(edges) <= 2))
    return Series(frame.reset_index(drop=True), values[..., kept])


def _labels(census: Census, edges: np.ndarray) -> pd.DataFrame:
    names, size = np.array(census.states.names, dtype=object), census.size
    group, origin, state = np.indices((len(census.groups), size + 3, size)).reshape(3, -1)
    moved = origin < size + 2
    answers = pd.DataFrame(
        {
            "statistic": np.where(moved, "last moves", "no move"),
            "origin": np.append(names, ["abroad", "unknown", ""])[origin],
            "destination": np.where(moved, names[state], ""),
            "state": np.where(moved, "", names[state]),
        }
    ).join(without_clashes(census.groups, REPLICATE_COLUMNS).iloc[group].reset_index(drop=True))
    bands = list(map(band_label, edges[:-1], edges[1:]))
    durations = pd.DataFrame({"statistic": "durations", "duration": bands})
    return pd.concat([answers, durations], ignore_index=True)
