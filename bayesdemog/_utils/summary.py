"""The one summary of draws: moments, an interval, and how far the chains agree.

R-hat and the bulk effective sample size are those of Vehtari et al. (2021). ArviZ computes them
one cell at a time, which is too slow for an account, so here they work on many cells at once.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from bayesdemog.errors import probability

COLUMNS = ("mean", "sd", "median", "lower", "upper", "ess", "r_hat")
BATCH = 1_000_000  # numbers held at once


def batches(cells: int, draws: int) -> Iterator[slice]:
    """Slices of the cells, each of which holds about ``BATCH`` numbers over all the draws."""
    step = max(1, BATCH // draws)
    return (slice(start, start + step) for start in range(0, cells, step))


def summarise(values: np.ndarray, interval: float = 0.95) -> pd.DataFrame:
    """A row for each cell of an array over (chain, draw, cell).

    A cell that never varies has no ``ess`` or ``r_hat``.
    """
    probability("interval", interval)
    chains, draws, cells = values.shape
    out = np.full((cells, len(COLUMNS)), np.nan)
    levels = [0.5, (1 - interval) / 2, (1 + interval) / 2]
    for batch in batches(cells, chains * draws):
        by_cell = np.ascontiguousarray(np.moveaxis(values[..., batch], -1, 0), dtype=float)
        flat, rows = np.sort(by_cell.reshape(len(by_cell), -1)), out[batch]
        varies = flat[:, 0] < flat[:, -1]
        with np.errstate(all="ignore"):
            rows[:, 0] = flat.mean(axis=1)
            rows[:, 1] = (flat - flat[:, :1]).std(axis=1, ddof=min(1, flat.shape[1] - 1))
            rows[:, 2:5] = np.quantile(flat, levels, axis=1).T
            same = flat[:, 0] == flat[:, -1]  # the quantiles of infinities would be NaN
            rows[same, 2:5] = flat[same, :1]
            if draws >= 4 and varies.any():
                rows[varies, 5:] = _ess_and_r_hat(by_cell[varies])
    return pd.DataFrame(out, columns=COLUMNS)


def mixing(values: np.ndarray) -> pd.DataFrame:
    """All that the rule of convergence reads, for each cell of an array over (chain, draw, cell).

    ``folded`` is for the distances from the median. ``within`` is an effective sample size that
    leaves out any disagreement between the chains. ``tail_ess`` is the lesser of those of the
    5% and 95% quantiles.
    """
    columns = ["ess", "tail_ess", "bulk_r_hat", "folded_r_hat", "bulk_within", "folded_within"]
    chains, draws, cells = values.shape
    out = np.full((cells, len(columns)), np.nan)
    for batch in batches(cells if draws >= 4 else 0, chains * draws):
        part = np.ascontiguousarray(np.moveaxis(values[..., batch], -1, 0), dtype=float)
        varies = np.ptp(part, axis=(1, 2)) > 0
        if not varies.any():
            continue
        with np.errstate(all="ignore"):
            split, *scores = _halved(part[varies])
            ends = np.quantile(split, [0.05, 0.95], axis=(1, 2), keepdims=True)
            tail = np.fmin(*(_ess(1.0 * (split <= end)) for end in ends))
            within = [_ess(each - each.mean(axis=2, keepdims=True)) for each in scores]
            found = [_ess(scores[0]), tail, *map(_r_hat, scores), *within]
        out[batch][varies] = np.stack(found, axis=1)
    return pd.DataFrame(out, columns=columns)


def _ess_and_r_hat(values: np.ndarray) -> np.ndarray:
    _, bulk, folded = _halved(values)
    return np.stack([_ess(bulk), np.fmax(_r_hat(bulk), _r_hat(folded))], axis=1)


def _halved(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The half-chains, and the normal scores of their draws and of those folded at the median."""
    half = values.shape[2] // 2
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    return split, _normal_scores(split), _normal_scores(folded)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Rank normalisation with Blom's offset: Φ⁻¹((rank − 3/8) / (N + 1/4))."""
    size = values[0].size
    doubled = (2 * rankdata(values.reshape(len(values), -1), axis=1)).astype(int)
    scores = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    return scores[doubled.clip(0, 2 * size)].reshape(values.shape)


def _r_hat(values: np.ndarray) -> np.ndarray:
    """The potential scale reduction factor, for each cell of an array over (cell, chain, draw)."""
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / values.shape[2] + values.mean(axis=2).var(axis=1, ddof=1) / within)


def _ess(values: np.ndarray) -> np.ndarray:
    """Effective sample size of each cell of an array over (cell, chain, draw).

    It is N / (1 + 2 Σ ρ_t), with the autocorrelations ρ_t pooled over the chains, and the sum cut
    off by Geyer's (1992) initial monotone sequence.
    """
    _, chains, draws = values.shape
    means, length = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * draws, real=True)
    power = (np.abs(fft.rfft(values - means, length)) ** 2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * draws / (draws - 1) - covariance) / total
    correlation[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, and never let them rise.
    even, odd = correlation[:, 0 : draws - 1 : 2], correlation[:, 1:draws:2]
    pairs = np.minimum.accumulate(even + odd, axis=1).clip(0)
    last = (pairs > 0).sum(axis=1).clip(max=even.shape[1] - 1)
    time = 2 * pairs.sum(axis=1) - 1 + even[np.arange(len(even)), last].clip(0)
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))
