"""The panel likelihood and its gradient, on plain arrays."""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.forward_backward import Panel, forward_backward
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows


@jit
def emission_matrix(members: np.ndarray, flags: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The probability of each record in each true state, before that of the first state."""
    weights = members.copy()
    for r in range(len(members)):
        for i in range(members.shape[1] if flags[r, 0] else 0):
            weights[r, i] = 0.0
            for j in range(members.shape[1]):
                weights[r, i] += shares[i, j] * members[r, j]
    return weights


@jit
def evaluate(
    rates: np.ndarray,
    logits: np.ndarray,
    base: np.ndarray,
    free: np.ndarray,
    members: np.ndarray,
    flags: np.ndarray,
    panel: Panel,
    backward: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's value; their sum's gradient in the rates and logits; the expected moves."""
    shares, size = softmax_rows(base, free, logits), members.shape[1]
    weights = emission_matrix(members, flags, shares)
    records = weights.copy()
    for r in range(len(records)):
        for i in range(size if flags[r, 1] else 0):
            records[r, i] *= shares[size, i]
    table = rates.reshape(-1, len(panel.edges))
    values, by_move, exposure, records_bar = forward_backward(table, records, panel, backward)

    made = np.zeros(len(panel.edges))
    for g in range(len(table)):
        for m in range(len(made)):
            made[m] += by_move[g, m] * table[g, m]
            by_move[g, m] -= exposure[g, panel.edges[m, 0]]
    shares_bar = np.zeros(shares.shape)
    for r in range(len(records)):
        for i in range(size):
            bar = records_bar[r, i]
            if flags[r, 1]:
                shares_bar[size, i] += bar * weights[r, i]
                bar *= shares[size, i]
            for j in range(size if flags[r, 0] else 0):
                shares_bar[i, j] += bar * members[r, j]
    return values, by_move.ravel(), softmax_adjoint(shares, free, shares_bar), made
