"""Where a nonparametric estimate can put its mass, and which places each stay allows.

With known starts, the estimate of the durations has mass only on Turnbull's (1976) innermost
intervals. With unknown starts, times are first put on a lattice, as in De Gruttola and Lagakos
(1989), and each start that a stay allows gives it another range of durations.
"""

from dataclasses import dataclass

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.times import DECIMALS, round_step

LATTICE_POINTS, MOST_POINTS = 60, 1000


@dataclass(frozen=True, eq=False)
class Support:
    """A *pair* is a stay and a start that it allows. The four arrays of indices are over pairs.

    A pair's duration lies in one of the intervals ``low`` to ``high`` − 1.
    """

    starts: np.ndarray  # none, if every start is known
    intervals: np.ndarray  # (interval, 2): the durations (lower, upper] that hold one mass each
    spell: np.ndarray
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    step: float  # of the lattice, or NaN
    entered: np.ndarray  # for each stay, the first interval that ends after its entry


def _innermost(lower: np.ndarray, upper: np.ndarray, entry: np.ndarray) -> tuple[np.ndarray, ...]:
    """Turnbull's intervals, within which no range ends, and each range's ``low`` and ``high``.

    Last comes the first interval after each ``entry``, at which an interval must end as it does at
    an upper bound (Frydman 1994). An entry is NaN if it was not delayed.
    """
    values, rank = np.unique(np.concatenate([lower, upper, entry]), return_inverse=True)
    left, right, entered = np.split(2 * rank, [len(lower), 2 * len(lower)])
    # An odd key stands for the moment just after a value.
    left, late = left + (lower < upper), ~np.isnan(entry)
    ends = np.unique(np.concatenate([2 * left, 2 * right + 1, 2 * entered[late] + 1]))
    inner = np.flatnonzero((ends[:-1] % 2 == 0) & (ends[1:] % 2 == 1))
    first, last = ends[inner] // 2, ends[inner + 1] // 2
    intervals = values[np.column_stack([first, last]) // 2]
    low, high = np.searchsorted(first, left), np.searchsorted(last, right, side="right")
    return intervals, low, high, np.searchsorted(first, entered + 1) * late


def default_step(bounds: np.ndarray) -> float:
    """One, for whole numbers with a modest range; otherwise a round fraction of that range."""
    finite = np.where(np.isfinite(bounds), bounds, bounds[2])
    span = max((finite[3] - finite[0]).max(), np.ptp(finite[:2]) / 2)
    whole = (finite % 1 == 0).all() and span <= 2 * LATTICE_POINTS
    return 1.0 if whole else round_step(span, LATTICE_POINTS)


def _points(lower: np.ndarray, upper: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The first and last lattice point in each interval, or the nearest if it holds none."""
    first, last = (np.floor(np.round(bound / step, 7)) for bound in (lower, upper))
    nearest = np.floor((lower + upper) / 2 / step + 0.5)
    return np.where(first < last, first + 1, nearest), np.where(first < last, last, nearest)


def make_support(bounds: np.ndarray, entry: np.ndarray, step: float | None) -> Support:
    """``bounds`` is over (bound, stay). A lattice is used for any unknown start, or a ``step``."""
    start, begun, last, end = bounds
    spell = np.arange(len(start))
    if step is None and (start == begun).all():
        lower, upper = np.round([np.maximum(last - start, 0), end - start], DECIMALS)
        intervals, low, high, entered = _innermost(lower, upper, np.round(entry - start, DECIMALS))
        return Support(np.empty(0), intervals, spell, 0 * spell, low, high, np.nan, entered)
    if not np.isnan(entry).all():
        raise InputError(
            'With delayed entry, this method needs known starts, and no `step`. Use "mle" or a '
            'fit, with Smooth("duration").'
        )

    step = default_step(bounds) if step is None else step
    if (begun - start).max() > step * MOST_POINTS:
        raise InputError(
            f"step {step:g} is too short for these starts. Try {default_step(bounds):g}."
        )
    (first, final), (soonest, latest) = _points(start, begun, step), _points(last, end, step)
    # A stay can start and end at one point of the lattice, but cannot end before it starts.
    latest = np.maximum(latest, first)
    count = (np.minimum(final, latest) - first).astype(int) + 1
    spell = np.repeat(spell, count)
    point = first[spell] + np.arange(len(spell)) - (np.cumsum(count) - count)[spell]
    intervals, low, high, entered = _innermost(
        np.maximum(soonest[spell] - point, 0) - 1, latest[spell] - point, entry
    )
    intervals[:, 0] = np.where(
        np.diff(intervals)[:, 0] == 1, intervals[:, 1], np.maximum(intervals[:, 0], 0)
    )
    points, index = np.unique(point, return_inverse=True)
    starts, intervals = np.round(points * step, DECIMALS), np.round(intervals * step, DECIMALS)
    return Support(starts, intervals, spell, index, low, high, step, entered)
