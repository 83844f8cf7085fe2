"""Draws from the data models: what a source counts and publishes, given the true counts.

``true``, ``coverage`` and ``cv2`` broadcast over (..., row). `density.factors` has the
probabilities of the same models.
"""

from functools import partial

import numpy as np

from bayesdemog.kinds.account.structure.measure import Measurement

# After so many draws outside a censored count's range, its nearer end will do.
TRIES = 40
Spread = np.ndarray | float


def observe(
    measurement: Measurement,
    true: np.ndarray,
    coverage: Spread,
    cv2: Spread,
    rng: np.random.Generator,
) -> np.ndarray:
    """One draw of each row's count, before any censoring."""
    model, mean = measurement.source.model, true * coverage
    if model in ("normal", "student-t"):
        size, df = true.shape, measurement.source._df
        noise = rng.standard_normal(size) if model == "normal" else rng.standard_t(df, size)
        return mean + noise * (measurement.sd + measurement.cv * np.maximum(mean, 1))
    if model == "negative-binomial":
        return rng.poisson(mean * rng.gamma(1 / cv2, cv2, true.shape))
    if model == "poisson":
        return rng.poisson(mean)
    if model in ("binomial", "poisson-binomial"):
        wrongly = rng.poisson(true - mean) if model == "poisson-binomial" else 0
        return rng.binomial((true - measurement.taken).clip(0).astype(np.int64), coverage) + wrongly
    return _rounded(true, measurement.parts, rng) if model == "rounded" else true


def _rounded(true: np.ndarray, parts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each count, divided at random into parts, which are each randomly rounded to base 3."""
    left, total = true, np.zeros(true.shape)
    for remaining in range(int(parts.max(initial=1)), 1, -1):
        part = rng.binomial(left.astype(np.int64), (parts >= remaining) / remaining)
        left, total = left - part, total + 3 * np.floor(part / 3 + rng.random(true.shape))
    return total + 3 * np.floor(left / 3 + rng.random(true.shape))


def report(
    measurement: Measurement,
    true: np.ndarray,
    coverage: Spread,
    cv2: Spread,
    rng: np.random.Generator,
) -> np.ndarray:
    """A source's new table, over (end, …, row). The arguments are for ``measurement.cells``."""
    cells, allocation = measurement.cells, measurement.allocation
    if allocation is None:
        return np.array(publish(cells, true, coverage, cv2, rng))
    if cells.source.model == "rounded":
        rows = allocation.divide(true, rng)
        parts = np.full(rows.shape[-1], cells.parts.max())
        parts[: len(cells.parts)] = cells.parts
        rows = _rounded(rows, parts, rng)
    else:
        rows = allocation.divide(observe(cells, true, coverage, cv2, rng), rng)
    ends, ranged = np.array([rows, rows]), np.flatnonzero(cells.censoring.ranged)
    if len(ranged):
        # Only cells that share nobody can be censored.
        ends[..., ranged] = np.array(publish(cells, true, coverage, cv2, rng))[..., ranged]
    return ends


def publish(
    measurement: Measurement,
    true: np.ndarray,
    coverage: Spread,
    cv2: Spread,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each new count's range, which are equal unless the source would censor it."""
    censoring = measurement.censoring
    if not censoring.ranged.any():
        counts = observe(measurement, true, coverage, cv2, rng)
        return counts, counts
    # An office decides what to suppress before it rounds.
    counts = true if censoring.base > 1 else observe(measurement, true, coverage, cv2, rng)
    lower, upper = censoring.publish(counts if measurement.signed else counts.clip(0), rng)
    if (sums := measurement.parts > 1).any():
        counts, shown = _rounded(true, measurement.parts, rng), sums & (lower == upper)
        lower, upper = np.where(shown, counts, lower), np.where(shown, counts, upper)
    return lower, upper


def completed(
    measurement: Measurement, true: np.ndarray, coverage: np.ndarray, cv2: np.ndarray
) -> np.ndarray:
    """The counts over (..., row), with each censored one drawn from its data model, in its range.

    Residuals of these have the mean and spread that they would have had with nothing censored.
    """
    rows, rng = measurement.censoring.ranged, np.random.default_rng(0)
    counts = np.broadcast_to(measurement.counts, true.shape)
    if not rows.any():
        return counts
    hidden = measurement.only(rows)
    draw = partial(observe, hidden, true[..., rows], coverage[..., rows], cv2[..., rows], rng)
    drawn = draw().astype(float)
    if measurement.source.model not in ("exact", "rounded"):
        low, high = hidden.floor - 0.5, hidden.upper + 0.5
        for _ in range(TRIES):
            drawn = np.where((low < drawn) & (drawn < high), drawn, draw())
        drawn = np.where((low < drawn) & (drawn < high), drawn, drawn.clip(low + 0.5, high - 0.5))
    counts = counts.copy()
    counts[..., rows] = drawn
    return counts
