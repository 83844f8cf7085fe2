"""Metropolis steps of θ and the counts together, whatever proposes them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesdemog.kinds.account.density.factors import Density, log_density
from bayesdemog.kinds.account.sampler.response import Evaluate, LinearResponse

WIDTHS = 0.4, 2.5  # the range of step sizes, in marginal standard deviations
# Warm-up shortens a move's steps if fewer than this share are accepted, by so much for each try.
LEAST_ACCEPTED, GAIN = 0.25, 0.2


class Place:
    """θ and the counts, with whatever a move has so far needed to know of them."""

    counts: np.ndarray

    def __init__(
        self,
        density: Density,
        evaluate: Evaluate,
        response: LinearResponse | None,
        theta: np.ndarray,
    ) -> None:
        self._density, self._evaluate, self._response = density, evaluate, response
        self.theta, self.parameters = theta, evaluate(theta)

    @cached_property
    def log_posterior(self) -> float:
        """log π(x, θ), up to a constant. It is −∞ for counts that break a bound."""
        a, b, rest = self.parameters
        return log_density(self._density, self.counts, a, b)[0] + rest

    @cached_property
    def centres(self) -> np.ndarray:
        assert self._response
        return self._response.centres(self.parameters)

    @cached_property
    def slopes(self) -> np.ndarray:
        assert self._response
        return self._response.slopes(self.counts, self.centres)

    def at(self, theta: np.ndarray) -> "Place":
        """A proposal, whose counts are yet to be given."""
        return Place(self._density, self._evaluate, self._response, theta)

    def after(
        self,
        there: "Place",
        change: np.ndarray,
        hastings: Callable[[np.ndarray], float] | None,
        rng: np.random.Generator,
    ) -> "Place":
        """``there``, with a change to the counts, if that is accepted, and otherwise this place.

        ``hastings`` gives the log of the proposals' ratio from the slopes there. None is symmetric.
        """
        if not np.abs(moved := self.counts + change).max() < 2**31:
            return self
        there.counts = moved.astype(np.int32)
        ratio = there.log_posterior - self.log_posterior
        if hastings and ratio > -np.inf:
            ratio += hastings(there.slopes)
        return there if ratio > -rng.standard_exponential() else self


def signed_size(rng: np.random.Generator) -> float:
    """A symmetric step, whose size is log-uniform between the two ``WIDTHS``."""
    return np.sign(rng.random() - 0.5) * np.exp(rng.uniform(*np.log(WIDTHS)))


def adapted_lengths(lengths: np.ndarray, tally: np.ndarray) -> np.ndarray:
    """The factors on some moves' steps, which are at most 1, given their (accepted, tried)."""
    return (lengths * np.exp(GAIN * (tally[0] - LEAST_ACCEPTED * tally[1]))).clip(max=1)
