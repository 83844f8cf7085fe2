"""The log density as a function of the parameters, for counts that seldom change.

Hamiltonian Monte Carlo asks for many gradients at the same counts. So what follows from the counts
alone is kept in a `Memo`, and is worked out again only when they differ from the last. The result
is that of `factors.log_density`.

Many factors share their a or b, so the parameters come as one short vector of *values*, in which
each factor has two places. The factors come in *runs*, which each have a loop to suit them.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int2D, Int32_1D
from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.factors import (
    COUNT,
    LEAST_EXPOSURE,
    NET,
    POISSON,
    Density,
    all_cells,
    is_valid,
    log_factor,
)
from bayesdemog.rates.gamma_poisson import BLOCK, dispersed, saturated

# The loops: for factors that no parameter reaches, for counts with one cv², for net flows, and for
# any others.
CONSTANT, GAMMA_POISSON, NET_FLOW, GENERAL = range(4)
TALLIED = 4096  # counts below this are tallied, so that each needs the gamma function only once
NARROW = 1.4  # the sd below which the sum of a normal curve over the integers depends on its mean


class Links(NamedTuple):
    """From the values to the factors: a = ``scale``·values[``a``], and b = values[``b``]."""

    a: Int32_1D  # over factors, as is b
    b: Int32_1D
    runs: Int2D  # over (run, 3): its first factor, the one after its last, and its loop
    scale: Float1D  # over runs

    def parameters(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each factor's a and b."""
        a = values.take(self.a)
        for (start, stop, _), scale in zip(self.runs, self.scale, strict=True):
            a[start:stop] *= scale
        return a, values.take(self.b)

    def weights(self, of_a: np.ndarray, of_b: np.ndarray, size: int) -> np.ndarray:
        """The transpose: weights on ``size`` values, from those on each factor's a and b."""
        scaled = of_a * np.repeat(self.scale, self.runs[:, 1] - self.runs[:, 0])
        return np.bincount(self.a, scaled, size) + np.bincount(self.b, of_b, size)


class Memo(NamedTuple):
    """What follows from the last counts. It is work space, so it suits one thread."""

    counts: Int32_1D
    constant: Float1D  # one number: the part of the log density that no parameter reaches, or NaN
    x: Float1D  # over factors: the cell, or for a source's GAMMA_POISSON the observed count
    other: Float1D  # the same for the exposure
    distinct: Float1D  # from each GAMMA_POISSON run's start: the values of x that it has
    repeats: Int32_1D  # and how often
    sizes: Int32_1D  # over runs: how many those are


def new_memo(density: Density, links: Links) -> Memo:
    size = len(density.kind)
    counts, sizes = np.zeros(len(density.ends), np.int32), np.zeros(len(links.runs), np.int32)
    x, other, distinct = np.zeros(size), np.zeros(size), np.zeros(size)
    return Memo(counts, np.array([np.nan]), x, other, distinct, np.zeros(size, np.int32), sizes)


def loop_for(density: Density, factors: slice, varies: bool, one_b: bool) -> int:
    """The quickest loop for a run of factors that are all of one kind."""
    kind, constants = density.kind[factors.start], density.constants[factors]
    if not varies:
        return CONSTANT
    whole = kind == POISSON and (constants[:, 4] == constants[:, 5]).all()
    if one_b and (kind == COUNT or whole):
        return GAMMA_POISSON
    return NET_FLOW if kind == NET else GENERAL


@jit(inner=True, error_model="numpy")
def _remember(density: Density, links: Links, memo: Memo, values: np.ndarray) -> None:
    cells, constant = all_cells(density, memo.counts), 0.0
    if not is_valid(density, cells):
        memo.constant[0] = -np.inf
        return
    kind, cell, other, constants = density.kind, density.cell, density.other, density.constants
    for run in range(len(links.runs)):
        start, stop, loop = links.runs[run]
        for f in range(start, stop):
            x, exposure = cells[cell[f]], cells[other[f]]
            if loop == CONSTANT:
                a, b = links.scale[run] * values[links.a[f]], values[links.b[f]]
                constant += _general(kind[f], x, exposure, a, b, constants, f)[0]
            elif loop == GAMMA_POISSON and kind[f] == POISSON:
                x, exposure = constants[f, 0], x
            elif loop == GAMMA_POISSON:
                exposure = max(exposure, LEAST_EXPOSURE)
                if x * constants[f, 0] > 0:
                    constant += x * np.log1p(constants[f, 0] / exposure)
            memo.x[f], memo.other[f] = x, exposure
        if loop == GAMMA_POISSON:
            memo.sizes[run] = tally(memo.x[start:stop], memo.distinct[start:], memo.repeats[start:])
    memo.constant[0] = constant


@jit(inner=True, error_model="numpy")
def _general(
    kind: int, x: float, other: float, a: float, b: float, constants: np.ndarray, f: int
) -> tuple[float, float, float]:
    """`log_factor`, compiled once and not at each call."""
    return log_factor(kind, x, other, a, b, constants, f)


