"""Choosing, batching and averaging draws, whose first two axes are (chain, draw)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayesdemog._utils.lazy import as_one_chain, is_lazy
from bayesdemog.errors import InputError

Draws = TypeVar("Draws", xr.Dataset, xr.DataArray)


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """The log of the mean of ``exp(values)`` over (chain, draw), the first two axes."""
    return logsumexp(values, axis=(0, 1)) - np.log(values.shape[0] * values.shape[1])


def map_draws(
    function: Callable[..., np.ndarray],
    posterior: xr.Dataset,
    width: int,
    read: Callable[[xr.Dataset], Sequence[np.ndarray]],
) -> np.ndarray:
    """``function`` of each draw's parameters, over (chain, draw, ...).

    ``read`` gives the parameters of a batch of draws, each over (chain, draw, ...). Together they
    hold about ``width`` numbers for a draw.
    """
    results, done = np.empty(0), 0
    for batch in in_batches(posterior, width):
        parameters = read(batch)
        for chain, draw in np.ndindex(batch.sizes["chain"], batch.sizes["draw"]):
            result = function(*(values[chain, draw] for values in parameters))
            if chain == done + draw == 0:
                results = np.empty((batch.sizes["chain"], posterior.sizes["draw"], *result.shape))
            results[chain, done + draw] = result
        done += batch.sizes["draw"]
    return results


def or_nan(simulate: Callable[..., np.ndarray], size: int) -> Callable[..., np.ndarray]:
    """The same function, except that it gives NaN for a draw that is too extreme to simulate."""

    def guarded(*parameters: object) -> np.ndarray:
        with suppress(InputError), np.errstate(all="ignore"):
            return simulate(*parameters)
        return np.full(size, np.nan)

    return guarded


def over_draws(
    make: Callable[[tuple[int, ...]], np.ndarray], shape: tuple[int, ...], size: int
) -> np.ndarray:
    """Replicates over (chain, draw, row), from a function of a draw's place. See :func:`or_nan`."""
    replicates = [or_nan(make, size)(place) for place in np.ndindex(shape)]
    return np.array(replicates, dtype=float).reshape(*shape, size)


def one_draw(values: np.ndarray, coords: Mapping[str, Any]) -> xr.DataArray:
    """Labelled values, shaped as a posterior of one draw."""
    labels = {dim: list(levels) for dim, levels in coords.items()}
    return xr.DataArray(np.asarray(values)[None, None], labels, ("chain", "draw", *coords))


def some_draws(posterior: xr.Dataset, count: int) -> xr.Dataset:
    """At most ``count`` draws, spread evenly over all the chains, as one chain."""
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    places = np.linspace(0, size - 1, min(count, size)).round().astype(int)
    chains, draws = np.divmod(places, posterior.sizes["draw"])
    lazy = {
        name: as_one_chain(array.variable, chains, draws)
        for name, array in posterior.items()
        if is_lazy(array)
    }
    chosen = posterior.drop_vars(lazy).isel(
        chain=xr.Variable("draw", chains), draw=xr.Variable("draw", draws)
    )
    chosen = chosen.drop_vars("chain").assign_coords(draw=np.arange(len(places)))
    return chosen.expand_dims(chain=[0]).assign(lazy)


def thinned(posterior: xr.Dataset, count: int = 200) -> xr.Dataset:
    """About ``count`` draws or more, evenly spaced within each chain."""
    step = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // count)
    return posterior.isel(draw=slice(None, None, step))


def in_batches(posterior: Draws, width: int) -> Iterator[Draws]:
    """Slices of the draws, small enough for arrays of ``width`` numbers a draw."""
    step = max(1, 2_000_000 // (posterior.sizes["chain"] * max(width, 1)))
    for start in range(0, posterior.sizes["draw"], step):
        yield posterior.isel(draw=slice(start, start + step))
