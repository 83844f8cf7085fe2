"""The account's density is a product of small factors. Each formula is written here, once.

A factor reads one cell ``x`` and at most one other, and has two parameters that the terms set:

    kind        x             other              a                  b
    COUNT       a count       its exposure       mean ÷ exposure    the gamma's cv²
    NET         a net flow                       mean               sd
    SHARE       some births   all their mothers' their probability
    TOTAL       all those mothers' births

A COUNT is Poisson at a rate that is gamma around the terms' value. With that rate integrated out,
it is negative binomial with mean m = a·exposure and variance m + b·m². A NET is normal on the
integers. The SHAREs and TOTAL of a group of mothers multiply to a multinomial. A SHARE is aˣ/x!
and a TOTAL is x!, so only a SHARE's normal approximation reads its ``other``.

A COUNT of people who leave has, first in ``constants``, the exposure that each takes away. The ways
to choose x of N people go as (N − (x − 1)/2)ˣ, where exposure alone would give (N − x/2)ˣ. Without
that half person, the counts in small cells would run low. It does not involve the rates.

For the other kinds, ``x`` is a source's true count, ``a`` its coverage, and ``constants`` holds the
observed count, sd, cv and degrees of freedom, and then the ends of the count's range. If it is
censored they differ, and the count is their middle. A negative binomial's cv² is ``b``.

In the place of the sd, a BINOMIAL has the people of ``x`` whom other rows have taken, and a ROUNDED
has the number of rounded counts that it is the sum of.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bayesdemog._kernels.arrays import Float1D, Float2D, Int32_1D, Int32_2D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import log_range
from bayesdemog.kinds.account.density.ranges import binomial_range, normal_range, standard_log_pdf

COUNT, NET, SHARE, TOTAL, NORMAL, POISSON, BINOMIAL, MIXTURE, ROUNDED = range(9)
LEAST_EXPOSURE = 0.5  # sixths of a period
LEAST_SD = 0.3  # of a net flow, for which three terms of the theta series are enough
WIDEST = 1e6  # the range beyond which a normal approximation grows no wider
HALF_LOG_TAU = math.log(2 * math.pi) / 2
_LOG_FACTORIALS = gammaln(np.arange(1.0, 1025.0))


class Density(NamedTuple):
    """The factors and bounds of one account, as the arrays that kernels read.

    The cells are the edges, then a constant one, then weighted sums of edges. Edge e adds
    ``sum_weight[k]`` to the cell ``sum_cell[k]``, for k from ``sum_start[e]`` to the next start.
    """

    kind: Int32_1D  # over factors, as are the next three
    cell: Int32_1D
    other: Int32_1D
    constants: Float2D  # six for each
    least: Float1D  # bounds on each cell, which are equal where a source is exact
    most: Float1D
    sum_start: Int32_1D
    sum_cell: Int32_1D
    sum_weight: Float1D
    ends: Int32_2D  # each edge's tail and head
    # The pool's edges over (state, hub), unless its limits are among the cells' bounds.
    outs: Int32_2D
    ins: Int32_2D


@jit(inline="always", error_model="numpy")
def stirling(x: float) -> float:
    """What Stirling's formula leaves out of log Γ(x), to 1e-12 from x = 10."""
    v = 1 / (x * x)
    return (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680))) / x


@jit(inline="always", error_model="numpy")
def _digamma_less_log(x: float) -> float:
    """ψ(x) − log x, from its asymptotic series."""
    v = 1 / (x * x)
    return -0.5 / x - v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))


@jit(error_model="numpy")
def log_factorial(k: float) -> float:
    if k < 1024:
        return _LOG_FACTORIALS[int(k)]
    return (k + 0.5) * math.log(k) - k + HALF_LOG_TAU + stirling(k)


