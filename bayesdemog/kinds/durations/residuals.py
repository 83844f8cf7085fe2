"""The stays that end in each band of duration, beside the hazard that built up there.

Where a start or an end is known only to an interval, both are expectations given that interval.
Their difference is the score for a factor on the hazard in that band, so it has a mean of zero.
"""

import numpy as np

from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.kernel import EXACT, OPEN

NUDGE = 1e-6


def by_band(
    hazard: StaysLikelihood, edges: np.ndarray, rates: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Over (ended or expected, distinct stay, band). ``edges`` has where each band starts."""
    stays = hazard.stays
    stay = np.repeat(np.arange(len(stays.weight)), np.diff(stays.spells[:, 0]))
    profile, (weight, shortest, longest) = stays.spells[stay, 1], stays.nodes.T
    start, _, ending = stays.places.T
    exact, going = ending == EXACT, ending == OPEN

    def total(durations: np.ndarray) -> np.ndarray:
        return hazard.cumulative(rates, logits, profile, durations)

    low = total(shortest)
    high = np.where(exact | going, low, np.maximum(total(longest), low))
    rate = (low - total(shortest * (1 - NUDGE))) / np.maximum(shortest * NUDGE, 1e-300)
    inside = np.maximum(-np.expm1(low - high), 1e-300)
    # Each node's share of its stay, by the likelihood.
    logs = np.log(np.where(going, 1, np.where(exact, rate, inside)).clip(1e-300) * weight) - low
    logs += np.log(np.append(hazard.shares.probabilities(logits)[0], 1).clip(1e-300))[start]
    share = np.exp(logs - np.maximum.reduceat(logs, stays.spells[:-1, 0])[stay])
    share /= np.bincount(stay, share)[stay]

    # Up to each edge: the chance that the stay has ended, and the mean hazard that it has met.
    totals = np.zeros((2, len(stays.weight), len(edges) + 1))
    for k, edge in enumerate([*edges[1:], np.inf], 1):
        level = total(np.full(len(stay), edge)) if np.isfinite(edge) else np.inf
        reach = np.clip(level, low, high) - low
        ended = np.where(exact | going, exact & (shortest <= edge), -np.expm1(-reach) / inside)
        beyond = (-np.expm1(-reach) - reach * (1 - inside)) / inside
        met = np.minimum(level, low) + np.where(exact | going, 0, beyond)
        totals[:, :, k] = np.bincount(stay, share * ended), np.bincount(stay, share * met)
    return np.diff(totals, axis=2)
