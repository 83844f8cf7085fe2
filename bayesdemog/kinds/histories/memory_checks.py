"""What the visits cannot say of a model's memory, and what it assumes that they belie."""

import numpy as np

from bayesdemog.kinds.histories.identification import extra_names
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import ages_at
from bayesdemog.rates.rates import YEARS
from bayesdemog.rates.terms import Frailty
from bayesdemog.rates.terms.mixtures import MOST_POINTS

LEAST_SD = 0.01  # of a frailty, below which its search has run to zero
MOST_ERROR = 0.5  # of the quadrature, in the log-likelihood
SELECTIVE = 10  # years between the ages of the first visits, over which selection matters


def unidentified(likelihood: PanelLikelihood, extras: np.ndarray) -> list[str]:
    """Sentences on the draws, which are over (chain, draw, extra)."""
    if not likelihood.memory.scores:
        return []
    flat, names = extras.reshape(-1, extras.shape[-1]), extra_names(likelihood)
    mistakes = np.flatnonzero(likelihood.shares.free[:, 0] < likelihood.shares.base.shape[1])
    rivals = {names[k]: flat[:, k] for k in mistakes}
    return likelihood.memory.unidentified(likelihood.memory.scores_in(flat), rivals)


def doubts(likelihood: PanelLikelihood, rates: np.ndarray, extras: np.ndarray) -> list[str]:
    """Sentences on an estimate."""
    limits = likelihood.memory.near_limits(likelihood.memory.scores_in(extras))
    found = [_selection(likelihood), limits, _alike(likelihood, extras)]
    return [*filter(None, [*found, _quadrature(likelihood, rates, extras)])]


def _selection(likelihood: PanelLikelihood) -> str | None:
    visits, memory = likelihood.visits, likelihood.memory
    if not memory.term or likelihood.since is not None or "age" not in likelihood.grid.breaks:
        return None
    ages = ages_at(visits, np.flatnonzero(visits.first))
    young, old = np.quantile(ages, [0.05, 0.95])
    lethal = any(destination in likelihood.states.exits for _, destination in memory.copies)
    if not lethal or (old - young) * YEARS[likelihood.grid.unit] < SELECTIVE:
        return None
    return (
        f'People are first seen at ages {young:.0f} to {old:.0f}, yet "{memory.name}" is taken to '
        "be alike at every first visit. Fewer of the frail live to be seen when old, so life "
        f"tables will be biased. Give since={np.floor(ages.min()):g}, with the states at that "
        "age in `initial`."
    )


def _alike(likelihood: PanelLikelihood, extras: np.ndarray) -> str | None:
    memory = likelihood.memory
    if isinstance(memory.term, Frailty) and not memory.term.sd and extras[-1] < np.log(LEAST_SD):
        return f'The likelihood is highest where "{memory.name}" has an sd of zero. Leave it out.'
    return None


def _quadrature(likelihood: PanelLikelihood, rates: np.ndarray, extras: np.ndarray) -> str | None:
    memory = likelihood.memory
    if not isinstance(memory.term, Frailty) or memory.classes >= MOST_POINTS:
        return None
    points = min(2 * memory.classes, MOST_POINTS)
    finer = likelihood.panel_data._replace(chain=likelihood.chain._replace(classes=points))
    given = np.array(rates, dtype=float), np.array(extras, dtype=float)
    values = likelihood.kernel(*given, finer, likelihood.weights, False)[3]
    error = abs(likelihood.weights @ (values - likelihood.values(rates, extras)))
    if not error > MOST_ERROR:
        return None
    return (
        f'The {memory.classes} points of "{memory.name}" are too few for these data: twice as many '
        f"change the log-likelihood by {error:.1f}. Give it points={points}."
    )
