"""A stationary autoregression of order 1 or 2, less its mean over the fitted positions.

    x[t] = a₁·x[t − 1] + a₂·x[t − 2] + ε[t],        ε ~ Normal(0, σ).

Its parameters are the partial autocorrelations p₁ and p₂, which can be anywhere in (−1, 1)
(Barndorff-Nielsen and Schou, 1973). Then a₁ = p₁·(1 − p₂) and a₂ = p₂, and at order 1, p₂ is zero.

The coefficients are those of a cosine basis. It does not depend on the parameters, and leaves the
coefficients nearly independent whatever those are. Samplers are scaled by their marginal variances,
and ``dependence`` makes the density exact.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from bayesdemog.rates.variances import CORRELATIONS, Values, Variances


def cosines(length: int) -> np.ndarray:
    """The orthonormal DCT-II basis without its constant, over (position, coefficient)."""
    angles = np.outer(np.arange(length) + 0.5, np.arange(1, length)) * np.pi / length
    return np.cos(angles) * np.sqrt(2 / length)


@dataclass(frozen=True)
class Autoregression(Variances):
    """The prior of the cosine coefficients of a series of ``length``. ``scale`` names its σ."""

    scale: str
    order: int
    length: int
    axes, dependent = 1, True

    @property
    def names(self) -> tuple[str, ...]:
        return self.scale, *CORRELATIONS[: self.order]

    @property
    def size(self) -> int:
        return self.length - 1

    def _partials(self, values: Values) -> tuple[Any, Any]:
        first = values[CORRELATIONS[0]]
        return first, values[CORRELATIONS[1]] if self.order == 2 else 0 * first

    @cached_property
    def _by_lag(self) -> np.ndarray:
        """The matrix from the autocovariances to the coefficients' variances."""
        basis = cosines(self.length)
        sums = [(basis[lag:] * basis[: self.length - lag]).sum(0) for lag in range(self.length)]
        return np.array(sums) * np.where(np.arange(self.length), 2.0, 1.0)[:, None]

    def sd(self, values: Values, xp: ModuleType = np) -> Any:
        """The autocorrelations double in number with each squaring of the companion matrix."""
        first, second = self._partials(values)
        zero = 0 * first
        now, before, (a, b, c, d) = zero + 1, first, (first * (1 - second), second, zero + 1, zero)
        for _ in range((self.length - 1).bit_length()):
            now, before = (
                xp.concatenate([now, a * now + b * before], axis=-1),
                xp.concatenate([before, c * now + d * before], axis=-1),
            )
            a, b, c, d = a * a + b * c, b * (a + d), c * (a + d), d * d + b * c
        variance = xp.dot(now[..., : self.length], self._by_lag) / (1 - first**2) / (1 - second**2)
        return values[self.scale] * variance**0.5

    def innovations(self, values: Values, series: Any, xp: ModuleType = np) -> Any:
        """Each value's error of prediction from those before it, scaled to an sd of σ."""
        first, second = self._partials(values)
        parts = [
            series[..., :1] * ((1 - first**2) * (1 - second**2)) ** 0.5,
            (series[..., 1:2] - first * series[..., :1]) * (1 - second**2) ** 0.5,
            series[..., 2:] - self.predicted(values, series[..., 1:-1], series[..., :-2]),
        ]
        return xp.concatenate(parts, axis=-1)

    def predicted(self, values: Values, last: Any, before: Any) -> Any:
        """The mean of the value that follows these two."""
        first, second = self._partials(values)
        return first * (1 - second) * last + second * before

    def draw(self, values: Values, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        first, second = self._partials(values)
        shocks = values[self.scale] * rng.standard_normal((self.length, *shape[:-1], 1))
        series = [shocks[0] / np.sqrt((1 - first**2) * (1 - second**2))]
        series.append(first * series[0] + shocks[1] / np.sqrt(1 - second**2))
        for shock in shocks[2:]:
            series.append(self.predicted(values, series[-1], series[-2]) + shock)
        return np.concatenate(series, axis=-1) @ cosines(self.length)

    def dependence(self, values: Values, coefficients: Any, xp: ModuleType) -> Any:
        """``coefficients`` is over (series, coefficient), and the result over the series.

        With e the innovations of the centred series and w those of a constant, integrating over
        the series' mean leaves the sum of squares ‖e‖² − (e·w)²/‖w‖², and a factor of √n/‖w‖.
        """
        (first, second), scale = self._partials(values), values[self.scale]
        series = xp.dot(coefficients, cosines(self.length).T.copy())
        errors = self.innovations(values, series, xp) / scale
        constant = self.innovations(values, np.ones((1, self.length)), xp)

        def total(array: Any) -> Any:
            return array.sum(axis=-1, keepdims=True)

        weight, sd = total(constant**2), self.sd(values, xp)
        squares = total(errors**2) - total(errors * constant) ** 2 / weight
        exact = xp.log((1 - first**2) * (1 - second**2) ** 2 * self.length / weight) - squares
        return exact / 2 + total(xp.log(sd / scale) + (coefficients / sd) ** 2 / 2)
