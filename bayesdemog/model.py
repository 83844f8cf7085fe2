"""A model: one set of rates, and the data that view them."""

import inspect
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdemog._utils import display
from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import check_name, labels, text
from bayesdemog.binding.entries import (
    prepared,
    repairs,
    spelt_alike,
    tables_in,
    validated,
    warn_of,
    words_in,
)
from bayesdemog.errors import DataWarning, InputError, choice, flag, listing, warn, whole
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.inference.checkpoint import saved_run
from bayesdemog.inference.cluster import check_client
from bayesdemog.kind import DataKind, about_entry, bind
from bayesdemog.rates import result_names, unused
from bayesdemog.rates.design import Design
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Offset, Term
from bayesdemog.rates.units import people_per_rate
from bayesdemog.rates.view import View
from bayesdemog.states import States, flows_of
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table

if TYPE_CHECKING:
    import pymc as pm

    from bayesdemog.fit import Fit

METHODS = ("nuts", "laplace")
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

    _is_fold = False  # a refit with data left out keeps only its draws

    def __init__(
        self,
        rates: Rates,
        data: Mapping[str, DataKind],
        *,
        composition: TableLike | Mapping[str, TableLike] | None = None,
        merged: Mapping[str, Mapping[str, Sequence[str]]] | None = None,
    ) -> None:
        if not isinstance(rates, Rates):
            raise InputError(f"Model takes a Rates first, not {type(rates).__name__}.")
        if not isinstance(data, Mapping) or not data:
            raise InputError('data must map names to data: {"register": bd.Registration(...)}.')
        for name, entry in data.items():
            check_name("A data entry", name)
            if name in rates.terms:
                raise InputError(f'"{name}" names both a term and a data entry.')
            if not isinstance(entry, DataKind):
                raise InputError(
                    f'Data entry "{name}" is a {type(entry).__name__}, not a kind of data.'
                )
        self.rates = rates
        self.merged = _merges(merged, data)
        data, self.composition = spelt_alike(
            rates, data, compositions(composition, data), self.merged
        )
        views = {}
        for name in data:
            with about_entry(name):
                given = self.merged.get(name, {}), self.composition.get(name)
                views[name] = View(name, rates, *given, joint=len(data) > 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            self.data = validated(rates, data, {k: view.states for k, view in views.items()})
            tables = [table for entry in self.data.values() for table in tables_in(entry.to_spec())]
            # A saved fit must open, whatever its columns are called.
            if tables and not any(table.saved for table in tables):
                self._check_names()
                self._doubt_names()
            self._design = self._bind(views)
            for table in self.composition.values():
                warn_of(table)
            self._unused = {
                name: _unused_columns(entry, result_names.columns_of(_terms_of(rates, name)))
                for name, entry in self.data.items()
            }
        # The report repeats these.
        self._warnings = [
            str(warning.message) for warning in caught if warning.category is DataWarning
        ]
        for warning in caught:
            warn(str(warning.message), warning.category)

    def _check_names(self) -> None:
        moves = any(flow.role in ("move", "net") for flow in flows_of(self.rates.states))
        for name, entry in self.data.items():
            spec, terms = entry.to_spec(), _terms_of(self.rates, name)
            with about_entry(name):
                result_names.check_model(entry.kind, spec, terms, tables_in(spec), moves)

    def _doubt_names(self) -> None:
        doubts = (
            result_names.doubts(v.kind, v.to_spec(), _terms_of(self.rates, k), len(self.data) > 1)
            for k, v in self.data.items()
        )
        for doubt in dict.fromkeys(chain.from_iterable(doubts)):
            warn(doubt)

    def _bind(self, views: Mapping[str, View]) -> Design:
        return bind(self.rates, self.data, views)

    def fit(
        self,
        *,
        method: str = "nuts",
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        thin: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        prior_only: bool = False,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> "Fit":
        """Draw from the posterior.

        Parameters
        ----------
        method
            "laplace" gives a quick, approximate answer from the posterior's mode and curvature,
            and checks it by importance sampling. It makes ``chains`` × ``draws`` draws, in this
            process and with no warm-up. It cannot fit an account.
        seed
            Makes the draws repeatable. Without one, a seed is chosen and kept in the fit.
        draws, tune, chains
            The draws that each chain keeps, and those it spends on warm-up: by default 1,000
            draws after a warm-up of 150 to 1,000, as the posterior's shape needs, or 500 and 100
            with an account.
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
            folder goes on from there, and gives the draws of a run that was never stopped.
        client
            A ``dask.distributed.Client``, over whose workers to spread the chains. The draws are
            the same as without it.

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
        from bayesdemog.inference import sampling

        if not self._is_fold:
            self._check_names()
        usual = min(entry.usual_draws for entry in self.data.values())
        folder = None if checkpoint is None else Path(checkpoint)
        if seed is None and folder is not None:
            seed = (saved_run(folder) or {}).get("seed")
        settings = sampling.Settings(
            seed=int(np.random.default_rng().integers(2**31))
            if seed is None
            else whole("seed", seed, 0),
            draws=whole("draws", usual if draws is None else draws, 1),
            tune=None if tune is None else whole("tune", tune, 1),
            thin=None if thin is None else whole("thin", thin, 1),
            chains=whole("chains", chains, 1),
            cores=None if cores is None else whole("cores", cores, 1),
            prior_only=flag("prior_only", prior_only),
            progress=progress,
            checkpoint=folder,
            client=check_client(client),
            method=choice("method", method, METHODS),
        )
        size = sum(effect.layout.size for effect in self._design.effects.values())
        size += 0 if prior_only else sum(entry.draw_size() for entry in self.data.values())
        advice = "Keep fewer `draws` or `chains`, or use fewer cells."
        within("bytes of draws", 8 * size * settings.draws * settings.chains, "draws", advice)
        return sampling.run(self, settings)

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
        rng = np.random.default_rng(None if seed is None else whole("seed", seed, 0))
        truth = self if rates is None else self._with_known(rates)
        draw = truth._design.draw_prior(rng, 1, 1)
        return {
            name: entry.simulate(truth._design.entry_rates(draw, name)[0, 0], rng)
            for name, entry in truth.data.items()
        }

    def _with_known(self, rates: TableLike) -> "Model":
        table = read_tables({"rates": rates})["rates"]
        warn_of(table)
        table = table.assign("rate", table.numbers("rate") / people_per_rate(table))
        by = [name for name in table.extra_columns if name not in _NOT_CLASSIFICATIONS]
        by += ["duration"] * ("duration" in table)
        spec = self.rates
        known = Offset(table, by=by)
        fixed = Rates(
            spec.states, {"known": known}, ages=spec.ages, times=spec.times, unit=spec.unit
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            truth = Model(fixed, self.data, composition=self.composition, merged=self.merged)
        for name, effect in truth._design.effects.items():
            asked = np.concatenate([cells.flow for cells in truth._design.cells.values()])
            if name != "known" and (effect.layout.copy[asked] >= 0).any():
                raise InputError(f"{table.name}: it can give moves and exits, but not arrivals.")
        return truth

    def to_pymc(self) -> "pm.Model":
        """A new ``pm.Model``, to extend or to sample by hand.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> deaths, years = pd.DataFrame({"count": [2000]}), pd.DataFrame({"count": [100_000]})
        >>> data = {"deaths": bd.Registration(flows=deaths, exposure=years)}
        >>> model = bd.Model(bd.Rates(bd.States(exits=["dead"])), data)
        >>> model.to_pymc().potentials
        [deaths__likelihood]
        """
        from bayesdemog.inference import sampling

        built, start = sampling.build(self)
        for name, value in start.items():
            built.set_initval(built[name], value)
        return built

    def __repr__(self) -> str:
        states = self.rates.states
        others = {"exits": states.exits, "arrivals": states.arrivals, "net flows": states.net}
        parts = [f"States: {listing(states.names)}", *(["births"] if states.births else [])]
        parts += [f"{key} {listing(names)}" for key, names in others.items() if names]
        lines = ["; ".join(parts), f"Terms (rates per {self.rates.unit})"]
        lines += [f"  {line}" for line in (*self._design.describe(), *repairs(self.rates))]
        for name, entry in self.data.items():
            described = *entry.describe(), *self._design.views[name].describe()
            # Most kinds already say which of their columns wait for a term.
            said = " ".join(described)
            described += (
                *unused.described(k for k in self._unused[name] if f'"{k[1]}"' not in said),
            )
            described += (*repairs([entry.to_spec(), self.composition.get(name)]),)
            lines += [f'Data "{name}" ({entry.kind})', *(f"  {line}" for line in described)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return display.box(display.outline(repr(self).splitlines()))


def _terms_of(rates: Rates, entry: str) -> list[Term]:
    return [term for term in rates.terms.values() if term.source in (None, entry)]


def _unused_columns(entry: DataKind, used: Iterable[str]) -> list[tuple[Table, str]]:
    """The columns that neither the entry nor ``used`` names. It warns of any that matter."""
    settings = list(entry.to_spec().values())
    found = unused.unused(entry.kind, tables_in(settings), {*used, *words_in(settings)})
    for doubt in unused.doubts(entry.kind, found):
        warn(doubt)
    return found


def compositions(given: Any, data: Mapping[str, DataKind]) -> dict[str, Table]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(data, read_tables({"composition": given})["composition"])
    return {
        choice("A key of composition", name, data): read_tables({"composition": table})[
            "composition"
        ]
        for name, table in given.items()
    }


def _merges(given: Any, data: Mapping[str, DataKind]) -> dict[str, dict[str, tuple[str, ...]]]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(k, Mapping) for k in given.values()):
        raise InputError('merged must be by data entry: {"census": {"ill": ["mild", "severe"]}}.')
    return {
        choice("A key of merged", name, data): {
            text(group): labels(f'merged "{group}"', members) for group, members in groups.items()
        }
        for name, groups in given.items()
    }


def classical(
    rates: Rates | States, data: Any, method: str | None = None, **options: Any
) -> Estimate:
    """Estimate the rates by a classical method, without sampling.

    Parameters
    ----------
    rates
        The rates, or just the states for a method that does not use the terms.
    data
        One data entry, or a mapping that holds one.
    method
        One of the data kind's methods, which its page in ``docs/`` lists with the default.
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
    estimators = data.estimators()
    if not estimators:
        raise InputError(f"There is no classical method for {data.kind} data. Use `fit`.")
    method = next(iter(estimators)) if method is None else choice("method", method, estimators)
    known = list(inspect.signature(estimators[method]).parameters)[1:]
    for option in options:
        choice(f'An option of method "{method}"', option, known)
    spec, terms, by = data.to_spec(), rates.terms.values(), options.get("by")
    result_names.check_method(data.kind, method, terms, by)
    estimate = estimators[method](rates, **options)
    estimate._times = rates.times
    # A method need not use the terms, so what it has read is what its rates go by.
    estimate._notes = unused.described(_unused_columns(data, estimate.rates().columns))
    estimate._refused = result_names.spoilt_tables(
        data.kind, spec, method, terms, by, tables_in(spec)
    )
    return estimate