@jit(inner=True)
def tally(counts: np.ndarray, distinct: np.ndarray, repeats: np.ndarray) -> int:
    """Fill in the distinct counts and their numbers, and return how many there are."""
    place, size = np.full(TALLIED, -1, np.int32), 0
    for count in counts:
        if count < TALLIED and place[int(count)] >= 0:
            repeats[place[int(count)]] += 1
            continue
        if count < TALLIED:
            place[int(count)] = size
        distinct[size], repeats[size] = count, 1
        size += 1
    return size


@jit(inner=True, error_model="numpy", fastmath={"reassoc"})
def _gamma_poisson(
    links: Links, memo: Memo, run: int, values: np.ndarray, slopes: np.ndarray
) -> float:
    start, stop, _ = links.runs[run]
    scale, b, size = links.scale[run], links.b[start], memo.sizes[run]
    distinct, repeats = memo.distinct[start : start + size], memo.repeats[start : start + size]
    peaks, peak_slopes = saturated(distinct, np.zeros(size, np.int64), values[b : b + 1])
    total = by_b = 0.0
    for k in range(size):
        total += peaks[k] * repeats[k]
        by_b += peak_slopes[k] * repeats[k]
    a, cv2, terms = np.empty(BLOCK), np.full(BLOCK, values[b]), np.empty(BLOCK)
    by_a, by_cv2 = np.empty(BLOCK), np.empty(BLOCK)
    for first in range(start, stop, BLOCK):
        places = links.a[first : min(first + BLOCK, stop)]
        for k in range(len(places)):
            a[k] = scale * values[np.uint32(places[k])]
        dispersed(a[: len(places)], memo.x[first:], memo.other[first:], cv2, terms, by_a, by_cv2)
        for k in range(len(places)):
            total += terms[k]
            by_b += by_cv2[k]
        for k in range(len(places)):
            slopes[np.uint32(places[k])] += scale * by_a[k]
    slopes[b] += by_b
    return total


@jit(inner=True, error_model="numpy")
def _net_flow(
    density: Density, links: Links, memo: Memo, run: int, values: np.ndarray, slopes: np.ndarray
) -> float:
    """Neighbours share their normalising constant, which is the factor's value at its mean."""
    start, stop, _ = links.runs[run]
    scale, counts, means, sds = links.scale[run], memo.x, links.a, links.b
    total = last_mean = inverse = peak = peak_by_mean = peak_by_sd = by_sd = 0.0
    last = np.uint32(len(values))
    for f in range(start, stop):
        a, b = np.uint32(means[f]), np.uint32(sds[f])
        mean, sd = scale * values[a], values[b]
        if b != last or (sd < NARROW and mean != last_mean):
            if f > start:
                slopes[last] += by_sd
            last, last_mean, inverse, by_sd = b, mean, 1 / sd, 0.0
            peak, peak_by_mean, peak_by_sd = _general(
                NET, mean, 1.0, mean, sd, density.constants, f
            )
        score = (counts[f] - mean) * inverse
        total += peak - score * score / 2
        slopes[a] += scale * (peak_by_mean + score * inverse)
        by_sd += peak_by_sd + score * score * inverse
    slopes[last] += by_sd
    return total


@jit(error_model="numpy")
def conditional_log_density(
    density: Density, links: Links, memo: Memo, counts: Int32_1D, values: Float1D
) -> tuple[float, np.ndarray]:
    """The log density of an account and its sources, with its gradient in the values."""
    changes, last = 0, memo.counts
    for edge in range(len(counts)):
        changes |= counts[edge] ^ last[edge]
    if changes or np.isnan(memo.constant[0]):
        for edge in range(len(counts)):
            last[edge] = counts[edge]
        _remember(density, links, memo, values)
    total, slopes = memo.constant[0], np.zeros(len(values))
    for run in range(len(links.runs) if total > -np.inf else 0):
        start, stop, loop = links.runs[run]
        if loop == GAMMA_POISSON:
            total += _gamma_poisson(links, memo, run, values, slopes)
        elif loop == NET_FLOW:
            total += _net_flow(density, links, memo, run, values, slopes)
        elif loop == GENERAL:
            for f in range(start, stop):
                a, b = links.scale[run] * values[links.a[f]], values[links.b[f]]
                value, by_a, by_b = _general(
                    density.kind[f], memo.x[f], memo.other[f], a, b, density.constants, f
                )
                total += value
                slopes[links.a[f]] += links.scale[run] * by_a
                slopes[links.b[f]] += by_b
    return total, slopes


@jit
def weighted_sum(weights: Float1D, values: Float1D) -> tuple[float, np.ndarray]:
    """With its gradient. As a kernel, it can read weights that change between calls."""
    return (weights * values).sum(), weights.copy()
