"""A model: one set of rates, and the data that view them."""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesdemog._utils import display
from bayesdemog.binding import columns
from bayesdemog.binding.bound_model import BoundModel, bind_model, with_chosen_terms
from bayesdemog.binding.entries import prepared, warn_of
from bayesdemog.errors import DataWarning, InputError, choice, warn, warn_each, whole
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.inference import adoption, pymc_model, sampling
from bayesdemog.inference.settings import chosen_seed, make_settings
from bayesdemog.inference.warm_start import WarmStart, warm_start
from bayesdemog.io import netcdf
from bayesdemog.kind import DataKind
from bayesdemog.memory import memory_of
from bayesdemog.posterior.convergence import convergence
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Mixture, Offset
from bayesdemog.states import States
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.units import people_per_rate

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from arviz import InferenceData
    from distributed import Client

_NOT_CLASSIFICATIONS = ("component", "unit", "rate", "se", "lower", "upper")


class Model:
    """Rates, and the data that inform them. The data are checked as the model is made.

    Parameters
    ----------
    rates
        How the rates vary.
    data
        Data entries by name. They are taken as independent, so enter nobody twice.
    composition
        How the population is made up, for entries that lack a column of the terms or merge
        states: a table of ``count`` by those and any of ``state``, ``age`` and ``time``. Give
        one table for all entries, or map entries' names to their own.
    merged
        For an entry, by name, its labels that stand for several states, such as
        ``{"census": {"formerly married": ["widowed", "divorced"]}}``.

    Attributes
    ----------
    rates, terms
        The rates, and their terms by name, with any that ``auto`` chose among them.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> data = bd.Registration(
    ...     flows=pd.DataFrame({"count": [20]}), exposure=pd.DataFrame({"count": [950.5]})
    ... )
    >>> model = Model(bd.Rates(bd.States(exits=["dead"])), {"deaths": data})
    >>> print(model)  # doctest: +ELLIPSIS
    States: "alive"; exits "dead"
    Terms (rates per year)
      level: Fixed(), 1 free; Normal(-3, 3)
    Data "deaths" (registration)
    ...
    """

    def __init__(
        self,
        rates: Rates,
        data: Mapping[str, DataKind],
        *,
        composition: TableLike | Mapping[str, TableLike] | None = None,
        merged: Mapping[str, Mapping[str, Sequence[str]]] | None = None,
    ) -> None:
        self._hold(bind_model(rates, data, composition, merged))

    def _hold(self, bound: BoundModel) -> Self:
        self._bound, self.rates, self.data = bound, bound.rates, bound.entries
        self.composition, self.merged = bound.composition, bound.merged
        self.terms = dict(bound.rates.terms)
        return self

    @classmethod
    def _of(cls, bound: BoundModel) -> Self:
        """The model that a user sees for one that is already bound."""
        return cls.__new__(cls)._hold(bound)

    def fit(
        self,
        *,
        method: str = "nuts",
        backend: str = "tape",
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        thin: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        prior_only: bool = False,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        client: "Client | None" = None,
        keep: str | Sequence[str] | Mapping[str, Any] | None = None,
        start: Fit | str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Draw from the posterior.

        Parameters
        ----------
        method
            "laplace" gives a quick, approximate answer from the posterior's mode and curvature,
            and checks it against the exact posterior: see ``docs/guide/fitting.md``. It makes
            ``chains`` × ``draws`` draws. For an account, see ``docs/guide/large-accounts.md``.
        backend
            What evaluates the model. "tape" starts at once. "pytensor" first compiles it, which
            takes 10 seconds or more, but relies only on the public interfaces of PyMC and its
            libraries. The posterior is the same. If the tape cannot run a model, "pytensor" takes
            over with a warning, and ``fit.settings`` has the ``backend`` and the cause of the
            ``fallback``.
        seed
            Makes the draws repeatable. Without one, a seed is chosen and kept in the fit.
        draws, tune, chains
            The draws that each chain keeps, and those it spends on warm-up: by default 1,000
            draws after a warm-up of 100 to 1,000, as the posterior's shape needs, or 500 and 100
            with an account. An approximate account has 100 draws in each chain.
        thin
            The updates that go into each draw: by default 1, or 4 with an account. Raising it
            lengthens the chains at no cost in memory.
        cores
            How many chains run at once. By default, as many as there are processors.
        prior_only
            Draw the terms from their prior, and ignore the counts.
        progress
            Show progress bars, on standard error.
        checkpoint
            A folder in which an account's run keeps its progress. The same call with the same
            folder goes on from there, and gives the draws of a run that was never stopped. A large
            account's counts are written there, or else to a temporary file, and read on demand.
        client
            A ``dask.distributed.Client``, over whose workers to spread the chains. The draws are
            the same as without it.
        keep
            The sums of an account to store in place of its cells: the columns for every series,
            such as ``["state", "sex"]``, or for each, as in ``{"population": ["state", "sex"],
            "dead": ["state"]}``. Time is always kept. To group the ages, give their lower bounds,
            with ``{"by": ["state"], "ages": [0, 15, 65]}`` in place of a list. See
            ``docs/guide/saving.md`` for what such a fit can give.
        start
            An earlier fit of this model, such as last year's, or its file. Its estimates are the
            starting values, and the default warm-up is halved. They enter no prior, so the
            posterior is that of a fit without them. See ``docs/guide/updating.md``.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
        >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
        >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
        >>> model.fit(seed=1, cores=1, progress=False)
        Fit to "deaths": 4 chains of 1,000 draws, seed 1
        """
        self._bound.require_records()
        columns.check_names(self.rates, self.data)  # which a loaded model has not had
        settings = make_settings(
            self._bound,
            method=method,
            backend=backend,
            seed=seed,
            draws=draws,
            tune=tune,
            thin=thin,
            chains=chains,
            cores=cores,
            prior_only=prior_only,
            progress=progress,
            checkpoint=checkpoint,
            client=client,
            keep=keep,
            start=None if start is None else _warm_start(self._bound, start),
        )
        for name in () if prior_only else self.data:
            warn_each(
                finding.text for finding in self._bound.before_sampling(name) if not finding.ok
            )
        return Fit(self, *sampling.run(self._bound, settings))

    def simulate(
        self, rates: TableLike | None = None, *, seed: int | None = None
    ) -> dict[str, DataKind]:
        """Draw data like the model's, by entry, ready for ``Model(rates, data)``.

        Parameters
        ----------
        rates
            A table like an ``Offset``'s, or a classical estimate's ``rates()``. By default, one
            draw from the prior.
        seed
            Makes the data repeatable.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
        >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
        >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
        >>> model.simulate(pd.DataFrame({"origin": "alive", "destination": ["dead"], "rate": 0.1}))
        {'deaths': Registration(the exposure table: 1 row; the flows table: 1 row)}
        """
        self._bound.require_records()
        rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
        truth = self._bound if rates is None else _with_known_rates(self._bound, rates)
        draw = truth.design.draw_prior(rng, 1, 1)
        return {
            name: entry._given(draw).simulate(truth.rates_of(name)(draw)[0, 0], rng)
            for name, entry in truth.entries.items()
        }

    def to_pymc(self) -> "pm.Model":
        """A new ``pm.Model``, to extend or to sample by hand. ``docs/guide/pymc.md`` describes it.

        Each term is a free variable, ``rates`` has the rows of ``fit.rates()``, and each data entry
        is an observed variable.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
        >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
        >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
        >>> declared = model.to_pymc()
        >>> declared.free_RVs, declared.deterministics, declared.observed_RVs
        ([level], [rates], [deaths])
        """
        return pymc_model.declare(self._bound)

    def from_draws(
        self, idata: "InferenceData | xr.DataTree | xr.Dataset", *, seed: int | None = None
    ) -> Fit:
        """A fit from any sampler's draws of :meth:`to_pymc`, to which you may have added.

        Parameters
        ----------
        idata
            What ``pm.sample`` returns, or its posterior alone. Draws that are not this model's are
            refused.
        seed
            For what is drawn later, such as an account's own rates and its forecasts.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
        >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
        >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
        >>> idata = model.fit(seed=1, cores=1, progress=False).draws  # or from pm.sample
        >>> model.from_draws(idata, seed=2)
        Fit to "deaths": 4 chains of 1,000 draws, seed 2
        """
        columns.check_names(self.rates, self.data)
        return Fit(self, *adoption.adopt(self._bound, idata, chosen_seed(seed)))

    def __repr__(self) -> str:
        return "\n".join(self._bound.describe())

    def _repr_html_(self) -> str:
        return display.box(display.outline(self._bound.describe()))


def _warm_start(model: BoundModel, start: object) -> WarmStart:
    """From a fit, a forecast's fit, or the file of either."""
    earlier = load(start) if isinstance(start, str | os.PathLike) else start
    earlier = earlier.fit if isinstance(earlier, Forecast) else earlier
    if not isinstance(earlier, Fit):
        raise InputError(f"start must be a fit or its file, not a {type(start).__name__}.")
    if earlier._sample.prior_only:
        raise InputError("start: that fit has draws from the prior alone. Leave `start` out.")
    if not (converged := all(finding.ok for finding in convergence(earlier._sample))):
        warn("The fit in `start` did not converge, so the warm-up keeps its full length.")
    name = ", ".join(filter(None, [repr(earlier), earlier.settings.get("created_at")]))
    return warm_start(model, earlier._sample.posterior, converged, name)


def _with_known_rates(model: BoundModel, rates: TableLike) -> BoundModel:
    """The same data, under one ``Offset`` that holds a table of rates."""
    table = read_tables({"rates": rates})["rates"]
    warn_of(table)
    table = table.assign("rate", table.numbers("rate") / people_per_rate(table))
    by = [name for name in table.extra_columns if name not in _NOT_CLASSIFICATIONS]
    by += ["duration"] * ("duration" in table)
    spec, on = model.rates, None
    if "component" in table and "births" in table.levels("component"):
        counted = *spec.states.arrivals, *spec.states.net
        on = [name for name in table.levels("component") if name not in counted]
    mixtures = {name: term for name, term in spec.terms.items() if isinstance(term, Mixture)}
    needed = {k for name, entry in model.entries.items() for k in entry._own_terms(name, (), False)}
    terms = mixtures | {k: spec.terms[k] for k in spec.terms if k in needed}
    terms |= {"known": Offset(table, by=by, on=on)}
    known = spec._with_terms(terms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        truth = bind_model(known, model.entries, model.composition, model.merged)
    asked = np.concatenate([cells.flow for cells in truth.design.cells.values()])
    for name, effect in truth.design.effects.items():
        if name not in terms and (effect.layout.copy[asked] >= 0).any():
            raise InputError(
                f"{table.name}: it can give moves and exits, but not arrivals."
                + ' Births need the component "births".' * spec.states.births
            )
    return truth


def load(path: str | os.PathLike[str]) -> "Fit | Any":
    """Reopen a saved :class:`Fit` or :class:`Forecast`. It needs no recipe or data file.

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
    model, groups, settings = netcdf.read(path)
    forecast = settings.pop(netcdf.FORECAST, None)
    fit = Fit(Model._of(model), groups, settings)
    return fit.forecast(**forecast) if forecast else fit


def classical(
    rates: Rates | States,
    data: DataKind | Mapping[str, DataKind],
    method: str | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the rates by a classical method, without sampling.

    Parameters
    ----------
    rates
        The rates, or just the states for a method that does not use the terms.
    data
        One data entry, or a mapping that holds one.
    method
        One of the data kind's methods, which its page in the guide lists with the default.
    options
        The method's own settings.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> stocks, flows = pd.DataFrame({"count": [100]}), pd.DataFrame({"count": [20]})
    >>> data = bd.Registration(stocks, flows, length=5)
    >>> classical(bd.States(exits=["dead"]), data, method="linear").table("person-years")
       state  count
    0  alive  450.0
    1   dead   50.0
    """
    rates = rates if isinstance(rates, Rates) else Rates(rates)
    if isinstance(data, Mapping) and len(data) == 1:
        (data,) = data.values()
    if not isinstance(data, DataKind):
        raise InputError("classical takes one data entry, such as bd.Registration(...).")
    data = prepared(rates, data)
    if (memory := memory_of(rates)) and not data._classical_memory:
        raise InputError(
            f"The classical methods for {data.kind} data cannot allow for {memory.parts}. "
            "Use `fit`, or leave that out."
        )
    rates, estimators = with_chosen_terms(rates, data), data.estimators()
    if not estimators:
        raise InputError(f"There is no classical method for {data.kind} data. Use `fit`.")
    method = next(iter(estimators)) if method is None else choice("method", method, estimators)
    known = list(inspect.signature(estimators[method]).parameters)[1:]
    for option in options:
        choice(f'An option of method "{method}"', option, known)
    refused = columns.spoilt_tables(data, method, rates.terms.values(), options.get("by"))
    estimate = estimators[method](rates, **options)
    estimate._times, estimate._refused = rates.times, refused
    # A method need not use the terms, so what it has read is what its rates go by.
    estimate._notes = columns.describe_unused(
        columns.unused_columns(data, estimate.rates().columns)
    )
    return estimate
