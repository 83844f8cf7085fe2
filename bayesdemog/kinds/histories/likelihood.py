"""The panel likelihood: histories cut into chains at each known state, with repeats merged."""

import numpy as np
from scipy import sparse

from bayesdemog.ctmc.forward_backward import ENTRY, STILL
from bayesdemog.kinds.histories.chains import make_panel
from bayesdemog.kinds.histories.kernel import emission_matrix, evaluate
from bayesdemog.kinds.histories.records import Records
from bayesdemog.kinds.histories.steps import Steps, profile_cells
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.rates.grid import Cells


class PanelLikelihood:
    """``weight`` has an entry for each person."""

    def __init__(self, visits: Visits, records: Records, steps: Steps, weight: np.ndarray) -> None:
        self.visits, self.records, self.steps, self.weight = visits, records, steps, weight
        self.shares = records.shares
        visit, closes = steps.visit, steps.closes
        kind = STILL * visits.complete[visit + 1] + ENTRY * (closes & visits.entry[visit + 1])
        record = np.where(closes, records.code[visit + 1], -1)
        first = np.flatnonzero(np.roll(closes, 1) & (visits.first | (records.known >= 0))[visit])
        opening = np.where(visits.first, records.code, records.known)[visit[first]]
        person = visits.person[visit[first]]
        table = np.column_stack([steps.profile, kind, record])
        self.panel, chain = make_panel(
            records.edges, table, steps.length, first, opening, weight[person]
        )
        self.weights = self.panel.weight
        shape = (len(weight), len(self.weights))
        self.by_person = sparse.csr_array((weight[person], (person, chain)), shape=shape)
        # For each of the people's chains: whose it is, which it is, and its first visit.
        self.pieces = person, chain, visit[first]
        self.slots = len(steps.profiles) * len(records.edges)
        self.arrays = (self.shares.base, self.shares.free, records.members, records.flags)

    def _run(self, rates: np.ndarray, logits: np.ndarray, backward: bool) -> tuple[np.ndarray, ...]:
        rates, logits = np.array(rates, dtype=float), np.array(logits, dtype=float)
        return evaluate(rates, logits, *self.arrays, self.panel, backward)

    def values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The log-likelihood of each distinct chain."""
        return self._run(rates, logits, False)[0]

    def conditional_values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The same given each chain's first record, which only some models give a probability."""
        records, shares = self.records, self.shares.probabilities(logits)
        emission = emission_matrix(records.members, records.flags, shares)
        first = np.where(records.flags[:, 1], emission @ shares[-1], 1.0)
        return self.values(rates, logits) - np.log(first[self.panel.chains[:-1, 1]])

    def gradient(
        self, rates: np.ndarray, logits: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        values, by_rate, by_logit, _ = self._run(rates, logits, True)
        return float(values @ self.weights), by_rate, by_logit

    def expected_moves(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """How often each move was made, seen or not, given the visits."""
        return self._run(rates, logits, True)[3]

    def recorded(self) -> tuple[np.ndarray, np.ndarray]:
        """Changes between successive records, over (state, state), and each visit's shares."""
        visits, members = self.visits, self.records.members
        shares = sparse.csr_array(members / members.sum(axis=1, keepdims=True))[self.records.code]
        before, after = shares[visits.opening], shares[visits.opening + 1]
        weight = self.weight[visits.person[visits.opening]]
        weight = weight * (before.multiply(after).sum(axis=1) == 0)
        return (before.T @ after.multiply(weight[:, None])).toarray(), shares

    def cells(self) -> Cells:
        """Rough rates come from taking each recorded change as one move."""
        steps, (origin, destination, _) = self.steps, self.records.edges.T
        changes, shares = self.recorded()
        weight = self.weight[self.visits.person[steps.visit]]
        shape = (len(steps.profiles), len(self.visits))
        lived = sparse.csr_array((weight * steps.length, (steps.profile, steps.visit)), shape=shape)
        exposure = (lived @ shares).toarray()[:, origin]
        typical = exposure.sum() / len(origin) / (changes.sum() + 1)
        crude = (changes[origin, destination] + 0.5) / (exposure.sum(axis=0) + typical)
        rows = np.bincount(steps.profile, weight * steps.closes)
        return profile_cells(steps.profiles, np.log(crude), crude * exposure / 2, rows)
