"""The likelihood of cohorts' flows of which some are censored, rounded or unreported.

It is the sum, over the counts N that the table allows, of W(N)·p(N | Q). W is the chance that N
is rounded as it was published. Around a completion n, one count's sum is the factor

    Σ W(N)·Poisson(N | μ) / Poisson(n | μ),        μ = Q[i,j]·L̂[i]·exp((δ[i] − δ[j]) / 2),

where δ = q − q̂. The exponent allows for the half period that each further mover spends in j and
not in i. The counts' means within their ranges, less n, send out[i] more people from each state and
add ΔL[i] to its person-years. They give a term of second order,

    Σ (out[i] − q̂[i]·ΔL[i] / 2)·ΔL[i] / L̂[i].

Where a range is wide beside the people left, the likelihood adds up the ``completions``
themselves. An unreported move is summed out in the saddlepoint form.
"""

from types import ModuleType

import numpy as np
from scipy.special import gammaln

from bayesdemog.ctmc.count_ranges import poisson_ranges
from bayesdemog.kinds.population import Array
from bayesdemog.kinds.registration.completions import LARGE, completions, count_bounds, peak_means
from bayesdemog.kinds.registration.likelihood import TINY, RegisterLikelihood
from bayesdemog.kinds.registration.register import Register

# The expansion holds while a crowded state's exit rate is below this for each period, and while
# an unreported move leaves the exit rates this near to those of the completion.
FASTEST, FURTHEST = 1.0, 0.2


