"""Rows of probabilities that sum to one, some of them estimated: a multinomial logit.

    odds[i, j] = exp(logit) at a free entry, and base[i, j] at any other
    shares[i, j] = odds[i, j] / Σₖ odds[i, k]

The logits are a data entry's unknowns besides its rates. Histories use them for misclassification
and the first state, and durations for the density of starts and the share of movers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.observation import Parameter


class Shown(NamedTuple):
    """A table of results that follows from an entry's unknowns other than its rates."""

    labels: pd.DataFrame
    values: Callable[[np.ndarray], np.ndarray]  # from (chain, draw, unknown) to (chain, draw, row)
    # For each row or for all, the scale on which an estimate is near normal.
    link: Literal["logit", "log", "identity"] | np.ndarray


@dataclass(frozen=True, eq=False)
class Shares:
    """A matrix of probabilities: its known part, and the place and prior of each logit."""

    base: np.ndarray  # over (row, column)
    free: np.ndarray  # over (logit, 2): the row and column of each logit
    names: list[str]  # of each logit
    mean: np.ndarray  # of each logit's normal prior
    sd: np.ndarray
    start: np.ndarray  # a rough value for each logit
    shown: dict[str, tuple[pd.DataFrame, np.ndarray]]  # by table: its labels, and their places

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The logits with their prior, if there are any."""
        logit = Parameter("Normal", (self.mean, self.sd), {"probability": self.names})
        return {"logit": logit} if self.names else {}

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """The shares at one draw, over (row, column)."""
        return softmax_rows(self.base, self.free, np.array(logits, dtype=float))

    def logits_of(self, shares: np.ndarray) -> np.ndarray:
        """The logits that give some shares: the inverse of :meth:`probabilities`."""
        row, column = self.free.T
        scale = self.base.sum(axis=1)[row] / (shares * (self.base > 0)).sum(axis=1)[row]
        return np.log(shares[row, column] * scale)

    @property
    def tables(self) -> dict[str, Shown]:
        return {
            name: Shown(frame, partial(self._at, places), "logit")
            for name, (frame, places) in self.shown.items()
        }

    def _at(self, places: np.ndarray, logits: np.ndarray) -> np.ndarray:
        row, column = places.T
        return np.apply_along_axis(self.probabilities, -1, logits)[..., row, column]


@jit(error_model="numpy")
def softmax_rows(base: np.ndarray, free: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The shares over (row, column), from ``base`` and ``free`` as in :class:`Shares`."""
    shares = base.copy()
    for k in range(len(free)):
        shares[free[k, 0], free[k, 1]] = math.exp(min(logits[k], 600.0))  # the cap stops overflow
    for i in range(len(shares)):
        total = shares[i].sum()
        for j in range(shares.shape[1]):
            shares[i, j] /= total
    return shares


@jit
def softmax_adjoint(shares: np.ndarray, free: np.ndarray, shares_bar: np.ndarray) -> np.ndarray:
    """Each logit's gradient, from g in the shares s: s[i, j]·(g[i, j] − Σₖ s[i, k]·g[i, k])."""
    logits_bar = np.empty(len(free))
    for k in range(len(free)):
        i, j = free[k, 0], free[k, 1]
        logits_bar[k] = shares[i, j] * (shares_bar[i, j] - (shares[i] * shares_bar[i]).sum())
    return logits_bar
