"""Rows of probabilities that sum to one, some of them estimated through their log odds."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog._kernels.jit import jit


@dataclass(frozen=True, eq=False)
class Shares:
    """Each free entry is ``exp(logit)`` beside the entries of ``base``, before rows are scaled."""

    base: np.ndarray
    free: np.ndarray  # (row, column) of each logit
    names: list[str]
    mean: np.ndarray  # of each logit's normal prior
    sd: np.ndarray
    start: np.ndarray
    shown: dict[str, tuple[pd.DataFrame, np.ndarray]]  # tables: labels, and (row, column)s

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Over the leading axes of ``logits``, then (row, column)."""
        odds = np.broadcast_to(self.base, (*logits.shape[:-1], *self.base.shape)).copy()
        odds[..., self.free[:, 0], self.free[:, 1]] = np.exp(np.minimum(logits, 600))
        return odds / odds.sum(axis=-1, keepdims=True)

    def table(self, name: str, logits: np.ndarray) -> np.ndarray:
        places = self.shown[name][1]
        return self.probabilities(logits)[..., places[:, 0], places[:, 1]]


@jit(error_model="numpy")
def softmax_rows(base: np.ndarray, free: np.ndarray, logits: np.ndarray) -> np.ndarray:
    shares = base.copy()
    for k in range(len(free)):
        shares[free[k, 0], free[k, 1]] = math.exp(min(logits[k], 600.0))
    for i in range(len(shares)):
        total = 0.0
        for j in range(shares.shape[1]):
            total += shares[i, j]
        for j in range(shares.shape[1]):
            shares[i, j] /= total
    return shares


@jit
def softmax_adjoint(shares: np.ndarray, free: np.ndarray, shares_bar: np.ndarray) -> np.ndarray:
    """The adjoint of :func:`softmax_rows`."""
    logits_bar = np.empty(len(free))
    for k in range(len(free)):
        i, total = free[k, 0], 0.0
        for j in range(shares.shape[1]):
            total += shares[i, j] * shares_bar[i, j]
        logits_bar[k] = shares[i, free[k, 1]] * (shares_bar[i, free[k, 1]] - total)
    return logits_bar
