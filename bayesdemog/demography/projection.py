"""Projecting a population from a given start."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.demography.cohort_component import CohortProjector, needs_matrices
from bayesdemog.demography.course import require_markov
from bayesdemog.demography.following import followed
from bayesdemog.demography.projection_plan import (
    Population,
    ProjectionPlan,
    make_plan,
    read_population,
)
from bayesdemog.demography.scenario import RateSource, schedule_of
from bayesdemog.demography.schedule import Schedule, Where
from bayesdemog.errors import InputError, number, positive, whole
from bayesdemog.posterior.quantities.quantity import Quantity, column, crossed
from bayesdemog.posterior.quantities.values import KEPT, Values
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import TableLike

CHANCE_DRAWS = 1000
MOST_VALUES = 500_000_000


def project(
    source: RateSource,
    start: TableLike | Mapping[str, float] | float,
    steps: int = 10,
    *,
    length: float | None = None,
    time: float | None = None,
    births: bool = True,
    arrivals: bool = True,
    mothers: Mapping[str, object] | None = None,
    chance: bool = False,
    seed: int | None = None,
    columns: Mapping[str, str] | None = None,
    at: Mapping[str, float] | None = None,
    where: Where = None,
) -> Quantity:
    """Project a population by state, age and any other classifications.

    This is a multistate cohort-component projection, and it returns a :class:`Quantity`. After the
    last period that has rates, those rates stay constant. To extrapolate their trends, give
    ``fit.forecast(to)`` as the source.

    Parameters
    ----------
    source, at, where
        As for :func:`life_table`.
    start
        The base population: numbers by state, or a table of ``count`` by ``state``, ``age`` and
        classifications.
    steps, length
        How many steps, and how long each is: by default, the start's usual age group, or else 1.
    time
        The date of the start. By default, the table's ``time``, or else the end of the data.
    births, arrivals
        Whether to add births, and arrivals and net flows, if the rates have them.
    mothers
        As in :class:`States`, whose value is the default. With ``{}``, every group bears its own.
    chance
        Whether to add demographic stochasticity, which is the chance in each person's moves and
        births, to the uncertainty in the rates.
    seed
        The seed of the random numbers for ``chance``.
    columns
        Your own headers in the table ``start``, such as ``{"count": "people"}``.

    Examples
    --------
    >>> import pandas as pd
    >>> project(pd.DataFrame({"rate": [0.1]}), {"alive": 1000}, steps=2, length=5, time=2020)
    Population (people)
    time state value
    2020 alive 1,000
    2025 alive 606.5
    2030 alive 367.9
    """
    schedule, steps = schedule_of(source, at, where, closing=True), whole("steps", steps, 1)
    schedule = followed(schedule.with_past or schedule)
    require_markov(schedule)
    entropy = secrets.randbits(64) if seed is None else whole("seed", seed, 0)
    if chance and not schedule.sampled:
        schedule = _repeated(schedule)
    people = read_population(start, schedule, columns, whole=chance)
    length = _usual_width(people) if length is None else positive("length", length)
    plan = make_plan(schedule, people, steps, length, births, arrivals, mothers)
    if schedule.memory and (plan.births or plan.inflows):
        raise InputError(
            f"With {schedule.memory.model.parts}, a projection follows only those who are there at "
            "its start. Give births=False and arrivals=False."
        )
    dates = (_first_date(plan, people, time) + length * np.arange(steps + 1)).round(ROUNDING)
    _warn_if_past_forecast(plan, dates[-1])
    shown, inner = _shown_ages(plan, people), round(length / plan.width)
    join = np.searchsorted(plan.ages, shown[:-1])
    ages = [column("age", list(map(age_label, shown[:-1], shown[1:])))] * (people.ages is not None)
    labels = crossed(column("time", dates), people.groups, *ages, column("state", schedule.names))
    cells = len(labels) // (len(dates) * len(people.groups))
    # Births tie some groups together. Apart from that, groups are projected one by one, if need be.
    small = len(labels) * math.prod(schedule.shape) <= KEPT
    families = [np.arange(len(people.groups))] if small else plan.families()
    if (most := max(map(len, families)) * len(dates) * cells) * math.prod(
        schedule.shape
    ) > MOST_VALUES:
        raise InputError(
            f"{most:,} cells on each draw are too many to hold. Take fewer, longer steps."
        )

    def projected(family: int) -> np.ndarray:
        groups = families[family]
        rng = np.random.default_rng(entropy if small else [entropy, family]) if chance else None
        some, start = plan.only(groups), people._replace(counts=people.counts[groups])
        axes = 2 if needs_matrices(schedule, chance) else 1
        states = (
            schedule.chain.classes * len(schedule.chain.state)
            if schedule.memory
            else len(schedule.names)
        )
        width = len(groups) * len(plan.ages) * states**axes
        width += sum(surface.width for surface in some.moves)
        return schedule.gather(width, partial(_in_batch, some, start, dates, join, inner, rng))

    places = np.arange(len(labels)).reshape(len(dates), len(people.groups), cells)
    rows = [places[:, groups].ravel() for groups in families]
    values = Values.joined(schedule.shape, list(map(len, rows)), projected, shown=schedule.shown)
    values = values.take(np.argsort(np.concatenate(rows))) if len(families) > 1 else values
    return schedule.quantity("population", "people", labels, values, dated=True)


def _in_batch(
    plan: ProjectionPlan,
    people: Population,
    dates: np.ndarray,
    join: np.ndarray,
    inner: int,
    rng: np.random.Generator | None,
    batch: slice,
) -> np.ndarray:
    """The people over (draw, date, group, age, state), with ``inner`` steps between dates.

    ``join`` has the narrow age group at which each age that is shown starts.
    """
    cohorts, (chains, draws) = CohortProjector(plan, batch, rng), plan.schedule.shape
    now = _spread(plan, people, chains * len(range(draws)[batch]), rng)
    at_dates, now = [np.add.reduceat(now, join, axis=2)], cohorts.hidden(now, dates[0])
    for date in dates[:-1]:
        for k in range(inner):
            now = cohorts.step(now, date + k * plan.width)
        at_dates.append(np.add.reduceat(cohorts.seen(now), join, axis=2))
    if cohorts.emptied:
        plan.schedule.warn(
            "A net flow takes more people than some cells hold. Those cells are left empty."
        )
    return np.stack(at_dates, axis=1)


def _repeated(known: Schedule) -> Schedule:
    """The same rates on every draw, for chance to act on."""

    def read(rows: np.ndarray, batch: slice) -> np.ndarray:
        rates = known.read(rows, slice(None))
        if np.isnan(rates).any():
            raise InputError("Some rates have no estimate, so nobody's moves can be drawn.")
        return np.repeat(rates, len(range(CHANCE_DRAWS)[batch]), axis=1)

    return replace(known, read=read, shape=(1, CHANCE_DRAWS), sampled=True)


def _usual_width(people: Population) -> float:
    """The commonest width of the start's age groups, or else 1."""
    widths = pd.Series([] if people.ages is None else np.diff(people.ages), dtype=float)
    usual = widths[np.isfinite(widths)].round(ROUNDING).mode()
    return float(max(usual, default=1))


