"""Carrying a curve on to later positions, by draws from its prior given the fitted values."""

import numpy as np
import xarray as xr

from bayesdemog.errors import InputError
from bayesdemog.rates import bases
from bayesdemog.rates.autoregression import Autoregression
from bayesdemog.rates.drift import drift_draws
from bayesdemog.rates.innovations import Innovations
from bayesdemog.rates.layout import EVEN, Layout
from bayesdemog.rates.predictor import effect_draws
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import AR, Learnt, Smooth


def continued(
    effect: Effect, layout: Layout, draws: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """A term's draws on a ``layout`` that has more levels of ``along``."""
    values = effect_draws(draws, effect.layout)
    lead, shocks = values.shape[:2], _Shocks(effect, draws, rng)
    values = values.reshape(*lead, *effect.layout.flat_shape)
    if isinstance(layout.term, AR):
        path = _autoregression(effect, layout, values, draws, shocks)
    else:
        places = layout.positions() - effect.layout.positions().mean()
        line = drift_draws(effect, draws)[..., None] * places
        path = _walk(effect, layout, values - line[..., : values.shape[-1]], draws, shocks) + line
    return path.reshape(*lead, *layout.shape)


class _Shocks:
    """Draws of one step's shocks, from the term's family and within its constraints."""

    def __init__(self, effect: Effect, draws: xr.Dataset, rng: np.random.Generator) -> None:
        self._effect, self._rng, given = effect, rng, effect.values_in(draws)
        self._lead = draws.sizes["chain"], draws.sizes["draw"]
        # The first hyperparameter of a curve is the sd of its shocks.
        self._sds = [
            effect.values_for(space, given)[space.variances.names[0]] for space in effect.steps
        ]

    def draw(self) -> np.ndarray:
        """Over (chain, draw, copy, by)."""
        effect, rng = self._effect, self._rng
        total = np.zeros((*self._lead, *effect.layout.flat_shape[:2], 1))
        drawn = (
            None if effect.is_normal else Innovations(effect).distribution.draw(rng, total.shape)
        )
        for space, sd in zip(effect.steps, self._sds, strict=True):
            standard = (
                rng.standard_normal((*self._lead, *space.shape))
                if drawn is None
                else space.expand(drawn, transpose=True)
            )
            total += space.expand(sd * standard)
        return total[..., 0]


def _walk(
    effect: Effect, layout: Layout, values: np.ndarray, draws: xr.Dataset, shocks: _Shocks
) -> np.ndarray:
    """The recursion of ``bases.walk``, for ``values`` from which any drift has been taken.

    A damped slope returns to zero, and a damped level to the mean of the fitted ones. Under a drift
    that level is drawn too, as the height of the line. A spline goes on as a walk of order 2.
    """
    term, fitted = layout.term, effect.layout.positions()
    assert isinstance(term, Learnt)
    places, path = layout.positions() / np.median(np.diff(fitted)), list(np.moveaxis(values, -1, 0))
    order, damping = term.order, term.damping or 1.0
    size = _slope_step(term, fitted) if isinstance(term, Smooth) else 1.0
    centre = np.mean(path, axis=0)
    if term.drift and order == 1 and damping < 1:
        basis = bases.walk(fitted, order, damping)
        if effect.is_normal:
            whiten = np.linalg.inv(basis)
            centre = _stationary_mean(values @ whiten.T, whiten.sum(axis=1), shocks)
        else:
            centre -= _mean_departure(effect, draws, basis)
    for k in range(len(path), len(places)):
        gap, before = places[k] - places[k - 1], places[k - 1] - places[k - 2]
        step = gap if order == 1 else (gap + before) / 2
        shock = size * np.sqrt(bases.step_variance(step, damping)) * shocks.draw()
        if order == 1:
            path.append(centre + damping**step * (path[-1] - centre) + shock)
        else:
            path.append(path[-1] + gap * (damping**step * (path[-1] - path[-2]) / before + shock))
    return np.stack(path, axis=-1)


def _autoregression(
    effect: Effect, layout: Layout, values: np.ndarray, draws: xr.Dataset, shocks: _Shocks
) -> np.ndarray:
    """The process's own mean is drawn first, since that of a short series is not quite it."""
    gaps, fitted = np.diff(layout.positions()), values.shape[-1]
    if (np.abs(gaps / np.median(gaps[: fitted - 1]) - 1) > EVEN).any():
        raise InputError(
            f'Term "{layout.name}" goes on in the steps that it was fitted in, but the forecast '
            f"skips some of {layout.term.along}. Use a Walk with `damping`."
        )
    if not effect.steps:
        return values[..., np.zeros(layout.shape[-1], dtype=int)]
    law = effect.steps[0].variances
    assert isinstance(law, Autoregression)
    given = {
        name: array.reshape(*values.shape[:2], -1, 1, 1)
        for name, array in effect.values_in(draws).items()
    }
    constant = law.innovations(given, np.ones(fitted))
    centre = _stationary_mean(law.innovations(given, values), constant, shocks)[..., None]
    path = np.split(values - centre, fitted, axis=-1)
    for _ in range(fitted, layout.shape[-1]):
        path.append(law.predicted(given, path[-1], path[-2]) + shocks.draw()[..., None])
    return np.concatenate(path, axis=-1) + centre


def _stationary_mean(innovations: np.ndarray, constant: np.ndarray, shocks: _Shocks) -> np.ndarray:
    """A draw of a process's mean, from the innovations of its values and of a constant one.

    It is normal around the estimate by generalised least squares.
    """
    weight = (constant**2).sum(axis=-1)
    return (innovations * constant).sum(axis=-1) / weight + shocks.draw() / np.sqrt(weight)


def _mean_departure(effect: Effect, draws: xr.Dataset, basis: np.ndarray) -> np.ndarray:
    """How far a walk with long tails lay above its line on average, which its innovations tell."""
    steps = Innovations(effect)
    means = steps.draws(draws) @ basis.mean(axis=0)
    means = means.reshape(*means.shape[:2], *steps.flat_shape[:2], 1)
    kept = [space.expand(space.expand(means, transpose=True)) for space in effect.steps]
    return np.sum(kept, axis=0)[..., 0]


def _slope_step(term: Smooth, positions: np.ndarray) -> float:
    """The step sd of the walk of order 2 that matches a spline whose own sd is one.

    They match in the prior variance of the change in slope from the first gap to the last.
    """
    if len(positions) < 3:
        return 0.0
    slopes = np.diff(bases.curve(term, positions), axis=0)
    return float(np.sqrt(((slopes[-1] - slopes[0]) ** 2).sum() / (len(slopes) - 1)))