@jit(error_model="numpy")
def negative_binomial(k: float, mean: float, cv2: float) -> tuple[float, float, float]:
    """The log probability, and its derivatives in the mean and in cv². Zero cv² is Poisson."""
    if mean <= 0:
        return (0.0 if k == 0 else -np.inf), 0.0, 0.0
    shrink = 1 + mean * cv2
    by_mean = (k - mean) / (mean * shrink)
    if cv2 == 0:
        return k * math.log(mean) - mean - log_factorial(k), by_mean, 0.0
    r, spread = 1 / cv2, math.log1p(mean * cv2)
    value, slope = -r * spread, (mean - k) / (r + mean) - spread
    if k > 0:
        # Γ(k + r) / Γ(r), in a form that stays accurate as r grows without bound.
        s = r
        if r < 10:
            product = 1.0
            for _ in range(10):
                product *= s / (k + s)
                slope += 1 / s - 1 / (k + s)
                s += 1
            value += math.log(product)
        growth = math.log1p(k / s)
        value += (k + s - 0.5) * growth - k + stirling(k + s) - stirling(s)
        value += k * math.log(mean * s / (r + mean)) - log_factorial(k)
        slope += growth + _digamma_less_log(k + s) - _digamma_less_log(s)
    return value, by_mean, -r * r * slope


@jit(error_model="numpy")
def _integer_normal(k: float, mean: float, sd: float) -> tuple[float, float, float]:
    """The normal curve on the integers. Jacobi's theta series gives its exact sum."""
    score = (k - mean) / sd
    value, by_mean, by_sd = -score * score / 2 - HALF_LOG_TAU, score / sd, (score * score - 1) / sd
    total = 1.0
    if sd < 1.4:
        along_mean = along_sd = 0.0
        for n in range(1, 4):
            turn = 2 * math.pi * n
            size = 2 * math.exp(-((turn * sd) ** 2) / 2)
            total += size * math.cos(turn * mean)
            along_mean -= size * turn * math.sin(turn * mean)
            along_sd -= size * math.cos(turn * mean) * turn * turn * sd
        by_mean, by_sd = by_mean - along_mean / total, by_sd - along_sd / total
    return value - math.log(sd * total), by_mean, by_sd


@jit(error_model="numpy")
def _normal(y: float, mean: float, sd: float, cv: float, df: float) -> tuple[float, float]:
    """Normal or Student-t, and the derivative in the mean. Errors scale with at least 1 person."""
    sd += cv * max(mean, 1.0)
    score = (y - mean) / sd
    value, pull = -score * score / 2 - HALF_LOG_TAU, score
    if df < np.inf:
        value, pull = standard_log_pdf(score, df), score * (df + 1) / (df + score * score)
    return value - math.log(sd), (pull + (cv if mean > 1 else 0.0) * (pull * score - 1)) / sd


@jit(error_model="numpy")
def _log_choose(n: float, k: float) -> float:
    return log_factorial(n) - log_factorial(k) - log_factorial(n - k)


@jit(error_model="numpy")
def _mixture(y: float, n: float, p: float) -> float:
    """Binomial(n, p) people found, plus Poisson(n − np) counted wrongly, summed from the mode."""
    if n == 0:
        return 0.0 if y == 0 else -np.inf
    # With j found, the next term is (n − j)(y − j)/(j + 1) times ``odds``.
    odds, top = p / (n * (1 - p) ** 2), min(n, y)
    half = (n + y + 1 / odds) / 2
    j = min(top, max(0.0, np.ceil(half - math.sqrt(half * half - n * y + 1 / odds))))
    peak = _log_choose(n, j) + j * math.log(p) + (n - j) * math.log1p(-p)
    peak += negative_binomial(y - j, n * (1 - p), 0.0)[0]
    total = 1.0
    for step, end in ((1.0, top), (-1.0, 0.0)):
        term, i = 1.0, j
        while (end - i) * step > 0 and term > 1e-14:
            term *= (
                odds * (n - i) * (y - i) / (i + 1)
                if step > 0
                else i / (odds * (n - i + 1) * (y - i + 1))
            )
            total, i = total + term, i + step
    return peak + math.log(total)


@jit(error_model="numpy")
def _mixture_range(n: float, p: float, lower: float, upper: float) -> float:
    """Summed outwards from the count that is nearest to the true one."""
    start = min(max(n, lower), upper)
    peak, total = _mixture(start, n, p), 1.0
    for step in (1.0, -1.0):
        y, term = start + step, 1.0
        while n > 0 and lower <= y <= upper and term > 1e-14:
            term = math.exp(_mixture(y, n, p) - peak)
            total, y = total + term, y + step
    return peak + math.log(total)


