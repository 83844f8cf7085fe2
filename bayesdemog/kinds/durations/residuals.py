"""Martingale residuals: the stays that end in each band of duration, and the hazard met there.

Where a start or an end is known only to an interval, both are expectations given that interval.
Their difference is the score for a factor on the hazard in that band, so it has a mean of zero.
"""

import numpy as np

from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.kernel import EXACT, OPEN


def by_band(
    likelihood: StaysLikelihood, edges: np.ndarray, rates: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Over (ended or expected, distinct stay, band). ``edges`` has where each band starts."""
    stays, nodes = likelihood.data, likelihood.data.nodes
    stay = np.repeat(np.arange(len(stays.profile)), np.diff(stays.first_node))
    profile, shortest = stays.profile[stay], nodes.shortest
    exact, going = nodes.longest_band == EXACT, nodes.longest_band == OPEN

    def total(durations: np.ndarray) -> np.ndarray:
        return likelihood.cumulative(rates, logits, profile, durations)

    # For each node: the cumulative hazard at its two ends, and the chance of leaving between them.
    low = total(shortest)
    high = np.where(exact | going, low, np.maximum(total(nodes.longest), low))
    inside = np.maximum(-np.expm1(low - high), 1e-300)
    share = likelihood.node_chances(rates, logits)

    # Up to each edge: the chance that the stay has ended, and the mean hazard that it has met.
    totals = np.zeros((2, len(stays.profile), len(edges) + 1))
    for k, edge in enumerate([*edges[1:], np.inf], 1):
        level = total(np.full(len(stay), edge)) if np.isfinite(edge) else np.inf
        reach = np.clip(level, low, high) - low
        ended = np.where(exact | going, exact & (shortest <= edge), -np.expm1(-reach) / inside)
        beyond = (-np.expm1(-reach) - reach * (1 - inside)) / inside
        met = np.minimum(level, low) + np.where(exact | going, 0, beyond)
        totals[:, :, k] = np.bincount(stay, share * ended), np.bincount(stay, share * met)
    return np.diff(totals, axis=2)
