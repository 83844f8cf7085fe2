"""Rates that change while a cohort is followed, as the constant ones that give the same flows.

A flow is its origin's person-years times its mean rate m over them. The likelihood infers those
person-years as if the rates were constant. But if the rates out of a state rise, people leave it
later, and have lived longer in it. To first order that multiplies state i's rates by

    exp(Σ_f K[f,i]·(late[f] / m[f] − 1)),

where the sum is over the moves, and ``late`` is the mean rate with each person-year weighted by
its time since the start. K is worked out once, at the crude rates. Inside, time is measured in
periods.
"""

from functools import cached_property
from types import ModuleType

import numpy as np
from scipy.special import roots_sh_legendre

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.kinds.population import Array
from bayesdemog.kinds.registration.classical import expected_exposure, with_source
from bayesdemog.kinds.registration.register import Register

STEPS = 20  # into which a period is cut, to follow a cohort as it ages
CUTS = np.linspace(0, 1, STEPS + 1)
MIDDLES = (CUTS[1:] + CUTS[:-1]) / 2
# A state that all but empties gives the same flows at any rate, so nothing need be matched.
FLAT, LARGEST, SMALLEST = 0.01, 4.0, 1e-5
BIRTHDAYS = 4


class Drift:
    """The correction for one register, linearised at the ``crude`` rates over (group, move)."""

    def __init__(self, register: Register, crude: np.ndarray) -> None:
        self.register, self.crude, h = register, crude, register.length
        lived = expected_exposure(register, np.arange(len(crude)), crude, CUTS * h)
        lived = np.diff(lived, axis=1) / h
        # The person-years in each step, over (group, step, state).
        self.lived = np.maximum(lived, 1e-9 * lived.sum(axis=1, keepdims=True) + 1e-100)
        self.years = self.lived.sum(axis=1)
        # Their mean time, over (group, state).
        self.centre = MIDDLES @ self.lived / self.years
        # How much later the weights of ``late`` are centred.
        self.lag = MIDDLES**2 @ self.lived / (MIDDLES @ self.lived) - self.centre

    @cached_property
    def _matrix(self) -> np.ndarray:
        """K, over (group, move, state).

        A trend in a move's rate changes each state's log person-years by ``tilted``. A constant
        rise in a state's exit rates changes the log flows by ``response``. K = tilted·response⁺.
        """
        register, h = self.register, self.register.length
        origin, destination = register.origin, register.destination
        ahead = exponential(register.generators(self.crude * h)[:, None], 1 - MIDDLES, True)

        def gained(weights: np.ndarray) -> np.ndarray:
            """The person-years that each state gains, if a move's rate rises by these shares."""
            lived, change = (self.lived * weights)[..., origin, None], np.zeros(1)
            for k in range(STEPS):
                change = change + lived[:, k] * (ahead[:, k, destination] - ahead[:, k, origin])
            return change * (self.crude * h)[..., None] / self.years[:, None]

        tilted = gained((MIDDLES[:, None] - self.centre[:, None]) / self.lag[:, None])
        left = register.leaving.any(axis=0)
        response = np.eye(left.size) + register.leaving.T @ gained(np.ones(1)) * left
        values = np.linalg.svd(response, compute_uv=False)
        matrix = (tilted * left) @ np.linalg.pinv(response, FLAT / values[:, 0])
        return np.where(np.abs(matrix) > SMALLEST, matrix.clip(-LARGEST, LARGEST), 0.0)

    def _split(self, slots: Array) -> tuple[Array, Array]:
        """The mean rates over (..., group, modelled flow), and ``late`` over (..., group, move)."""
        groups, flows = len(self.crude), len(self.register.modelled)
        lead = [slots.shape[k] for k in range(slots.ndim - 1)]
        mean = slots[..., : groups * flows].reshape((*lead, groups, flows))
        return mean, slots[..., groups * flows :].reshape((*lead, *self.crude.shape))

    def constant(self, slots: Array, xp: ModuleType) -> Array:
        """The equivalent constant rates, over (..., group, modelled flow)."""
        (mean, late), origin = self._split(slots), self.register.origin
        move_rates = mean[..., : len(origin)]
        shift = (((late - move_rates) / (move_rates + 1e-100))[..., None] * self._matrix).sum(
            axis=-2
        )
        factor = xp.exp(shift)[..., origin]
        if len(self.register.modelled) == len(origin):
            return move_rates * factor
        return xp.concatenate([move_rates * factor, mean[..., len(origin) :]], axis=-1)

    def errors(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected flows at the constant rates, and their errors, both over (group, move).

        The true flows are taken to be those of rates that jump once, at a birthday that is uniform
        over the period. A Gauss-Legendre rule integrates over it.
        """
        register, (mean, late) = self.register, self._split(slots)
        origin, h = register.origin, register.length
        slope = (late - mean[:, : len(origin)]) / self.lag[:, origin]
        first = mean[:, : len(origin)] - slope * self.centre[:, origin]
        before, after = first.clip(0), (first + slope).clip(0)
        true, everyone = np.zeros(first.shape), np.arange(len(first))
        (start, early), (_, later) = (
            with_source(register, everyone, rates) for rates in (before, after)
        )
        for moment, weight in zip(*roots_sh_legendre(BIRTHDAYS), strict=True):
            people = start
            for rates, q, span in ((before, early, moment * h), (after, later, (1 - moment) * h)):
                years = np.einsum("gi,gij->gj", people, exponential(q, span, True))
                people = people + np.einsum("gi,gij->gj", years, q)
                true += weight * rates * years[:, origin]
        rates = self.constant(slots, np)[:, : len(origin)]
        years = expected_exposure(register, everyone, rates, np.array([h]))[:, 0]
        return rates * years[:, origin], rates * years[:, origin] - true
