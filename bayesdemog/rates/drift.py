"""Drawing a walk's drift, which the samplers integrate out.

A trend s is the drift d, with variance τ², plus the slope that the steps have by chance. If v is
the variance of s, then d | s ~ Normal(w·s, τ²·(1 − w)) with w = τ²/v, whatever the data say.
Steps of another family are kept as innovations, and the drift is what those leave of the trend.
"""

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.rates.innovations import Innovations
from bayesdemog.rates.predictor import effect_draws
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.variances import DRIFT


def draw_drift(effect: Effect, draws: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """``NAME__drift``, for one unit of the term's ``along``."""
    layout, values = effect.layout, effect_draws(draws, effect.layout)
    lead, given = values.shape[:2], effect.values_in(draws)
    total = np.zeros((*lead, *layout.flat_shape[:2], 1))
    for subspace in effect.subspaces:
        if subspace.drift is None:
            continue
        across, scales = subspace.with_along(None, 1), effect.values_for(subspace, given)
        slopes = (values @ subspace.drift.reader).reshape(total.shape)
        trend = across.dual().expand(slopes, transpose=True)
        if not effect.is_normal:
            total += across.expand(trend - _mean_step(effect, subspace, draws))
            continue
        sd = subspace.drift.variances.sd(scales)
        share = np.minimum(sd / subspace.variances.sd(scales), 1) ** 2
        noise = sd * np.sqrt(1 - share) * rng.standard_normal(trend.shape)
        total += across.expand(share * trend + noise)
    total /= np.median(np.diff(layout.positions()))
    coords = dict(list(layout.coords.items())[:-1])
    return xr.DataArray(total.reshape(values.shape[:-1]), coords, ("chain", "draw", *coords))


def _mean_step(effect: Effect, subspace: Subspace, draws: xr.Dataset) -> np.ndarray | float:
    """The part of a trend that the innovations make."""
    steps = Innovations(effect)
    if not steps.drive(subspace):
        return 0.0
    values = steps.draws(draws)
    values = values.reshape(*values.shape[:2], *steps.flat_shape)
    return steps.reach(subspace) * steps.directions(subspace).expand(values, transpose=True)


def drift_draws(effect: Effect, draws: xr.Dataset) -> np.ndarray:
    """The drift for one unit of ``along``, over (chain, draw, copy, by). Without one it is zero."""
    layout, shape = effect.layout, (draws.sizes["chain"], draws.sizes["draw"])
    if not effect.drifting:
        return np.zeros((*shape, 1, 1))
    values = draws[variable(layout.name, DRIFT)].transpose(
        "chain", "draw", *list(layout.coords)[:-1]
    )
    return values.values.reshape(*shape, *layout.flat_shape[:2])
