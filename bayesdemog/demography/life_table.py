"""Multistate life tables, for a period or a cohort. :mod:`multistate` has the formulas."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayesdemog._utils import display
from bayesdemog._utils.spec import labels, text
from bayesdemog.demography import measures
from bayesdemog.demography.course import Course, of_batch, rising_numbers, surfaces
from bayesdemog.demography.following import by_duration, followed, warn_of_emigration, with_new_stay
from bayesdemog.demography.long_tails import warn_of_long_tail
from bayesdemog.demography.multistate import LifeTableCohort
from bayesdemog.demography.scenario import At, RateSource, schedule_of
from bayesdemog.demography.schedule import Schedule, Surface, Where
from bayesdemog.demography.separation import read_factors
from bayesdemog.demography.starts import Radix, Start, is_by_group, prevalence_of, state_weights
from bayesdemog.errors import InputError, choice, number, positive, warn
from bayesdemog.posterior.frames import stacked
from bayesdemog.posterior.quantities.quantity import Quantity, column, crossed
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import first_rows, group_codes

FINE_ROWS = 61
SIDES = {"move": ["origin", "destination"], "origin": ["origin"], "destination": ["destination"]}


def life_table(
    source: RateSource,
    *,
    start: Start = None,
    ages: float | Sequence[float] | None = None,
    to: float | None = None,
    born: float | Sequence[float] | None = None,
    radix: float = 1,
    ax: str | TableLike | None = None,
    emigration: bool | None = None,
    moves: bool | None = None,
    at: At = None,
    where: Where = None,
    new_stay: bool | None = None,
) -> "LifeTable":
    """Period or cohort life tables, one for each group and period of the rates.

    This is the multistate, or increment-decrement, life table (Schoen 1988). With one living state
    it is the ordinary or multiple-decrement table (Preston et al. 2001). It returns a
    :class:`LifeTable`.

    Parameters
    ----------
    source
        A fit, a forecast, a classical estimate, a table of rates, or a :class:`Scenario`. Or a
        ``DataArray`` of rates over chain, draw and labels such as ``"sex=female, age=20-24"``.
    start
        The state that everybody starts in, or numbers by state. By default, the first state. A
        data frame or ``Path`` of ``count`` by ``state`` and any groups gives each group its own.
        "prevalence" takes them from the source's own visits, with their uncertainty.
    ages
        The exact ages of the rows. The cohort starts at the first. By default, the rates' breaks.
        If the rates do not vary by age, or are those of ``Durations``, these are times since the
        start.
    to
        The age at which the table ends. By default, the end of the last age group. With ``inf``,
        the last rates hold for ever.
    born
        For cohort tables, dates of birth: 1950.5 stands for those born in 1950.
    radix
        The size of the cohort at the start.
    ax
        The mean time lived in an age group by those who die in it, if there is one living state:
        "coale-demeny" or "andreev-kingkade" for the youngest ages, or a table of ``ax`` by ``age``
        and any classifications. At other ages, and by default, the rate is constant in a group.
    emigration
        Whether emigration is a decrement. False leaves out the exits whose role is migration, as
        life expectancy needs. By default they are decrements, with a warning.
    moves
        Whether people move between the living states, as they do by default. With False, each
        state has a table of its own, from its own exits, which is labelled ``start``.
    at
        Values of a fit's covariates. A list gives a table for each.
    where
        Only these groups, such as ``{"time": 2012}``.
    new_stay
        For a state with duration dependence, whether people have just entered the state that they
        start in, or are part-way through a stay. By default, as the fit's ``Histories`` have it.

    Examples
    --------
    >>> import pandas as pd
    >>> rates = pd.DataFrame(
    ...     [("well", "ill", 0.1), ("well", "dead", 0.025), ("ill", "dead", 0.2)],
    ...     columns=["origin", "destination", "rate"],
    ... )
    >>> life_table(rates, start="well").expectancy()
    Expectancy (years)
    start age  to state value
     well   0 inf  well     8
     well   0 inf   ill     4
    """
    given = schedule_of(source, at, where, closing=True)
    schedule = with_new_stay(by_duration(given), new_stay)
    only = None
    if moves is False and start is not None:
        if isinstance(start, Mapping) or is_by_group(schedule, start):
            raise InputError("With moves=False each state has its own table, so `start` names one.")
        only, start = choice("A state in `start`", text(start), schedule.names), None
    schedule = followed(schedule, emigration, moves, only)
    if emigration is None and "duration" not in given.labels:
        warn_of_emigration(schedule)
    if ax is not None and schedule.memory:
        raise InputError(
            f"With {schedule.memory.model.parts}, the model says when people die. Drop `ax`."
        )
    factors = None if ax is None else read_factors(ax, schedule)
    people = Radix(
        schedule, schedule.names[0] if start is None else start, positive("radix", radix)
    )
    starts = [column("start", [people.label])] if len(schedule.names) > 1 else []
    births: list = [None] if born is None else rising_numbers("born", born).tolist()
    (groups, found), courses = surfaces(schedule, period=born is None), []
    for surface in found:
        separation = None if factors is None else factors(surface)
        for date in births:
            courses.append(Course(surface, _ages(surface, ages, to, date), date, separation))
    dates = [] if born is None else [column("born", births)]
    of_a_stay = "duration" in given.labels and "age" not in given.labels
    groups = crossed(groups, *dates, *starts)
    return LifeTable(schedule, groups, courses, people, to is not None, of_a_stay)


def _ages(
    surface: Surface, ages: float | Sequence[float] | None, to: float | None, born: float | None
) -> np.ndarray:
    """The rows' ages, and then the end."""
    end = surface.ages[-1] if to is None else np.inf if to == np.inf else number("to", to)
    if ages is not None:
        rows = rising_numbers("ages", ages)
        rows = rows[:-1] if len(rows) > 1 and rows[-1] == end else rows
    else:
        first = surface.ages[0]
        if born is not None and len(surface.times) > 1:
            first = max(first, round(surface.times[0] - born, ROUNDING))
        rows = np.append(first, surface.ages[(surface.ages > first) & (surface.ages < end)])
        rows = rows[rows != surface.ages[-1]] if len(rows) > 1 else rows
    if rows[-1] >= end:
        raise InputError(
            f"The table{surface.within} ends at age {text(float(end))}, so it cannot have a row "
            f"for age {text(rows[-1])}. Give a later `to`."
        )
    return np.append(rows, end)