@jit(error_model="numpy")
def _rounded(y: float, n: float, parts: float) -> float:
    """The sum of some counts that were each randomly rounded to base 3, and whose true sum is n.

    For several parts it is a normal curve on the multiples of 3, with the mean and variance that
    the sum has if each person is as likely to be in any part. A part adds a variance of 2 unless it
    is a multiple of 3, and the cube roots of unity give the chance of that.
    """
    if parts == 1 or n == 0:
        return math.log(max(1 - abs(n - y) / 3, 0.0))
    real, imaginary = 1 - 1.5 / parts, math.sqrt(0.75) / parts
    power = math.hypot(real, imaginary) ** n * math.cos(n * math.atan2(imaginary, real))
    return _integer_normal(y / 3, n / 3, math.sqrt(4 / 3 * parts * (1 - power)) / 3)[0]


@jit(error_model="numpy")
def _censored(
    kind: int,
    x: float,
    a: float,
    b: float,
    sd: float,
    cv: float,
    df: float,
    lower: float,
    upper: float,
) -> tuple[float, float, float]:
    """:func:`log_factor` for a source's count that is known only to lie in a range."""
    if kind == NORMAL:
        value, by_mean = normal_range(a * x, sd, cv, df, lower, upper)
        return value, by_mean * x, 0.0
    if kind == POISSON:
        value, expected, _, by_shape = log_range(a * x, b, lower, upper, 0.0, np.inf)
        return value, (expected / a - x) / (1 + a * x * b), -by_shape / b**2 if b > 0 else 0.0
    if kind == BINOMIAL:
        value, by_a = binomial_range(x, a, lower, upper)
        return value, by_a, 0.0
    if kind == MIXTURE:
        return _mixture_range(x, a, lower, upper), 0.0, 0.0
    # An office decides what to suppress before it rounds.
    return (0.0 if lower <= x <= upper else -np.inf), 0.0, 0.0


@jit(inline="always", error_model="numpy")
def log_factor(
    kind: int, x: float, other: float, a: float, b: float, constants: np.ndarray, f: int
) -> tuple[float, float, float]:
    """A factor's log and its derivatives in a and b, for cells that are within their bounds."""
    if kind == COUNT:
        exposure = max(other, LEAST_EXPOSURE)
        value, by_mean, by_b = negative_binomial(x, a * exposure, b)
        if x * constants[f, 0] > 0:
            value += x * math.log1p(constants[f, 0] / exposure)
        return value, by_mean * exposure, by_b
    if kind == NET:
        return _integer_normal(x, a, b)
    if kind == SHARE:
        return x * math.log(a) - log_factorial(x), x / a, 0.0
    if kind == TOTAL:
        return log_factorial(x), 0.0, 0.0
    y, lower, upper = constants[f, 0], constants[f, 4], constants[f, 5]
    if lower < upper:
        return _censored(
            kind, x, a, b, constants[f, 1], constants[f, 2], constants[f, 3], lower, upper
        )
    if kind == NORMAL:
        value, by_mean = _normal(y, a * x, constants[f, 1], constants[f, 2], constants[f, 3])
        return value, by_mean * x, 0.0
    if kind == POISSON:
        value, by_mean, by_b = negative_binomial(y, a * x, b)
        return value, by_mean * x, by_b
    if kind == BINOMIAL:
        x -= constants[f, 1]
        value = _log_choose(x, y) + y * math.log(a) + (x - y) * math.log1p(-a)
        return value, y / a - (x - y) / (1 - a), 0.0
    if kind == MIXTURE:
        return _mixture(y, x, a), 0.0, 0.0
    return _rounded(y, x, constants[f, 1]), 0.0, 0.0


@jit
def all_cells(density: Density, counts: np.ndarray) -> np.ndarray:
    """The value of every cell, given the counts on the edges."""
    cells = np.zeros(len(density.least))
    cells[len(counts)] = 1.0
    for edge in range(len(counts)):
        cells[edge] = counts[edge]
        for k in range(density.sum_start[edge], density.sum_start[edge + 1]):
            cells[density.sum_cell[k]] += density.sum_weight[k] * counts[edge]
    return cells


