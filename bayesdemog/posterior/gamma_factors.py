"""Draws of the factors by which cells' own rates differ from the terms' value, on plain arrays.

A factor's prior is Gamma(r, r). Given a count y whose mean under the terms is m, it is
Gamma(r + y, r + m). A count that is known only to lie in a range is drawn first.

The random bits are a hash of the cell's key and the draw's place: SplitMix64 (Steele, Lea and Flood
2014), used as a counter-based generator. So a draw does not depend on which others are asked for,
and none needs storing. The gamma is by the method of Marsaglia and Tsang (2000a), from a normal by
their ziggurat (2000b).
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import MOST_TERMS, NEGLIGIBLE

_jit = jit(error_model="numpy")
_inline = jit(error_model="numpy", inline="always")
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
LAYERS, TAIL = 256, 3.6541528853610088


def _ziggurat() -> np.ndarray:
    """The widths of layers of equal area under exp(−x²/2), from the base, which holds the tail."""
    height = math.exp(-(TAIL**2) / 2)
    area = TAIL * height + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    widths = [area / height, TAIL]
    while len(widths) < LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


WIDTHS = _ziggurat()


@_inline
def _hash(bits: np.uint64) -> np.uint64:
    bits += GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@_jit
def _uniform(bits: np.uint64) -> float:
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@_inline
def _proposal(bits: np.uint64) -> tuple[np.uint64, float, float]:
    """A layer of the ziggurat, a point across it, and a uniform, from 8, 32 and 24 of the bits."""
    layer = bits & np.uint64(LAYERS - 1)
    across = (np.int32(bits >> np.uint64(32)) + 0.5) * 2.0**-31
    chance = (np.int32((bits >> np.uint64(8)) & np.uint64(2**24 - 1)) + 0.5) * 2.0**-24
    return layer, across * WIDTHS[layer], chance


@_jit
def _gamma(shape: float, bits: np.uint64) -> float:
    """A standard gamma draw: d·(1 + t)³, with d = shape − ⅓ and t = x/√(9d), for a normal x."""
    d = shape - 1 / 3 + (shape < 1)
    while True:
        layer, x, chance = _proposal(bits)
        inner, normal = WIDTHS[layer + np.uint64(1)], True
        if abs(x) >= inner and layer == 0:
            beyond, room = 1.0, 0.0
            while beyond * beyond > 2 * room:
                first = _hash(bits)
                bits = _hash(first)
                beyond, room = -math.log(_uniform(first)) / TAIL, -math.log(_uniform(bits))
            x = math.copysign(TAIL + beyond, x)
        elif abs(x) >= inner:
            low, high = math.exp(-(WIDTHS[layer] ** 2) / 2), math.exp(-(inner**2) / 2)
            bits = _hash(bits)
            normal = low + _uniform(bits) * (high - low) < math.exp(-x * x / 2)
        t, bits = x / math.sqrt(9 * d), _hash(bits)
        if normal and (
            _surely_kept(d, x, t, chance)
            or (t > -1 and math.log(chance) < 3 * d * (math.log1p(t) - t + t * t / 2 - t**3 / 3))
        ):
            return d * (1 + t) ** 3 * (_uniform(bits) ** (1 / shape) if shape < 1 else 1.0)


@_inline
def _surely_kept(d: float, x: float, t: float, chance: float) -> bool:
    """The log chance of keeping x is −3d·∫₀ᵗ s³/(1 + s) ds ≥ −x⁴ / (108·d·min(1, 1 + t))."""
    return (1 - chance) * 108 * d * (1 + (t if t < 0 else 0.0)) > (x * x) * (x * x)


@_jit
def _gammas(shapes: np.ndarray, bits: np.ndarray, out: np.ndarray) -> None:
    """Many of :func:`_gamma`. Nearly every first proposal is kept, by loops that do not branch."""
    for k in range(len(out)):
        layer, x, _ = _proposal(bits[k])
        out[k] = x if abs(x) < WIDTHS[layer + np.uint64(1)] else np.nan
    for k in range(len(out)):
        x, d = out[k], shapes[k] - 1 / 3
        t = x / math.sqrt(9 * d)
        kept = (shapes[k] >= 1) & _surely_kept(d, x, t, _proposal(bits[k])[2])
        out[k] = d * (1 + t) ** 3 if kept else -1.0
    for k in range(len(out)):
        if out[k] < 0:
            out[k] = _gamma(shapes[k], bits[k])


@_jit
def _count_within(mean: float, cv2: float, ends: np.ndarray, chance: float) -> float:
    """A negative binomial count in a range, as ``log_range`` weights it, by inversion.

    The terms run outwards from the largest, once to find their sum and once to find the count.
    """
    lower, upper, shown, base = ends[0], ends[1], ends[2], ends[3]
    start = min(max(np.floor(mean * (1 - cv2)), lower), upper)
    odds, target = mean / (1 + mean * cv2), np.inf
    for _ in range(2):
        total = 0.0
        for upwards in (True, False):
            n, term = start, 1.0
            for _ in range(MOST_TERMS):
                if upwards or n < start:
                    total += term * (1 - abs(n - shown) / base)
                if total >= target:
                    return n
                if n == (upper if upwards else lower) or term < NEGLIGIBLE:
                    break
                if upwards:
                    term *= odds * (1 + n * cv2) / (n + 1)
                    n += 1
                else:
                    n -= 1
                    term *= (n + 1) / (odds * (1 + n * cv2))
        target = chance * total
    return start


@_jit
def scatter(
    rates: np.ndarray,
    counted: np.ndarray,
    exposure: np.ndarray,
    ranges: np.ndarray,
    shapes: np.ndarray,
    places: np.ndarray,
    keys: np.ndarray,
    draws: np.ndarray,
) -> None:
    """Multiply ``rates``, over (cell, draw), by their factors.

    A cell's m is ``counted``, which may be the same array, times its ``exposure``. Its row of
    ``ranges`` has equal ends if its count is known. Its r is in the row of ``shapes`` that
    ``places`` gives, unless that is zero, for no scatter. ``keys`` and ``draws`` are unsigned
    numbers that tell the cells and the draws apart.
    """
    size = len(draws)
    own_shapes, bits, gammas = np.empty(size), np.empty(size, np.uint64), np.empty(size)
    for cell in range(len(rates)):
        if places[cell] == 0:
            continue
        r, key, row, years = shapes[places[cell]], _hash(keys[cell]), counted[cell], exposure[cell]
        own_shapes[:] = ranges[cell, 0]
        for k in range(size if ranges[cell, 0] < ranges[cell, 1] else 0):
            chance = _uniform(_hash(~key + draws[k] * GOLDEN))
            if 0 < row[k] * years < np.inf:
                own_shapes[k] = _count_within(row[k] * years, 1 / r[k], ranges[cell], chance)
        for k in range(size):
            bits[k], own_shapes[k] = _hash(key + draws[k] * GOLDEN), r[k] + own_shapes[k]
        _gammas(own_shapes, bits, gammas)
        for k in range(size):
            gammas[k] /= r[k] + row[k] * years
        own = rates[cell]
        for k in range(size):
            own[k] *= gammas[k]
