"""The log-likelihood of a panel and its gradient: the entry point.

This is the likelihood of a continuous-time hidden Markov model (Kalbfleisch and Lawless 1985;
Jackson and others 2003). For a chain that opens with the record e₀, and whose step k has the
generator Qₖ, the length tₖ and the record eₖ, it is the sum of the entries of the row vector

    e₀ · exp(Q₁t₁)·diag(e₁) · exp(Q₂t₂)·diag(e₂) ⋯

Where both ends of one step are known states i and j, that is just P(t)[i, j]. ``records`` has the
form for a move whose date is known. A move that would have been dated cannot have happened during
a step, so its rate is left out of Q, except on the diagonal.

``recursion`` can work out any chain. ``families`` and ``lanes`` first take the one-step chains
that they can do faster, and most chains are of that sort.
"""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.generators import exit_rates
from bayesdemog.ctmc.panel import families, lanes, recursion
from bayesdemog.ctmc.panel.arrays import GRADIENT, Panel, PanelAdjoints, PanelModel
from bayesdemog.ctmc.uniformization import rate_bound


@jit(error_model="numpy")
def forward_backward(
    rates: np.ndarray, records: np.ndarray, panel: Panel, weight: np.ndarray, wanted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's log-likelihood, and the gradient of their sum under the chains' ``weight``.

    ``rates`` is over (generator, move), and ``records`` over (record, state). The results are

    - the log-likelihoods, which are all −∞ if a rate is not finite;
    - the gradient in ``rates``;
    - the gradient in those entries of ``records`` that are not zero;
    - over (generator, move), how often each is expected to have been made, seen or not, given the
      data. It is summed over the chains under their weights.

    The first is complete only if ``VALUES`` are ``wanted``, and the others if the ``GRADIENT`` is.
    """
    model = _uniformize(rates, records, panel, weight)
    bar = PanelAdjoints(
        np.zeros(rates.shape),
        np.zeros(rates.shape),
        np.zeros(model.stay.shape),
        np.zeros(records.shape),
    )
    values, pending = np.full(len(weight), -np.inf), np.full(len(weight), True)
    if rate_bound(model.bound) < np.inf:
        backward = wanted & GRADIENT > 0
        families.evaluate(panel, model, bar, values, pending, wanted)
        lanes.evaluate(panel, model, bar, values, pending, backward)
        recursion.evaluate(panel, model, bar, values, pending, backward)

    # By Fisher's identity, the gradient in a rate is the expected number of its moves divided by
    # the rate, less the expected time in its origin. That time is the adjoint of the diagonal.
    moves = np.empty(rates.shape)
    for g in range(len(rates)):
        for m in range(len(panel.origin)):
            off_diagonal = bar.rates[g, m] + bar.jump[g, m] * (panel.unseen[m] > panel.watched[g])
            moves[g, m] = off_diagonal * rates[g, m]
            bar.rates[g, m] = off_diagonal - bar.stay[g, panel.origin[m]]
    return values, bar.rates, bar.records, moves


@jit(cache=False, inline="always")
def _uniformize(
    rates: np.ndarray, records: np.ndarray, panel: Panel, weight: np.ndarray
) -> PanelModel:
    exits = exit_rates(rates, panel.origin, records.shape[1])
    jump, stay, bound = np.empty(rates.shape), np.empty(exits.shape), np.empty(len(rates))
    for g in range(len(rates)):
        bound[g] = rate_bound(exits[g])
        for i in range(exits.shape[1]):
            stay[g, i] = bound[g] - exits[g, i]
        for m in range(len(panel.unseen)):
            jump[g, m] = rates[g, m] * (panel.unseen[m] > panel.watched[g])
    return PanelModel(rates, jump, exits, stay, bound, records, weight)
