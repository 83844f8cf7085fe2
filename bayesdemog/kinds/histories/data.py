"""The data kind for people whose state is seen at some dates."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import one_draw
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import as_list, labels, plain, text, variable
from bayesdemog.errors import InputError, choice, flag, number, positive, warn
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import (
    Beginning,
    Definition,
    Divisions,
    Finding,
    Prevalence,
    RatesOf,
    Series,
    Since,
    Units,
    find_kind,
)
from bayesdemog.kinds.histories import checks, classical, designs, wording
from bayesdemog.kinds.histories.base import PersonKind, traits
from bayesdemog.kinds.histories.censored import CensoredPanelLikelihood, CensoredTotals
from bayesdemog.kinds.histories.checked import CheckedHistories, check_histories, describe_histories
from bayesdemog.kinds.histories.gap_lengths import keeps_only_ends
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.moves import expected_moves
from bayesdemog.kinds.histories.observation import (
    PersonObservation,
    RecordedOutcomes,
    RecordedStates,
    TransitionCounts,
)
from bayesdemog.kinds.histories.paths import paths
from bayesdemog.kinds.histories.prediction import predict
from bayesdemog.kinds.histories.prevalence import FittedPrevalence
from bayesdemog.kinds.histories.records import Initial, Misclassification
from bayesdemog.kinds.histories.replicate import GapTotals
from bayesdemog.kinds.histories.routes import routes_through
from bayesdemog.kinds.histories.simulate import simulate_counts, simulate_visits
from bayesdemog.kinds.histories.state_totals import AGE_BAND, StateTotals
from bayesdemog.kinds.histories.steps import ages_at, suitable_breaks, visit_axes
from bayesdemog.kinds.histories.survey import SurveyOptions
from bayesdemog.kinds.histories.table_legs import table_legs
from bayesdemog.kinds.histories.visits import read_counts, read_visits
from bayesdemog.kinds.observation import coords_of
from bayesdemog.memory import Memory
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Grid
from bayesdemog.rates.rates import YEARS
from bayesdemog.states import States
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED, Table
from bayesdemog.tables.words import fold

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayesdemog import Durations


class Histories(PersonKind[CheckedHistories, PanelLikelihood]):
    """Panel data: people's states at survey waves, censuses or clinic visits.

    Any number of moves may go unobserved between two visits. See ``docs/guide/histories.md``.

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
    misclassification_by, initial_by
        Columns on which the log odds of each mistake, or of each first state, depend.
    outcome, outcome_by
        A column of measurements that are normal in each living state, and columns that shift
        their mean. A row's ``state`` may then be empty.
    outcome_scale
        The centre and the spread that set the outcome's priors. By default, its mean and sd.
    since
        For a model with frailty, classes or duration dependence: an age at which everybody was in
        the state ``initial`` (by default the first state), and from which selection is taken to
        have acted. See ``docs/guide/memory.md``.
    new_stay
        Whether people have just entered their state at their first visit, or at ``since``. By
        default they are part-way through a stay.
    weights
        A column of survey weights, on any scale. A row's weight applies to the interval from that
        visit to the next.
    strata, clusters
        The columns of the survey's design. See ``docs/guide/surveys.md``.
    replicates, replicate_method
        In place of strata and clusters, the columns of replicate weights or their common prefix,
        and their method: "bootstrap", "brr", "jackknife", "sdr", or the factor on their sum of
        squares.
    length
        For a table of transitions, the length of its period: see :meth:`from_counts`.
    columns
        Your own headers, such as ``{"person": "id"}``.
    values
        Labels to recode, such as ``{"sex": {"F": "female"}}``. See ``docs/reference/tables.md``.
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
    assumptions = (
        "misclassification",
        "certain",
        "initial",
        "since",
        "new_stay",
        "misclassification_by",
        "initial_by",
        "outcome_by",
        "outcome_scale",
    )
    _classical_memory = True
    _reads, _effect_columns = RESERVED, ("term", "applies_to")
    _memory, _scores = Memory(), np.empty(0)  # and the draw of it from which to simulate
    _entry_advice = (
        "Each person is taken as watched from their first row, so if they came under observation "
        "later, the rates are too low. Then put their first row at entry."
    )

    misclassification_by: list[str] | None
    initial_by: list[str] | None

    def __init__(
        self,
        table: TableLike,
        *,
        exact: str | Sequence[str] = (),
        complete: bool = False,
        timing: str | None = None,
        sets: Mapping[str, Sequence[str]] | None = None,
        misclassification: Misclassification = None,
        certain: str | None = None,
        initial: Initial = None,
        weights: str | None = None,
        length: float | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
        misclassification_by: str | Sequence[str] | None = None,
        initial_by: str | Sequence[str] | None = None,
        outcome: str | None = None,
        outcome_by: str | Sequence[str] | None = None,
        outcome_scale: Sequence[float] | None = None,
        since: float | None = None,
        new_stay: bool = False,
        strata: str | None = None,
        clusters: str | None = None,
        replicates: str | Sequence[str] | None = None,
        replicate_method: str | float | None = None,
    ) -> None:
        role = "visits" if length is None else "transitions"
        survey = SurveyOptions(weights, strata, clusters, replicates, replicate_method)
        regressors = {
            "misclassification_by": labels("misclassification_by", misclassification_by),
            "initial_by": labels("initial_by", initial_by),
            "outcome_by": labels("outcome_by", outcome_by),
        }
        named = [timing, certain, outcome, *survey.columns, *chain(*regressors.values())]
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
        for key, column in (("timing", timing), ("certain", certain), ("outcome", outcome)):
            if column is not None:
                choice(key, text(column) if np.isscalar(column) else "…", self.table.frame.columns)
        self.exact, self.complete, self.timing = labels("exact", exact), complete, timing
        self.sets, self.misclassification = plain(sets), plain(misclassification)
        self.certain, self.initial, self.outcome = certain, plain(initial), outcome
        for key, names in regressors.items():
            setattr(
                self, key, [choice(key, name, self.table.frame.columns) for name in names] or None
            )
        self.outcome_scale = _scale(outcome, outcome_scale)
        self.since = None if since is None else number("since", since)
        self.new_stay = flag("new_stay", new_stay) or None  # which leaves older digests as they are
        self._set_survey(survey)
        if outcome and misclassification:
            raise InputError("An `outcome` takes the place of `misclassification`. Give one.")
        self.length = None if length is None else positive("length", length)
        # The table is read at once, so that a fault in it is found where it is given.
        if self.length is None:
            self._all_visits = read_visits(
                self.table, self.exact, complete, timing, certain, outcome
            )
        elif self.exact or complete or timing or certain:
            raise InputError(
                "A table of transitions dates no move, so it takes no `exact`, `complete`, "
                "`timing` or `certain`."
            )
        elif outcome or strata or clusters or any(regressors.values()):
            raise InputError(
                "A table of transitions has no people, so it takes no `outcome`, `strata`, "
                "`clusters`, `misclassification_by` or `initial_by`."
            )
        else:
            self._all_visits = read_counts(self.table, self.length)
        self.personal = not (
            self._all_visits.counted and self.table.counted and self.weights is None
        )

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

    def _check(self, states: States) -> CheckedHistories:
        return check_histories(self, states)

    def _state_sets(self) -> list[str]:
        return list(self.sets or ())

    def _in_brief(self, unit: str) -> str:
        return wording.in_brief(self)

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        covariates = self._describe_covariates(self._checked.covariates)
        return [*describe_histories(self, self._checked), *covariates, *self._checked.notes]

    def axes(self) -> Axes:
        return visit_axes(self._checked.visits)

    def _divisions(self, unit: str) -> Divisions:
        visits, covariates = self._checked.visits, self._checked.covariates
        if not self.personal:
            return Divisions(dividing_columns(self.table, covariates), rigid=True)
        columns = traits(self.table, covariates, visits.row[visits.opening])
        return Divisions(columns, suitable_breaks(visits, unit), people=True)

    def _bind(self, grid: Grid) -> PanelLikelihood:
        if transitions := self._checked.transitions:
            return CensoredPanelLikelihood(self._checked, grid, self._memory, transitions)
        return PanelLikelihood(self._checked, grid, self._memory)

    def _no_memory(self) -> str:
        return ""

    def _since(self) -> Since | None:
        return None if self.since is None else Since(True, self.since)

    def _remembering(self, memory: Memory) -> Self:
        return self._with(_memory=memory, _scores=memory.prior.mean)

    def _given(self, draw: xr.Dataset) -> Self:
        return self._with(_scores=self._memory.values(draw)[0, 0])

    def _beginning(self) -> Beginning:
        likelihood, names = self._bound, self._checked.states.names
        shares = likelihood.shares.probabilities(likelihood.shares.start)[-1].tolist()
        initial = {} if self.since is None else dict(zip(names, shares, strict=False))
        gaps = np.bincount(likelihood.steps.visit, likelihood.steps.length)
        youngest, band = 0.0, AGE_BAND / YEARS[likelihood.grid.unit]
        if "age" in likelihood.grid.numeric:
            youngest = ages_at(likelihood.visits, likelihood.visits.opening).min() // band * band
        lag = float(gaps @ gaps / gaps.sum() / 2)
        return Beginning(self.since, bool(self.new_stay), initial, float(youngest), lag)

    def _total(self, rates: "TensorVariable", extras: Any, weights: np.ndarray) -> "TensorVariable":
        import pytensor.tensor as pt

        if legs := table_legs(self._bound):
            return self._bound.weighted(legs.log_chances(rates, extras, pt), weights)
        return super()._total(rates, extras, weights)

    def _observation(self) -> PersonObservation:
        if self.outcome:
            return RecordedOutcomes(self._bound)
        if self._checked.visits.counted:
            return TransitionCounts(self._bound, self.weights)
        return RecordedStates(self._bound, self._state_sets(), self._rebound)

    def _rebound(self, table: Table) -> PanelLikelihood:
        """The likelihood of another table, over the same grid."""
        other = self.from_spec(self.to_spec() | {"table": table})
        return (
            other.validate(self._checked.states)._remembering(self._memory)._bind(self._bound.grid)
        )

    def units(self) -> Units:
        return self._bound.units()

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        likelihood = self._bound
        if keeps_only_ends(likelihood.visits):
            warn(
                f'"{name}" seems to keep only the first and the last of a person\'s visits in each '
                "state. The length of a gap then depends on what happened in it, so the replicates "
                "will miss the counts by gap even if the model is right. Go by the verdict."
            )
        totals = (
            CensoredTotals(likelihood)
            if isinstance(likelihood, CensoredPanelLikelihood)
            else GapTotals(likelihood)
        )
        values = likelihood.each_draw(name, draws, rates, partial(totals.replicate, rng))
        return Series(totals.labels, values)

    def simulate(
        self, rates: np.ndarray, rng: np.random.Generator, extras: np.ndarray | None = None
    ) -> Self:
        """New histories for the same people and dates. By default, its own extras are rough."""
        likelihood, spec = self._bound, self.to_spec()
        rough = likelihood.records.recording.start if extras is None else extras
        extras = np.append(rough, self._scores)
        if isinstance(likelihood, CensoredPanelLikelihood):
            frame = likelihood.simulate(rates, extras, rng)
        elif self._checked.visits.counted:
            frame = simulate_counts(likelihood, rates, extras, rng)
        else:
            frame, timing, sure = simulate_visits(likelihood, self.exact, rates, extras, rng)
            if self.timing or set(self.exact) & set(likelihood.states.names):
                spec["timing"] = self.timing or "timing"
                frame[spec["timing"]] = timing
            if self.certain:
                frame[self.certain] = sure
            if outcome := likelihood.records.recording.outcome:
                spec["outcome_scale"] = outcome.centre, outcome.spread
        return self.from_spec(spec | {"table": frame})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        likelihood = self._bound
        priors = {key: each.arguments for key, each in likelihood.parameters.items()}
        drawn = {key: np.asarray(rng.normal(mean, sd)) for key, (mean, sd) in priors.items()}
        simulated = self.simulate(rates, rng, np.concatenate([[], *drawn.values()]))
        truth = xr.Dataset()
        if drawn:
            new = simulated._check(self._checked.states).records.recording
            values = likelihood.records.recording.restated(drawn, new)
            for key in values.keys() & new.parameters:
                coords = coords_of(name, new.parameters[key].axes)
                truth[variable(name, key)] = one_draw(values[key], coords)
        return simulated, truth

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        return expected_moves(self._bound, name, draws, design, definition)

    def _of_people(self, what: str) -> PanelLikelihood:
        if self._all_visits.counted:
            raise InputError(
                f"{what} needs people's visits, and {self.table.name} has only counts."
            )
        return self._bound

    def _paths(self, name: str, draws: xr.Dataset, rates: RatesOf) -> pd.DataFrame:
        likelihood = self._of_people("`paths`")
        return paths(likelihood, rates(draws)[0], likelihood.extras_in(name, draws)[0])

    def _predict(
        self, name: str, draws: xr.Dataset, design: Design, people: TableLike, spans: np.ndarray
    ) -> Series:
        return predict(self, name, draws, design, people, spans)

    def _replicate_by(
        self,
        name: str,
        draws: xr.Dataset,
        rates: RatesOf,
        by: Sequence[str],
        rng: np.random.Generator,
    ) -> Series:
        totals = StateTotals(self._of_people("`by`"), by)
        values = self._bound.each_draw(name, draws, rates, partial(totals.replicate, rng))
        return Series(totals.labels, values)

    def _prevalence(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator | None
    ) -> Prevalence:
        return FittedPrevalence(self._of_people("Prevalence"), name, draws, rates, rng)

    def _hidden(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        likelihood = self._bound
        function = partial(checks.hidden, likelihood, checks.changes_seen(likelihood))
        values = likelihood.each_draw(name, posterior, rates, function)
        return Series(pd.DataFrame({"quantity": checks.HIDDEN}), values)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        uncertain = self._checked.records.indirect or self._checked.transitions
        return {**super().tables(), **({} if uncertain else {"hidden": self._hidden})}

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        findings = checks.judge(self._bound, name, groups["posterior"], rates)
        if (size := self._people_per_entry(groups["posterior"])) > 1:
            text = f'To save memory, the log-likelihood of "{name}" is by blocks of {size} people.'
            findings.append(Finding("fit", True, text))
        return findings

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        """Maximum likelihood, and the methods that describe what :meth:`stays` cuts out."""
        on_stays = _durations()._estimators_for_visits(self)
        return {"mle": partial(classical.maximum_likelihood, self), **on_stays}

    def stays(self, state: str, states: States | None = None, **options: Any) -> "Durations":
        """The stays in one state, as :class:`Durations`.

        It assumes at most one move between two visits.

        Parameters
        ----------
        state
            The state whose stays are wanted.
        states
            The :class:`States`. If they are given, a change between two visits whose only route is
            through ``state`` counts as a stay too.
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
        if states is not None:
            options = {
                "through": routes_through(states, text(state), self._all_visits.state),
                **options,
            }
        return _durations()(self, state=state, **options)

    def fragment(
        self,
        times: Sequence[float | str | date] = (),
        events: TableLike | None = None,
        *,
        first: bool = True,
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
        frame = designs.fragment(self._all_visits, times, events, first, self.exact)
        frame = frame.drop(columns=self.timing or [])
        return self.from_spec(self.to_spec() | {"table": frame, "complete": False, "timing": None})

    def dependence(self, events: TableLike) -> pd.DataFrame:
        """Test whether the events at which people are observed depend on their having moved.

        It needs complete histories. It tells whether events such as births can stand in for visits
        without bias.

        Parameters
        ----------
        events
            A table of ``person`` and ``time``, with a row for each event.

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
        return designs.dependence(self._all_visits, events)


def _scale(outcome: str | None, given: Sequence[float] | None) -> list[float] | None:
    """The option ``outcome_scale``, checked."""
    if given is None:
        return None
    if outcome is None or len(pair := as_list(given)) != 2:
        raise InputError("outcome_scale must be the centre and the spread of an `outcome`.")
    return [
        number("The centre in outcome_scale", pair[0]),
        positive("The spread in outcome_scale", pair[1]),
    ]


def _durations() -> "type[Durations]":
    """The kind of data that stays are. It builds on this one, so the register of kinds names it."""
    return cast("type[Durations]", find_kind("durations"))
