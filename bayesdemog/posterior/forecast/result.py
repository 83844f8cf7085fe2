"""The future of a fit: its rates, and the counts of any account."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog._utils.draws import some_draws
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import SEPARATOR, text
from bayesdemog._utils.summary import COLUMNS, batches, summary_array
from bayesdemog.errors import InputError, number, probability, warn, warn_each
from bayesdemog.estimation.estimate import rate_labels, tidy_labels
from bayesdemog.kind import AccountHooks, Outlook
from bayesdemog.posterior.convergence import LEAST_ESS
from bayesdemog.posterior.counts import Totals, account_frame, counts_of
from bayesdemog.posterior.forecast.limits import limit_doubts
from bayesdemog.posterior.forecast.periods import Periods, is_dated, require_dated, starts_of
from bayesdemog.posterior.forecast.shared_shocks import shared_shock_doubts
from bayesdemog.posterior.forecast.width import width_doubts
from bayesdemog.posterior.frames import own_rate_frame, stacked, without_blanks
from bayesdemog.posterior.own_rates import Later, OwnRates, scattered
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.rates.predictor import Predictor
from bayesdemog.rates.reported import FLOW
from bayesdemog.states import roles_of
from bayesdemog.tables.read import read_tables
from bayesdemog.tables.table import group_codes

if TYPE_CHECKING:
    from bayesdemog.fit import Fit

JUDGED = 500  # the draws on which a forecast is checked


class Forecast:
    """One simulated future for each draw, as :meth:`Fit.forecast` returns it.

    It is a source of rates for :func:`life_table`, :func:`project` and the other results.

    Attributes
    ----------
    fit
        The fit that was forecast.
    to, seed
        The last date, and the seed that repeats these futures.
    warnings
        The text of each warning that was raised as the forecast was made.
    """

    def __init__(
        self,
        fit: "Fit",
        to: float,
        seed: int,
        fix: Mapping[str, Any] | None = None,
        doubts: Iterable[str] = (),
    ) -> None:
        self.fit, self.to, self.seed = fit, to, seed
        self._sample, self._design = fit._sample, fit._sample.model.design
        self._fix = _as_read(fix)
        with self._sample.step("Making the forecast"):
            self._outlooks = self._simulated()
            self._terms = None if self._outlooks else self._carried()
            self.warnings = (*doubts, *self._doubts(), *self._doubts_on_totals())
        warn_each(self.warnings)

    def _simulated(self) -> dict[str, Outlook]:
        """Each account's future. Draws from the prior alone hold no account."""
        rng, sample = np.random.default_rng([self.seed, 1]), self._sample
        return {
            name: entry.forecast(name, sample.posterior, self._design, self.to, self._fix, rng)
            for name, entry in sample.model.entries.items()
            if isinstance(entry, AccountHooks) and not sample.prior_only
        }

    def _carried(self) -> Later:
        """The terms, over the fitted periods and the future ones."""
        if self._fix:
            raise InputError(
                "`fix` sets an account's counts, and this model has no account. To change the "
                "rates, use `bd.Scenario(forecast, scale=)`."
            )
        require_dated(self._design)
        if self._periods.fitted == len(self._periods.starts):
            end = text(self._design.grid.breaks["time"][-1])
            raise InputError(
                f"to must be after {end}, where the fitted rates end, not {text(self.to)}."
            )
        return self._periods.carried(self._sample.posterior, np.random.default_rng([self.seed, 2]))

    def _doubts(self) -> list[str]:
        """What is wrong with the terms' future. Too few draws fail the verdict, and go unjudged."""
        posterior, states = self._sample.posterior, self._sample.model.rates.states
        few = posterior.sizes["chain"] * posterior.sizes["draw"] < LEAST_ESS
        if few or self._sample.prior_only or not is_dated(self._design):
            return []
        if self._periods.fitted == len(self._periods.starts):  # an account, within its `times`
            return []
        names = [
            name for name in posterior if str(name).split(SEPARATOR)[0] in self._design.effects
        ]
        draws, roles = some_draws(posterior[names], JUDGED), np.array(roles_of(states))
        rng = np.random.default_rng([self.seed, 8])
        try:
            with np.errstate(all="ignore"):
                return [
                    *width_doubts(self._periods, roles, draws, rng),
                    *limit_doubts(self._periods, roles, states.mothers or {}, draws, rng),
                ]
        except InputError as error:  # an account may need fewer cells than the terms report
            return [f"This forecast could not be checked. {error}"]

    def _doubts_on_totals(self) -> Iterator[str]:
        """Whether an account's areas keep the shocks that they shared."""
        sample, states = self._sample, self._sample.model.rates.states
        if sample.posterior.sizes["chain"] * sample.posterior.sizes["draw"] < LEAST_ESS:
            return
        if len(self._outlooks) == 1 and not sample.model.merged:
            (account,) = (sample.model.entries[name] for name in self._outlooks)
            columns = [*["state"] * (len(states.names) > 1), *account._classifications()]
            free = [name for name in states.net if name not in self._fix]
            yield from shared_shock_doubts(free, columns, self.fit.counts, self.counts)

    @cached_property
    def _periods(self) -> Periods:
        return Periods(self._design, number("to", self.to))

    @cached_property
    def _start(self) -> float:
        """The date at which the fitted periods end."""
        if self._terms:
            return float(self._design.grid.breaks["time"][-1])
        entries = self._sample.model.entries
        return min(float(entries[name].axes().breaks["time"][-1]) for name in self._outlooks)

    @cached_property
    def _own(self) -> dict[str, OwnRates]:
        """The rates of the cells that a ``Dispersion`` scatters, in every period."""
        sample = self._sample
        if sample.prior_only:
            return {}
        return scattered(sample.model, sample.posterior, sample.settings["seed"], self._terms)

    @property
    def approximate(self) -> bool:
        """Whether it comes from a fit with ``method="laplace"``."""
        return self._sample.approximate

    def account(
        self,
        by: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The future population and components. The arguments are as in :meth:`Fit.account`.

        The first population is the fit's last.
        """
        with self._sample.step("Summarising the account"):
            return account_frame(self._totals, by, where, interval)

    def counts(
        self,
        series: str,
        by: str | Sequence[str] | None = None,
        *,
        ages: Sequence[float] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Quantity:
        """One series of the future account. The arguments are as in :meth:`Fit.counts`.

        The first population is the fit's last.
        """
        with self._sample.step("Adding up the counts"):
            return counts_of(self._sample, self._totals, series, by, ages, where)._made_from(self)

    @property
    def _totals(self) -> Totals:
        if not self._outlooks:
            raise InputError(
                "This model has no account. See `forecast.rates()`, or for a population "
                "`bd.project(forecast, start)`."
            )
        return {name: outlook.account for name, outlook in self._outlooks.items()}

    def rates(
        self,
        *,
        at: Mapping[str, float] | None = None,
        expected: bool | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """A row for each future rate, as in :meth:`Fit.rates`, with no ``variance_ratio``.

        An account's forecast has only its cells' own rates, so it takes no ``at`` or ``expected``.
        """
        probability("interval", interval)
        at = {key: number(f"at[{key!r}]", value) for key, value in (at or {}).items()}
        self._check_options(at, expected)
        with self._sample.step("Working out the future rates"):
            if self._outlooks:
                series = {name: outlook.rates() for name, outlook in self._outlooks.items()}
                return own_rate_frame(self._design, series, interval).drop(columns="flow")
            own = {} if self.fit._gives_expected(at, expected) else self._own
            chunks = {
                name: rates.chunks(self._future(rates.cells.labels)) for name, rates in own.items()
            }
            table = own_rate_frame(self._design, chunks, interval, self._sample.independent)
            replaced = table["flow"].unique().tolist() if len(table) else []
            parts = [part for part in (table, self._expected(at, interval, replaced)) if len(part)]
        table = tidy_labels(stacked(parts).sort_values("flow", kind="stable"))
        return without_blanks(table.drop(columns="flow"), kept=3)

    def _check_options(self, at: Mapping[str, Any], expected: bool | None) -> None:
        """Refuse what an account's forecast cannot give, and warn of covariates that are held."""
        if self._outlooks and (at or expected):
            raise InputError(
                "An account's forecast has only its cells' own rates, which its counts were drawn "
                "from. Leave out `at` and `expected`."
            )
        if self._terms is None or not self._design.grid.numeric:
            return
        frame, flow = self._design.report_cells()
        covariates = [name for name in self._design.grid.numeric if name in frame]
        series = group_codes(frame.drop(columns=["time", *covariates]).assign(**{FLOW: flow}))
        for name in covariates:
            if name not in at and frame[name].groupby(series).nunique().max() > 1:
                warn(
                    f'"{name}" is not known after the data end, so it keeps its last value. '
                    "See `at`."
                )

    def _future(self, labels: pd.DataFrame) -> np.ndarray:
        """The positions of the cells that come after the fitted ones."""
        return np.flatnonzero(starts_of(labels) >= self._start)

    def _expected(self, at: dict[str, float], interval: float, replaced: list[int]) -> pd.DataFrame:
        """The terms' rate in each future cell, but for the flows that are ``replaced``."""
        assert self._terms is not None
        design, draws = self._terms
        frame, flow = design.report_cells(at)
        rows = np.intersect1d(self._future(frame), np.flatnonzero(~np.isin(flow, replaced)))
        frame, flow, found = frame.iloc[rows], flow[rows], np.empty((len(rows), len(COLUMNS)))
        predictor = Predictor(design.matrix(frame, flow), draws)
        chunks = list(batches(len(rows), draws.sizes["chain"] * draws.sizes["draw"]))
        for cells in tracked(chunks, "Summarising the rates"):
            found[cells] = summary_array(predictor.rates(cells), interval, self._sample.independent)
        table = rate_labels(design.flows, flow, frame, design.grid.unit, design.memory)
        table[list(COLUMNS)] = found
        return table.assign(flow=flow)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the fit, with what it takes for :func:`load` to make this forecast again.

        ``data`` is as in :meth:`Fit.save`.
        """
        self.fit._write(path, data, {"to": float(self.to), "fix": self._fix, "seed": self.seed})

    @property
    def _title(self) -> str:
        kind = "Approximate forecast (Laplace)" if self.approximate else "Forecast"
        return f"{kind} to {text(self.to)}, seed {self.seed}"

    def __repr__(self) -> str:
        return "\n".join([self._title, *(f"  Warning: {doubt}" for doubt in self.warnings)])


def _as_read(fix: Mapping[str, Any] | None) -> dict[str, Any]:
    """Numbers and tables, so that a saved forecast needs no file."""
    if not isinstance(fix, Mapping | None):
        raise InputError(f'fix must map components to counts, as in {{"births": 0}}, not {fix!r}.')
    read: dict[str, Any] = {}
    for key, given in (fix or {}).items():
        name = f"{key} scenario"
        read[key] = given if isinstance(given, Real) else read_tables({name: given})[name]
    return read
