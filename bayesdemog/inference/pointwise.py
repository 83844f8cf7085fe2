"""A pointwise log-likelihood that is too large to keep, and is worked out when it is asked for."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from bayesdemog._utils.lazy import LEAD, lazy_variable
from bayesdemog._utils.progress import step, tracked
from bayesdemog._utils.recording import NotKept
from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.kind import DataKind

MOST_STORED = 25_000_000  # numbers, for one entry
AT_ONCE = 25_000_000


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
    """The ``stored`` group, and a lazily indexed variable for each entry that it lacks.

    An account of which only sums were kept has none.
    """
    group = stored.copy()
    for name, entry in model.entries.items():
        if entry._pointwise_size() and name not in stored:
            compute = partial(entry.log_likelihood, name, rates=model.rates_of(name))
            with suppress(NotKept):
                first = compute(posterior.isel(chain=[0], draw=[0]))[name]
                labels = {dim: (posterior if dim in LEAD else first)[dim] for dim in first.dims}
                read = partial(_read, compute, name, posterior, first.shape[2], shown)
                group[name] = lazy_variable(read, {k: len(v) for k, v in labels.items()}, float)
                group = group.assign_coords(labels)
    return group


def _read(
    compute: Callable[[xr.Dataset], xr.Dataset],
    name: str,
    posterior: xr.Dataset,
    size: int,
    shown: bool,
    chains: np.ndarray,
    draws: np.ndarray,
    units: slice,
) -> np.ndarray:
    chosen = posterior.isel(chain=chains, draw=draws)
    with step("Reading the log-likelihood", shown=shown):
        return some_units(lambda batch: compute(batch)[name].values, chosen, size, units)
