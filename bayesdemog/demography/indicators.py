"""Quantities that need no cohort: probabilities over a span, stays, limits, ratios, fertility."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from bayesdemog.ctmc.generators import generator
from bayesdemog.demography.births import bearing_years, summed_over_ages
from bayesdemog.demography.course import (
    Course,
    rising_numbers,
    starting_shares,
    surfaces,
    surfaces_of,
)
from bayesdemog.demography.distinct import distinct_rows
from bayesdemog.demography.following import followed, with_new_stay
from bayesdemog.demography.multistate import LifeTableCohort, quasi_stationary
from bayesdemog.demography.scenario import At, RateSource, schedule_of, unscaled
from bayesdemog.demography.schedule import Schedule, Surface, Where
from bayesdemog.demography.sources import coarser_columns
from bayesdemog.errors import InputError, choice, flag, number
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.posterior.children import children_in
from bayesdemog.posterior.quantities.quantity import Quantity, column, crossed
from bayesdemog.posterior.quantities.values import Values
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.labels import age_label


def transition_probabilities(
    source: RateSource,
    span: float | Sequence[float],
    *,
    age: float | Sequence[float] | None = None,
    time: float | None = None,
    emigration: bool = True,
    moves: bool | None = None,
    at: At = None,
    where: Where = None,
    new_stay: bool | None = None,
) -> Quantity:
    """The probability of being in each ``destination`` after a span, from each ``origin``.

    It is the product of exp(Qn) over the pieces of the span in which the rates are constant.

    Parameters
    ----------
    source, emigration, moves, at, where, new_stay
        As for :func:`life_table`.
    span
        One length of time, or several.
    age
        Exact ages at the start. By default, each break from which the rates reach far enough.
    time
        The date of the start, from which people pass through the periods. By default, each
        period's rates hold throughout.

    Examples
    --------
    >>> import pandas as pd
    >>> transition_probabilities(pd.DataFrame({"rate": [0.1]}), span=5)
    Transitions (probability)
    span origin destination  value
       5  alive       alive 0.6065
       5  alive        dead 0.3935
    """
    schedule, spans = schedule_of(source, at, where, closing=True), rising_numbers("span", span)
    if spans[0] <= 0:
        raise InputError(f"span must be above zero, not {span!r}.")
    schedule = followed(with_new_stay(schedule, new_stay), emigration, moves)
    order, living, parts = schedule.names + schedule.exits, len(schedule.names), []
    cells = column("span", spans), column("origin", schedule.names), column("destination", order)

    def compute(course: Course, cohort: LifeTableCohort) -> np.ndarray:
        return cohort.transitions(len(order))[:, course.marks[1:]]

    def follow(surface: Surface, start: float) -> np.ndarray:
        ages = (start + np.append(0, spans)).round(ROUNDING)
        course = Course(surface, ages, None if time is None else time - start)
        return course.each_draw(np.ones(living), partial(compute, course))

    @cache
    def rows(start: float | None) -> pd.DataFrame:
        dates = [] if time is None else [column("time", [number("time", time)])]
        return crossed(*dates, *([] if start is None else [column("age", [start])]), *cells)

    (groups, found), owners = surfaces(schedule, period=time is None), []
    for group, surface in enumerate(found):
        breaks = surface.ages[:-1]
        starts = (
            breaks[breaks + spans[-1] <= surface.ages[-1]]
            if age is None
            else rising_numbers("age", age)
        )
        if not len(starts):
            raise InputError(f"The rates{surface.within} cover too few ages for this span.")
        owners += [group] * len(starts)
        for start in starts.tolist():
            labels = rows(start if surface.aged or age is not None else None)
            parts.append((labels, partial(follow, surface, start)))
    joined = schedule.joined(groups.iloc[owners], parts)
    return schedule.quantity("transitions", "probability", *joined, dated=time is not None)


def _cell_by_cell(
    schedule: Schedule, name: str, unit: str, compute: Callable[[np.ndarray], np.ndarray]
) -> Quantity:
    """A value for each state, from the rates of each age group taken alone.

    ``compute`` takes rates over (draw, age, move), and returns values over (draw, age, state).
    """
    (groups, found), states = surfaces(schedule, period=True), column("state", schedule.names)

    @cache
    def rows(aged: bool, *breaks: float) -> pd.DataFrame:
        return crossed(*[column("age", list(map(age_label, breaks, breaks[1:])))] * aged, states)

    def by_age(surface: Surface) -> np.ndarray:
        width = len(surface.ages) * len(states) ** 2
        return surface.each_draw(lambda rates: compute(schedule.in_pairs(rates[:, 0])), width)

    parts = [(rows(each.aged, *each.ages.tolist()), partial(by_age, each)) for each in found]
    return schedule.quantity(name, unit, *schedule.joined(groups, parts))


def mean_stays(source: RateSource, *, at: At = None, where: Where = None) -> Quantity:
    """The mean length of one stay in each state, if the rates of one age and period held.

    This is the mean sojourn time, −1 / Qᵢᵢ. The arguments are those of :func:`life_table`, whose
    ``mean_stays`` lets people grow older. With frailty or classes, it is for a multiplier of one.

    Examples
    --------
    >>> import pandas as pd
    >>> mean_stays(pd.DataFrame({"rate": [0.125]})).table()
       state  value
    0  alive    8.0
    """
    schedule = followed(schedule_of(source, at, where))
    leaving = np.eye(len(schedule.names))[schedule.ends[0]]
    return _cell_by_cell(schedule, "mean stay", f"{schedule.unit}s", lambda q: 1 / (q @ leaving))


def long_run(
    source: RateSource,
    *,
    start: str | Mapping[str, float] | None = None,
    exits: bool = True,
    at: At = None,
    where: Where = None,
) -> Quantity:
    """The distribution by state that the rates of one age and period lead to in the long run.

    This is the quasi-stationary distribution of the generator Q, or its stationary distribution if
    nobody exits.

    Parameters
    ----------
    source, at, where
        As for :func:`life_table`.
    start
        A state, or numbers by state. It is needed only if the limit depends on it.
    exits
        Whether to allow for differences in the exit rates, which leave fewer survivors in states of
        high mortality. If not, only the moves between living states count.

    Examples
    --------
    >>> import pandas as pd
    >>> rates = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "rate": [0.3, 0.1]})
    >>> long_run(rates).table().round(6)
      state  value
    0     a   0.25
    1     b   0.75
    """
    schedule = followed(schedule_of(source, at, where))
    size, (origin, destination) = len(schedule.names), schedule.ends
    if schedule.memory and (schedule.memory.model.term or (exits and schedule.exits)):
        raise InputError(
            f"With {schedule.memory.model.parts}, the long run is that of those who last longest, "
            "and the rates alone do not give it. Use a life table's survivorship."
        )
    people = np.ones(size) if start is None else starting_shares(schedule, start)

    def compute(rates: np.ndarray) -> np.ndarray:
        rates = rates * ((destination < size) | bool(exits))
        limits, logs = quasi_stationary(generator(rates, origin, destination, size))
        if start is None and (np.ptp(limits, axis=-2) > 1e-4).any():
            raise InputError("The long run depends on where people begin. Give `start`.")
        logs = logs + np.log(people)
        weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return np.einsum("dki,dkij->dkj", weights / weights.sum(axis=-1, keepdims=True), limits)

    return _cell_by_cell(schedule, "long-run distribution", "share", compute)


def rate_draws(source: RateSource, *, at: At = None, where: Where = None) -> Quantity:
    """The rates as a :class:`Quantity`, for your own sums, differences and ratios.

    Parameters
    ----------
    source, at, where
        As for :func:`life_table`.

    Examples
    --------
    >>> import pandas as pd
    >>> deaths = pd.DataFrame({"sex": ["female", "male"], "rate": [0.25, 0.75]})
    >>> rate_draws(deaths).difference("sex").table()[["sex", "against", "value"]]
        sex against  value
    0  male  female    0.5
    """
    return _draws_of(schedule_of(source, at, where))


def _draws_of(schedule: Schedule) -> Quantity:
    flows = pd.DataFrame(schedule.flows)[["component", "origin", "destination"]]
    labels = pd.concat([flows.iloc[schedule.flow].reset_index(drop=True), schedule.labels], axis=1)
    shape = *schedule.shape, len(labels)
    values = Values(shape, lambda rows: schedule.read(rows, slice(None)), shown=schedule.shown)
    counted = {schedule.flows[k].counted for k in set(schedule.flow)}
    units = ["people per " if is_count else "per person-" for is_count in sorted(counted)]
    return schedule.quantity("rates", " or ".join(u + schedule.unit for u in units), labels, values)


def leaving_rates(source: RateSource, moves: pd.DataFrame) -> Quantity | None:
    """The rates of some moves between living states, summed for each origin, if there are any."""
    schedule = schedule_of(source, None, None)
    wanted = set(moves.itertuples(index=False, name=None))
    parts = []
    for origin in schedule.names:
        leaves = [
            flow.role == "move" and flow.origin == origin and (origin, flow.destination) in wanted
            for flow in schedule.flows
        ]
        if len(rows := np.flatnonzero(np.array(leaves)[schedule.flow])):
            total = _draws_of(schedule.keep(rows)).sum("destination")
            parts.append((total.labels, total._values.whole))
    if not parts:
        return None
    joined = schedule.joined(pd.DataFrame(index=range(len(parts))), parts)
    return schedule.quantity("rates of leaving", total.unit, *joined)


def hazard_ratios(
    source: RateSource,
    column: str,
    against: str | float | None = None,
    *,
    at: At = None,
    where: Where = None,
    distinct: bool = False,
) -> Quantity:
    """Hazard ratios between the levels of a classification, or the values of a covariate.

    Parameters
    ----------
    source, where
        As for :func:`life_table`.
    column, against
        The column to compare over, such as "sex", and its reference level: by default, the first.
    at
        The values of a covariate to compare. By default, the ratio is for one unit more.
    distinct
        Merge the ratios that agree on every draw, and keep only the labels that tell the rest
        apart, with ``column`` and ``against``. An empty label stands for every level.

    Examples
    --------
    >>> import pandas as pd
    >>> deaths = pd.DataFrame({"sex": ["female", "male"], "rate": [0.25, 0.75]})
    >>> hazard_ratios(deaths, "sex").table()[["sex", "against", "value"]]
        sex against  value
    0  male  female    3.0
    """
    flag("distinct", distinct)
    fit = unscaled(source)
    if isinstance(fit, Fit):
        design = fit._sample.model.design
        frame = design.report_cells()[0]
        if column in design.grid.numeric:
            if column not in (at or {}):
                base = number("against", frame[column].median() if against is None else against)
                at = {**(at or {}), column: [base, base + 1]}
            column = f"at_{column}" if column in ("age", "time") else column
        elif column in coarser_columns(design, frame):
            # No district lies in two regions, so each is put in every one.
            at = {column: [level for level in frame[column].unique() if level], **(at or {})}
    rates = rate_draws(source, at=at, where=where)
    varies = column in rates.labels and rates.labels[column].nunique() > 1
    if isinstance(fit, Estimate) and column in fit.rates() and not varies:
        raise InputError(f'The estimate has rates at one {column} only. See its table("ratios").')
    ratios = rates.ratio(column, against)
    ratios.name = f"hazard ratio by {column}"
    compared = [column, *ratios.labels.columns.difference(rates.labels.columns)]
    return distinct_rows(ratios, compared) if distinct else ratios


def total_fertility(
    source: RateSource,
    event: str | None = None,
    *,
    mothers: Mapping[str, object] | None = None,
    at: At = None,
    where: Where = None,
) -> Quantity:
    """The total fertility rate of each group and period.

    It is Σ n·f(x), over age groups of width n with birth rates f(x) (Preston et al. 2001, chapter
    5).

    Parameters
    ----------
    source, at, where
        As for :func:`life_table`.
    event
        The component or exit that counts births. By default "births", or else the only one.
    mothers
        As in :class:`States`, whose value is the default. Only its ages count, and children are
        summed over its other columns.

    Examples
    --------
    >>> import pandas as pd
    >>> births = pd.DataFrame({"age": ["15-24", "25-34", "35-49"], "rate": [0.05, 0.1, 0.02]})
    >>> total_fertility(births).table().round(6)
       value
    0    1.8
    """
    schedule = schedule_of(source, at, where)
    known = list(dict.fromkeys(flow.component for flow in schedule.flows if not flow.counted))
    event = choice("event", event or (known[0] if len(known) == 1 else "births"), known)
    flows = np.flatnonzero([flow.component == event for flow in schedule.flows])
    born = schedule.flows[flows[0]].role == "birth"
    mothers = (schedule.mothers if mothers is None else mothers) or {} if born else {}
    states = [schedule.flows[k].origin or schedule.flows[k].destination for k in flows]
    groups, rows, parts = schedule.groups(flows, period=True), column("state", states), []
    children = children_in([*groups, "state"], mothers, schedule.children)
    for surface in surfaces_of(schedule, flows, groups):
        widths = children.kinds * bearing_years(surface.ages, mothers)
        if not surface.aged:
            raise InputError(
                f'The rates of "{event}" have no ages, so they cannot be summed over age.'
            )
        parts.append((rows, partial(surface.each_draw, partial(_in_one_period, event, widths))))
    totals = schedule.quantity(
        "total fertility", "births per woman", *schedule.joined(groups, parts)
    )
    lacking = [k for k in mothers if k not in ("age", "state", *groups, *schedule.children)]
    if lacking and schedule.complete:
        raise InputError(
            f'The rate of "{event}" is for each {lacking[0]} of child, and does not list them. Add '
            f'a term by "{lacking[0]}".'
        )
    child = children.columns + ["state"] * (len(states) == 1)
    return totals.sum(*dict.fromkeys(child)) if child else totals


def _in_one_period(event: str, widths: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return summed_over_ages(event, widths, rates[:, 0])
