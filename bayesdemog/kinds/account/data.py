"""The data kind for a demographic account."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.prose import Prose
from bayesdemog._utils.recording import Keep, Recording
from bayesdemog._utils.spec import RAW, arguments, check_name, labels, plain
from bayesdemog.errors import InputError, choice, listing, number, positive, warn, warn_each
from bayesdemog.kind import Definition, Divisions, Finding, Outlook, RatesOf, Series, Units
from bayesdemog.kinds.account import description, observation, wording
from bayesdemog.kinds.account.checks import adequacy, closure, folds, verdicts
from bayesdemog.kinds.account.checks.sources import check, uncounted_columns
from bayesdemog.kinds.account.density.plan import (
    BALANCES,
    AccountPlan,
    counts_name,
    make_plan,
)
from bayesdemog.kinds.account.results import kept, labelled
from bayesdemog.kinds.account.results import sources as source_results
from bayesdemog.kinds.account.sampler.kernel import MoveSet, chosen_families
from bayesdemog.kinds.account.simulation.forecast import forecast
from bayesdemog.kinds.account.simulation.observe import draw_sources, replicate, simulate_sources
from bayesdemog.kinds.account.structure.coarsen import coarsened
from bayesdemog.kinds.account.structure.measure import measure_all
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.kinds.account.structure.shape import infer_dates, infer_shape
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.kinds.base import BuiltInKind
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.terms import Term
from bayesdemog.states import MOTHER, POOLED, States, flows_of
from bayesdemog.tables.omissions import suppression_doubt
from bayesdemog.tables.read import TableLike, read_tables

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class CheckedAccount(NamedTuple):
    """An account's sources, laid over its network."""

    moves: MoveSet  # with the plan that is sampled, from which a fold leaves some rows out
    whole: AccountPlan  # with every row
    doubts: tuple[str, ...]  # about the sources' dates, and cells that they may have suppressed


class BoundAccount(NamedTuple):
    """The rates that the components need. Nothing else in an account depends on the grid."""

    cells: Cells


