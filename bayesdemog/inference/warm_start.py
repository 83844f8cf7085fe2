"""Starting a fit from an earlier one, such as last year's.

The earlier posterior means are only starting values: the search for the mode and the chains begin
there, and so need less warm-up. They enter no prior, so the posterior is that of a fresh fit.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError, listing

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

    from bayesdemog.binding.bound_model import BoundModel

SHORTEST = 50  # warm-up, in updates
MOST_VALUES = 1_000_000  # a variable with more is an account's cells, which are not carried over


class WarmStart(NamedTuple):
    """What a fit takes from an earlier one."""

    means: dict[str, xr.DataArray]  # of its continuous variables, by name
    shortens: bool  # the warm-up: it converged, and had every term
    name: str  # by which a fit's settings, and a checkpoint, know the earlier fit


def warm_start(model: "BoundModel", posterior: xr.Dataset, converged: bool, name: str) -> WarmStart:
    """From an earlier fit's draws, which must have some of the model's terms."""
    terms = [term for term, effect in model.design.effects.items() if effect.subspaces]
    shared = [term for term in terms if term in posterior]
    if terms and not shared:
        raise InputError(
            f"start: that fit has none of this model's terms ({listing(terms)}), so it is a fit of "
            "another model. Leave `start` out."
        )
    means = {
        str(key): draws.mean(("chain", "draw"))
        for key, draws in posterior.items()
        if draws.dtype.kind == "f" and draws[0, 0].size <= MOST_VALUES
    }
    return WarmStart(means, converged and shared == terms, name)


def shortened(tune: int, thin: int = 1) -> int:
    """The draws of warm-up that follow a warm start, which are half of the usual ``tune``."""
    return min(tune, max(tune // 2, -(-SHORTEST // thin)))


def starting_values(built: "pm.Model", start: WarmStart) -> dict[str, np.ndarray]:
    """The earlier means, for each free variable that they can be matched to, by name."""
    values = {}
    for free in built.free_RVs:
        earlier = start.means.get(free.name)
        if earlier is not None and _is_alike(built, free, earlier):
            if not _is_possible(built, free, earlier.values):
                continue
            values[free.name] = earlier.values
    for free in built.free_RVs:
        if (found := _coefficients(free, start, values)) is not None:
            values[free.name] = found
    return values


def _is_alike(built: "pm.Model", free: "TensorVariable", earlier: xr.DataArray) -> bool:
    """Whether the earlier variable has the same labels or, if it has none, the same shape."""
    if dims := built.named_vars_to_dims.get(free.name):
        return earlier.dims == tuple(dims) and all(
            list(earlier[dim].values) == list(built.coords[dim]) for dim in dims
        )
    return earlier.shape == free.type.shape


def _is_possible(built: "pm.Model", free: "TensorVariable", value: np.ndarray) -> bool:
    """Whether a value is within the bounds of the variable's prior, which may have changed."""
    import pytensor.tensor as pt

    from bayesdemog._kernels.graphs import INTERPRETED

    if (transform := built.rvs_to_transforms[free]) is None:
        return True
    unbounded = transform.forward(pt.as_tensor(value.astype(float)), *free.owner.inputs)
    with np.errstate(all="ignore"):
        return bool(np.isfinite(unbounded.eval(mode=INTERPRETED["mode"])).all())


def _coefficients(
    free: "TensorVariable", start: WarmStart, values: dict[str, np.ndarray]
) -> np.ndarray | None:
    """A term's coefficients as they are sampled, from its earlier effects and scales."""
    from bayesdemog.rates.distribution import sampled_coefficients

    if (effect := getattr(free.tag, "effect", None)) is None:
        return None
    layout = effect.layout
    scales = {name: values.get(variable(layout.name, name)) for name in effect.hyperparameters}
    effects = _relabelled(start.means.get(layout.name), layout.coords)
    if effects is None or any(scale is None for scale in scales.values()):
        return None
    return sampled_coefficients(free, effects, scales)


def _relabelled(earlier: xr.DataArray | None, coords: dict[str, np.ndarray]) -> np.ndarray | None:
    """Effects under new labels. One that is new, such as the latest year, copies its neighbour."""
    if earlier is None or earlier.dims != tuple(coords):
        return None
    places = []
    for dim, labels in coords.items():
        found = pd.Series(earlier.indexes[dim].get_indexer(labels))
        if (found < 0).all():
            return None
        places.append(found.mask(found < 0).ffill().bfill().to_numpy(int))
    return earlier.values[np.ix_(*places)]
