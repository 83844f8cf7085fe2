"""One fit for each level of a column, each on its own."""

import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import arguments, plain
from bayesdemog.binding.bound_model import Compositions, Merges, compositions
from bayesdemog.binding.columns import OF_RATES
from bayesdemog.binding.entries import spelt_alike, tables_in, with_tables
from bayesdemog.errors import InputError, choice, listing, name_clash, plural, warn, whole
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.fit import Fit
from bayesdemog.inference import cluster
from bayesdemog.inference.sampling import warn_of_fallback
from bayesdemog.inference.settings import RUN_KEYS
from bayesdemog.io import fingerprints
from bayesdemog.kind import DataKind
from bayesdemog.model import Model, load
from bayesdemog.posterior.frames import stacked
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Offset
from bayesdemog.tables.table import RESERVED, Table

if TYPE_CHECKING:
    from distributed import Client

SAVED = "fit.nc"
FLAGS = ("approximate", "converged")


class GroupFits:
    """The separate fits that :func:`fit_by` makes.

    Attributes
    ----------
    fits
        Each group's fit, by its label.
    failed
        For each group that has none, the reason.
    """

    def __init__(self, by: str, fits: Mapping[str, Fit], failed: Mapping[str, str]) -> None:
        self._by, self.fits, self.failed = by, dict(fits), dict(failed)

    def rates(self, **options: Any) -> pd.DataFrame:
        """Every group's :meth:`Fit.rates`, with its label first and whether it converged last."""
        return self._joined(lambda fit: fit.rates(**options))

    def _joined(self, make: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        """One table from each group's, with the group's label first and its flags last."""
        if not self.fits:
            raise InputError(f"No group has a fit.\n{self}")
        parts = [
            without_clashes(make(fit), FLAGS).assign(**{self._by: label})
            for label, fit in self.fits.items()
        ]
        table = stacked(parts)
        converged = {label: fit.diagnose().converged for label, fit in self.fits.items()}
        table = table[list(dict.fromkeys([self._by, *table]))]
        if any(fit.approximate for fit in self.fits.values()):
            table = table.assign(approximate=True)
        return table.assign(converged=table[self._by].map(converged))

    def __repr__(self) -> str:
        lines = [f"{plural(len(self.fits), 'fit')} by {self._by}"]
        if any(fit.approximate for fit in self.fits.values()):
            lines[0] += ", approximate (Laplace)"
        if unconverged := [
            label for label, fit in self.fits.items() if not fit.diagnose().converged
        ]:
            lines.append(f"  not converged: {listing(unconverged, 50)}")
        return "\n".join(
            [*lines, *(f'  "{label}" failed: {why}' for label, why in self.failed.items())]
        )


def fit_by(
    rates: Rates,
    data: Mapping[str, DataKind],
    by: str,
    *,
    composition: Compositions | None = None,
    merged: Merges | None = None,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    seed: int | None = None,
    **settings: Any,
) -> GroupFits:
    """Fit the same model to each level of a column. The groups share nothing.

    A group that fails is reported, and the others go on.

    Parameters
    ----------
    rates, data, composition, merged
        As for :class:`Model`. Every table of data must have the column. An offset or a
        composition without it serves every group.
    by
        The column, such as "region", for each of whose levels a model is fitted.
    out
        A folder in which each fit is saved as it ends. A later call skips the groups that are
        there with the same model, data and settings.
    client
        A ``dask.distributed.Client``, over whose workers to spread the groups.
    seed
        From this and its own label, each group's seed is made.
    settings
        ``method``, ``backend``, ``draws``, ``tune``, ``thin``, ``chains``, ``cores``,
        ``prior_only`` and ``progress``, as for :meth:`Model.fit`.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> cells = pd.DataFrame({"region": ["North", "South"]})
    >>> data = bd.Registration(flows=cells.assign(count=20), exposure=cells.assign(count=950.5))
    >>> rates = bd.Rates(bd.States(exits=["dead"]))
    >>> fit_by(rates, {"deaths": data}, "region", prior_only=True, seed=1)
    2 fits by region
    """
    for key in settings:
        choice("An option of fit_by", key, ["method", *RUN_KEYS, "cores", "prior_only", "progress"])
    if cluster.check_client(client) is not None:
        settings = {"cores": 1} | settings | {"progress": False}
    data, weights = spelt_alike(rates, data, compositions(composition, data), merged or {})
    labels = _levels(data, by)
    seed = None if seed is None else whole("seed", seed, 0)
    asked = {key: settings.get(key) for key in (*RUN_KEYS, "method", "prior_only")} | {"seed": seed}
    asked["keep"] = plain(settings.get("keep"))
    fits, failed, tasks = {}, {}, {}
    for label in labels:
        try:
            model = _model_of(rates, data, weights, merged or {}, by, label)
        except InputError as error:
            failed[label] = str(error)
            continue
        entropy = None if seed is None else [seed, zlib.crc32(label.encode())]
        group_settings = settings | {"seed": int(np.random.default_rng(entropy).integers(2**31))}
        file = None if out is None else folder_of(out, by, label) / SAVED
        if file and (done := _finished(file, model, asked)):
            fits[label] = done
        else:
            tasks[label] = model, group_settings
    for label, result in cluster.run_all(_fit, tasks, client):
        if isinstance(result, Exception):
            kind = "" if isinstance(result, InputError) else f"{type(result).__name__}: "
            failed[label] = f"{kind}{result}"
            continue
        fits[label] = Fit(tasks[label][0], result[0], result[1] | {"asked": asked})
        if out is not None:
            fits[label].save(folder_of(out, by, label) / SAVED)
    warn_of_fallback(fit.settings.get("fallback") for fit in fits.values() if client is not None)
    for label, why in failed.items():
        warn(f'{by} "{label}" has no fit: {why}')
    return GroupFits(by, {label: fits[label] for label in labels if label in fits}, failed)


def folder_of(out: str | os.PathLike[str], by: str, label: str) -> Path:
    return Path(out) / "=".join(quote(part, safe=" ") for part in (by, label))


def _fit(model: Model, settings: Mapping[str, Any]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups of draws and the record of the run, which is all that a worker sends back."""
    fit = model.fit(**settings)
    return fit._sample.groups, fit.settings


def _finished(file: Path, model: Model, asked: Mapping[str, Any]) -> Fit | None:
    """The saved fit of a group, if it has the same model, data and settings."""
    try:
        fit = load(file)
    except InputError:
        return None
    same = {"backend": None, "keep": None} | fit.settings.get("asked", {}) == asked  # older ones
    return (
        fit
        if same
        and fingerprints.fingerprint(fit.model._bound) == fingerprints.fingerprint(model._bound)
        else None
    )


def _levels(data: Mapping[str, DataKind], by: str) -> list[str]:
    if by in (*OF_RATES, *FLAGS) and by not in ("unit", "flow"):
        raise InputError(name_clash(by, "the groups' tables"))
    if by in RESERVED:
        raise InputError(f'by cannot be "{by}": each fit needs all of it. Name a classification.')
    tables = [table for entry in data.values() for table in tables_in(entry.to_spec())]
    return list(dict.fromkeys(label for table in tables for label in table.classification(by)))


def _model_of(
    rates: Rates,
    data: Mapping[str, DataKind],
    weights: Mapping[str, Table],
    merged: Merges,
    by: str,
    label: str,
) -> Model:
    """The model for the rows whose column ``by`` has this label."""

    def only(table: Table) -> Table:
        return table.keep(table.labels(by) == label) if by in table else table

    specs = {name: with_tables(entry.to_spec(), only) for name, entry in data.items()}
    # An entry that does not cover the group is left out of its model.
    kept = [name for name, spec in specs.items() if any(map(len, tables_in(spec)))]
    terms = {
        name: Offset(**with_tables(arguments(term), only)) if isinstance(term, Offset) else term
        for name, term in rates.terms.items()
        if term.source in kept or term.source not in data
    }
    grid: dict[str, Any] = {"ages": rates.ages, "times": rates.times, "unit": rates.unit}
    return Model(
        Rates(rates.states, terms, auto=rates.auto, **grid),
        {name: data[name].from_spec(specs[name]) for name in kept},
        composition={name: only(table) for name, table in weights.items() if name in kept},
        merged={
            name: groups for name, groups in merged.items() if name in kept or name not in data
        },
    )
