"""An account near one point, with its factors taken as normal and its counts as real numbers.

That is enough to integrate the counts out. Let J take a change in θ to the shifts in the factors'
centres, in their standard deviations, and let C project such shifts onto those that the counts can
follow. If Q is the curvature of the rest of the model, θ then has the precision

    S = Q + Jᵀ·(I − C)·J,

where the counts alone would give it Q + Jᵀ·J. A change δ in the log of a factor's standard
deviation counts as a shift of √2·μ·δ, where μ is its mean residual. That is the average information
of Gilmour, Thompson and Cullis (1995).
"""

import math
from collections.abc import Callable

import numpy as np

from bayesdemog.kinds.account.density.factors import COUNT, LEAST_EXPOSURE, NET, SHARE
from bayesdemog.kinds.account.sampler.response import Evaluate, LinearResponse

DIFFERENCE = 1e-3  # of a change in θ that is about one standard deviation
# The gradient in θ of the rest of the model, plus weighted sums of the factors' a and of their b.
Gradient = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Linearised:
    """At ``theta``, and at the typical cells of ``response``."""

    def __init__(
        self, response: LinearResponse, evaluate: Evaluate, gradient: Gradient, theta: np.ndarray
    ) -> None:
        self.response, self._evaluate, self._gradient = response, evaluate, gradient
        self.theta, self._parameters = theta, evaluate(theta)
        (a, b, _), cells, density = (
            self._parameters,
            response.cells,
            response.lattice.system.density,
        )
        self.size, self._slopes = len(a), gradient(theta, 0 * a, 0 * b)
        kind, exposure = density.kind, cells[density.other].clip(LEAST_EXPOSURE)
        with np.errstate(all="ignore"):
            of_source = np.where(a > 0, -cells[density.cell] / a, 0)
            self._by_a = response.root * np.select(
                [(kind == COUNT) | (kind == SHARE), kind == NET], [exposure, 1.0], of_source
            )
            residuals = response.by_cells @ cells - response.centres(self._parameters)
            residuals -= response.followed(residuals[:, None])[:, 0]
            self._by_b = np.where(kind == NET, math.sqrt(2) * residuals / b, 0)

    def precision_times(self, changes: np.ndarray, with_rest: bool = True) -> np.ndarray:
        """S times each row. Without the rest, only what the unknown counts take from it."""
        shifts, (a, b, _) = np.empty((len(self._by_a), len(changes))), self._parameters
        for k, change in enumerate(changes):
            new_a, new_b, _ = self._evaluate(self.theta + DIFFERENCE * change)
            shifts[:, k] = self._by_a * (new_a - a) + self._by_b * (new_b - b)
        left = self.response.followed(shifts) - with_rest * shifts
        gradients = [
            self._gradient(self.theta + with_rest * DIFFERENCE * change, *weights)
            for change, column in zip(changes, left.T, strict=True)
            for weights in [(column * self._by_a, column * self._by_b)]
        ]
        return (self._slopes - np.array(gradients)) / DIFFERENCE
