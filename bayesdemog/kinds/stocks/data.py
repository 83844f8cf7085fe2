"""The data kind for stocks alone."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import one_draw, or_nan
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import labels, text, variable
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.entries import bind_entries
from bayesdemog.errors import (
    InputError,
    choice,
    listing,
    number,
    plural,
    positive,
    probability,
    warn,
)
from bayesdemog.estimation.estimate import Estimate, without_clashes
from bayesdemog.kind import (
    REPLICATE_COLUMNS,
    Definition,
    Divisions,
    Finding,
    RatesOf,
    Series,
    Units,
)
from bayesdemog.kinds import moves
from bayesdemog.kinds.base import is_alone
from bayesdemog.kinds.observation import coords_of
from bayesdemog.kinds.selection import Initial, SelectedKind, Selection
from bayesdemog.kinds.stocks import checks, classical, feasible, scenario, wording
from bayesdemog.kinds.stocks.arrange import arrange
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.kinds.stocks.constraints import StockConstraints
from bayesdemog.kinds.stocks.likelihood import NO_START, StocksLikelihood, lay_over
from bayesdemog.kinds.stocks.observation import START_WEIGHT, CountedStocks
from bayesdemog.kinds.stocks.simulate import simulate_counts, simulate_table
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Grid
from bayesdemog.rates.known import known_rates, offsets_of
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Attraction, Offset
from bayesdemog.states import States, flows_of
from bayesdemog.tables.groups import classifications, group_columns
from bayesdemog.tables.labels import cohort_label
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayesdemog.fit import Fit


class Stocks(SelectedKind[feasible.CheckedStocks, StocksLikelihood]):
    """The number of people in each state at two or more times, with no counts of moves.

    See ``docs/guide/stocks.md``.

    Parameters
    ----------
    table
        ``state``, ``time``, ``count``, and any ``age`` at that time and classifications. With no
        ``time`` it is a life table: one cohort at exact ages.
    sampling
        "same" if the same people are counted each time, or "independent" for separate samples.
    cv
        For the same people, the coefficient of variation of a count's error. A ``cv`` column gives
        one for each count.
    total
        For the same people: "modelled" if births and exits explain each total, or "given" to
        condition on it, as when migrants come and go.
    sample_size
        For samples whose counts are shares or inflated, the people in each one. A ``sample_size``
        column gives one for each.
    design_effect
        For samples, how many times their variance is that of a simple random sample.
    by
        The classifications. By default, every other column.
    birthplace
        The column of birthplaces, if the states have births. A child of any resident of a state
        then joins those who were born there.
    since, initial
        For a model with frailty, classes or duration dependence: the age from which selection has
        acted, and people's state, or their shares by state, at that age. See
        ``docs/guide/memory.md``.
    columns
        Your own headers, such as ``{"state": "marital status"}``.
    values
        Labels to recode, such as ``{"sex": {"F": "female"}}``. See ``docs/reference/tables.md``.
    where
        Which rows to read, such as ``{"sex": "female"}``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> table = pd.DataFrame(
    ...     {"state": list("abab"), "time": [0, 0, 1, 1], "count": [600, 400, 500, 500]}
    ... )
    >>> standard = pd.DataFrame({"origin": list("ab"), "destination": list("ba"), "rate": 0.1})
    >>> rates = bd.Rates(bd.States(["a", "b"]), {"standard": bd.Offset(standard)})
    >>> bd.classical(rates, Stocks(table), method="rsa").rates()["rate"].round(4).tolist()
    [0.2192, 0.0456]
    """

    kind = "stocks"
    _no_direct_estimate = "stocks alone give no rates without the model's standard."
    personal = False
    assumptions = ("cv", "birthplace", "since", "initial")
    _reads = (*RESERVED, "cv", "sample_size")

    def __init__(
        self,
        table: TableLike,
        *,
        sampling: str = "same",
        cv: float | None = None,
        total: str = "modelled",
        sample_size: float | None = None,
        design_effect: float = 1.0,
        by: str | Sequence[str] | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
        birthplace: str | None = None,
        since: float | None = None,
        initial: Initial = None,
    ) -> None:
        self.table = read_tables({"stocks": table}, columns, where, values, [birthplace])["stocks"]
        self.birthplace = None if birthplace is None else text(birthplace)
        self._set_beginning(since, initial)
        self.sampling = choice("sampling", sampling, ["same", "independent"])
        self.total = choice("total", total, ["modelled", "given"])
        self.cv = None if cv is None else number("cv", cv)
        self.sample_size = None if sample_size is None else positive("sample_size", sample_size)
        self.design_effect = positive("design_effect", design_effect)
        self.by = None if by is None else labels("by", by)
        if not 0 <= (self.cv or 0) < 1:
            raise InputError(f"cv must be from 0 to below 1, not {cv!r}. Write 5% as 0.05.")
        for key in ("cv", "sample_size"):
            if key in self.table and getattr(self, key) is not None:
                raise InputError(f"{self.table.name} has a {key} column, so leave out `{key}`.")
        sampled = sample_size or "sample_size" in self.table or self.design_effect != 1
        if sampling == "same" and sampled:
            raise InputError('sample_size and design_effect need sampling = "independent".')
        if sampling == "independent" and (cv or "cv" in self.table):
            raise InputError("independent samples take a `design_effect`, not a `cv`.")

    @property
    def _cohorts(self) -> Cohorts:
        return self._checked.cohorts

    def _classifications(self) -> list[str]:
        return classifications(self.table, self.by, self._reads)

    def _divisions(self, unit: str) -> Divisions:
        too_few = self._equations < len(self._cohorts.flows)
        return Divisions(self._classifications(), rigid=not too_few, net_changes=too_few)

    @property
    def _equations(self) -> int:
        """How many changes of stocks an interval shows."""
        cohorts = self._cohorts
        return cohorts.size - int(cohorts.shares_only or cohorts.is_move.all())

    def _table_columns(self) -> tuple[str, ...]:
        return COLUMNS

    def _check(self, states: States) -> feasible.CheckedStocks:
        return feasible.check(arrange(self, states), self.table)

    def _in_brief(self, unit: str) -> str:
        return "the numbers of people in each state at several dates or ages"

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        cohorts = self._cohorts
        scheme = "the same people, counted " + ("with error" if cohorts.cv.any() else "exactly")
        if cohorts.sample is not None:
            scheme = f"independent samples, as precise as {cohorts.sample.sum():,.0f} people in all"
        opened = cohorts.totals[cohorts.roots].sum()
        lines = [
            f"{self.table.summary()}; {opened:,.10g} people when first counted",
            f"{plural(len(cohorts.reached), 'interval')} of length "
            f"{', '.join(f'{span:g}' for span in np.unique(cohorts.lengths.round(6)))}; {scheme}",
        ]
        lines += [f"{name}: {listing(column.unique())}" for name, column in cohorts.labels.items()]
        if cohorts.life_table:
            lines.append("with no time, this is a life table: each cohort at exact ages")
        if cohorts.shares_only:
            lines.append("only the shares are used, so they say nothing of the level of exits")
        if (equations := self._equations) < len(cohorts.flows):
            lines.append(
                f"an interval gives {plural(equations, 'equation')} for {len(cohorts.flows)} "
                "rates, which are not identified without a standard or more intervals"
            )
        return [*lines, *self._describe_selection(), *cohorts.notes]

    def _own_axes(self) -> Axes:
        cohorts, breaks = self._cohorts, {}
        if "age" in cohorts.labels:
            breaks["age"] = np.unique(cohorts.ages)
        if not cohorts.life_table:
            breaks["time"] = np.unique(cohorts.times)
        return Axes(breaks)

    def _bind(self, grid: Grid) -> StocksLikelihood:
        cohorts = self._cohorts
        node, state = np.nonzero(cohorts.rows >= 0)
        rows = np.argsort(cohorts.rows[node, state])
        used = self.table.keep(np.isin(np.arange(len(self.table)), cohorts.rows))
        frame = group_columns(used, node[rows], grid.labelled, grid.numeric)
        if "cohort" in grid.labelled and "cohort" not in frame and np.diff(cohorts.ages).max() > 0:
            frame["cohort"] = list(map(cohort_label, cohorts.times, *cohorts.ages.T))
        return lay_over(self._checked, grid, frame, partial(self._select, cohorts.states, grid))

    @property
    def _selection(self) -> Selection:
        return self._bound.selection

    def _constraints(self) -> StockConstraints | None:
        return None if self._memory or self._held is not None else StockConstraints(self._bound)

    def _before_sampling(self, name: str, design: Design, alone: bool) -> list[Finding]:
        return checks.before_sampling(self._bound, name, design) if alone else []

    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import KernelOp

        cohorts, data, start, starts = self._cohorts, self._bound.data, NO_START, {}
        if self._held is not None:
            held = np.isin(np.arange(len(data.used)), cohorts.reached[self._held > 0])
            data = data._replace(used=1.0 - held)
        self._warn_of_shares()
        if cohorts.sample is not None:
            coords = self._start_coords(name)
            pm.modelcontext(None).add_coords(coords)
            # Independent gamma weights, once normalised, are Dirichlet. Their free total is given
            # the sample's size, which makes each about as well determined as a Poisson count.
            counts = data.counts[cohorts.roots] + START_WEIGHT
            raw = pm.Flat(variable(name, "start", "raw"), shape=counts.shape)
            logs = np.log(counts) + raw / np.sqrt(counts)
            weights = counts * pt.exp(raw / np.sqrt(counts))
            total, sizes = weights.sum(axis=1), data.counts[cohorts.roots].sum(axis=1)
            prior = START_WEIGHT * logs.sum() + (sizes * pt.log(total) - total).sum()
            pm.Potential(variable(name, "prior"), prior)
            start = pm.Deterministic(
                variable(name, "start"), weights / total[:, None], dims=tuple(coords)
            )
            starts[raw.name] = np.zeros(counts.shape)
        function, given = self._bound.call(rates, start, self._memory.vector(), pt)
        total = KernelOp(function, *given)(*given.values(), data, True)
        pm.Potential(variable(name, "likelihood"), total + self._bound.constant @ data.used)
        return starts

    def _declare(
        self, name: str, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable":
        self._warn_of_shares()
        return super()._declare(name, rates, parameters)

    def _warn_of_shares(self) -> None:
        """The classical methods take shares as they are, so only a likelihood warns."""
        data = self._bound.data
        sizes = data.counts.sum(axis=1)
        if (data.counts % 1 > 0).any() and np.allclose(sizes, 1 if sizes[0] < 2 else 100, 0.01):
            warn(
                f"{self.table.name}: the counts look like shares, but are taken as numbers of "
                'people. Set sampling = "independent" and a `sample_size`.'
            )

    def _observation(self) -> CountedStocks:
        return CountedStocks(self._bound, self.table)

    def _start_coords(self, name: str) -> dict[str, np.ndarray]:
        """The dimensions of the shares from which sampled cohorts start."""
        return coords_of(name, self._observation().parameters["start"].axes)

    def _pointwise_size(self) -> int:
        return len(self._cohorts.observed)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        likelihood, dim = self._bound, variable(name, "stock")
        values = likelihood.each_draw(
            name, posterior, rates, lambda *draw: likelihood.pointwise(*draw)[0]
        )
        stocks = self._observation().axes["stock"]
        return xr.Dataset({name: (("chain", "draw", dim), values)}, {dim: stocks})

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        table = simulate_table(self._bound, self.table, rates, rng, None, self._scores)
        return self.from_spec({**self.to_spec(), "table": table})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        if self._cohorts.sample is None:
            return super().draw(name, rates, rng)
        start = rng.dirichlet(np.full(self._cohorts.size, START_WEIGHT), len(self._cohorts.roots))
        table = simulate_table(self._bound, self.table, rates, rng, start, self._scores)
        truth = xr.Dataset({variable(name, "start"): one_draw(start, self._start_coords(name))})
        return self.from_spec({**self.to_spec(), "table": table}), truth

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        likelihood, nodes = self._bound, self._cohorts.observed
        frame = self._stock_labels(nodes)
        frame.insert(0, "statistic", "stocks")

        def make(values: np.ndarray, start: np.ndarray, scores: np.ndarray) -> np.ndarray:
            return simulate_counts(likelihood, values, rng, start, scores)[nodes].ravel()

        return Series(frame, likelihood.each_draw(name, draws, rates, or_nan(make, len(frame))))

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        bound, cohorts, rates = self._bound, self._cohorts, partial(design.entry_rates, name=name)
        values = bound.each_draw(
            name,
            draws,
            rates,
            lambda draw, _, scores: bound.expected_moves(definition, draw, scores),
        )
        return moves.labelled(cohorts.leg_labels, cohorts.states, definition, values)

    def units(self) -> Units:
        cohorts = self._cohorts
        ends = np.where(cohorts.life_table, np.nan, cohorts.times)[cohorts.reached]
        return Units("cohort cell", np.ones(len(ends)), ends)

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        reached = np.isin(self._cohorts.observed, self._cohorts.reached)
        return super().pointwise(name, posterior, rates)[..., reached]

    def _stock_labels(self, nodes: np.ndarray) -> pd.DataFrame:
        cohorts = self._cohorts
        frame = without_clashes(cohorts.labels, REPLICATE_COLUMNS)
        frame = frame.iloc[np.repeat(nodes, cohorts.size)].reset_index(drop=True)
        frame.insert(0, "state", np.tile(cohorts.names, len(nodes)))
        return frame.assign(observed=cohorts.counts[nodes].ravel())

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {"expected": self._expected}

    def _expected(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        """Each stock as projected from the counts before it."""
        values = self._bound.each_draw(
            name,
            posterior,
            rates,
            lambda draw, _, scores: self._bound.expected(draw, scores)[0].ravel(),
        )
        return Series(self._stock_labels(self._cohorts.reached), values)

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        fitted = self._bound, name, groups["posterior"], rates
        return [
            checks.identification(*fitted, is_alone(groups)),
            checks.fit(*fitted),
            *checks.by_classification(*fitted),
            *checks.normality(*fitted),
        ]

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        return {
            "rsa": self._rsa,
            "rsa-exponential": partial(self._rsa, projection="exponential"),
            "ipf": self._ipf,
        }

    def _standard(self, spec: Rates) -> tuple[StocksLikelihood, np.ndarray, Design]:
        """The binding to the offsets alone, their rates over (generator, flow), and the design."""
        if self._cohorts.natives:
            raise InputError("Only a fit can put births into the native stock of a `birthplace`.")
        entries, design = bind_entries(offsets := offsets_of(spec), {"stocks": self})
        standard = known_rates(offsets, design).reshape(-1, len(self._cohorts.flows))
        lacking = [
            design.flows[k].label for k in self._cohorts.flows[np.isnan(standard).any(axis=0)]
        ]
        if lacking:
            tables = [term.table.name for term in spec.terms.values() if isinstance(term, Offset)]
            raise InputError(
                f"{' and '.join(tables) or 'There is no standard'}: no row gives the rate for "
                f"{listing(lacking)}. From stocks alone the rates are not "
                "identified, so give a standard for every flow, as an Offset term."
            )
        return entries["stocks"]._bound, standard, design

    def _rsa(self, spec: Rates, projection: str = "linear", vital: str | None = None) -> Estimate:
        flows = flows_of(spec.states)
        terms = [term for term in spec.terms.values() if isinstance(term, Attraction)]
        roles = {flows[k].role for term in terms for k in term._select(flows)}
        vital = vital or ("known" if roles == {"move"} else "attraction")
        known = choice("vital", vital, ["attraction", "known"]) == "known"
        projection = choice("projection", projection, classical.PROJECTIONS)
        return classical.estimate("rsa", *self._standard(spec)[:2], spec.unit, projection, known)

    def _ipf(self, spec: Rates, projection: str = "linear") -> Estimate:
        projection = choice("projection", projection, classical.PROJECTIONS)
        return classical.estimate("ipf", *self._standard(spec)[:2], spec.unit, projection)

    def scenario(
        self,
        source: "Fit | Estimate | Rates",
        attraction: Mapping[str, float | Sequence[float]] | None = None,
        *,
        to: float | Sequence[float] | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The expected stocks if some states' attractions were multiplied.

        Parameters
        ----------
        source
            A fit or a classical estimate from these stocks, or ``Rates`` whose offsets give every
            rate. Past the last age and time of the stocks, the last rates hold.
        attraction
            For each changed state, what its ``k`` is multiplied by: a number, or one for each step.
            Its exits and births change too, as in ``bd.Scenario(vital=True)``.
        to
            The times to which the last stocks are projected. By default, each cohort is projected
            from its first stock over the table's own times.
        interval
            For a fit, the probability between ``lower`` and ``upper``.

        Returns
        -------
        A row for each stock, with its ``count`` or, for a fit, a summary over the draws.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> data = Stocks(pd.DataFrame({"state": list("abab"), "time": [0, 0, 1, 1], "count": 500}))
        >>> standard = pd.DataFrame({"origin": list("ab"), "destination": list("ba"), "rate": 0.1})
        >>> rates = bd.Rates(bd.States(["a", "b"]), {"standard": bd.Offset(standard)})
        >>> data.scenario(rates, {"b": 2}, to=100)["count"].round().tolist()
        [500.0, 500.0, 200.0, 800.0]
        """
        probability("interval", interval)
        attraction = attraction or {}
        if isinstance(source, classical.StocksEstimate):
            cohorts = self._check(source._cohorts.states).cohorts
            if not cohorts.labels.equals(source._cohorts.labels):
                raise InputError("the estimate comes from other stocks than these.")
            return scenario.from_estimate(cohorts, source, attraction, to)
        if isinstance(source, Rates):
            likelihood, _, design = self.validate(source.states)._standard(source)
            draw = design.draw_prior(np.random.default_rng(0), 1, 1)
            return scenario.from_terms(likelihood, design, draw, attraction, to, None)
        # A kind cannot import Fit, so a fit is known by its sample.
        if (sample := getattr(source, "_sample", None)) is None:
            raise InputError("scenario takes a fit, a classical estimate from stocks, or Rates.")
        model = sample.model
        if model.composition or model.merged:
            raise InputError("With `composition` or `merged`, use `bd.project` on the fit.")
        checked = self.validate(model.rates.states)
        if model.design.memory or checked._cohorts.natives:
            raise InputError(
                "A scenario of stocks cannot follow a memory, or births by birthplace."
            )
        fitted = [entry._cohorts for entry in model.entries.values() if isinstance(entry, Stocks)]
        if not any(checked._cohorts.labels.equals(cohorts.labels) for cohorts in fitted):
            raise InputError("the fit comes from other stocks than these.")
        likelihood = checked._bind(model.design.grid)
        return scenario.from_terms(
            likelihood, model.design, sample.posterior, attraction, to, interval
        )

    def __repr__(self) -> str:
        return f"Stocks({self.table.summary()})"
