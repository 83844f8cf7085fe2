"""The one summary of draws: moments, an interval, and how far the chains agree.

R-hat and the bulk effective sample size are those of Vehtari et al. (2021). ArviZ computes them
one cell at a time, which is too slow for an account, so here they work on many cells at once. One
sort of a cell's draws gives both its quantiles and its ranks.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtri

from bayesdemog.errors import probability

COLUMNS = ("mean", "sd", "median", "lower", "upper", "ess", "r_hat")
BATCH = 1_000_000  # numbers held at once
CACHED = 100_000  # numbers that stay in the processor's cache through many passes


def batches(cells: int, draws: int, size: int = BATCH) -> Iterator[slice]:
    """Slices of the cells, each of which holds about ``size`` numbers over all the draws."""
    step = max(1, size // draws)
    return (slice(start, min(start + step, cells)) for start in range(0, cells, step))


def summarise(
    values: np.ndarray, interval: float = 0.95, independent: bool = False
) -> pd.DataFrame:
    """A row for each cell of an array over (chain, draw, cell).

    A cell that never varies has no ``ess`` or ``r_hat``. If the draws are known to be
    ``independent``, ``ess`` is their number, and ``r_hat`` is the split R-hat of their values.
    """
    return pd.DataFrame(summary_array(values, interval, independent), columns=COLUMNS)


def summary_array(
    values: np.ndarray, interval: float, independent: bool = False, more: Sequence[float] = ()
) -> np.ndarray:
    """The same over (cell, column), followed by the quantiles at ``more`` levels."""
    probability("interval", interval)
    chains, draws, cells = values.shape
    size, ranked_too = chains * draws, not independent and draws >= 4
    places = (size - 1) * np.array([0.5, (1 - interval) / 2, (1 + interval) / 2, *more])
    wanted = np.concatenate([np.floor(places), np.ceil(places), [0, size - 1]]).astype(int)
    out, picked = np.full((cells, len(COLUMNS) + len(more)), np.nan), np.empty((cells, len(wanted)))
    # Sums over each half-chain of the gaps from a centre, then over any middle draws.
    centres, (sums, squares) = np.empty(cells), np.zeros((2, cells, 2 * chains + 1))
    with np.errstate(all="ignore"):
        for batch, by_cell in _by_cell(values):
            ranked = _Ranked(_halves(by_cell)) if ranked_too else None
            flat = by_cell.reshape(len(by_cell), size)
            ordered = ranked.ordered if ranked and draws % 2 == 0 else np.sort(flat)
            picked[batch] = ordered[:, wanted]
            if ranked:
                bulk, folded = ranked.scores()
                out[batch, 5], out[batch, 6] = _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(folded))
            centres[batch] = np.where(np.isfinite(picked[batch, 0]), picked[batch, 0], 0)
            gaps = np.subtract(flat, centres[batch, None], out=ordered).reshape(by_cell.shape)
            sums[batch, :-1], squares[batch, :-1] = _sums(_halves(gaps))
            if draws % 2:
                sums[batch, -1], squares[batch, -1] = _sums(gaps[..., draws // 2])
        low, high = np.split(picked[:, :-2], 2, axis=1)
        found, total = _between(low, high, places % 1), sums.sum(axis=1)
        found[np.isnan(picked[:, -1])] = np.nan
        spread = squares.sum(axis=1)
        spread -= np.where(np.isinf(spread) & np.isfinite(total), 0, total * (total / size))
        out[:, 0], out[:, 1] = centres + total / size, np.sqrt(spread / max(1, size - 1))
        out[:, 2:5], out[:, 7:] = found[:, :3], found[:, 3:]
        if independent and draws >= 4:
            out[:, 5], out[:, 6] = size, _r_hat_of(sums[:, :-1], squares[:, :-1], draws // 2)
    out[~(picked[:, -2] < picked[:, -1]), 5:7] = np.nan
    return out


def sorted_quantiles(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """As ``np.quantile``, over (row, level), for rows that are sorted and have no NaN."""
    places = np.asarray(levels) * (ordered.shape[1] - 1)
    low, high = (ordered[:, end(places).astype(int)] for end in (np.floor, np.ceil))
    return _between(low, high, places % 1)


@np.errstate(invalid="ignore")
def _between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Linear interpolation, which between equal infinities gives that infinity."""
    return np.where(low == high, low, low + (high - low) * share)


