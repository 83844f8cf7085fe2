"""What the visits cannot say of a model's memory, and what it assumes that they belie."""

import numpy as np

from bayesdemog.ctmc.phases import WIDEST
from bayesdemog.errors import listing
from bayesdemog.kinds.histories.identification import extra_names
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import ages_at
from bayesdemog.rates.rates import YEARS
from bayesdemog.rates.terms import Frailty
from bayesdemog.rates.terms.mixtures import MOST_POINTS

# A score is unidentified if its posterior sd is above this share of its prior's, and it has not
# moved by this many of the prior's sds.
UNINFORMED, MOVED = 0.75, 1.0
CONFOUNDED = 0.85  # the correlation between two causes of change that the data cannot tell apart
AT_LIMIT = 1.5  # a shape's score beyond which it is within a tenth of its range's end
LEAST_SD = 0.01  # of a frailty, below which its search has run to zero
MOST_ERROR = 0.5  # of the quadrature, in the log-likelihood
SELECTIVE = 10  # years between the ages of the first visits, over which selection matters


def unidentified(likelihood: PanelLikelihood, extras: np.ndarray) -> list[str]:
    """Sentences on the draws, which are over (chain, draw, extra)."""
    memory, prior = likelihood.memory, likelihood.memory.prior
    if not prior.labels:
        return []
    flat, found = extras.reshape(-1, extras.shape[-1]), []
    scores, names = flat[:, -len(prior.labels) :], np.array(extra_names(likelihood))
    near = np.abs(scores.mean(axis=0) - prior.mean) < MOVED * prior.sd
    if (vague := near & (scores.std(axis=0) > UNINFORMED * prior.sd)).any():
        found.append(
            f"The data cannot identify {', or '.join(np.array(prior.labels)[vague])}: the "
            "posterior is much like the prior. To learn it takes several moves for each person, or "
            "many stays that are seen from near their start. Leave it out, or give it a value."
        )
    # Mistakes, stays and mixtures all give many changes in short gaps.
    mistakes = np.flatnonzero(likelihood.shares.free[:, 0] < likelihood.shares.base.shape[1])
    sizes = [len(each.labels) for each in memory.scores]
    places = np.append(mistakes, np.arange(len(names) - sum(sizes), len(names)))
    cause = np.repeat(np.arange(len(sizes) + 1), [len(mistakes), *sizes])
    with np.errstate(all="ignore"):
        correlation = np.atleast_2d(np.corrcoef(flat[:, places].T))
    correlation = np.nan_to_num(np.abs(correlation)) * (cause[:, None] < cause)
    if correlation.max() > CONFOUNDED:
        one, other = names[places[[*np.unravel_index(correlation.argmax(), correlation.shape)]]]
        found.append(
            f"The data cannot tell {one} from {other}: their correlation is "
            f"{correlation.max():.2f}. Keep one, or give the other a known value."
        )
    return found


def doubts(likelihood: PanelLikelihood, rates: np.ndarray, extras: np.ndarray) -> list[str]:
    """Sentences on an estimate."""
    found = [_selection(likelihood), _at_limits(likelihood, extras), _alike(likelihood, extras)]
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


def _at_limits(likelihood: PanelLikelihood, extras: np.ndarray) -> str | None:
    learnt = {state: stay for state, stay in likelihood.memory.stays.items() if not stay.shape}
    scores = extras[len(extras) - len(likelihood.memory.prior.labels) :]
    limits = {
        state: WIDEST[stay.family] ** np.sign(score)
        for (state, stay), score in zip(learnt.items(), scores, strict=False)
        if abs(score) > AT_LIMIT
    }
    if not limits:
        return None
    return (
        f"The shape of the stay in {listing(limits)} is near the limit of what the phases can give "
        f"({', '.join(f'{limit:.2g}' for limit in limits.values())}), and may lie beyond it. "
        "Try the other family, or divide the state."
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
