"""The report's life tables, in which emigration ends no life, or else a year's transitions."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesdemog import plots
from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import transition_probabilities
from bayesdemog.demography.life_table import LifeTable, life_table
from bayesdemog.errors import InputError, listing
from bayesdemog.estimation.estimate import without_covariates
from bayesdemog.fit import Fit
from bayesdemog.plots.crowds import finest
from bayesdemog.plots.style import COLOURS
from bayesdemog.plots.summaries import SIDES, varying
from bayesdemog.reporting.parts import MOST_ROWS, Part, figure, table, with_warnings
from bayesdemog.reporting.selection import MOST_GROUPS, examples
from bayesdemog.states import States, flows_of, roles_of
from bayesdemog.tables.table import count_cells

Where = dict[str, list[str]]
OLD_AGE = 65.0


def exit_roles(states: States) -> dict[str, str]:
    """What each exit is: "death", "migration" or "other"."""
    pairs = zip(flows_of(states), roles_of(states), strict=True)
    return {flow.destination: role for flow, role in pairs if flow.role == "exit"}


def are_areas(states: States) -> bool:
    """Whether there are several states, and any moves between them are migration."""
    pairs = zip(flows_of(states), roles_of(states), strict=True)
    moves = {role for flow, role in pairs if flow.role in ("move", "out")}
    return len(states.names) > 1 and moves <= {"migration"}


def headline_ages(life: LifeTable) -> list[float]:
    """A table's first age and, if its rates reach it, 65. Rates with no ages have neither."""
    if not life._aged:
        return []
    first = max(float(course.ages[0]) for course in life._courses)
    last = min(float(course.ages[-2]) for course in life._courses)
    if not first < OLD_AGE <= last:
        return [first]
    # An age just short of 65 is most likely a round break below the youngest in the data.
    return [first, OLD_AGE] if first <= OLD_AGE - 5 else [OLD_AGE]


def section(fit: Fit) -> list[Part]:
    """What the rates do not allow is left out."""
    return [] if fit._sample.prior_only else with_warnings(_allowed(fit))


def _allowed(fit: Fit) -> Iterator[Part]:
    with suppress(InputError):  # as from rates that depend on duration, which have their own table
        yield from (_of_many_cells if fit._sample.has_many_cells else _of_the_rates)(fit)


def _has_deaths(states: States) -> bool:
    return "death" in exit_roles(states).values()


def _of_many_cells(fit: Fit) -> Iterator[Part]:
    """For the last period of an account whose rates are too many to list."""
    breaks = [entry.axes().breaks for entry in fit._sample.model.entries.values()]
    states = fit.model.rates.states
    if are_areas(states) and _has_deaths(states) and all("age" in each for each in breaks):
        last = max(each["time"][-2] for each in breaks if "time" in each)
        yield _of_each_area(fit, {"time": [text(last)]})


def _of_the_rates(fit: Fit) -> Iterator[Part]:
    """For the first and last periods, or only the last if both would overfill a table."""
    states, frame = fit.model.rates.states, without_covariates(fit.rates()).query("origin != ''")
    times = frame["time"].dropna() if "time" in frame else pd.Series()
    where = {"time": list(map(text, sorted({times.min(), times.max()})))} if len(times) else {}
    apart = "age" in varying(frame) and are_areas(states) and _has_deaths(states)
    if apart:
        groups = count_cells(frame[["origin", *varying(frame, [*SIDES, "age", "time"])]])
        last = {key: levels[-1:] for key, levels in where.items()}
        yield _of_each_area(fit, last if 2 * groups > MOST_ROWS else where)
    if not apart or any(flow.role in ("move", "out") for flow in flows_of(states)):
        yield from _of_a_cohort(fit, frame, where)


def _ends(states: States) -> tuple[dict[str, bool], str]:
    """The keyword that leaves out emigration, if any other exit ends a life, and a caption."""
    roles = exit_roles(states)
    leaving = [name for name, role in roles.items() if role == "migration"]
    ending = [name for name in roles if name not in leaving]
    if not ending:
        only = f" The only way out is {listing(leaving)}, so this is no life expectancy."
        return ({"emigration": True}, only) if leaving else ({}, "")
    caption = f" Each of {listing(ending)} ends a life." * (len(ending) > 1)
    caption += f" Nobody leaves by {listing(leaving)}." * bool(leaving)
    return {"emigration": False} if leaving else {}, caption


def _call(options: dict[str, bool]) -> str:
    return f" From bd.life_table(fit{''.join(f', {k}={v}' for k, v in options.items())})."


def _of_each_area(fit: Fit, where: Where) -> Part:
    """Life expectancy at each state's own death rates."""
    options, ends = _ends(fit.model.rates.states)
    options |= {"moves": False}
    life = life_table(fit, where=where or None, emigration=options.get("emigration"), moves=False)
    caption = f'Life expectancy at the rates of each state, under "start", if nobody moves.{ends}'
    return table(caption + _call(options), life._headline().sum("state").table())


def _of_a_cohort(fit: Fit, frame: pd.DataFrame, where: Where) -> list[Part]:
    """If the states are few. Of many groups, some are chosen."""
    columns, note = varying(frame, [*SIDES, "age", "time"]), ""
    groups, (column, levels) = count_cells(frame[columns]), finest(frame, columns)
    if levels > MOST_GROUPS and (count := MOST_GROUPS // -(-groups // levels)) >= 2:
        chosen = examples(frame, column, count)
        where, note, groups = where | chosen.where, chosen.note, MOST_GROUPS
    if groups > MOST_GROUPS or len(fit.model.rates.states.order) > len(COLOURS):
        return []
    parts = (_life_table if "age" in varying(frame) else _transitions)(fit, where or None)
    return [part._replace(caption=part.caption + note) for part in parts]


def _transitions(fit: Fit, where: Where | None) -> Iterator[Part]:
    transitions = transition_probabilities(fit, 1, where=where).table().drop(columns="span")
    unit = fit.model.rates.unit
    caption = f"Where people are one {unit} later, from bd.transition_probabilities(fit, 1)."
    yield table(caption, transitions[transitions["upper"] > 0])


def _life_table(fit: Fit, where: Where | None) -> Iterator[Part]:
    states, unit = fit.model.rates.states, fit.model.rates.unit
    options, ends = _ends(states)
    life = life_table(fit, where=where, emigration=options.get("emigration"))
    if not states.exits and any(np.isinf(course.ages[-1]) for course in life._courses):
        life = life_table(fit, where=where, to=max(course.ages[-2] for course in life._courses))
    start = f' that starts in "{states.names[0]}"' * (len(states.names) > 1)
    caption = (
        f'A period life table: the expected {unit}s in each state between "age" and "to", for a '
        f"synthetic cohort{start} at that age."
    )
    tables = [life._headline().table()]
    for age in headline_ages(life)[1:] if states.exits else ():
        older = life_table(fit, where=where, ages=age, emigration=options.get("emigration"))
        tables.append(older.expectancy().table())
    yield table(caption + ends + _call(options), pd.concat(tables, ignore_index=True))
    single = len(states.names) == len(life._schedule.exits) == 1
    plot = plots.survival if single else plots.occupancy
    yield figure(f"The course of a cohort{start}, at these rates.{ends}", plot, life)