class CensoredRegisterLikelihood:
    """The same interface as ``RegisterLikelihood``, for a register that has ``censoring``.

    A *row* is one completion of a group, and a *factor* is one count that a row leaves open. A
    row's log probability is its plain likelihood plus the logs of its factors, and a group's is the
    log of the sum over its rows.
    """

    def __init__(self, register: Register) -> None:
        censoring, modelled = register.censoring, register.modelled
        assert censoring is not None
        self.register, self.counts = register, register.counts[:, modelled]
        rows, self._group, summed = completions(register)
        least, most = count_bounds(register)
        unreported = censoring.unreported & (most > 0)
        self._rows = RegisterLikelihood(rows, unreported[self._group, : len(register.origin)])

        # For each factor: its row and flow, its range as `poisson_ranges` takes it, and n.
        rounded = ~censoring.ranged & (censoring.base > 1)
        base = np.where(rounded, censoring.base, np.inf)
        opened = ((least < most) & ~summed & ~unreported)[:, modelled][self._group]
        self._row, self._flow = np.nonzero(opened)
        cell = self._group[self._row], modelled[self._flow]
        self._ranges = np.stack([least, most, censoring.shown, base], axis=-1)[cell]
        self._reference = self._rows.counts[opened]
        self._places = np.where(opened, opened.cumsum().reshape(opened.shape) - 1, len(self._row))
        # A count's mean within its range is μ times the ratio of these ranges' probabilities.
        self._one_fewer = (self._ranges - [1, 1, 1, 0]).clip([0, 0, -1, 0])

        # The constant in each row's log probability, with W for the counts that it fixes.
        chance = 1 - np.abs(rows.counts - censoring.shown[self._group]) / base[self._group]
        self._offset = np.log(np.where(opened, 1, chance[:, modelled])).sum(axis=1)
        self._offset += (gammaln(self._rows.counts + 1) * opened).sum(axis=1)
        self._offset += self._rows.normaliser()
        self._merges = _merges(self._group)

        # Over (row, state): whether the open counts out of a state could be more than its people.
        moves, spare = len(register.origin), (most[self._group] - rows.counts).clip(max=1e15)
        more = (spare[:, :moves] * opened[:, :moves]) @ register.leaving
        self._crowded = more > rows.closing
        small = (opened & (self._rows.counts < LARGE)).any(axis=1)
        self._adrift = small & self._rows.unreported.any(axis=1)

        likely = (rows.counts == register.counts[self._group]).all(axis=1)
        self.exposure = self._rows.exposure[likely]
        peaks = np.where(censoring.censored, peak_means(least, most), register.counts)[:, modelled]
        tried = [
            self._rows.rates_for(rows.counts[:, modelled]),
            self._rows.rates_for(peaks[self._group]),
        ]
        self.saturated = np.nanmax(self.pointwise(np.array(tried)[:, likely]), axis=0)

    def _means(self, rates: Array, xp: ModuleType) -> Array:
        """Each factor's μ, for rates over (..., row, modelled flow)."""
        register, rows, moves = self.register, self._rows, len(self.register.origin)
        at_risk = register.by_origin(rows.finite_exposure, rows.h)
        means = rates[..., self._row, self._flow] * at_risk[self._row, self._flow]
        fitted = rows.register.leavers / rows.finite_exposure.clip(TINY)
        delta = (rates[..., :moves] @ register.leaving - fitted) * rows.h
        into = register.entering.argmax(axis=1)[register.modelled]
        out_of = np.resize(register.origin, len(into))
        tilt = delta[..., self._row, out_of[self._flow]] * (self._flow < moves)
        tilt = (tilt - delta[..., self._row, into[self._flow]]) / 2
        # Far from the estimate the exponent levels off, so that it makes no second mode.
        return means * xp.exp(tilt / xp.sqrt(1 + tilt**2))

    def _by_row(self, values: Array, xp: ModuleType) -> Array:
        """From (..., factor) to (..., row, modelled flow), with zero for a count that is known."""
        return xp.concatenate([values, values[..., :1] * 0.0], axis=-1)[..., self._places]

    def _crowding(self, more: Array) -> Array:
        """The term of second order, for ``more`` of each flow than the row has."""
        register, rows, moves = self.register, self._rows, len(self.register.origin)
        left = more[..., :moves] @ register.leaving
        lived = more @ (register.gains[register.modelled] / 2)
        years = rows.finite_exposure / rows.h + 1
        weight = register.leaving.any(axis=0) / years
        return ((left - lived * (rows.register.leavers / years / 2)) * lived * weight).sum(axis=-1)

    def _values(self, rates: Array, xp: ModuleType) -> Array:
        """Each group's log probability, for rates over (..., group, modelled flow)."""
        rates = rates[..., self._group, :] + TINY
        values = self._rows.kernel(rates, xp) + self._offset
        if len(self._row):
            means = self._means(rates, xp) + TINY
            chances = _log_ranges(means, self._ranges, xp)
            factors = chances + means - self._reference * xp.log(means)
            values = values + self._by_row(factors, xp).sum(axis=-1)
            expected = means * xp.exp(_log_ranges(means, self._one_fewer, xp) - chances)
            # At a huge mean the difference has no digits left.
            expected = xp.where(expected < self._ranges[:, 1], expected, self._ranges[:, 1])
            values = values + self._crowding(self._by_row(expected - self._reference, xp))
        for left, right, kept in self._merges:
            gap = values[..., right] - values[..., left]
            merged = values[..., left] + (np.logaddexp(0, gap) if xp is np else xp.softplus(gap))
            values = xp.concatenate([values, merged], axis=-1)[..., kept]
        return values

    def strained(self, rates: np.ndarray) -> np.ndarray:
        """The groups whose expansion is poor at these rates, over (group, modelled flow)."""
        rows, register = self._rows, self.register
        fitted = rates[self._group, : len(register.origin)] @ register.leaving * rows.h
        assumed = rows.register.leavers / rows.finite_exposure.clip(TINY) * rows.h
        poor = self._crowded & (np.maximum(fitted, assumed) > FASTEST)
        poor |= self._adrift[:, None] & (np.abs(fitted - assumed) > FURTHEST) & (rows.exposure > 0)
        return np.unique(self._group[poor.any(axis=1)])

    def pointwise(self, rates: Array, xp: ModuleType = np) -> Array:
        """Each group's log probability, for rates as ``RegisterLikelihood.pointwise`` takes."""
        if xp is not np:
            return self._values(rates, xp)
        # A group may have many rows, so fewer draws go at once.
        step = max(1, len(rates) * len(self.counts) // len(self._group))
        batches = (rates[start : start + step] for start in range(0, len(rates), step))
        return np.concatenate([self._values(batch, np) for batch in batches])


def _log_ranges(means: Array, ranges: np.ndarray, xp: ModuleType) -> Array:
    """log Σ W(N)·Poisson(N | μ) over each factor's range, for means over (..., factor)."""
    if xp is np:
        return np.array([poisson_ranges(draw[:, None].copy(), ranges)[0] for draw in means])
    from bayesdemog._kernels.op import KernelOp

    return KernelOp(poisson_ranges, "means", by_row=True)(means[:, None], ranges)


def _merges(group: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Rounds that add up each group's rows in pairs: the pairs, and what is kept of old and new."""
    rounds = []
    while len(group) > group[-1] + 1:
        even = (np.arange(len(group)) - np.searchsorted(group, group)) % 2 == 0
        right, kept = np.flatnonzero(~even), np.arange(len(group))
        kept[right - 1] = len(group) + np.arange(len(right))
        rounds.append((right - 1, right, kept[even]))
        group = group[even]
    return rounds