def _sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the values and of their squares, over the last axis."""
    return np.vecdot(values, np.ones(values.shape[-1])), np.vecdot(values, values)


def mixing(values: np.ndarray) -> pd.DataFrame:
    """All that the rule of convergence reads, for each cell of an array over (chain, draw, cell).

    ``folded`` is for the distances from the median. ``within`` is an effective sample size that
    leaves out any disagreement between the chains. ``tail_ess`` is the lesser of those of the
    5% and 95% quantiles.
    """
    columns = ["ess", "tail_ess", "bulk_r_hat", "folded_r_hat", "bulk_within", "folded_within"]
    out = np.full((values.shape[2], len(columns)), np.nan)
    for batch, by_cell in _by_cell(values) if values.shape[1] >= 4 else ():
        varies = by_cell.min(axis=(1, 2)) < by_cell.max(axis=(1, 2))
        if not varies.any():
            continue
        with np.errstate(all="ignore"):
            ranked = _Ranked(halves := _halves(by_cell[varies]))
            scores, ends = ranked.scores(), sorted_quantiles(ranked.ordered, [0.05, 0.95]).T
            tail = np.fmin(*(_ess(1.0 * (halves <= end[:, None, None])) for end in ends))
            within = [_ess(each - each.mean(axis=2, keepdims=True)) for each in scores]
            found = [_ess(scores[0]), tail, *map(_r_hat, scores), *within]
        out[batch][varies] = np.stack(found, axis=1)
    return pd.DataFrame(out, columns=columns)


def _by_cell(values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of the cells, as real numbers over (cell, chain, draw). They may be views."""
    chains, draws, cells = values.shape
    for batch in batches(cells, chains * draws, CACHED):
        yield batch, np.ascontiguousarray(values[..., batch].transpose(2, 0, 1), dtype=float)


def _halves(values: np.ndarray) -> np.ndarray:
    """Each chain as two. The middle one of an odd number of draws is left out."""
    cells, chains, draws = values.shape
    even = np.delete(values, draws // 2, axis=2) if draws % 2 else values
    return even.reshape(cells, 2 * chains, draws // 2)


class _Ranked:
    """Draws over (cell, chain, draw), with each cell's sorted in ``ordered``."""

    def __init__(self, values: np.ndarray) -> None:
        self._shape, flat = values.shape, values.reshape(len(values), -1)
        self._starts = np.arange(len(flat))[:, None] * flat.shape[1]
        self._places = np.argsort(flat) + self._starts
        self.ordered = flat.take(self._places)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores of the draws, and of their distances from the median."""
        middle = self.ordered.shape[1] // 2
        median = self.ordered[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True)
        distances = np.abs(self.ordered - median)
        # They fall and then rise, and the stable sort only has to merge those two runs.
        order = np.argsort(distances, kind="stable") + self._starts
        bulk, folded = np.empty((2, self.ordered.size))
        bulk[self._places] = _normal_scores(self.ordered)
        folded[self._places.take(order)] = _normal_scores(distances.take(order))
        folded.reshape(len(median), -1)[~np.isfinite(median[:, 0])] = np.nan
        return bulk.reshape(self._shape), folded.reshape(self._shape)


def _normal_scores(ordered: np.ndarray) -> np.ndarray:
    """Rank normalisation of sorted rows. Equal values share the mean of their ranks."""
    size = ordered.shape[1]
    by_half_rank = _scores_by_half_rank(size)
    scores = np.tile(by_half_rank[::2], (len(ordered), 1))
    same = np.zeros(ordered.size + 1, dtype=bool)  # as the value before
    np.equal(ordered[:, 1:], ordered[:, :-1], out=same[:-1].reshape(ordered.shape)[:, 1:])
    first, last = np.flatnonzero(same[1:] != same[:-1]).reshape(-1, 2).T
    shared = np.repeat(by_half_rank[first % size + last % size], last - first + 1)
    scores.reshape(-1)[same[1:] | same[:-1]] = shared
    return scores


@lru_cache(maxsize=4)
def _scores_by_half_rank(size: int) -> np.ndarray:
    """Blom's Φ⁻¹((rank − 3/8) / (N + 1/4)), for the ranks 1, 1½, 2, ... N."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _r_hat(values: np.ndarray) -> np.ndarray:
    """The potential scale reduction factor, for each cell of an array over (cell, chain, draw)."""
    return _r_hat_of(*_sums(values), values.shape[2])


def _r_hat_of(sums: np.ndarray, squares: np.ndarray, draws: int) -> np.ndarray:
    """The same from each chain's :func:`_sums`, of values that are centred near zero."""
    within = (squares - sums**2 / draws).clip(0).mean(axis=1) / (draws - 1)
    return np.sqrt(1 - 1 / draws + (sums / draws).var(axis=1, ddof=1) / within)


def _ess(values: np.ndarray) -> np.ndarray:
    """Effective sample size of each cell of an array over (cell, chain, draw).

    It is N / (1 + 2 Σ ρ_t), with the autocorrelations ρ_t pooled over the chains, and the sum cut
    off by Geyer's (1992) initial monotone sequence.
    """
    _, chains, draws = values.shape
    means, length = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * draws, real=True)
    parts = fft.rfft(values - means, length).view(float)
    squares = np.einsum("ijk,ijk->ik", parts, parts)
    power = (squares[:, ::2] + squares[:, 1::2]) / chains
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
