"""The data kind for moves that are reported from both ends."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import one_draw, or_nan
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import labels, variable
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.errors import InputError, choice, listing, plural, positive
from bayesdemog.estimation.estimate import without_clashes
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
from bayesdemog.kinds.observation import coords_of
from bayesdemog.kinds.reports import checks, flows, kernel, noise, wording
from bayesdemog.kinds.reports.arrange import (
    COMPLETE,
    LABELS,
    READING,
    REPORTER,
    SIDES,
    Readings,
    arrange,
    group_columns,
)
from bayesdemog.kinds.reports.coverage import coverage_terms
from bayesdemog.kinds.reports.likelihood import Means, ReportsLikelihood
from bayesdemog.kinds.reports.observation import ReportedFlows
from bayesdemog.kinds.selection import Initial, SelectedKind, Selection
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Grid
from bayesdemog.rates.terms import Term
from bayesdemog.rates.terms.base import one_column
from bayesdemog.states import States
from bayesdemog.tables import groups
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED, Table

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Reports(SelectedKind[Readings, ReportsLikelihood]):
    """Migration flows as the sending and the receiving countries report them, both with error.

    The two reports of a flow are taken as two measurements of one true flow. See
    ``docs/guide/migration.md``.

    Parameters
    ----------
    sent, received
        ``origin``, ``destination`` and ``count``, with any ``time``, ``age`` and classifications,
        as the origins and as the destinations report them. Either may be left out. A move with no
        row or an empty count was not reported.
    exposure
        A table with ``state`` and the person-years in ``count``. Rows may repeat.
    complete
        The reporters who count every move, on average, as in ``{"received": ["Sweden"]}``, or
        ``{"received": True}`` for all. They fix the level of the flows.
    coverage_by, noise_by
        The columns of the reports that hold the classes of quality, within which the reporters'
        coverage and their noise are pooled.
    min_stay
        The duration criterion: a move is counted only if the person then stays this long, with no
        other move or exit. Give one length for all, or the name of a column that has each report's.
    length
        The length of a period. By default, the gap between the times.
    by
        The classifications. By default, every other column that all the tables have.
    since, initial
        For a model with frailty, classes or duration dependence: the age from which selection has
        acted, and people's state, or their shares by state, at that age. See
        ``docs/guide/memory.md``.
    columns
        Your own headers, such as ``{"origin": "from"}``.
    values
        Labels to recode, such as ``{"sex": {"F": "female"}}``. See ``docs/reference/tables.md``.
    where
        Which rows to read, such as ``{"sex": "female"}``.

    Examples
    --------
    >>> pairs = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"]})
    >>> people = pd.DataFrame({"state": ["a", "b"], "count": [50_000, 80_000]})
    >>> sent, received = pairs.assign(count=[310, 240]), pairs.assign(count=[520, None])
    >>> Reports(sent, received, exposure=people, complete={"received": ["b"]})
    Reports(the sent table: 2 rows; the received table: 2 rows)
    """

    kind = "reports"
    personal, _reads = False, RESERVED
    assumptions = ("complete", "coverage_by", "noise_by", "min_stay", "since", "initial")
    _no_direct_estimate = "its reporters disagree, and only a fit can weigh them."

    def __init__(
        self,
        sent: TableLike | None = None,
        received: TableLike | None = None,
        *,
        exposure: TableLike,
        complete: Mapping[str, bool | str | Sequence[str]] | None = None,
        coverage_by: str | None = None,
        noise_by: str | None = None,
        min_stay: float | str | None = None,
        length: float | None = None,
        by: str | Sequence[str] | None = None,
        since: float | None = None,
        initial: Initial = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        given = {k: v for k, v in {"sent": sent, "received": received}.items() if v is not None}
        if not given:
            raise InputError("reports need `sent`, `received` or both.")
        self.coverage_by = None if coverage_by is None else one_column("coverage_by", coverage_by)
        self.noise_by = None if noise_by is None else one_column("noise_by", noise_by)
        named = isinstance(min_stay, str) or min_stay is None
        self.min_stay = min_stay if named else positive("min_stay", min_stay)
        needed = [key for key in (coverage_by, noise_by, min_stay) if isinstance(key, str)]
        tables = read_tables({**given, "exposure": exposure}, columns, where, values, needed)
        self.sent, self.received = tables.get("sent"), tables.get("received")
        self.exposure = tables["exposure"]
        for table in self._tables.values():
            table.require(*needed)
        if not isinstance(complete, Mapping | None):
            raise InputError(
                'complete must be by table: {"received": ["Sweden"]}, or True there for all.'
            )
        self.complete = {
            choice("A key of complete", side, given): states is True
            or labels("complete", states or ())
            for side, states in (complete or {}).items()
        } or None
        self.length = None if length is None else positive("length", length)
        self.by = None if by is None else labels("by", by)
        self._set_beginning(since, initial)

    @property
    def _tables(self) -> dict[str, Table]:
        return {side: table for side in SIDES if (table := getattr(self, side)) is not None}

    def _check(self, states: States) -> Readings:
        return arrange(self, states)

    def _classifications(self) -> list[str]:
        return [name for name in group_columns(self) if name not in RESERVED]

    def _divisions(self, unit: str) -> Divisions:
        return Divisions(self._classifications(), hidden=LABELS)

    def _table_columns(self) -> tuple[str, ...]:
        return COLUMNS

    def _fewest_cells(self) -> int:
        return len(self._checked.exposure) + len(self._checked.rows)

    def _no_dispersion(self) -> str:
        return "reports learn the scatter of their true flows without one."

    def _own_terms(self, name: str, stated: Collection[str], alone: bool) -> dict[str, Term]:
        return coverage_terms(self._checked, name, stated, alone)

    def _in_brief(self, unit: str) -> str:
        return "numbers of moves as reported by their origins or destinations"

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        readings, rows = self._checked, self._checked.rows.iloc[self._checked.counted]
        moving = sum(to in readings.states.names for _, to in readings.states.pairs)
        cells, twice = len(readings.groups) * moving, len(rows) - len(readings.reported)
        lines = [table.summary() for table in (*self._tables.values(), self.exposure)]
        lines += [
            f"{plural(cells, 'flow')}: {twice:,} with two reports, "
            f"{len(readings.reported) - twice:,} with one, and "
            f"{cells - len(readings.reported):,} with none",
            f"{plural(rows[REPORTER].nunique(), 'reporter')}; period length {readings.length:g}",
        ]
        if len(complete := rows.loc[rows[READING] == COMPLETE, REPORTER].unique()):
            lines.append(f"taken to count every move: {listing(complete)}")
        if rows["min_stay"].any():
            stays = ", ".join(f"{stay:g}" for stay in np.unique(rows["min_stay"]))
            lines.append(f"a move is counted if the stay that it begins lasts {stays}")
        lines += [f"{name}: {listing(column.unique())}" for name, column in readings.groups.items()]
        return [*lines, *self._describe_selection()]

    def _own_axes(self) -> Axes:
        readings, breaks = self._checked, {}
        if "age" in readings.groups:
            breaks["age"] = readings.ages.ravel()
        if "time" in readings.groups:
            breaks["time"] = np.append(readings.times, readings.times + readings.length)
        return Axes(breaks)

    def _bind(self, grid: Grid) -> ReportsLikelihood:
        readings = self._checked
        frame = groups.group_columns(self.exposure, readings.group, grid.labelled, grid.numeric)
        return ReportsLikelihood(
            readings, grid, frame, partial(self._select, readings.states, grid)
        )

    @property
    def _selection(self) -> Selection:
        return self._bound.selection

    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import KernelOp

        bound = self._bound
        starts, reported = dict[str, np.ndarray](), len(self._checked.reported)
        if len(self._checked.counted) - reported >= noise.MANY_TWICE:
            sent = (bound.reporters["side"] == "sent").to_numpy()
            given = noise.in_layers(name, bound.parameters, sent)
        else:
            given, starts = noise.as_total(name, bound.parameters, reported)
        means = bound.means(rates, given | {"memory": self._memory.vector()}, pt)
        weights = np.ones(len(self._checked.reported)) - (0 if self._held is None else self._held)
        op = KernelOp(kernel.evaluate, "flows", "means", "variances")
        pm.Potential(
            variable(name, "likelihood"), op(*bound.arguments(means), bound.data, weights, True)
        )
        return starts

    def _observation(self) -> ReportedFlows:
        return ReportedFlows(self._bound)

    def _pointwise_size(self) -> int:
        return len(self._checked.reported)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        values, dim = (
            self._bound.each_draw(name, posterior, rates, self._bound.pointwise),
            variable(name, "flow"),
        )
        return xr.Dataset(
            {name: (("chain", "draw", dim), values)}, {dim: self._observation().axes["flow"]}
        )

    def units(self) -> Units:
        """A flow's two reports are left out together."""
        readings = self._checked
        ends = readings.times[readings.reported // len(readings.states.pairs)] + readings.length
        return Units("flow", np.ones(len(ends)), ends)

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        return self.draw("", rates, rng)[0]

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        bound, readings, given = self._bound, self._checked, self._bound.draw_prior(rng)
        means = bound.means(rates, given | {"memory": self._scores})
        reports = flows.new_reports(bound, means, flows.new_flows(means, rng), rng)
        rows, tables = readings.rows.assign(count=reports).iloc[readings.counted], {}
        for side, table in self._tables.items():
            counts, own = np.full(len(table), np.nan), rows[rows["side"] == side]
            counts[own["row"]] = own["count"]
            tables[side] = table.frame.assign(count=counts)
        truth = {
            variable(name, key): one_draw(value, coords_of(name, bound.parameters[key].axes))
            for key, value in given.items()
        }
        return self.from_spec(self.to_spec() | tables), xr.Dataset(truth)

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        bound, counted = self._bound, self._checked.counted

        def make(means: Means) -> np.ndarray:
            return flows.new_reports(bound, means, flows.new_flows(means, rng), rng)[counted]

        frame = without_clashes(self._checked.reading_labels(counted), REPLICATE_COLUMNS)
        frame.insert(0, "statistic", "reports")
        values = bound.each_draw(name, draws, rates, or_nan(make, len(counted)))
        return Series(frame.assign(observed=bound.data.counts), values)

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        """Each true flow is drawn given its reports, and sets that cell's rate."""
        bound, readings, people = self._bound, self._checked, self._bound.people
        rates = partial(design.entry_rates, name=name)

        def given_reports(means: Means) -> np.ndarray:
            values, scores = means.rates, means.scores
            own = flows.true_flows(bound, means, rng) / means.flows.clip(1e-300)
            hidden = people.rates(bound.true_rates(values) * bound.true_rates(own), scores)
            years = (
                bound.selection.within(values, scores) * (readings.years @ people.seen.T)[:, None]
            )
            return moves.of_person_years(people, hidden, years, readings.length, definition)

        values = bound.each_draw(name, draws, rates, given_reports)
        return moves.labelled(readings.groups, readings.states, definition, values, exits=False)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        lacking = len(self._checked.counted) < len(self._checked.rows)
        return {"reporters": self._reporters} | (
            {"unreported": self._unreported} if lacking else {}
        )

    def _reporters(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        """What each counts over the true flows, in all, and its noise in each of its classes."""
        bound = self._bound
        code, names = pd.factorize(self._checked.rows[REPORTER], sort=True)

        def quality(means: Means) -> np.ndarray:
            coverage = np.bincount(code, means.reports) / np.bincount(code, means.flows[bound.cell])
            return np.append(coverage, np.sqrt(means.variances[1:]))

        noisy = bound.parameters[noise.NOISE].axes["noise_of"]
        parameter = np.repeat(["coverage", "noise"], [len(names), len(noisy)])
        frame = pd.DataFrame({"parameter": parameter, REPORTER: [*names, *noisy]})
        return Series(frame, bound.each_draw(name, posterior, rates, quality))

    def _unreported(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        """What a reporter would have put in each empty row, given the other end's report."""
        bound, rng = self._bound, np.random.default_rng(0)
        empty = np.flatnonzero(self._checked.rows["count"].isna())

        def predicted(means: Means) -> np.ndarray:
            return flows.new_reports(bound, means, flows.true_flows(bound, means, rng), rng)[empty]

        return Series(
            self._checked.reading_labels(empty), bound.each_draw(name, posterior, rates, predicted)
        )

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        return checks.findings(self._bound, self._tables, name, groups["posterior"], rates)

    def __repr__(self) -> str:
        return f"Reports({'; '.join(table.summary() for table in self._tables.values())})"
