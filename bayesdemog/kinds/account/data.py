"""The data kind for a demographic account."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import arguments, check_name, labels, plain, text, variable
from bayesdemog.errors import InputError, choice, listing, number, plural, positive, warn
from bayesdemog.kind import DataKind, Finding, Outlook, RatesOf, Series, Units
from bayesdemog.kinds.account.checks import adequacy, folds, verdicts
from bayesdemog.kinds.account.checks.sources import check, out_of_reach
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD, AccountPlan
from bayesdemog.kinds.account.results import labelled
from bayesdemog.kinds.account.sampler.markov_basis import chosen_families
from bayesdemog.kinds.account.sampler.sweep import dispersed_start
from bayesdemog.kinds.account.simulation.forecast import forecast
from bayesdemog.kinds.account.simulation.observe import draw_sources, replicate, simulate_sources
from bayesdemog.kinds.account.structure.coarsen import coarsened
from bayesdemog.kinds.account.structure.measure import measure
from bayesdemog.kinds.account.structure.network import INNER, Network
from bayesdemog.kinds.account.structure.shape import infer_dates, infer_shape
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.terms import Term
from bayesdemog.states import States
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.suppression import suppression_doubt


class Account(DataKind):
    """A population and its components that add up exactly, seen through imperfect sources.

    Parameters
    ----------
    sources
        The tables, by name. At least one measures the population.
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
        Cells that cannot hold anyone, each a mapping of ``measures`` and conditions, such as
        ``{"measures": "population", "state": "married", "age": "0-14"}``.
    spread
        Terms for the log of a net flow's standard deviation. By default, a level for each
        state and classification, and a smooth curve over age.
    weights
        For a net flow, by name, a table of each cell's ``weight``, which divides its variance.
    exposure_rule
        "triangle", or "paper" for half the population at the triangle's date.
    population_prior
        True, or terms, to put a Poisson prior on the population at every date, as Bryant and
        Zhang do. By default the opening population has a flat prior, and later ones follow.
    moves
        The sampler's moves: "all", or some of "paper", "cycles", "swaps", "chains" and "joint".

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
        *("births_by", "zeros", "spread", "weights"),
        *("exposure_rule", "population_prior", "moves"),
    )
    _plan: AccountPlan  # set by `validate`
    _whole: AccountPlan  # the same, which `fold` leaves as it is
    _doubts: list[str]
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
            self.sources[name] = named = copy.copy(source)
            named.table = named.table.renamed("the source table", f'the table of source "{name}"')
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
        self.exposure_rule = choice("exposure_rule", exposure_rule, ["triangle", "paper"])
        self.population_prior = population_prior
        self.moves = chosen_families(moves)

    def to_spec(self) -> dict[str, Any]:
        return arguments(self) | {"sources": {k: arguments(v) for k, v in self.sources.items()}}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        return cls(**{**spec, "sources": {k: Source(**v) for k, v in spec["sources"].items()}})

    def validate(self, states: States) -> Self:
        start, end = infer_dates(list(self.sources.values()), self.start, self.end, self.length)
        sources = {
            k: coarsened(source, states, start, end, self.length)
            for k, source in self.sources.items()
        }
        frame = start, end, self.length, self.by, self.births_by, self.exposure_rule == "paper"
        network = Network(infer_shape(states, list(sources.values()), *frame, self.zeros))
        measurements = [measure(name, source, network) for name, source in sources.items()]
        bound = copy.copy(self)
        bound._plan = AccountPlan(
            network, measurements, self.spread, self.weights, self.population_prior
        )
        bound._whole = bound._plan
        doubts = (suppression_doubt(source.table) for source in self.sources.values())
        bound._doubts = [doubt for doubt in doubts if doubt]
        for doubt in bound._doubts:
            warn(doubt)
        check(bound._plan, self.moves)
        return bound

    def describe(self) -> list[str]:
        plan, shape = self._plan, self._plan.network.shape
        span = f"{text(shape.start)} to {text(shape.dates[-1])}"
        ages = f"ages {shape.age_labels[0]} to {shape.age_labels[-1]}" if shape.ages else "no ages"
        lines = [f"{span}, in {plural(shape.periods, 'period')} of {text(shape.length)}; {ages}"]
        lines += [f"{name}: {listing(levels)}" for name, levels in shape.classes.items()]
        series = [counts for counts in plan.network.series.values() if counts.name not in INNER]
        lines.append(
            "cells: " + ", ".join(f"{len(counts.edges):,} {counts.name}" for counts in series)
        )
        for measurement in (seen.measurement for seen in plan.system.observed):
            source, (lower, upper) = measurement.source, measurement.source.table.ranges()
            empty = (
                np.isnan(lower) | ((lower == 0) & (upper == np.inf) & (not measurement.signed))
            ).sum()
            kinds = {"empty": empty, "outside the account": measurement.unused - empty}
            unused = "".join(f", {count:,} {kind}" for kind, count in kinds.items() if count)
            lines.append(f'source "{measurement.name}" measures {source.measures} ({source.model})')
            if (given := len(self.sources[measurement.name].table)) > len(source.table):
                lines.append(f"  its {given:,} rows are summed into the account's ages and periods")
            about = "about " * bool(measurement.censoring.ranged.any())
            lines.append(
                f"  {source.table.summary()}{unused}; total {about}{measurement.counts.sum():,.10g}"
            )
            lines += [f"  {line}" for line in measurement.censoring.describe()[: bool(about)]]
            if absent := measurement.absent(plan.network):
                lines.append(
                    f"  {plural(absent, 'cell')} with no row or no count, and so unobserved"
                )
            if spare := [name for name in source._extra_columns if name not in measurement.labels]:
                lines.append(f"  {listing(spare)} does not divide the account")
            lines += (
                plan.coverages[measurement.name].describe()
                if measurement.name in plan.coverages
                else []
            )
        seen = {source.measures for source in self.sources.values()}
        if unseen := [
            counts.name
            for counts in series
            if counts.name.partition("moves_")[0] not in ("", *seen)
        ]:
            lines.append(f"no source measures {listing(unseen)}")
        for name, predictor in {**plan.spreads, "population": plan.population}.items():
            lines += [f'terms for "{name}"', *predictor.describe()] if predictor else []
        return [
            *lines,
            f"dispersion of own rates ~ LogNormal(log {DISPERSION}, {DISPERSION_LOG_SD})",
        ]

    def draw_size(self) -> int:
        return 2 * self._plan.network.size

    def axes(self) -> Axes:
        shape = self._plan.network.shape
        return Axes({"time": shape.dates} | ({"age": shape.age_breaks} if shape.ages else {}))

    def cells(self, grid: Grid) -> Cells:
        return self._plan.cells(grid)

    def build(self, name: str, rates: Any) -> dict[str, np.ndarray]:
        from bayesdemog.kinds.account.density import graph
        from bayesdemog.kinds.account.sampler import step  # noqa: F401 (importing registers the step)

        return graph.build(self._plan, name, rates, self.moves)

    def steps(self, name: str) -> list[Any]:
        import pymc as pm

        from bayesdemog.kinds.account.sampler.step import AccountStep

        return [AccountStep(pm.modelcontext(None)[labelled.counts_name(name)])]

    def initial_values(self, name: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
        plan = self._plan
        counts = dispersed_start(plan.lattice, plan.first_account, plan.estimate.dispersed(rng))
        return {labelled.counts_name(name): counts}

    def outputs(
        self, name: str, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> xr.Dataset:
        raw = posterior[labelled.counts_name(name)].values
        counts = labelled.labelled_counts(name, self._plan.network, raw)
        draws = posterior.drop_vars(labelled.counts_name(name)).merge(counts)
        return counts.merge(labelled.draw_own_rates(name, self._plan.system, draws, rates, rng))

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        return verdicts.log_likelihood(name, self._whole, posterior)

    def own_rates(self, name: str, posterior: xr.Dataset) -> Iterator[tuple[int, Series]]:
        return labelled.own_rates(name, self._plan.system, posterior)

    def account(self, name: str, posterior: xr.Dataset, by: list[str] | None) -> Iterator[Series]:
        return labelled.totals(name, self._plan.network, posterior, by)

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
        keys = ("table", "measures", "length", "mean")
        sources = {k: [getattr(source, key) for key in keys] for k, source in self.sources.items()}
        return super().observations() | {"sources": sources}

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        return replicate(name, self._plan, draws, rates, rng)

    def units(self) -> Units:
        return folds.units(self._whole)

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        return folds.pointwise(name, self._whole, posterior)

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        fold = copy.copy(self)
        fold._plan = folds.without(self._whole, held > 0, after, self.moves)
        return fold

    def predict(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        return folds.predict(name, self._whole, posterior)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        plan = self._plan
        if not verdicts.noisy(plan):
            return {}
        return {
            "coverage": lambda name, posterior, _: verdicts.coverage(name, plan, posterior),
            "residuals": lambda name, posterior, _: verdicts.residuals(name, plan, posterior),
        }

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        findings = verdicts.findings(name, self._plan, groups["posterior"])
        findings += adequacy.findings(name, self._plan, groups["posterior"], rates)
        findings += [Finding("fit", False, doubt) for doubt in self._doubts]
        problem = out_of_reach(self._plan, self.moves)
        return [*findings, Finding("convergence", False, problem)] if problem else findings

    def _biases(self, name: str) -> list[Design]:
        predictors = self._plan.coverages.items()
        return [
            predictor.design(variable(name, source, "coverage")) for source, predictor in predictors
        ]

    def __repr__(self) -> str:
        return f"Account(sources {listing(self.sources)})"