class Account(BuiltInKind[CheckedAccount, BoundAccount]):
    """A demographic account, estimated from sources that may be incomplete or inconsistent.

    In every draw, the population and its components of change satisfy the accounting identities
    exactly. See ``docs/guide/account.md``.

    Parameters
    ----------
    sources
        Each :class:`Source`, by a name of your choice. At least one must measure the population.
    start, end
        The first and last dates. By default, those of the population sources.
    length
        The length of a period, and the width of an age group.
    by
        The classifications. By default, the population sources' other columns.
    births_by
        What births are divided by on the mother's side: "age", "state" or a classification.
        By default, what the births sources have, as ``age`` and ``mother_NAME`` columns.
    zeros
        Structural zeros: cells that cannot hold anyone, each a mapping of ``measures`` and
        conditions, such as ``{"measures": "population", "state": "married", "age": "0-14"}``.
    spread
        Terms for the log of a net flow's standard deviation. By default, a level for each
        state and classification, and a smooth curve over age.
    weights
        For a net flow, by name, a table of each cell's ``weight``, which divides its variance.
    balance
        For net moves between states: "free", the default, or "shared", which adds a prior that
        keeps any one state's standard deviation from outgrowing all the others'.
    exposure_rule
        How the person-years of a Lexis triangle are approximated: "triangle", or "paper" for half
        the population at the triangle's date, as in Bryant and Zhang (2017). See
        ``docs/methods/account.md``.
    population_prior
        True, or terms, to put a Poisson prior on the population at every date, as Bryant and
        Zhang do. By default the opening population has a flat prior, and later ones follow.
    moves
        The kinds of Metropolis–Hastings proposal for the counts: "all", or some of "paper",
        "cycles", "swaps", "chains" and "joint". See ``docs/methods/account-sampling.md``.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"time": [2020, 2021], "count": [500, 490]})
    >>> Account({"census": Source(people, measures="population", cv=0.01)})
    Account(sources "census")
    """

    kind = "account"
    _unnamed_keys = ("table", "sources")
    personal = False
    assumptions = (
        *("births_by", "zeros", "spread", "weights", "balance"),
        *("exposure_rule", "population_prior", "moves"),
    )
    usual_draws = 500  # each holds every cell

    def __init__(
        self,
        sources: Mapping[str, Source],
        *,
        start: float | None = None,
        end: float | None = None,
        length: float = 1.0,
        by: str | Sequence[str] | None = None,
        births_by: str | Sequence[str] | None = None,
        zeros: Sequence[Mapping[str, Any]] = (),
        spread: Mapping[str, Term] | None = None,
        weights: Mapping[str, TableLike] | None = None,
        balance: str | None = None,
        exposure_rule: str = "triangle",
        population_prior: bool | Mapping[str, Term] = False,
        moves: str | Sequence[str] = "all",
    ) -> None:
        if not isinstance(sources, Mapping) or not sources:
            raise InputError('sources must map names to sources: {"census": bd.Source(...)}.')
        self.sources = {}
        for name, source in sources.items():
            check_name("A source", name)
            if not isinstance(source, Source):
                raise InputError(f'source "{name}" is a {type(source).__name__}, not a bd.Source.')
            table = source.table.renamed("the source table", f'the table of source "{name}"')
            self.sources[name] = source._with(table=table)
        self.start = None if start is None else number("start", start)
        self.end = None if end is None else number("end", end)
        self.length = positive("length", length)
        self.by = None if by is None else labels("by", by)
        self.births_by = None if births_by is None else labels("births_by", births_by)
        self.zeros = plain([zeros] if isinstance(zeros, Mapping) else zeros)
        if not all(isinstance(rule, dict) for rule in self.zeros):
            raise InputError("zeros must be a list of mappings, each with `measures`.")
        self.spread = spread
        self.weights = {
            k: read_tables({"weights": v})["weights"] for k, v in (weights or {}).items()
        }
        self.balance = None if balance is None else choice("balance", balance, BALANCES)
        self.exposure_rule = choice("exposure_rule", exposure_rule, ["triangle", "paper"])
        self.population_prior = population_prior
        self.moves = chosen_families(moves)

    def to_spec(self) -> dict[str, Any]:
        return arguments(self) | {"sources": {k: arguments(v) for k, v in self.sources.items()}}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        return cls(**{**spec, "sources": {k: Source(**v) for k, v in spec["sources"].items()}})

    def _argument_values(self) -> list[tuple[str, Any]]:
        parts = self.to_spec() | {"sources": None}, *map(arguments, self.sources.values())
        return [item for part in parts for item in part.items()]

    def _classifications(self) -> list[str]:
        counted = [source for source in self.sources.values() if source.measures == "population"]
        columns = [name for source in counted for name in source._extra_columns]
        return columns if self.by is None else list(self.by)

    def _divisions(self, unit: str) -> Divisions:
        network = self._plan.network
        births = network.series["births"].axes if "births" in network.series else ()
        mothers = [name for name in births if name.startswith(MOTHER)]
        return Divisions([*network.shape.classes, *mothers, "triangle"])

    def _counts_by_triangle(self, components: Collection[str]) -> bool:
        sources = self.sources.values()
        return any(each.measures in components and "triangle" in each.table for each in sources)

    def _counts_by_cohort(self, components: Collection[str]) -> bool:
        series = {"moves" if name in POOLED else name for name in components}
        aged = [k for k in self.sources.values() if k.measures in series and "age" in k.table]
        return bool(aged) and all(source.age_at == "end" for source in aged)

    def _counted_periods(self, components: Collection[str]) -> int:
        def times(*series: str) -> int:
            rows = [seen.measurement for seen in self._plan.system.observed]
            counted = [k.labels["time"].unique() for k in rows if k.source.measures in series]
            return len(set().union(*counted))

        return max(times("population") - 1, times(*components))

    def _sometimes_uncounted(self, components: Collection[str]) -> frozenset[str]:
        pooled = {*POOLED} & {*components} & {*self._plan.network.series}
        return frozenset(uncounted_columns(self._plan) if pooled else ())

    def _with_spread(self, terms: Mapping[str, Term]) -> Self:
        plan, spread, balance = self._plan, self.spread, self.balance
        if spread is None:
            plan, spread = plan.with_spread(terms), terms
        if balance is None and plan.network.shape.states.format == "net":
            plan, balance = replace(plan, shared_balance=True), "shared"
        checked = self._checked._replace(moves=MoveSet(plan, self.moves), whole=plan)
        return self._with(spread=spread, balance=balance, _checked=checked)

    def _table_columns(self) -> tuple[str, ...]:
        noisy = any(source.model != "exact" or source.unstated for source in self.sources.values())
        return ("source", "observed", "basis") if noisy else ()

    def _account_columns(self, states: States) -> list[str]:
        moves = any(flow.role in ("move", "net") for flow in flows_of(states))
        return ["series", "rate", "dispersion", RAW, *["move"] * moves, *self._table_columns()[:1]]

    def _check(self, states: States) -> CheckedAccount:
        start, end = infer_dates(list(self.sources.values()), self.start, self.end, self.length)
        sources = {
            name: coarsened(source, states, start, end, self.length)
            for name, source in self.sources.items()
        }
        frame = start, end, self.length, self.by, self.births_by, self.exposure_rule == "paper"
        network = Network(infer_shape(states, list(sources.values()), *frame, self.zeros))
        measurements = measure_all(sources, network)
        shifts = tuple(closure.shift_doubts(network, measurements))
        warn_each(shifts)
        plan = make_plan(
            network, measurements, self.spread, self.weights, self.population_prior, self.balance
        )
        doubts = tuple(filter(None, (suppression_doubt(s.table) for s in self.sources.values())))
        warn_each(doubts)
        saved = all(source.table.saved for source in self.sources.values())
        with closure.explained_by(shifts):
            check(plan, saved)
        moves = MoveSet(plan, self.moves)
        # A saved fit's verdict still says this.
        if not saved and (problem := moves.out_of_reach()):
            warn(problem)
        return CheckedAccount(moves, plan, (*shifts, *doubts))

    def _bind(self, grid: Grid) -> BoundAccount:
        return BoundAccount(self._plan.cells(grid))

    @property
    def _plan(self) -> AccountPlan:
        return self._checked.moves.plan

    def _in_brief(self, unit: str) -> str:
        return "counts that were reconciled in a demographic account"

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(
            name, self._plan, self.sources, self.exposure_rule, bool(self.population_prior)
        )

    def describe(self) -> list[str]:
        return description.describe(self._plan, self.sources, self.balance)

    def draw_size(self) -> int:
        return 2 * self._plan.network.size

    def _pointwise_size(self) -> int:
        return sum(len(seen.cells) for seen in self._checked.whole.system.noisy)

    def _recording(self, name: str, keep: Keep | None) -> Recording:
        return kept.recording_of(name, self._plan.network, keep)

    def axes(self) -> Axes:
        shape = self._plan.network.shape
        return Axes({"time": shape.dates} | ({"age": shape.age_breaks} if shape.ages else {}))

    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        from bayesdemog.kinds.account.density import graph
        from bayesdemog.kinds.account.sampler.step import declare

        start = graph.build(self._plan, name, rates)
        declare(name, self._checked.moves)
        return start

    def _declare(
        self, name: str, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable":
        from bayesdemog.kinds.account.sampler.step import declare

        for key in parameters:
            raise InputError(f"An account takes only rates, and no `{key}`.")
        observed = observation.declare(self._plan, name, rates)
        declare(name, self._checked.moves)
        return observed

    def _observed(self, name: str) -> xr.Dataset:
        sources = observation.sources(self._plan, name)
        return xr.Dataset({key: rows.labelled(key) for key, rows in sources.items()})

    def _free_values(self, name: str, posterior: xr.Dataset) -> xr.Dataset:
        return observation.joined_counts(self._plan, name, posterior)

    def steps(self, name: str) -> list[Any]:
        import pymc as pm

        from bayesdemog.kinds.account.sampler.step import AccountStep

        return [AccountStep(pm.modelcontext(None)[counts_name(name)])]

    def initial_values(self, name: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {counts_name(name): self._checked.moves.start(rng)}

    def outputs(
        self, name: str, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> xr.Dataset:
        return labelled.outputs(name, self._plan, posterior, rates, rng)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        return source_results.log_likelihood(name, self._checked.whole, posterior)

    def _no_dispersion(self) -> str:
        return "an account has a dispersion of its own for each component, so leave the term out."

    def own_rates(self, name: str, posterior: xr.Dataset) -> Iterator[tuple[int, Series]]:
        return labelled.cell_rates(name, self._plan.system, posterior)

    def account(
        self, name: str, posterior: xr.Dataset, by: list[str] | None, **options: Any
    ) -> Iterator[Series]:
        return labelled.totals(name, self._plan.network, posterior, by, **options)

    def _person_years(self, name: str, posterior: xr.Dataset) -> list[pd.DataFrame]:
        return labelled.person_years(name, self._plan.network, posterior)

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        """The account's own counts, which are drawn and need no expecting."""
        if any(definition):
            raise InputError(
                "an account counts every move, and follows no stays. For transitions over a span, "
                "use `bd.transition_probabilities`."
            )
        return labelled.moves(name, self._plan.network, draws)

    def forecast(
        self,
        name: str,
        posterior: xr.Dataset,
        design: Design,
        to: float,
        fix: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> Outlook:
        return forecast(name, self._plan, posterior, design, to, fix, rng)

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        return self.from_spec(
            self.to_spec() | {"sources": simulate_sources(self._plan, rates, rng)}
        )

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        sources, truth = draw_sources(name, self._plan, rates, rng)
        return self.from_spec(self.to_spec() | {"sources": sources}), truth

    def observations(self) -> dict[str, Any]:
        sources = {name: source._observations() for name, source in self.sources.items()}
        return super().observations() | {"sources": sources}

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        return replicate(name, self._plan, draws, rates, rng)

    def units(self) -> Units:
        return folds.units(self._checked.whole)

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        return folds.pointwise(name, self._checked.whole, posterior)

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        moves = MoveSet(folds.without(self._checked.whole, held > 0, after), self.moves)
        return self._with(_checked=self._checked._replace(moves=moves))

    def predict(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        return folds.predict(name, self._checked.whole, posterior)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        plan = self._plan
        tables: dict[str, Callable[[str, xr.Dataset, RatesOf], Series]] = {
            "coverage": lambda name, posterior, _: source_results.coverage(name, plan, posterior),
            "residuals": lambda name, posterior, _: source_results.residuals(name, plan, posterior),
        }
        if verdicts.has_areas(plan):
            tables["sources"] = lambda name, posterior, _: verdicts.by_area(name, plan, posterior)
        return tables if plan.system.noisy else {}

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        problem = self._checked.moves.out_of_reach()
        return [
            *verdicts.findings(name, self._plan, groups["posterior"]),
            *adequacy.findings(name, self._plan, groups["posterior"], rates),
            *(Finding("fit", False, doubt) for doubt in self._checked.doubts),
            *([Finding("convergence", False, problem)] if problem else []),
        ]

    def _biases(self, name: str) -> list[Design]:
        return [predictor.design(name) for predictor in self._plan.coverages.values()]

    def _designs(self, name: str) -> list[Design]:
        others = filter(None, [*self._plan.spreads.values(), self._plan.population])
        return [*self._biases(name), *(predictor.design(name) for predictor in others)]

    def __repr__(self) -> str:
        return f"Account(sources {listing(self.sources)})"
