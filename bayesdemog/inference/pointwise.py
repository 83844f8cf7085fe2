"""A pointwise log-likelihood that is too large to keep, and is worked out when it is asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesdemog._utils.progress import step, tracked
from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.kind import DataKind

MOST_STORED = 25_000_000  # numbers, for one entry
AT_ONCE = 25_000_000
LEAD = ("chain", "draw")


def is_stored(entry: DataKind, draws: int) -> bool:
    """Whether a fit with so many draws in all keeps the entry's log-likelihood."""
    return entry._pointwise_size() * draws <= MOST_STORED


def some_units(
    compute: Callable[[xr.Dataset], np.ndarray],
    posterior: xr.Dataset,
    size: int,
    units: np.ndarray | slice,
) -> np.ndarray:
    """Some of the ``size`` values that ``compute`` gives each draw, over (chain, draw, unit)."""
    chains, draws = (posterior.sizes[dim] for dim in LEAD)
    out = np.empty((chains, draws, len(np.arange(size)[units])))
    chunks = list(batches(draws if out.size else 0, max(1, chains * size), AT_ONCE))
    for batch in tracked(chunks, "Working out the log-likelihood"):
        out[:, batch] = compute(posterior.isel(draw=batch))[..., units]
    return out


def completed(
    model: BoundModel, posterior: xr.Dataset, stored: xr.Dataset, shown: bool = True
) -> xr.Dataset:
    """The ``stored`` group, and a lazily indexed variable for each entry that it lacks."""
    group = stored.copy()
    for name, entry in model.entries.items():
        if entry._pointwise_size() and name not in stored:
            compute = partial(entry.log_likelihood, name, rates=model.rates_of(name))
            first = compute(posterior.isel(chain=[0], draw=[0]))[name]
            values = _OnDemand(compute, name, posterior, first.shape[2], shown)
            group[name] = xr.Variable(first.dims, indexing.LazilyIndexedArray(values))
            labels = {dim: (posterior if dim in LEAD else first)[dim] for dim in first.dims}
            group = group.assign_coords(labels)
    return group


class _OnDemand(BackendArray):
    """Over (chain, draw, unit). Only the part that is indexed is ever held."""

    def __init__(
        self,
        compute: Callable[[xr.Dataset], xr.Dataset],
        name: str,
        posterior: xr.Dataset,
        size: int,
        shown: bool,
    ) -> None:
        self._compute, self._name, self._posterior, self._shown = compute, name, posterior, shown
        self.shape, self.dtype = (*(posterior.sizes[dim] for dim in LEAD), size), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._part)

    def _part(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        single = tuple(axis for axis, at in enumerate(key) if isinstance(at, int | np.integer))
        chain, draw, units = (np.array([at]) if k in single else at for k, at in enumerate(key))
        assert not isinstance(units, int)
        with step("Reading the log-likelihood", shown=self._shown):
            values = some_units(
                lambda batch: self._compute(batch)[self._name].values,
                self._posterior.isel(chain=chain, draw=draw),
                self.shape[2],
                units,
            )
        return values.squeeze(single)
