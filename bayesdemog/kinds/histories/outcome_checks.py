"""Whether outcomes are normal in each state, and independent given the states."""

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdemog.kind import Finding
from bayesdemog.kinds.histories.filtering import HiddenPanel, scaled
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.replicate import GapPredictions

LIMIT = 3.5  # standard errors
# A correlation or an excess of far outcomes below these does little harm, however sure it is.
LEAST_CORRELATION, FAR, LEAST_EXCESS = 0.1, 3.0, 2.0


def by_outcome(
    likelihood: PanelLikelihood, name: str, rates: np.ndarray, extras: np.ndarray
) -> list[Finding]:
    """Under the model, the normal scores of the outcomes given the earlier ones are independent."""
    visits, records = likelihood.visits, likelihood.records
    if (outcome := records.recording.outcome) is None:
        return []
    panel, end = HiddenPanel(likelihood, rates, extras), visits.opening + 1
    chances = GapPredictions(likelihood).true_states(panel, hazards=False)[0] * records.covered[end]
    values = records.emissions.outcome[records.code[end], None]
    below = ndtr((values - panel.means[panel.row[end]]) / panel.sds)
    scores = ndtri(
        (scaled(chances[:, : len(panel.sds)]) * below).sum(axis=1).clip(1e-12, 1 - 1e-12)
    )
    products = (scores[1:] * scores[:-1])[np.diff(end) == 1]
    products, scores = products[~np.isnan(products)], scores[~np.isnan(scores)]
    correlation = products.sum() / max(len(products), 1)
    far, usual = (np.abs(scores) > FAR).sum(), 2 * ndtr(-FAR) * len(scores)
    text = (
        f'Given the earlier ones, successive values of "{outcome.column}" in "{name}" have a '
        f"correlation of {correlation:.2f}, and {far:,} are over {FAR:g} sd out, where {usual:.0f} "
        "are expected."
    )
    if abs(correlation) > max(LEAST_CORRELATION, LIMIT / np.sqrt(max(len(products), 1))):
        cause = "People differ within a state, so the intervals are too narrow. Add `outcome_by`."
        return [Finding("fit", False, f"{text} {cause}")]
    if far > max(LEAST_EXCESS * usual, usual + LIMIT * np.sqrt(usual) + 2):
        cause = "They are not normal. Check the far ones, or take their logs."
        return [Finding("fit", False, f"{text} {cause}")]
    return [Finding("fit", True, text)]
