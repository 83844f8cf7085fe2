"""A fitted model, and the summaries of its draws."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import compat, display
from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog._utils.recording import NotKept
from bayesdemog._utils.spec import as_list, labels
from bayesdemog.binding.withheld import Withheld, panels_of
from bayesdemog.errors import InputError, choice, listing, number, plural, positive, warn, whole
from bayesdemog.io import netcdf
from bayesdemog.kind import Definition
from bayesdemog.posterior import predictive, schema
from bayesdemog.posterior.counts import Totals, account_frame, counts_of
from bayesdemog.posterior.diagnosis import Diagnosis, diagnose
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.frames import by_entry, summarised
from bayesdemog.posterior.memory import MEMORY, memory_table
from bayesdemog.posterior.moves import moves_of
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.posterior.replicates import Replicates, replicated
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.tables.read import TableLike

if TYPE_CHECKING:
    from arviz import InferenceData

    from bayesdemog.model import Model

# Above so many cells times draws, a notebook does not wait for the whole table of rates.
MOST_AT_A_GLANCE = 50_000_000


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
        self._sample = PosteriorSample(model._bound, groups, self.settings)

    @cached_property
    def draws(self) -> "InferenceData | xr.DataTree":
        """The draws for ArviZ, as an ``InferenceData`` under PyMC 5 and a ``DataTree`` under 6."""
        return compat.to_tree(schema.arviz_groups(self._sample))

    def sample_prior_predictive(
        self, draws: int = 500, *, seed: int | None = None
    ) -> "InferenceData | xr.DataTree":
        """Add ``prior``, ``prior_predictive`` and ``log_prior`` to :attr:`draws`, and return that.

        They are saved with the fit. An account takes its opening population as given.

        Parameters
        ----------
        draws
            How many to make.
        seed
            Makes them repeatable. By default, the fit's seed.
        """
        rng = self._generator(seed, 5)
        return self._add(predictive.prior_groups(self._sample, whole("draws", draws, 1), rng))

    def sample_posterior_predictive(
        self, draws: int | None = None, *, seed: int | None = None
    ) -> "InferenceData | xr.DataTree":
        """Add ``posterior_predictive`` to :attr:`draws`, and return that. It is saved with the fit.

        Parameters
        ----------
        draws
            About how many to make. By default, one from each draw, which LOO-PIT needs.
        seed
            Makes them repeatable. By default, the fit's seed.
        """
        self._require_data("a posterior predictive")
        count, rng = None if draws is None else whole("draws", draws, 1), self._generator(seed, 6)
        return self._add(predictive.posterior_groups(self._sample, count, rng))

    def draws_by_count(self) -> "InferenceData | xr.DataTree":
        """The draws for ``az.loo_pit``, where a unit of the likelihood holds several counts.

        The counts are on one dimension, with ties broken at random. Each has the log-likelihood of
        its whole unit, so do not give these to ``az.loo``. Call
        :meth:`sample_posterior_predictive` first.
        """
        return compat.to_tree(schema.by_count(self._sample, self._generator(None, 7)))

    def _generator(self, seed: int | None, stream: int) -> np.random.Generator:
        seed = self.settings["seed"] if seed is None else whole("seed", seed, 0)
        return np.random.default_rng([seed, stream])

    def _add(self, groups: Mapping[str, xr.Dataset]) -> "InferenceData | xr.DataTree":
        """Keep new groups. Whoever holds :attr:`draws` sees them, and what they added stays."""
        self._sample.groups |= groups
        for name, group in groups.items():
            compat.set_group(self.draws, name, schema.arviz_group(self._sample, name, group))
        return self.draws

    @property
    def approximate(self) -> bool:
        """Whether the draws come from ``method="laplace"``."""
        return self._sample.approximate

    def rates(
        self,
        *,
        at: Mapping[str, float] | None = None,
        expected: bool | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """A row for each rate.

        ``variance_ratio`` is the posterior variance of the log rate over its prior variance:
        near zero where the data decide the rate, and near one where they add nothing to the prior.
        A cell's own rate has none.

        Parameters
        ----------
        at
            Values of the covariates. By default, a cell's own value of one that belongs to an
            area, a pair or a period, and the mean of any other.
        expected
            Give the terms' value in place of each cell's own rate. That is the default if the
            model has several data entries, or merges states, or was fitted with ``keep``.
        """
        at = {key: number(f"at[{key!r}]", value) for key, value in (at or {}).items()}
        return self._sample.rates(at, self._gives_expected(at, expected), interval)

    def _gives_expected(self, at: Mapping[str, float], expected: bool | None) -> bool:
        """Whether ``rates`` gives the terms' value, and not each cell's own rate."""
        if expected is None:
            expected = len(self.model.data) > 1 or bool(self.model.merged) or self._sample.only_sums
        return bool(expected or at)

    def effects(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A row for each value of each term, on the log scale, and for each other parameter.

        ``applies_to`` is the move, origin or destination that the term's ``per`` asks for.
        A slope is for one unit of its covariate ``x``, and adds ``slope * (x - centred_at)``. The
        column ``centred_at`` is there only if some term has a covariate.
        """
        return self._sample.once(self._sample.effects, interval)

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
        with self._sample.step("Summarising the account"):
            return self._sample.once(self._account, by, where, interval)

    def _account(self, by: Any, where: Mapping[str, Any] | None, interval: float) -> pd.DataFrame:
        return account_frame(self._totals, by, where, interval)

    @property
    def _totals(self) -> Totals:
        self._require_data("an account")
        return {
            k: partial(entry.account, k, self._sample.posterior)
            for k, entry in self.model.data.items()
        }

    def counts(
        self,
        series: str,
        by: str | Sequence[str] | None = None,
        *,
        ages: Sequence[float] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Quantity:
        """One series of an account as a :class:`Quantity`, for ratios, shares and growth.

        Parameters
        ----------
        series
            "population", or a component such as "births".
        by, where
            As in :meth:`account`.
        ages
            The lower bounds of age groups, such as ``[0, 15, 65]``. The result then has ``age``.
        """
        with self._sample.step("Adding up the counts"):
            return counts_of(self._sample, self._totals, series, by, ages, where)._made_from(self)

    def moves(
        self,
        data: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        span: float | None = None,
        min_stay: float | None = None,
        draws: int = 1000,
    ) -> Quantity:
        """The expected numbers of moves among the people of a data entry, under any definition.

        By default every move counts, seen in the data or not. See ``docs/guide/migration.md``.

        Parameters
        ----------
        data
            The entry. It needs no naming if the model has only one.
        by
            The columns to keep beside ``origin`` and ``destination``. By default, all.
        span
            Count the people who are in another state so long after the start of their period.
        min_stay
            Count the moves after which so long passes with no other move or exit.
        draws
            About how many to use.
        """
        self._require_data("moves")
        entries = self.model.data
        if data is None and len(entries) > 1:
            raise InputError(f"Say whose moves are wanted, with one of {listing(entries)}.")
        if span is not None and min_stay is not None:
            raise InputError("`span` and `min_stay` are two definitions of a move. Give one.")
        definition = Definition(
            None if span is None else positive("span", span),
            None if min_stay is None else positive("min_stay", min_stay),
        )
        name = choice("data", next(iter(entries)) if data is None else data, entries)
        count, rng = whole("draws", draws, 1), self._generator(None, 9)
        with self._sample.step("Counting the moves"):
            return moves_of(self._sample, name, by, definition, count, rng)._made_from(self)

    def forecast(
        self,
        to: float,
        *,
        fix: Mapping[str, float | TableLike] | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Carry the terms over time on, in each draw. An account's counts are simulated too.

        It warns of a forecast that the data do not support: see ``docs/guide/forecasts.md``.

        Parameters
        ----------
        to
            The last date. With yearly periods, the last rates of ``to=2030`` are those of 2029.
        fix
            For a component of an account, its total in every period, or a table of ``count`` by
            any of its columns. Cells that the table leaves out are forecast as usual.
        seed
            Makes the futures repeatable. By default, the fit's seed.
        """
        self._require_data("a forecast")
        seed = self.settings["seed"] if seed is None else whole("seed", seed, 0)
        return Forecast(self, to, seed, fix, self._doubts())

    def _doubts(self) -> Iterator[str]:
        """What the verdict says against a forecast. It is not made until that is asked."""
        verdict = self.diagnose()
        if not (verdict.converged and verdict.fits):
            unsure = "failed its check" if self.approximate else "has not converged"
            why = "does not fit its data" if verdict.converged else unsure
            yield f"This fit {why}, so the forecast's intervals may be wrong. See its verdict."

    def replicate(
        self, draws: int = 200, *, seed: int | None = None, by: str | Sequence[str] | None = None
    ) -> Replicates:
        """Make the data anew from some draws, to see whether the real data look like them.

        On a fit with ``prior_only``, this is a check of the prior.

        Parameters
        ----------
        draws
            How many replicates, at most one from each draw.
        seed
            Makes them repeatable. By default, the fit's seed.
        by
            For people's visits, columns such as ``["age", "sex"]``. The counts are then those who
            are recorded in each state, by those columns, which is a check of prevalence.
        """
        rng, model = self._generator(seed, 2), self._sample.model
        chosen = some_draws(self._sample.posterior, whole("draws", draws, 1))
        with self._sample.step("Making the replicates"):
            if by is None:
                return Replicates(
                    {name: replicated(model, name, chosen, rng) for name in model.entries}
                )
            columns, panels = labels("by", by), panels_of(model.entries, "`by`").items()
            return Replicates(
                {
                    k: panel._replicate_by(k, chosen, model.rates_of(k), columns, rng)
                    for k, panel in panels
                }
            )

    def paths(self, draws: int = 100) -> pd.DataFrame:
        """The true state at each visit of some ``Histories``, given all of that person's records.

        There is a row for each visit and ``state``, with its smoothed ``probability``.
        ``likeliest`` is the visit's state on the person's likeliest path, at the centre of the
        posterior.

        Parameters
        ----------
        draws
            Over how many the probabilities are averaged.
        """
        self._require_data("paths")
        model, chosen = (
            self._sample.model,
            some_draws(self._sample.posterior, whole("draws", draws, 1)),
        )
        panels = panels_of(model.entries, "`paths`").items()
        with self._sample.step("Finding the paths"):
            return by_entry({k: panel._paths(k, chosen, model.rates_of(k)) for k, panel in panels})

    def predict(
        self,
        people: TableLike,
        span: float | Sequence[float] = 0,
        *,
        data: str | None = None,
        draws: int = 1000,
    ) -> Quantity:
        """The probability of each state, for new people, a ``span`` after their last rows.

        Their rows are read as those of the fit's ``Histories``. So a person's earlier visits inform
        their true state, their frailty or class, and how long their stay has lasted.

        Parameters
        ----------
        people
            Visits, with the columns that the terms read. Without ``person``, each row is one.
        span
            One length of time, or several. Covariates keep their last values.
        data
            The entry whose way of recording they share. By default, the first that has visits.
        draws
            About how many to use.
        """
        self._require_data("predictions")
        sample, panels = self._sample, panels_of(self.model.data, "`predict`")
        name = choice("data", next(iter(panels)) if data is None else data, panels)
        spans = np.array([number("span", each) for each in as_list(span)])
        if not len(spans) or spans[0] < 0 or (np.diff(spans) <= 0).any():
            raise InputError(f"span must be zero or more, or such numbers rising, not {span!r}.")
        chosen = thinned(sample.posterior, whole("draws", draws, 1))
        with sample.step("Predicting"):
            rows, values = panels[name]._predict(name, chosen, sample.model.design, people, spans)
        about = {"independent": sample.independent, "approximate": sample.approximate}
        return Quantity("prediction", "probability", rows, values, True, None, **about)._made_from(
            self
        )

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that :meth:`table` accepts."""
        entries = () if self._sample.prior_only else self.model.data.values()
        names = [name for entry in entries for name in entry.tables()]
        if entries and self._sample.model.design.learnt_memory:
            names.append(MEMORY)
        return tuple(dict.fromkeys(names))

    def table(self, name: str, *, interval: float = 0.95) -> pd.DataFrame:
        """A result that belongs to one kind of data. Its page in the guide lists them."""
        self._require_data("a table")
        for entry in self.model.data.values():
            if isinstance(entry, Withheld) and name in entry.results and name != MEMORY:
                entry.refuse()
        with self._sample.step("Working out the table"):
            return self._sample.once(self._table, choice("table", name, self.tables), interval)

    def _table(self, table: str, interval: float) -> pd.DataFrame:
        if table == MEMORY and self._sample.model.design.learnt_memory:
            return summarised(memory_table(self._sample), interval, self._sample.independent)
        parts = {}
        for name, entry in self.model.data.items():
            if make := entry.tables().get(table):
                rates = self._sample.model.rates_of(name)
                try:
                    series = make(name, self._sample.posterior, rates)
                except NotKept:
                    draws = self._sample.checked
                    series = make(name, draws, rates)
                    warn(
                        f"This fit has every cell in only {len(draws.chain) * len(draws.draw)} "
                        f'draws, so the table "{table}" is rough, and its intervals are too '
                        "narrow. For a better one, fit without `keep`."
                    )
                parts[name] = summarised(series, interval, self._sample.independent)
        return by_entry(parts)

    def _require_data(self, what: str) -> None:
        if self._sample.prior_only:
            raise InputError(f"A fit to the prior alone has only rates and effects, not {what}.")

    def diagnose(self) -> Diagnosis:
        """Whether the chains converged, the data identify the rates, and the model fits."""
        return self._diagnosis

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        with self._sample.step("Checking the fit"):
            return diagnose(self._sample)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the draws, the model and its data to one netCDF file, for :func:`load`.

        With ``data=False``, person-level records are left out: see ``docs/guide/saving.md``.
        """
        self._write(path, data)

    def _write(
        self, path: str | os.PathLike[str], data: bool, forecast: Mapping[str, Any] | None = None
    ) -> None:
        joint = [] if data else [k for k in self.diagnose().findings if k.topic == "agreement"]
        with self._sample.step("Saving the fit"):
            groups = schema.stored_groups(self._sample)
            netcdf.write(path, self._sample.model, groups, self.settings, data, joint, forecast)

    def __repr__(self) -> str:
        size = f"{plural(self.settings['chains'], 'chain')} of {self.settings['draws']:,} draws"
        data = "the prior" if self._sample.prior_only else listing(self.model.data)
        if self.approximate:
            size = plural(self.settings["chains"] * self.settings["draws"], "draw")
            return f"Approximate fit (Laplace) to {data}: {size}, seed {self.settings['seed']}"
        return f"Fit to {data}: {size}, seed {self.settings['seed']}"

    def _repr_html_(self) -> str:
        sample, texts = self._sample, (repr(self), repr(self.diagnose()))
        count, draws = len(sample.reported.flow), sample.posterior.sizes
        if count * draws["chain"] * draws["draw"] <= MOST_AT_A_GLANCE:
            return display.fit(*texts, display.first_rates(self.rates()))
        first = sample.first_rates(display.MOST_RATES)
        return display.fit(*texts, display.first_rates(first, count, "rates(expected=True)"))
