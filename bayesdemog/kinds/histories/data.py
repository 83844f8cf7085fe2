"""The data kind for people whose state is seen at some dates."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog._utils.spec import labels, plain, text, variable
from bayesdemog.errors import InputError, choice, listing, plural, positive, warn
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import Finding, RatesOf, Series, Units, one_draw, some_draws, thinned
from bayesdemog.kinds import misfit
from bayesdemog.kinds.histories import checks, classical, designs, identification
from bayesdemog.kinds.histories.base import INSTANT, PersonKind, effective_weights
from bayesdemog.kinds.histories.censored import CensoredPanelLikelihood, CensoredTotals
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.records import Records, make_records
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.kinds.histories.routes import routes_through
from bayesdemog.kinds.histories.simulate import simulate_counts, simulate_visits
from bayesdemog.kinds.histories.steps import make_steps, visit_axes
from bayesdemog.kinds.histories.times import in_unit, to_calendar, unit_doubt, write_times
from bayesdemog.kinds.histories.transitions import Transitions, read_transitions, table_doubts
from bayesdemog.kinds.histories.visits import Visits, read_counts, read_visits
from bayesdemog.rates.grid import AXES, Axes, Cells, Grid
from bayesdemog.states import States
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import YEARS
from bayesdemog.tables.words import fold

if TYPE_CHECKING:
    from bayesdemog.kinds.durations.data import Durations


class Histories(PersonKind):
    """People's states at survey waves, censuses or clinic visits, with any moves unseen between.

    Parameters
    ----------
    table
        ``person``, ``time`` (numbers or dates), ``state``, and any covariates, which hold until
        the person's next row. A ``count`` column says how many people share a history. Where
        age is the time scale, give ``age`` in place of ``time``.
    exact
        States whose every entry is dated exactly, such as death.
    complete
        Whether every move is dated, so that a person stays in each state until the next row.
    timing
        A column that overrides those two for a row: "visit", "entry" or "complete".
    sets
        Labels that stand for several states, such as ``{"alive": ["well", "ill"]}``.
    misclassification
        For each true state, a list of what it can be mistaken for; or a mapping from those to
        known probabilities. ``True`` allows every mistake among the living states.
    certain
        A column that is true where a state is free of misclassification.
    initial
        The true state at the first visit, or its probabilities. They are estimated by default,
        if any first visit is in doubt.
    weights
        A column of survey weights, on any scale.
    length
        For a table of transitions, the length of its period: see :meth:`from_counts`.
    columns
        Your own headers, such as ``{"person": "id"}``.
    values
        New labels, such as ``{"sex": {"F": "female"}}``. See ``docs/tables.md``.
    where
        Which rows to read, such as ``{"sex": "female"}``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> visits = pd.DataFrame(
    ...     {
    ...         "person": [1, 1, 2, 2],
    ...         "time": [0, 4, 0, 6],
    ...         "state": ["alive", "dead", "alive", "alive"],
    ...     }
    ... )
    >>> data = Histories(visits, exact=["dead"])
    >>> bd.classical(bd.States(exits=["dead"]), data).rates()[["rate", "se"]].round(4)
       rate   se
    0   0.1  0.1
    """

    kind = "histories"
    assumptions = ("misclassification", "certain", "initial")
    # Set by `validate`, and the last two by `cells`.
    _states: States
    _visits: Visits
    _records: Records
    _counts: np.ndarray
    _weight: np.ndarray
    _notes: list[str]
    _table_doubts: list[str]
    _transitions: Transitions | None  # if any count is censored or missing
    _likelihood: PanelLikelihood
    _unit: str

    def __init__(
        self,
        table: TableLike,
        *,
        exact: str | Sequence[str] = (),
        complete: bool = False,
        timing: str | None = None,
        sets: Mapping[str, Sequence[str]] | None = None,
        misclassification: Mapping[str, Any] | bool | None = None,
        certain: str | None = None,
        initial: str | Mapping[str, float] | None = None,
        weights: str | None = None,
        length: float | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        role = "visits" if length is None else "transitions"
        named = timing, certain, weights
        self.table = read_tables({role: table}, columns, where, values, named)[role]
        if length is None and fold(text((columns or {}).get("time"))) == "age":
            ages = self.table.frame["age" if "age" in self.table else "time"]
            self.table = self.table.assign("age", ages.to_numpy())
        if not isinstance(complete, bool):
            raise InputError("complete must be true or false. For a column, use `timing`.")
        if not isinstance(sets, Mapping | None):
            raise InputError('sets must map labels to states: {"alive": ["well", "ill"]}.')
        if not isinstance(misclassification, Mapping | bool | None):
            raise InputError('misclassification must map states to mistakes: {"ill": ["well"]}.')
        if isinstance(initial, Sequence) and not isinstance(initial, str):
            raise InputError("initial must be a state, or map states to probabilities.")
        for key, column in (("timing", timing), ("certain", certain), ("weights", weights)):
            if column is not None:
                choice(key, text(column) if np.isscalar(column) else "…", self.table.frame.columns)
        self.exact, self.complete, self.timing = labels("exact", exact), complete, timing
        self.sets, self.misclassification = plain(sets), plain(misclassification)
        self.certain, self.initial, self.weights = certain, plain(initial), weights
        self.length = None if length is None else positive("length", length)
        if self.length is None:
            self._all = read_visits(self.table, self.exact, complete, timing, certain)
        elif self.exact or complete or timing or certain:
            raise InputError(
                "A table of transitions dates no move, so it takes no `exact`, `complete`, "
                "`timing` or `certain`."
            )
        else:
            self._all = read_counts(self.table, self.length)
        self.personal = not (self._all.counted and self.table.counted and self.weights is None)

    @classmethod
    def from_counts(cls, table: TableLike, length: float, **options: Any) -> Self:
        """Read a table of transitions, such as residence now by residence five years ago.

        Parameters
        ----------
        table
            ``origin``, ``destination`` and ``count``, with a row for those who stayed too.
            Any ``age`` and ``time`` are those at the start of the period. A count may be
            censored, and a mover's may be missing.
        length
            The length of the period.
        options
            As for :class:`Histories`.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> table = pd.DataFrame({"origin": "alive", "destination": ["alive", "dead"]})
        >>> data = Histories.from_counts(table.assign(count=[80, 20]), length=5)
        >>> float(bd.classical(bd.States(exits=["dead"]), data).rates()["rate"].round(4)[0])
        0.0446
        """
        return cls(table, length=length, **options)

    def validate(self, states: States) -> Self:
        bound, visits = copy.copy(self), self._all
        if self.table.across and not visits.counted:
            # With a column for each wave, the dead are written as dead at every later one.
            again = ~visits.first & (visits.state == np.roll(visits.state, 1))
            visits = visits.keep(~(again & np.isin(visits.state, states.exits)))
        counts, weights, ranged = bound._count_people(visits, states)
        single, weightless = np.bincount(visits.person) == 1, (counts * weights == 0) & ~ranged
        kept = ~single & ~weightless
        if not kept.any():
            raise InputError(f"{self.table.name}: nobody has two visits, so no move can be seen.")
        bound._notes = []
        if not visits.counted and "time" not in self.table:
            bound._notes.append("there is no time column, so age is the time scale")
            if years := [name for name in self.table.extra_columns if fold(name) in YEARS]:
                warn(
                    f'{self.table.name}: {bound._notes[0]}. If "{years[0]}" is the time, give '
                    f'columns = {{ time = "{years[0]}" }}, and if age is, {{ time = "age" }}.'
                )
        if single.any():
            who = listing(visits.people[single], 3)
            bound._notes.append(f"left out, with one visit each: {single.sum():,} ({who})")
            warn(f"{self.table.name}: people with one visit add nothing; {bound._notes[-1]}.")
        if weightless.any():
            bound._notes.append(f"left out, with a count or weight of zero: {weightless.sum():,}")
        bound._states, bound._visits = states, visits.keep(kept[visits.person])
        bound._people, bound._counts = bound._visits.people, counts[kept]
        bound._weight = effective_weights(counts[kept], weights[kept])
        bound._records = make_records(
            bound._visits, states, self.exact, self.sets or {}, self.misclassification, self.initial
        )
        if bound._transitions and "initial" in bound._records.shares.shown:
            self._refuse_ranges(
                "each origin must be certain. Leave out `misclassification` and `initial`"
            )
        bound._table_doubts = []
        if visits.counted:
            bound._table_doubts = table_doubts(visits, states, self.sets or {}, self.weights)
        for doubt in bound._table_doubts:
            warn(doubt)
        return bound

    def _count_people(self, visits: Visits, states: States) -> tuple[np.ndarray, ...]:
        """Each history's count and weight, and whether the count is only a likely one."""
        self._transitions, ones = None, np.ones(len(visits.people))
        weights = visits.for_each_person(self.weights) if self.weights else ones
        if not (visits.counted and np.isnan(self.table.numbers("count", blank=True)).any()):
            counts = visits.for_each_person("count") if "count" in self.table else ones
            return counts, weights, ones == 0
        if (
            self.weights
            or self.misclassification
            or np.isin(visits.state, list(self.sets or ())).any()
        ):
            self._refuse_ranges(
                "each cell must be a plain count. Leave out `weights`, `sets` and "
                "`misclassification`"
            )
        self._transitions = cells = read_transitions(self.table, states)
        return cells.likely_counts(), weights, cells.of_rows(cells.censoring.ranged)

    def _refuse_ranges(self, cause: str) -> NoReturn:
        row = int(np.isnan(self.table.numbers("count", blank=True)).argmax())
        raise self.table.error(row, f"count is censored or missing, and then {cause}.")

    def describe(self) -> list[str]:
        visits, shares = self._visits, self._records.shares
        gaps = np.diff(visits.time)[visits.opening]
        lines = [f"{self.table.summary()}; {self._counts.sum():,.10g} people"]
        if self._transitions:
            lines = [f"{self.table.summary()}; about {self._counts.sum():,.0f} people"]
            lines += self._transitions.censoring.describe()
        if visits.counted:
            lines.append(f"transitions over a period of length {self.length:g}")
        else:
            ends = write_times(np.array([visits.time.min(), visits.time.max()]), visits.dated)
            low, high = (str(end)[:10] if visits.dated else f"{end:g}" for end in ends)
            lines.append(
                f"times {low} to {high}; {plural(len(gaps), 'gap')}, of median length "
                f"{np.median(gaps):.3g}{' years' * visits.dated}; "
                f"{plural(visits.entry.sum(), 'dated move')}"
            )
            seen = pd.Series(visits.state).value_counts()
            lines.append("rows by state: " + ", ".join(f"{k} {n:,}" for k, n in seen.items()))
        if self.weights:
            lines.append(f'weights "{self.weights}": worth {self._weight.sum():,.0f} people')
        if shares.names:
            lines.append(f"probabilities to estimate: {listing(shares.names)}")
        read = (self.timing, self.certain, self.weights)
        lines += self._covariates(name for name in self.table.extra_columns if name not in read)
        return lines + self._notes

    def axes(self) -> Axes:
        return visit_axes(self._visits)

    def cells(self, grid: Grid) -> Cells:
        visits, self._unit = self._visits, grid.unit
        self._named = (*grid.labelled, *grid.numeric)
        given = visits, self._records, make_steps(visits, grid), self._weight
        if self._transitions:
            self._likelihood = likelihood = CensoredPanelLikelihood(*given, self._transitions)
            self._people = visits.people[likelihood.unit_rows]
        else:
            self._likelihood = PanelLikelihood(*given)
        return self._likelihood.cells()

    def _potential(self, rates: Any, logits: Any, weights: np.ndarray) -> Any:
        from bayesdemog.kinds.histories.ops import CensoredPanelOp, PanelOp

        likelihood, panel = self._likelihood, self._likelihood.panel._replace(weight=weights)
        if isinstance(likelihood, CensoredPanelLikelihood):
            return CensoredPanelOp()(rates, logits, *likelihood.arrays, *panel, *likelihood.packed)[
                0
            ][0]
        return PanelOp()(rates, logits, *likelihood.arrays, *panel)[0][0]

    def _dates(self) -> np.ndarray:
        visits = self._visits
        if "time" not in self.table:
            return np.full(len(visits), np.nan)
        return to_calendar(visits.time) if visits.dated else visits.time

    def units(self) -> Units:
        person, _, first = self._likelihood.pieces
        latest = first[np.diff(person, append=-1) != 0]
        ends = self._dates()[latest] + INSTANT
        if isinstance(self._likelihood, CensoredPanelLikelihood):
            return Units("person", self._likelihood.copies, ends[self._likelihood.unit_rows])
        return Units("person", self._counts, ends)

    def _scored(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return self._likelihood.conditional_values(rates, logits)

    def _begun_after(self, time: float) -> sparse.csr_array:
        likelihood, (person, chain, first) = self._likelihood, self._likelihood.pieces
        if self._transitions:
            return likelihood.by_person
        weight = likelihood.weight[person] * ~(self._dates()[first] + INSTANT <= time)
        later = sparse.csr_array((weight, (person, chain)), shape=likelihood.by_person.shape)
        later.eliminate_zeros()
        return later

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        gaps: GapPredictions | CensoredTotals
        if isinstance(self._likelihood, CensoredPanelLikelihood):
            gaps = CensoredTotals(self._likelihood, self._states)
        else:
            gaps = GapPredictions(self._likelihood, self._states, self._counts, self._dates())
        values = self._each_draw(name, draws, rates, partial(gaps.replicate, rng))
        return Series(gaps.labels, values)

    def simulate(
        self, rates: np.ndarray, rng: np.random.Generator, logits: np.ndarray | None = None
    ) -> Self:
        likelihood, spec, copies = (
            self._likelihood,
            self.to_spec(),
            self._counts.round().astype(np.int64),
        )
        logits = likelihood.shares.start if logits is None else logits
        if isinstance(likelihood, CensoredPanelLikelihood):
            return self.from_spec(spec | {"table": likelihood.simulate(self._states, rates, rng)})
        if self._visits.counted:
            frame = simulate_counts(likelihood, self._states, copies, rates, logits, rng)
            return self.from_spec(spec | {"table": frame})
        scale = in_unit(self._visits.dated, self._unit)
        frame, timing, sure = simulate_visits(
            likelihood, self._states, self.exact, copies, rates, logits, scale, rng
        )
        if self.timing or set(self.exact) & set(self._states.names):
            spec["timing"] = self.timing or "timing"
            frame[spec["timing"]] = timing
        if self.certain:
            frame[self.certain] = sure
        return self.from_spec(spec | {"table": frame})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        shares = self._likelihood.shares
        logits = rng.normal(shares.mean, shares.sd)
        simulated = self.simulate(rates, rng, logits)
        if not shares.names:
            return simulated, xr.Dataset()
        # The odds of a first state are against the commonest one, which the new data choose.
        chances, new = (
            shares.probabilities(logits),
            simulated.validate(self._states)._records.shares,
        )
        row, column = new.free.T
        scale = new.base.sum(axis=1)[row] / (chances * (new.base > 0)).sum(axis=1)[row]
        logits = np.log(chances[row, column] * scale)
        truth = one_draw(logits, {variable(name, "probability"): new.names})
        return simulated, xr.Dataset({variable(name, "logit"): truth} if new.names else {})

    def _hidden(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        likelihood = self._likelihood
        function = partial(checks.hidden, likelihood, checks.changes_seen(likelihood))
        values = self._each_draw(name, posterior, rates, function)
        return Series(pd.DataFrame({"quantity": checks.HIDDEN}), values)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        uncertain = self._records.misclassified or self._transitions
        return {**super().tables(), **({} if uncertain else {"hidden": self._hidden})}

    def _doubts(self) -> list[str | None]:
        visits, likelihood = self._visits, self._likelihood
        longest = (visits.time[visits.last] - visits.time[visits.first]).max()
        return [
            unit_doubt(self.table.name, longest * in_unit(visits.dated, self._unit), self._unit),
            identification.swappable(likelihood, self._states),
        ]

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        likelihood, posterior = self._likelihood, groups["posterior"]
        few, logits = thinned(posterior), self._logits(name, posterior)
        centre = rates(few.mean(("chain", "draw"), keepdims=True))[0, 0]
        unseen = identification.UnseenMoves(likelihood, self._states)
        ridge = identification.Ridge(likelihood, self._states)
        spread = self._each_draw(name, few, rates, ridge.levels).std(axis=(0, 1))
        doubts = [
            *self._table_doubts,
            *self._doubts(),
            ridge.sentence(spread > identification.LOOSE),
            unseen.sentence(self._each_draw(name, few, rates, unseen.levels)),
            identification.vague_errors(likelihood, logits),
        ]
        findings = [Finding("identification", False, doubt) for doubt in doubts if doubt]
        findings += checks.gap_finding(likelihood, name, centre, len(self._states.names))
        findings.append(self._by_classification(name, some_draws(posterior, misfit.DRAWS), rates))
        if (size := self._people_per_entry(posterior)) > 1:
            text = f'To save memory, the log-likelihood of "{name}" is by blocks of {size} people.'
            findings.append(Finding("fit", True, text))
        return findings

    def _by_classification(self, name: str, draws: xr.Dataset, rates: RatesOf) -> Finding:
        visits, dates = self._visits, self._dates()
        gaps = GapPredictions(self._likelihood, self._states, self._counts, dates)
        cells = self._likelihood if isinstance(self._likelihood, CensoredPanelLikelihood) else gaps
        residuals = self._each_draw(name, draws, rates, cells.residuals).mean(axis=(0, 1))
        frame = self.table.frame.iloc[visits.row[visits.opening]].reset_index(drop=True)
        frame["time"] = dates[visits.opening]
        read = (self.timing, self.certain, self.weights)
        axes = [axis for axis in AXES if axis in frame]
        names = [*(key for key in self.table.extra_columns if key not in read), *axes]
        columns = misfit.person_columns(frame, names, self._likelihood.steps.profiles)
        return checks.classified_finding(gaps, name, self._states, residuals, columns)

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        from bayesdemog.kinds.durations.data import on_histories

        return {"mle": partial(classical.maximum_likelihood, self), **on_histories(self)}

    def stays(self, state: str, states: States | None = None, **options: Any) -> "Durations":
        """The stays in one state, on the assumption of at most one move in each gap.

        Parameters
        ----------
        state
            The state.
        states
            If given, a gap whose only route is through ``state`` counts as a stay too.
        options
            As for :class:`Durations`.

        Examples
        --------
        >>> import pandas as pd
        >>> visits = pd.DataFrame({"person": 1, "time": [0, 5, 9], "state": ["a", "b", "c"]})
        >>> Histories(visits).stays("b", through={"a": ["c"]}).table.frame.iloc[:, 1:]
           start_lower  start_upper  end_lower  end_upper
        1          0.0          5.0        5.0        9.0
        """
        from bayesdemog.kinds.durations.data import Durations

        if states is not None:
            options = {"through": routes_through(states, text(state), self._all), **options}
        return Durations(self, state=state, **options)

    def fragment(
        self, times: Sequence[Any] = (), events: TableLike | None = None, *, first: bool = True
    ) -> Self:
        """Keep only what chosen dates would have recorded of complete histories.

        Entries to the ``exact`` states keep their dates.

        Parameters
        ----------
        times
            Dates at which everybody is seen, such as censuses.
        events
            Dates of each person's own, such as births: a table of ``person`` and ``time``.
        first
            Whether to keep each person's first row too.

        Examples
        --------
        >>> import pandas as pd
        >>> moves = pd.DataFrame({"person": 1, "time": [0, 2, 3, 9], "state": list("abaa")})
        >>> Histories(moves, complete=True).fragment([4, 8]).table.frame["state"].tolist()
        ['a', 'a', 'a']
        """
        frame = designs.fragment(self._all, times, events, first, self.exact)
        frame = frame.drop(columns=self.timing or [])
        return self.from_spec(self.to_spec() | {"table": frame, "complete": False, "timing": None})

    def dependence(self, events: TableLike) -> pd.DataFrame:
        """Test, on complete histories, whether the events that locate people depend on moving.

        Parameters
        ----------
        events
            ``person`` and ``time``.

        Returns
        -------
        One row: the events within the histories, those that coincide with a move, and the
        ``ratio`` of their rate after a first move to their rate before it, at the same time
        since the first row, with a 95% interval and the log-rank test's ``p_value``.

        Examples
        --------
        >>> import pandas as pd
        >>> moves = pd.DataFrame(
        ...     {"person": [1, 1, 2, 2, 2], "time": [0, 9, 0, 1, 9], "state": list("aaabb")}
        ... )
        >>> births = pd.DataFrame({"person": [1, 2, 2], "time": [3, 2, 5]})
        >>> float(Histories(moves, complete=True).dependence(births)["ratio"].round(3)[0])
        2.0
        """
        return designs.dependence(self._all, events)

    def __repr__(self) -> str:
        return f"Histories({self.table.summary()})"