@jit(inline="always")
def pool_holds(density: Density, cells: np.ndarray, hub: int) -> bool:
    """Whether no state takes more from a hub than the other states give to it."""
    total, busiest = 0.0, 0.0
    for state in range(len(density.outs)):
        out = cells[density.outs[state, hub]]
        total, busiest = total + out, max(busiest, out + cells[density.ins[state, hub]])
    return busiest <= total


@jit
def is_valid(density: Density, cells: np.ndarray) -> bool:
    """Whether the identities and every bound hold."""
    for c in range(len(cells)):
        if not density.least[c] <= cells[c] <= density.most[c]:
            return False
    for hub in range(density.outs.shape[1]):
        if not pool_holds(density, cells, hub):
            return False
    # Every node has an edge, so there are fewer nodes than cells.
    gain = np.zeros(len(cells))
    for edge in range(len(density.ends)):
        gain[density.ends[edge, 0]] -= cells[edge]
        gain[density.ends[edge, 1]] += cells[edge]
    return not gain[1:].any()


@jit(error_model="numpy")
def log_factors(density: Density, cells: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each factor's log, and its derivatives in a and in b, as three rows."""
    out = np.empty((3, len(a)))
    kind, cell, other, constants = density.kind, density.cell, density.other, density.constants
    for f in range(len(a)):
        out[0, f], out[1, f], out[2, f] = log_factor(
            kind[f], cells[cell[f]], cells[other[f]], a[f], b[f], constants, f
        )
    return out


@jit(error_model="numpy")
def log_density(
    density: Density, counts: Int32_1D, a: Float1D, b: Float1D
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density of an account and its sources, with its gradient in a and b."""
    cells = all_cells(density, counts)
    if not is_valid(density, cells):
        return -np.inf, np.zeros(len(a)), np.zeros(len(a))
    out = log_factors(density, cells, a, b)
    return out[0].sum(), out[1], out[2]


@jit(error_model="numpy")
def log_source_factors(
    rows: Float2D, kind: Int32_1D, constants: Float2D
) -> tuple[np.ndarray, np.ndarray]:
    """The log probability of sources' rows, each given as (a, b, true count), and its gradient."""
    values, gradient = np.empty(len(rows)), np.zeros(rows.shape)
    for f in range(len(rows)):
        values[f], gradient[f, 0], gradient[f, 1] = log_factor(
            kind[f], rows[f, 2], 1.0, rows[f, 0], rows[f, 1], constants, f
        )
    return values, gradient


@jit(error_model="numpy", nogil=True)
def gaussian_approximation(
    density: Density, typical: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """A normal approximation to each factor, as a row (w, ρ, m) of exp(−w·(x − ρ·other − m)²/2).

    The precisions w come from the ``typical`` cells and not the current ones, so a proposal built
    on them is the same from both ends of a move.
    """
    out = np.zeros((len(a), 3))
    for f in range(len(a)):
        kind, y = density.kind[f], density.constants[f, 0]
        mean = a[f] * max(typical[density.cell[f]], 1.0)
        # The variance of a count that is spread evenly over its range.
        vague = min(density.constants[f, 5] - y, WIDEST) ** 2 / 3 if kind >= NORMAL else 0.0
        if kind in (COUNT, SHARE):
            mean = a[f] * max(typical[density.other[f]], LEAST_EXPOSURE)
            out[f, 0], out[f, 1] = 1 / (mean * (1 + mean * b[f]) + 0.3), a[f]
        elif kind == NET:
            out[f, 0], out[f, 2] = b[f] ** -2, a[f]
        elif kind == MIXTURE:
            out[f, 0], out[f, 2] = 1 / (mean * (1 / a[f] - a[f]) + 0.3 + vague), y
        elif kind != TOTAL:
            taken = density.constants[f, 1] if kind == BINOMIAL else 0.0
            variance, mean = 4 / 3 * density.constants[f, 1], max(mean - a[f] * taken, a[f])
            if kind == NORMAL:
                variance = (density.constants[f, 1] + density.constants[f, 2] * mean) ** 2
                variance *= 1 + 2 / (density.constants[f, 3] + 1)
            elif kind != ROUNDED:
                variance = mean * (1 + mean * b[f] if kind == POISSON else 1 - a[f]) + 0.3
            out[f, 0], out[f, 2] = a[f] ** 2 / (variance + vague), y / a[f] + taken
    return out
