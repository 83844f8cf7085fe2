"""The hidden chain of a panel at one draw, in NumPy: its matrices, and the paths that they imply.

These are the forward–backward and Viterbi algorithms (Rabiner 1989), for all people at once. A
person's distribution is over (class, hidden state), and no move leads from one class to another.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.ctmc.generators import generator
from bayesdemog.ctmc.hidden import phase_shares, rate_maps, traits_of
from bayesdemog.ctmc.panel.arrays import DATED, SILENT
from bayesdemog.kinds.histories.emissions import predictors, record_chances
from bayesdemog.kinds.histories.layout import PanelLayout
from bayesdemog.kinds.histories.steps import Steps, joint_codes
from bayesdemog.kinds.histories.visits import by_turn
from bayesdemog.tables.table import first_rows

LEAST = 1e-300


class HiddenPanel:
    """A layout with its rates and extras.

    Attributes
    ----------
    rates
        Over (profile, class, hidden move).
    seen
        Over (hidden state, state), which sums the phases.
    shares, means, sds
        As ``emissions.predictors`` gives them. ``row`` has each visit's place in the first two.
    """

    def __init__(self, layout: PanelLayout, rates: np.ndarray, extras: np.ndarray) -> None:
        self.layout, chain, emissions = layout, layout.chain, layout.records.emissions
        self._extras = extras = np.array(extras, dtype=float)
        self.traits = traits_of(chain, extras[len(extras) - np.isnan(chain.known).sum() :])
        maps = rate_maps(chain, self.traits)
        self.rates = np.tensordot(np.reshape(rates, (-1, len(chain.copy))), maps, (1, 1))
        self.seen = np.eye(len(layout.states.order))[chain.state]
        self.shares, self.means, self.sds = predictors(emissions, emissions.covariates, extras)
        self.row = emissions.row[layout.records.code]

    @cached_property
    def _chances(self) -> np.ndarray:
        return record_chances(self.layout.records.emissions, self._extras) @ self.seen.T

    @cached_property
    def emitted(self) -> np.ndarray:
        """The probability of each visit's record, over (visit, hidden state)."""
        return self._chances[self.layout.records.code]

    def jumps(self, profile: np.ndarray, chosen: np.ndarray | bool) -> np.ndarray:
        """The rates of the ``chosen`` hidden moves, over (step, class, state, state).

        ``chosen`` is over moves, or over (step, move).
        """
        rates = self.rates[profile] * np.atleast_2d(chosen)[:, None]
        return self._generators(rates).clip(0)

    def _generators(self, rates: np.ndarray) -> np.ndarray:
        return generator(
            rates, self.layout.chain.origin, self.layout.chain.destination, len(self.seen)
        )

    def step_matrices(
        self, profile: np.ndarray, length: np.ndarray, dated: np.ndarray, integral: bool = False
    ) -> np.ndarray:
        """exp(Qt) or its integral, in which the moves that are ``dated`` for a step lead nowhere.

        A step may have all moves but the silent ones dated, and the others must agree.
        """
        dated = np.broadcast_to(dated, (len(profile), len(self.layout.unseen)))
        code = joint_codes(profile, dated.sum(axis=1), pd.factorize(length)[0])
        kept = first_rows(code)
        q = self._generators(self.rates[profile[kept]]) - self.jumps(profile[kept], dated[kept])
        return exponential(q, length[kept, None], integral)[code]

    def span_matrices(self, steps: Steps, dated: np.ndarray | None = None) -> np.ndarray:
        """The product over each span's steps. Any ``dated`` moves are over (span, move)."""
        span, moves = steps.opens.cumsum() - 1, len(self.layout.unseen)
        dated = np.zeros((len(span), moves), dtype=bool) if dated is None else dated[span]
        products = np.empty((0, *self.traits.shares.shape, len(self.seen), len(self.seen)))
        for turn, step in enumerate(by_turn(span)):
            matrices = self.step_matrices(steps.profile[step], steps.length[step], dated[step])
            if turn:
                products[span[step]] = products[span[step]] @ matrices
            else:
                products = matrices
        return products

    def gap_matrices(self, timed: np.ndarray | None = None) -> np.ndarray:
        """Each gap's, as it was observed. One that is not ``timed`` has only two plain visits."""
        visits, steps, unseen = self.layout.visits, self.layout.steps, self.layout.unseen
        closing = visits.opening + 1
        timed = np.ones(len(closing), dtype=bool) if timed is None else timed
        complete, entered = visits.complete[closing] & timed, visits.entry[closing] & timed
        dated = np.where(complete[:, None], unseen != SILENT, (unseen == DATED) & timed[:, None])
        matrices = self.span_matrices(steps, dated)
        last = steps.profile[steps.closes][entered]
        matrices[entered] = matrices[entered] @ self.jumps(last, unseen != SILENT)
        return matrices

    def beginning(self, states: np.ndarray) -> np.ndarray:
        """Over (person, class, hidden state), where each one's chain begins.

        ``states`` has weights over (person, hidden state), which are equal within a seen state.
        """
        part_way, new = (phase_shares(self.layout.chain, self.traits, k) for k in (False, True))
        phases = np.where(self.layout.new_stays[:, None], new, part_way)
        return self.traits.shares[:, None] * (states * phases)[:, None]

    @cached_property
    def first(self) -> np.ndarray:
        """Each person's distribution at their first visit, given its record."""
        layout, first = self.layout, self.layout.visits.first
        if layout.lead is None:
            return scaled(self.beginning(self.emitted[first]))
        since = self._chances[len(layout.states.order)]
        reached = times(self.beginning(since), self.span_matrices(layout.lead))
        entered, last = layout.visits.entry[first], layout.lead.profile[layout.lead.closes]
        reached[entered] = times(
            reached[entered], self.jumps(last[entered], layout.unseen != SILENT)
        )
        return scaled(reached * self.emitted[first, None])

    def filtered(self, matrices: np.ndarray, emitted: np.ndarray) -> np.ndarray:
        """The distribution at each visit, given the records up to it."""
        visits = self.layout.visits
        found = np.empty((len(visits), *self.first.shape[1:]))
        found[visits.first] = self.first
        for gap in visits.turns:
            start = visits.opening[gap]
            found[start + 1] = scaled(times(found[start], matrices[gap]) * emitted[start + 1, None])
        return found

    def smoothed(self) -> np.ndarray:
        """Over (visit, state), the chance of each true state given all of the person's records."""
        visits, matrices = self.layout.visits, self.gap_matrices()
        forward = self.filtered(matrices, self.emitted)
        backward = np.ones(forward.shape)
        for gap in visits.turns[::-1]:
            start = visits.opening[gap]
            later = backward[start + 1] * self.emitted[start + 1, None]
            backward[start] = scaled(times(later, matrices[gap].swapaxes(-1, -2)))
        return scaled(forward * backward).sum(axis=1) @ self.seen

    def likeliest(self) -> np.ndarray:
        """The state at each visit, on each person's likeliest path through the hidden states."""
        visits, matrices = self.layout.visits, self.gap_matrices()
        best = np.empty((len(visits), *self.first.shape[1:]))
        best[visits.first], source = self.first, np.zeros(best.shape, dtype=int)
        for gap in visits.turns:
            start = visits.opening[gap]
            routes = best[start, ..., None] * matrices[gap]
            source[start + 1] = routes.argmax(axis=-2)
            best[start + 1] = scaled(routes.max(axis=-2) * self.emitted[start + 1, None])
        group, hidden = np.divmod(best.reshape(len(best), -1).argmax(axis=1), best.shape[-1])
        for gap in visits.turns[::-1]:
            end = visits.opening[gap] + 1
            group[end - 1], hidden[end - 1] = group[end], source[end, group[end], hidden[end]]
        return self.layout.chain.state[hidden]

    def drawn(
        self, matrices: np.ndarray, emitted: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each visit's true state, on a path that is drawn given the first and these records."""
        visits, forward = self.layout.visits, self.filtered(matrices, emitted)
        group, hidden = np.zeros((2, len(visits)), dtype=int)
        last = choose(forward[visits.last].reshape(len(visits.people), -1), rng)
        group[visits.last], hidden[visits.last] = np.divmod(last, forward.shape[-1])
        for gap in visits.turns[::-1]:
            start = visits.opening[gap]
            group[start] = own = group[start + 1]
            onward = matrices[gap, own, :, hidden[start + 1]]
            hidden[start] = choose(forward[start, own] * onward, rng)
        return self.layout.chain.state[hidden]

    def recorded(
        self, visit: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What some visits would record of these true states, if they may be wrong."""
        return choose(self.shares[self.row[visit], state], rng)

    def measured(
        self, visit: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Their outcomes, which are NaN after an exit."""
        living = state.clip(max=len(self.sds) - 1)
        values = rng.normal(self.means[self.row[visit], living], self.sds[living])
        return np.where(state == living, values, np.nan)


def times(people: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each class's row vector times its matrix."""
    return np.einsum("sci,scij->scj", people, matrices)


def scaled(people: np.ndarray) -> np.ndarray:
    """Each entry of the first axis made to sum to one. One that is all zeros stays so."""
    return people / people.sum(axis=tuple(range(1, people.ndim)), keepdims=True).clip(LEAST)


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one column for each row, with probability in proportion to its weight."""
    running = weights.cumsum(axis=1)
    drawn = (running <= rng.random((len(running), 1)) * running[:, -1:]).sum(axis=1)
    return drawn.clip(max=weights.shape[1] - 1)