def _spans(course: Course) -> pd.DataFrame:
    """The labels of a sum over the rest of life: each row's ``age``, and the end ``to``."""
    return crossed(column("age", course.ages[:-1]), column("to", course.ages[-1:]))


class LifeTable:
    """The life tables that :func:`life_table` makes.

    Each method but :meth:`table` gives a :class:`Quantity`. The results are exact for rates that
    are constant within each age group and period, or that follow ``ax``.
    """

    def __init__(
        self,
        schedule: Schedule,
        groups: pd.DataFrame,
        courses: list[Course],
        people: Radix,
        end_given: bool = True,
        of_a_stay: bool = False,
    ) -> None:
        """``groups`` has a row of labels for each course. The ages ``of_a_stay`` are durations."""
        self._groups, self._end_given, self._of_a_stay = groups, end_given, of_a_stay
        self._schedule, self._courses, self._people = schedule, courses, people
        self._years, self._states = f"{schedule.unit}s", column("state", schedule.names)
        self._count = "per person" if people.size == 1 else f"per {people.size:,.10g}"

    def _each(
        self,
        name: str,
        unit: str,
        rows: Callable[[Course], list[pd.DataFrame]],
        compute: Callable[[Course, LifeTableCohort], np.ndarray],
        intervals: bool = False,
    ) -> Quantity:
        """A quantity from every course: ``compute`` gives its values, and ``rows`` their labels.

        The values are over (draw, ...), with a further axis for each frame of labels. With
        ``intervals``, a row's ``age`` stands for all the ages up to the next row's.
        """
        frames: dict[bytes, pd.DataFrame] = {}
        endless: list[Course] = []

        def follow(course: Course) -> np.ndarray:
            values = course.each_draw(self._people(course), partial(compute, course))
            if not endless and np.isinf(values).any():
                endless.append(course)
                warn("Some people never reach an exit, so some results are infinite. Give `to`.")
            return values

        parts = []
        for course in self._courses:
            if (ages := course.ages.tobytes()) not in frames:
                frames[ages] = crossed(*rows(course))
            parts.append((frames[ages], partial(follow, course)))
        quantity = self._schedule.quantity(name, unit, *self._schedule.joined(self._groups, parts))
        quantity._of_groups([*self._groups, *["age"] * (not intervals)])
        if intervals:
            quantity._breaks["age"] = np.unique(np.frombuffer(b"".join(frames)))
        return quantity

    def _warn_if_truncated(self, what: str) -> None:
        """Warn if a sum over the rest of life stops where the rates do, with people still alive."""
        ends = [course.ages[-1] for course in self._courses if np.isfinite(course.ages[-1])]
        if ends and self._schedule.exits and not self._end_given:
            end = text(float(min(ends)))
            self._schedule.warn(
                f"The rates stop at age {end} with people still alive, so {what} only the "
                f"{self._years} before that age. For a whole life, make the last age group open, "
                f'or give to=float("inf"). To confirm the end, give to={end}.'
            )
        if not self._end_given:
            warn_of_long_tail(self._courses[0], self._people, self._of_a_stay)

    def survivorship(self, *, exits: bool = False) -> Quantity:
        """l(x), the number in each state at each exact age. With ``exits``, also all who left."""
        schedule = self._schedule
        gone = np.eye(len(schedule.names + schedule.exits))[schedule.ends[1], len(schedule.names) :]
        states = column("state", schedule.names + schedule.exits * exits)

        def compute(course: Course, cohort: LifeTableCohort) -> np.ndarray:
            counts = cohort.survivors
            if exits:
                left = np.pad((cohort.moves @ gone).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
                counts = np.concatenate([counts, left], axis=-1)
            return counts[:, course.marks[np.isfinite(course.ages)]]

        def rows(course: Course) -> list[pd.DataFrame]:
            return [column("age", course.ages[np.isfinite(course.ages)]), states]

        return self._each("survivorship", self._count, rows, compute)

    def person_years(self) -> Quantity:
        """L(x), the time lived in each state from each ``age`` to the next."""
        return self._each(
            "time lived",
            f"{self._years} {self._count}",
            lambda course: [column("age", course.ages[:-1]), self._states],
            lambda course, cohort: course.by_row(cohort.person_years),
            intervals=True,
        )

    def expectancy(
        self,
        *,
        by_start: bool = False,
        discount: float = 0,
        weights: Mapping[str, float] | None = None,
    ) -> Quantity:
        """e(x), the time still to be lived in each ``state``, between ``age`` and ``to``.

        ``sum("state")`` gives life expectancy.

        Parameters
        ----------
        by_start
            Make it status-based, for a person who is then in the state ``origin``. By default it
            is population-based, for all who are alive at that age.
        discount
            A rate such as 0.03, by which each later unit of time counts for 1 / 1.03 of the last.
        weights
            What a year in each living state is worth, as for quality-adjusted years. The states
            are then added up.
        """
        names = self._schedule.names
        if (force := number("discount", discount)) < 0:
            raise InputError(f"discount must be zero or more, not {discount!r}.")
        worth = None if weights is None else state_weights(names, weights)

        def compute(course: Course, cohort: LifeTableCohort) -> np.ndarray:
            ahead = (cohort.discounted(np.log1p(force)) if force else cohort).expectancies
            if len(course.edges) > len(course.ages):
                ahead = ahead[:, course.marks[:-1]]
            if not by_start and cohort.size > 1:
                alive = cohort.survivors[:, course.marks[:-1]]
                ahead = np.einsum("dki,dkij->dkj", alive / alive.sum(axis=-1, keepdims=True), ahead)
            return ahead if worth is None else ahead @ worth

        states = [*[column("origin", names)] * by_start, *[self._states] * (worth is None)]
        self._warn_if_truncated("an expectancy counts")
        unit = "discounted " * bool(force) + "weighted " * (worth is not None) + self._years
        expectancy = self._each(
            "expectancy", unit, lambda course: [_spans(course), *states], compute
        )
        expectancy.labels = expectancy.labels.drop(
            columns=["start"] * (by_start and len(names) > 1)
        )
        return expectancy._of_groups({*expectancy._apart, "origin"})

    def sullivan(self, prevalence: TableLike | None = None) -> Quantity:
        """Expectancies by Sullivan's (1971) method, beside the multistate ones.

        The column ``method`` tells them apart. Sullivan's method divides the person-years at each
        age among the states by their observed prevalence. So it reflects past rates too, whereas
        the multistate expectancies follow from the current rates alone.

        Parameters
        ----------
        prevalence
            A table of ``count`` by ``state``, ``age`` and any groups. By default, that of the
            source's own visits, with its uncertainty.
        """
        shares = prevalence_of(self._schedule, prevalence)
        methods = column("method", ["multistate", "Sullivan"])

        def both(course: Course) -> np.ndarray:
            seen = shares(course.surface.group, course.middles)

            def compute(cohort: LifeTableCohort, batch: slice) -> np.ndarray:
                years = cohort.person_years
                years = np.stack(
                    [years, years.sum(-1, keepdims=True) * of_batch(seen, batch, 2)], 2
                )
                ahead = years[:, ::-1].cumsum(axis=1)[:, ::-1][:, course.marks[:-1]]
                return ahead / cohort.survivors[:, course.marks[:-1]].sum(axis=-1)[..., None, None]

            return course.each_batch(self._people(course), compute)

        self._warn_if_truncated("an expectancy counts")
        parts = [
            (crossed(_spans(k), methods, self._states), partial(both, k)) for k in self._courses
        ]
        joined = self._schedule.joined(self._groups, parts)
        return self._schedule.quantity("expectancy", self._years, *joined)._of_groups(
            [*self._groups, "age", "method"]
        )

    def _sides(self, per: str) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels that moves are summed onto, and the matrix that sums them."""
        flows = pd.DataFrame(self._schedule.pairs)
        keys = flows[SIDES[choice("per", per, SIDES)]]
        group = group_codes(keys)
        return keys.iloc[first_rows(group)], np.eye(group.max() + 1)[group]

    def moves(self, *, per: str = "move", by_age: bool = False) -> Quantity:
        """The expected number of moves that the cohort makes.

        Parameters
        ----------
        per
            Give a number for each "move", "origin" or "destination".
        by_age
            Give a number for each age group, in place of the total.
        """
        sides, join = self._sides(per)
        return self._each(
            "moves",
            self._count,
            lambda course: [*[column("age", course.ages[:-1])] * by_age, sides],
            lambda course, cohort: (
                (course.by_row(cohort.moves) if by_age else cohort.moves.sum(1)) @ join
            ),
            intervals=by_age,
        )

    def mean_age(self, *, per: str = "move", first: bool = False) -> Quantity:
        """The mean age at each kind of move.

        Parameters
        ----------
        per
            Give a mean for each "move", "origin" or "destination".
        first
            Count only a person's first entry to a state.
        """
        sides, join = self._sides(per)

        def compute(_: Course, cohort: LifeTableCohort) -> np.ndarray:
            ages, moves = cohort.age_totals.copy(), cohort.moves.sum(axis=1)
            for state in range(cohort.size * first):
                first_entries, into = cohort.until_entering(state), cohort.destination == state
                ages[:, into], moves[:, into] = (
                    first_entries.age_totals[:, into],
                    first_entries.moves.sum(1)[:, into],
                )
            return (ages @ join) / (moves @ join)

        name = f"mean age at {'first entry' if first else 'a move'}"
        return self._each(name, self._years, lambda _: [sides], compute)

    def ever(self, states: str | Sequence[str] | None = None) -> Quantity:
        """The probability of ever entering each state or exit.

        To start in a state does not count as entering it.

        Parameters
        ----------
        states
            The states or exits to report. By default, all of them.
        """
        order = self._schedule.names + self._schedule.exits
        names = [choice("A state", name, order) for name in labels("states", states) or order]

        def compute(_: Course, cohort: LifeTableCohort) -> np.ndarray:
            entries = [
                cohort.until_entering(state)
                .moves[..., cohort.destination == state]
                .sum(axis=(1, 2))
                for state in map(order.index, names)
            ]
            return np.stack(entries, axis=1) / cohort.radix

        return self._each(
            "ever entering", "probability", lambda _: [column("state", names)], compute
        )

    def mean_stays(self) -> Quantity:
        """The mean length of a stay: the time lived in each state over the number of stays.

        Stays are cut short at the age at which the table ends.
        """

        def compute(_: Course, cohort: LifeTableCohort) -> np.ndarray:
            into = cohort.destination[:, None] == np.arange(cohort.size)
            return cohort.person_years.sum(axis=1) / (
                cohort.start + cohort.moves.sum(axis=1) @ into
            )

        return self._each("mean stay", self._years, lambda _: [self._states], compute)

    def ordinary(self) -> Quantity:
        """The ordinary life table of all the living: mx, qx, lx, dx, Lx, Tx and ex."""

        def compute(course: Course, cohort: LifeTableCohort) -> np.ndarray:
            deaths = cohort.moves[..., cohort.destination >= cohort.size].sum(axis=-1)
            alive = cohort.survivors[:, course.marks[:-1]].sum(axis=-1)
            return measures.ordinary(
                alive, course.by_row(deaths), course.by_row(cohort.person_years.sum(-1))
            )

        self._warn_if_truncated("Tx and ex count")
        return self._each(
            "life table",
            "",
            lambda course: [_spans(course), column("measure", measures.ORDINARY)],
            compute,
            intervals=True,
        )

    def marriage_measures(self, **states: str) -> Quantity:
        """The measures of Table 4 in Schoen and Jonsson (2003), for a cohort that starts single.

        The keywords ``single``, ``married``, ``widowed`` and ``divorced`` give your own names for
        those states. Measures of a state that the model lacks are left out.
        """
        names, roles = self._schedule.names + self._schedule.exits, measures.MARITAL_STATES
        state_of = {role: role for role in roles if role in names or role in roles[:2]} | states
        place = {
            choice("A keyword", role, roles): names.index(choice(f"`{role}`", text(name), names))
            for role, name in state_of.items()
        }
        if place["married"] >= len(self._schedule.names) or self._people.only != place["single"]:
            raise InputError(
                f'These measures need a table that starts in "{state_of["single"]}", and in which '
                f'"{state_of["married"]}" is not an exit.'
            )
        named: list[str] = []

        def compute(cohort: LifeTableCohort) -> np.ndarray:
            by_name = measures.marriage(cohort, place)
            named[:] = by_name
            return np.stack(list(by_name.values()), axis=1)

        courses = [course.with_ages([measures.MARRIAGEABLE]) for course in self._courses]
        courses[0].each_draw(self._people(courses[0]), compute)
        rows = column("measure", named)
        parts = [
            (rows, partial(course.each_draw, self._people(course), compute)) for course in courses
        ]
        joined = self._schedule.joined(self._groups, parts)
        return self._schedule.quantity("marriage and divorce", "", *joined)

    def migration_measures(self) -> Quantity:
        """The measures of Table 5 in Schoen and Jonsson (2003). Exits are not moves here."""
        counts = crossed(column("measure", ["moves in", "moves out", "net moves"]), self._states)
        rows = pd.concat([pd.DataFrame({"measure": ["moves per person"], "state": ""}), counts])
        return self._each(
            "moves between states",
            self._count,
            lambda _: [rows],
            lambda _, cohort: measures.migration(cohort),
        )

    def table(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Survivorship, person-years and expectancies, in one long data frame.

        Parameters
        ----------
        interval
            The probability between ``lower`` and ``upper``.
        """
        parts = {
            "survivorship": self.survivorship(),
            "person-years": self.person_years(),
            "expectancy": self.expectancy(),
        }
        tables = [
            crossed(column("quantity", [name]), quantity.table(interval=interval))
            for name, quantity in parts.items()
        ]
        return stacked([table.drop(columns="to", errors="ignore") for table in tables])

    @property
    def _aged(self) -> bool:
        return any(course.surface.aged for course in self._courses)

    def _finely(self) -> "LifeTable":
        """The same table with enough rows for a smooth curve, until few people are left."""
        courses = []
        for course in self._courses:
            end = course.ages[-1]
            if np.isinf(end):
                end = course.edges[-2]
                if self._aged or len(course.ages) < 3:
                    end += self._last_stay(course) * (2 if self._aged else 3)
            ages = np.linspace(course.ages[0], end, FINE_ROWS).round(ROUNDING)
            courses.append(course.with_ages(ages))
        return LifeTable(self._schedule, self._groups, courses, self._people)

    def _last_stay(self, course: Course) -> float:
        """A typical length of life in the open age group, or of a stay if nobody exits."""

        def lengths(cohort: LifeTableCohort) -> np.ndarray:
            slowest = cohort.rates[:, -1].min(axis=1, where=cohort.rates[:, -1] > 0, initial=np.inf)
            return np.stack(
                [cohort.expectancies[:, -1].sum(axis=-1).max(axis=-1), 1 / slowest], axis=1
            )

        medians = np.median(course.each_draw(self._people(course), lengths), axis=(0, 1))
        return float(next((length for length in medians if 0 < length < np.inf), 1))

    def _headline(self) -> Quantity:
        """The expectancies at the first age of each table."""
        expectancy = self.expectancy()
        ages = expectancy.labels["age"]
        group = group_codes(expectancy.labels.drop(columns=["age", "state"]))
        rows = (ages == ages.groupby(group).transform("min")).to_numpy()
        return expectancy._taken(np.flatnonzero(rows))

    def __repr__(self) -> str:
        return f"Life table\n{self._headline()}"

    def _repr_html_(self) -> str:
        return display.box(display.heading("Life table"), self._headline()._repr_html_())
