"""A fitted model, and the summaries of its draws."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import compat, display
from bayesdemog._utils.spec import SEPARATOR, variable
from bayesdemog._utils.summary import batches, summarise
from bayesdemog.binding.withheld import Withheld
from bayesdemog.errors import InputError, choice, listing, number, plural, warn, whole
from bayesdemog.io import storage
from bayesdemog.kind import Series, some_draws
from bayesdemog.posterior.diagnosis import Diagnosis, diagnose
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.frames import (
    account_frame,
    by_entry,
    own_rate_frame,
    rate_frame,
    stacked,
    summarised,
)
from bayesdemog.posterior.replicates import Replicates
from bayesdemog.tables.read import TableLike

if TYPE_CHECKING:
    from bayesdemog.model import Model

PRIOR_DRAWS = 4000


class Fit:
    """The draws of a model, as :meth:`Model.fit` and :func:`load` return them.

    Every summary is a long frame that ends in ``mean``, ``sd``, ``median``, ``lower``, ``upper``,
    ``ess`` and ``r_hat``. ``interval`` is the probability between ``lower`` and ``upper``.

    Attributes
    ----------
    model
        The model, with its data.
    settings
        The seed, the numbers of draws, the sampler, the time taken and the package versions.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
    >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
    >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
    >>> fit = model.fit(seed=1, cores=1, progress=False)
    >>> fit.rates()[["origin", "destination", "median"]].round(3)
      origin destination  median
    0  alive        dead    0.02
    >>> fit.diagnose().converged
    True
    """

    def __init__(
        self, model: "Model", groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any]
    ) -> None:
        self.model, self.settings = model, dict(settings)
        self._groups, self._posterior = dict(groups), groups["posterior"]
        self._summaries: dict[Any, pd.DataFrame] = {}

    @cached_property
    def draws(self) -> Any:
        """The draws, for ArviZ: an ``InferenceData`` under PyMC 5, a ``DataTree`` under 6."""
        return compat.to_tree({name: group.copy() for name, group in self._groups.items()})

    @property
    def _prior_only(self) -> bool:
        return self.settings["sampler"] == "prior"

    @property
    def approximate(self) -> bool:
        """Whether the draws come from ``method="laplace"``."""
        return self.settings["sampler"] == "laplace"

    @property
    def _has_account(self) -> bool:
        return any(array.attrs.get("cells") == "counts" for array in self._posterior.values())

    def _once(self, make: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
        key = (make.__name__, repr(arguments))
        if key not in self._summaries:
            self._summaries[key] = make(*arguments)
        return self._summaries[key].copy()

    def rates(
        self,
        *,
        at: Mapping[str, float] | None = None,
        expected: bool | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """A row for each rate.

        ``variance_ratio`` is the posterior variance of the log rate over its prior variance:
        near zero where the data decide the rate, and near one where the prior is handed back.
        An account's own rates have none.

        Parameters
        ----------
        at
            Values of the covariates. By default, a cell's own value of one that belongs to an
            area, a pair or a period, and the mean of any other.
        expected
            For an account, give the terms' value in place of each cell's own rate. That is the
            default if the account shares its rates with other data.
        """
        at = {key: number(f"at[{key!r}]", value) for key, value in (at or {}).items()}
        if expected is None:
            expected = len(self.model.data) > 1 or bool(self.model.merged)
        table = self._once(self._expected_rates, at, interval)
        cell_rates = pd.DataFrame() if expected or at else self._once(self._own_rates, interval)
        if len(cell_rates):
            if self.model.merged:
                raise InputError("With `merged` states, only the expected rates are available.")
            table = stacked([cell_rates, table[~table["flow"].isin(cell_rates["flow"])]])
            table = table.sort_values("flow", kind="stable", ignore_index=True)
        unused = [name for name in table.columns[3:] if (table[name].astype(object) == "").all()]
        return table.drop(columns=["flow", *unused])

    def _expected_rates(self, at: dict[str, float], interval: float) -> pd.DataFrame:
        design = self.model._design
        frame, flow = design.report_cells(at)
        prior = design.draw_prior(np.random.default_rng(0), 1, PRIOR_DRAWS)
        draws = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        parts = []
        for rows in batches(len(flow), max(draws, PRIOR_DRAWS) // 4):
            after, before = (
                design.predictor(draws_of_terms, frame.iloc[rows], flow[rows])
                for draws_of_terms in (self._posterior, prior)
            )
            with np.errstate(all="ignore"):
                ratio = (_width(after) / _width(before)) ** 2
                values = np.exp(after, out=after, where=~design.is_net(flow[rows]))
            parts.append(summarise(values, interval).assign(variance_ratio=ratio))
        summary = pd.concat(parts, ignore_index=True)
        return rate_frame(design.flows, design.grid.unit, flow, frame, summary)

    def _own_rates(self, interval: float) -> pd.DataFrame:
        entries = {} if self._prior_only else self.model.data
        series = {name: entry.own_rates(name, self._posterior) for name, entry in entries.items()}
        return own_rate_frame(self.model._design, series, interval)

    def effects(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A row for each value of each term, on the log scale, and for each other parameter.

        ``applies_to`` is the move, origin or destination that the term's ``per`` asks for.
        A slope is for one unit of its covariate.
        """
        return self._once(self._effects, interval)

    def _effects(self, interval: float) -> pd.DataFrame:
        return stacked([summarised(series, interval) for series in self._parameters()])

    def _parameters(self) -> Iterator[Series]:
        copies = {variable(name, term.per) for name, term in self.model.rates.terms.items()}
        for name, array in self._posterior.items():
            if array.dtype.kind != "f" or "cells" in array.attrs:
                continue
            array = array.transpose("chain", "draw", ...)
            term, _, rest = str(name).partition(SEPARATOR)
            frame = pd.DataFrame({"term": [term], "parameter": rest.replace(SEPARATOR, " ")})
            frame["parameter"] = frame["parameter"].replace("", "effect")
            for dim in map(str, array.dims[2:]):
                column = dim.rpartition(SEPARATOR)[2]
                if dim in copies or column in ("move", "all"):
                    column = "applies_to"
                elif column in frame or "_dim_" in column:
                    column = f"index_{frame.shape[1] - 2}"
                frame = frame.merge(pd.DataFrame({column: array[dim].values}), how="cross")
            yield Series(frame, array.values.reshape(*array.shape[:2], -1))

    def account(
        self,
        by: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The population and each component, in people, summed within each draw.

        Parameters
        ----------
        by
            The columns to keep, such as ``["sex", "time"]``. By default, all but ``triangle``.
            A population is never summed over time, so it always keeps that column.
        where
            The cells to sum, such as ``{"age": {"from": 20, "to": 39}}``. A series that lacks
            one of these columns is left out.
        """
        return self._once(self._account, by, where, interval)

    def _account(self, by: Any, where: Mapping[str, Any] | None, interval: float) -> pd.DataFrame:
        self._require_data("an account")
        totals = {
            k: partial(entry.account, k, self._posterior) for k, entry in self.model.data.items()
        }
        return account_frame(totals, by, where, interval)

    def forecast(
        self,
        to: float,
        *,
        fix: Mapping[str, float | TableLike] | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Carry the terms on, and simulate a whole future account from each draw.

        Parameters
        ----------
        to
            The last date.
        fix
            A scenario: for a component, its total in every period, or a table of ``count`` by
            any of its columns. Cells that the table leaves out are forecast as usual.
        seed
            Makes the futures repeatable. By default, the fit's seed.
        """
        self._require_data("a forecast")
        seed = self.settings["seed"] if seed is None else whole("seed", seed, 0)
        rng, design = np.random.default_rng([seed, 1]), self.model._design
        outlooks = {
            name: outlook
            for name, entry in self.model.data.items()
            if (outlook := entry.forecast(name, self._posterior, design, to, fix or {}, rng))
        }
        if not outlooks:
            raise InputError("Only a model with an account can be forecast.")
        verdict = self.diagnose()
        if not (verdict.converged and verdict.fits):
            why = "does not fit its data" if verdict.converged else "has not converged"
            warn(f"This fit {why}, so the forecast's intervals may be wrong. See its verdict.")
        return Forecast(design, outlooks, to, seed)

    def replicate(self, draws: int = 200, *, seed: int | None = None) -> Replicates:
        """Make the data anew from some draws, to see whether the real data look like them.

        On a fit with ``prior_only``, this is a check of the prior.

        Parameters
        ----------
        draws
            How many replicates, at most one from each draw.
        seed
            Makes them repeatable. By default, the fit's seed.
        """
        seed = self.settings["seed"] if seed is None else whole("seed", seed, 0)
        rng, design = np.random.default_rng([seed, 2]), self.model._design
        chosen = some_draws(self._posterior, whole("draws", draws, 1))
        return Replicates(
            {
                name: entry.replicate(name, chosen, partial(design.entry_rates, name=name), rng)
                for name, entry in self.model.data.items()
            }
        )

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that :meth:`table` accepts."""
        entries = () if self._prior_only else self.model.data.values()
        return tuple(dict.fromkeys(name for entry in entries for name in entry.tables()))

    def table(self, name: str, *, interval: float = 0.95) -> pd.DataFrame:
        """A result that belongs to one kind of data. Its page in ``docs/`` lists them."""
        self._require_data("a table")
        for entry in self.model.data.values():
            if isinstance(entry, Withheld) and name in entry.results:
                entry.refuse()
        return self._once(self._table, choice("table", name, self.tables), interval)

    def _table(self, table: str, interval: float) -> pd.DataFrame:
        parts = {}
        for name, entry in self.model.data.items():
            if make := entry.tables().get(table):
                rates = partial(self.model._design.entry_rates, name=name)
                parts[name] = summarised(make(name, self._posterior, rates), interval)
        return by_entry(parts)

    def _require_data(self, what: str) -> None:
        if self._prior_only:
            raise InputError(f"A fit to the prior alone has only rates and effects, not {what}.")

    def diagnose(self) -> Diagnosis:
        """Whether the chains converged, the data identify the rates, and the model fits."""
        return self._diagnosis

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return diagnose(self)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the draws, the model and its data to one netCDF file, for :func:`load`.

        With ``data=False``, person-level records are left out: see ``docs/files.md``.
        """
        joint = [] if data else [k for k in self.diagnose().findings if k.topic == "agreement"]
        storage.write(path, self.model, self._groups, self.settings, data, joint)

    def __repr__(self) -> str:
        size = f"{plural(self.settings['chains'], 'chain')} of {self.settings['draws']:,} draws"
        data = "the prior" if self._prior_only else listing(self.model.data)
        if self.approximate:
            size = plural(self.settings["chains"] * self.settings["draws"], "draw")
            return f"Approximate fit (Laplace) to {data}: {size}, seed {self.settings['seed']}"
        return f"Fit to {data}: {size}, seed {self.settings['seed']}"

    def _repr_html_(self) -> str:
        return display.fit(repr(self), repr(self.diagnose()), self.rates())


def load(path: str | os.PathLike[str]) -> Fit:
    """Reopen a saved fit. It needs no recipe or data file.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> data = bd.Registration(
    ...     flows=pd.DataFrame({"count": [20]}), exposure=pd.DataFrame({"count": [950.5]})
    ... )
    >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), {"deaths": data})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.fit(seed=1, prior_only=True).save(f"{folder}/fit.nc")
    ...     load(f"{folder}/fit.nc")
    Fit to the prior: 4 chains of 1,000 draws, seed 1
    """
    return Fit(*storage.read(path))


def _width(values: np.ndarray) -> np.ndarray:
    """Two standard deviations, from quantiles, since a prior with a learnt scale has long tails."""
    low, high = np.quantile(values, [0.1587, 0.8413], axis=(0, 1))
    return high - low
