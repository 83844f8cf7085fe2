"""The likelihood of events whose person-years are known.

Each count is Poisson, or negative binomial under a dispersion, and independent of the others. One
that is censored or rounded has the sum of those probabilities over its range.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.registration.completions import count_bounds, peak_means
from bayesdemog.kinds.registration.negative_binomial import Counts, log_probability
from bayesdemog.kinds.registration.register import Register

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class ExposureLikelihood:
    """A *cell* is one modelled flow of one group. PyTensor's rates are over the entry's slots.

    ``places`` says where each slot's sd is in a vector of ``Dispersions``.

    Attributes
    ----------
    counts, exposure
        Over cells. A range has one likely count, and an arrival's exposure is the period's length.
    ranged, ranges
        The cells whose counts are not known exactly, and for each its ``lower``, ``upper``,
        ``shown`` and ``base``, as :func:`ctmc.count_ranges.log_range` takes them.
    """

    def __init__(self, register: Register, places: np.ndarray | None = None) -> None:
        self.register, modelled = register, register.modelled
        self.counts = register.counts[:, modelled].ravel()
        self.exposure = register.exposure().ravel()
        self.places = np.zeros(len(self.counts), dtype=np.int64)
        if places is not None:
            self.places = register.by_cell(places)
        self.ranged, self.ranges = np.empty(0, dtype=np.int64), np.empty((0, 4))
        if (censoring := register.censoring) is not None:
            rounded = ~censoring.ranged & (censoring.base > 1)
            base = np.where(rounded, censoring.base, np.inf)
            ranges = np.stack([*count_bounds(register), censoring.shown, base], axis=-1)
            self.ranged = np.flatnonzero((censoring.ranged | rounded)[:, modelled])
            self.ranges = ranges[:, modelled].reshape(-1, 4)[self.ranged]

    @cached_property
    def data(self) -> Counts:
        events, exposure = self.counts.copy(), self.exposure.copy()
        events[self.ranged] = exposure[self.ranged] = 0
        codes, counts = pd.factorize(events)
        level, pairs = pd.factorize(self.places * len(counts) + codes, sort=True)
        place, code = np.divmod(pairs, len(counts))
        ranges = np.column_stack([self.ranges, self.exposure[self.ranged]])
        return conform(Counts(events, exposure, level, counts[code], place, self.ranged, ranges))

    def _run(self, rates: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, ...]:
        rates, cv2 = np.ascontiguousarray(rates, float).ravel(), np.square(sds, dtype=float)
        return log_probability(rates, cv2, self.data, np.ones(len(self.register.groups)), True)

    def pointwise(self, rates: np.ndarray, sds: np.ndarray | None = None) -> np.ndarray:
        """Each group's log probability, for rates over (draw, ...) and sds over (draw, sd)."""
        values = np.empty((len(rates), len(self.register.groups)))
        for draw, row in enumerate(rates):
            values[draw] = self._run(row, np.zeros(1) if sds is None else sds[draw])[0]
        return values

    def deviance(self, rates: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Each group's mean deviance, against its best rates under the same dispersions."""
        tried, total = [self.counts], np.zeros(len(self.register.groups))
        if len(censored := self._censored):
            tried.append(self.counts.copy())
            tried[1][self.ranged[censored]] = peak_means(*self.ranges[censored, :2].T)
        best = [counts / np.where(self.exposure > 0, self.exposure, 1) for counts in tried]
        for draw, (row, vector) in enumerate(zip(rates, sds, strict=True)):
            if draw == 0 or vector.any():
                saturated = np.fmax.reduce([self._run(each, vector)[0] for each in best])
            total += saturated - self._run(row, vector)[0]
        return 2 * total / len(rates)

    @property
    def _censored(self) -> np.ndarray:
        """Which of the ``ranges`` are those of censored counts."""
        censoring, modelled = self.register.censoring, self.register.modelled
        if censoring is None:
            return self.ranged
        return np.flatnonzero(censoring.censored[:, modelled].ravel()[self.ranged])

    def shown(self, rates: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The counts as published, with a censored one at its mean within its range."""
        counts, cells = self.counts.copy(), self.ranged[self._censored]
        counts[self.ranged] = self.ranges[:, 2]
        # The slope in the log rate is (E y − m) / (1 + a·m).
        mean, pull = (rates * self.exposure)[cells], (rates * self._run(rates, sds)[1])[cells]
        counts[cells] = mean + pull * (1 + sds[self.places[cells]] ** 2 * mean)
        return counts

    def total(
        self, rates: "TensorVariable", sds: "TensorVariable", weights: np.ndarray
    ) -> "TensorVariable":
        """The weighted sum over the groups, in PyTensor."""
        from bayesdemog._kernels.op import KernelOp

        op = KernelOp(log_probability, "rates", "cv2")
        return op(self.register.by_cell(rates), sds**2, self.data, weights, True)

    def by_group(self, rates: "TensorVariable", sds: "TensorVariable") -> "TensorVariable":
        """As :meth:`pointwise`, in PyTensor."""
        from bayesdemog._kernels.op import PointwiseOp

        op = PointwiseOp(log_probability, "rates", "cv2", weights="weights")
        weights = np.ones(len(self.register.groups))
        return op(self.register.by_cell(rates), sds**2, self.data, weights, False)