def _first_date(plan: ProjectionPlan, people: Population, time: float | None) -> float:
    """The date of the start: as given, or else the end of the fit's data or of the rates."""
    dated = next((surface for surface in plan.moves if len(surface.times) > 1), None)
    if time is not None and people.time not in (None, number("time", time)):
        raise InputError(f"time is {text(time)}, but the start is dated {text(people.time)}.")
    date = people.time if time is None else float(time)
    if date is None:
        ended = dated.last_time if dated else 0.0
        return ended if plan.schedule.now is None else plan.schedule.now
    if dated and date < dated.times[0]:
        first = text(dated.times[0])
        raise InputError(f"The rates start in {first}, so they say nothing of {text(date)}.")
    return date


def _warn_if_past_forecast(plan: ProjectionPlan, last: float) -> None:
    """Rates that are held grow no more uncertain, though the forecast's would have."""
    schedule = plan.schedule
    if schedule.forecast_from is None or len(schedule.periods) < 2:
        return
    if last > (end := schedule.periods[-1]) + 10**-ROUNDING:
        schedule.warn(
            f"The forecast ends in {text(end)}, so its last rates are taken to hold, and later "
            f"intervals are too narrow. Forecast to {text(last)}, or take fewer `steps`."
        )


def _shown_ages(plan: ProjectionPlan, people: Population) -> np.ndarray:
    """The start's age groups, and more like them for ages that it lacks."""
    if people.ages is None:
        return np.array([0, np.inf])
    edges, width = people.ages, _usual_width(people)
    below = np.append(np.arange(edges[0], plan.ages[0], -width), plan.ages[0])
    above = (
        np.arange(edges[-1], plan.ages[-1] + width - 1e-6, width)
        if np.isfinite(edges[-1])
        else np.empty(0)
    )
    return np.unique(np.concatenate([below, edges, above]).round(ROUNDING))


def _spread(
    plan: ProjectionPlan, people: Population, draws: int, rng: np.random.Generator | None
) -> np.ndarray:
    """Share each age group evenly between its narrow ones, over (draw, group, age, state)."""
    counts = np.broadcast_to(people.counts, (draws, *people.counts.shape))
    if people.ages is None:
        return counts.copy()
    people_by_age = np.zeros((*counts.shape[:2], len(plan.ages), counts.shape[-1]))
    places = np.searchsorted(plan.ages, people.ages.round(ROUNDING))
    for age, (first, end) in enumerate(pairwise(places)):
        even, in_group = np.full(end - first, 1 / (end - first)), counts[:, :, age]
        parts = (
            in_group[..., None] * even
            if rng is None
            else rng.multinomial(in_group.astype(np.int64), even)
        )
        people_by_age[:, :, first:end] = np.swapaxes(parts, -1, -2)
    return people_by_age
