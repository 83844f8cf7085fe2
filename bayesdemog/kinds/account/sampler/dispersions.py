"""Slice sampling for each log dispersion, given the counts (Neal 2003).

The counts fix a dispersion tightly where it is large and hardly at all where it is near zero, so no
one step size suits it. Where the sources say little, it and the counts also hold each other back.
So it is updated after every sweep, and as a rule is over-relaxed: reflected through the middle of
its slice.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog._utils.spec import variable
from bayesdemog.kinds.account.density.conditional import tally
from bayesdemog.kinds.account.density.factors import COUNT, LEAST_EXPOSURE, Density
from bayesdemog.kinds.account.density.information import system_factors
from bayesdemog.kinds.account.density.plan import (
    DISPERSION,
    DISPERSION_LOG_SD,
    LEAST_CV2,
    AccountPlan,
)
from bayesdemog.rates.gamma_poisson import BLOCK, dispersed, saturated

WIDTH, BISECTIONS = 1.0, 6  # of the first interval, and for each end of a slice
# The kernels take these as data, since their cache would not see a change in another file.
PRIOR = math.log(DISPERSION), DISPERSION_LOG_SD, LEAST_CV2
REFLECTED = 0.8  # the share of updates


class Dispersion(NamedTuple):
    place: int  # of its log in θ
    factors: slice  # whose b is its square


def dispersed_factors(plan: AccountPlan) -> dict[str, slice]:
    """The factors of each dispersion that can be updated here, by the middle of its name."""
    return system_factors(plan.system) | {
        variable(seen.measurement.name, "source"): seen.factors
        for seen in plan.system.noisy
        if not seen.measurement.censoring.ranged.any()
    }


def update_dispersions(
    density: Density,
    dispersions: list[Dispersion],
    theta: np.ndarray,
    cells: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Update ``theta``, and ``b`` with it, in place."""
    for place, factors in dispersions:
        counts = cells[density.cell[factors]]
        if density.kind[factors.start] == COUNT:
            exposure = cells[density.other[factors]].clip(LEAST_EXPOSURE)
        else:
            counts, exposure = density.constants[factors, 0].copy(), counts
        theta[place] = _slice_step(theta[place], a[factors], counts, exposure, PRIOR, rng)
        b[factors] = math.exp(theta[place]) ** 2 + LEAST_CV2


class _Counts(NamedTuple):
    rates: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    distinct: np.ndarray  # among the counts
    repeats: np.ndarray
    prior: tuple[float, float, float]


@jit(inner=True, error_model="numpy", fastmath={"reassoc"})
def _log_density(log_cv: float, data: _Counts) -> float:
    usual, log_sd, least = data.prior
    cv2 = np.full(BLOCK, math.exp(2 * log_cv) + least)
    terms, by_a, by_b = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    peaks = saturated(data.distinct, np.zeros(len(data.distinct), np.int64), cv2[:1])[0]
    total = -(((log_cv - usual) / log_sd) ** 2) / 2
    for k in range(len(peaks)):
        total += peaks[k] * data.repeats[k]
    for first in range(0, len(data.rates), BLOCK):
        rates = data.rates[first : first + BLOCK]
        dispersed(rates, data.counts[first:], data.exposure[first:], cv2, terms, by_a, by_b)
        for k in range(len(rates)):
            total += terms[k]
    return total


@jit(error_model="numpy")
def _slice_step(
    now: float,
    rates: np.ndarray,
    counts: np.ndarray,
    exposure: np.ndarray,
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> float:
    distinct, repeats = np.empty(len(counts)), np.empty(len(counts), np.int32)
    distinct = distinct[: tally(counts, distinct, repeats)]
    data = _Counts(rates, counts, exposure, distinct, repeats, prior)
    level = _log_density(now, data) - rng.standard_exponential()
    if not math.isfinite(level):
        return now
    low = now - WIDTH * rng.random()
    high = low + WIDTH
    while _log_density(low, data) > level:
        low -= WIDTH
    while _log_density(high, data) > level:
        high += WIDTH
    if rng.random() < REFLECTED:
        return _reflected(now, low, high, level, data)
    while True:
        new = low + (high - low) * rng.random()
        if new == now or _log_density(new, data) > level:
            return new
        low, high = (new, high) if new < now else (low, new)


@jit(inner=True, error_model="numpy")
def _reflected(now: float, low: float, high: float, level: float, data: _Counts) -> float:
    """The ends of the slice are found by bisection, in steps that are the same from both sides."""
    width, narrow = WIDTH, high - low < 1.1 * WIDTH
    while narrow and width > 1e-12 and not _log_density((low + high) / 2, data) > level:
        middle, width = (low + high) / 2, width / 2
        low, high = (middle, high) if middle < now else (low, middle)
    left, right = low, high
    for _ in range(BISECTIONS):
        width /= 2
        left += 0 if _log_density(left + width, data) > level else width
        right -= 0 if _log_density(right - width, data) > level else width
    new = left + right - now
    return new if low < new < high and _log_density(new, data) > level else now
