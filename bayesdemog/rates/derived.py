"""The variables of the terms that no sampler draws, since they follow from those that it does."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.rates.drift import draw_drift, drift_draws
from bayesdemog.rates.innovations import Innovations, innovations_of
from bayesdemog.rates.predictor import effect_draws
from bayesdemog.rates.schedules import decomposed
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import SVD
from bayesdemog.rates.variances import DRIFT, WEIGHT


def derived_variables(
    effects: Iterable[Effect], draws: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Each drift, the weights of each ``SVD`` term, and any innovations that the draws lack."""
    found = {}
    for effect in (factor for term in effects for factor in term.factors):
        name = effect.layout.name
        if effect.drifting:
            found[variable(name, DRIFT)] = draw_drift(effect, draws, rng)
        if isinstance(effect.layout.term, SVD) and _has_weights(effect):
            found[variable(name, WEIGHT)] = _weights(effect, draws)
        for innovations in () if effect.is_normal else innovations_of(effect):
            if innovations.name not in draws:
                found[innovations.name] = _normal_innovations(innovations, draws.assign(found), rng)
    return found


def _normal_innovations(
    innovations: Innovations, draws: xr.Dataset, rng: np.random.Generator
) -> xr.DataArray:
    """Those of a drift or a level. The directions that no effect shows are drawn from the prior."""
    effect, lead = innovations.effect, (draws.sizes["chain"], draws.sizes["draw"])
    layout, given = effect.layout, effect.values_in(draws)
    if innovations.sort == DRIFT:
        values = drift_draws(effect, draws)[..., None] * np.median(np.diff(layout.positions()))
    else:
        values = effect_draws(draws, layout).reshape(*lead, *layout.flat_shape) - effect.mean
        values = values @ innovations.inverse.T if layout.term.along else values
    drawn = innovations.distribution.draw(rng, values.shape)
    for subspace in filter(innovations.drive, effect.subspaces):
        directions = innovations.directions(subspace)
        gain = innovations.gain(subspace, effect.values_for(subspace, given))
        gaps = directions.expand(values, transpose=True) / gain - directions.expand(
            drawn, transpose=True
        )
        drawn += directions.expand(gaps)
    dims = ("chain", "draw", *innovations.coords)
    return xr.DataArray(drawn.reshape(*lead, *innovations.shape), innovations.coords, dims)


def _has_weights(effect: Effect) -> bool:
    """Whether the other terms have left it any. Its level's basis over age is constant."""
    return any(np.ptp(np.asarray(subspace.bases[-2])) > 0 for subspace in effect.subspaces)


def _weights(effect: Effect, draws: xr.Dataset) -> xr.DataArray:
    layout, axis = effect.layout, 1 + len(effect.layout.term.by)
    dual = np.linalg.pinv(decomposed(layout).components)

    def read(values: np.ndarray) -> np.ndarray:
        return dual @ values if layout.term.along else values @ dual.T

    coords = list(layout.coords.items())
    coords[axis] = variable(layout.name, "component"), np.arange(1, len(dual) + 1).astype(str)
    weights = read(effect_draws(draws, layout)) - read(effect.mean.reshape(layout.shape))
    return xr.DataArray(weights, dict(coords), ("chain", "draw", *dict(coords)))
