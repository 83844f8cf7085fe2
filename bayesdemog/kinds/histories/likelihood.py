"""The panel likelihood: histories cut into chains at each known state, with repeats merged."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.forward_backward import ENTRY, STILL, Panel, forward_backward
from bayesdemog.kinds.histories.records import Records
from bayesdemog.kinds.histories.shares import softmax_adjoint, softmax_rows
from bayesdemog.kinds.histories.steps import Steps, joint_codes, profile_cells
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.rates.grid import Cells
from bayesdemog.tables.table import first_rows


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


def make_panel(
    edges: np.ndarray,
    steps: np.ndarray,
    length: np.ndarray,
    first: np.ndarray,
    opening: np.ndarray,
    weight: np.ndarray,
) -> tuple[Panel, np.ndarray]:
    """Merge identical chains, which begin at steps ``first``. Also say where each one went."""
    size = np.diff(first, append=len(steps))
    kind, times = joint_codes(*steps.T), pd.factorize(length, sort=True)[0]
    family = joint_codes(size, kind[first], opening)
    step = joint_codes(kind, times)
    # Chains are told apart one step at a time.
    tail, live = np.zeros(len(first), dtype=int), np.flatnonzero(size > 1)
    for position in range(1, size.max()):
        live = live[size[live] > position]
        tail[live] = joint_codes(tail[live], step[first[live] + position])
    chain = joint_codes(family, times[first], tail)
    kept = first_rows(chain)
    size, starts = size[kept], np.append(0, np.cumsum(size[kept]))
    rows = np.repeat(first[kept] - starts[:-1], size) + np.arange(starts[-1])
    fresh = (np.diff(family[kept], prepend=-1) != 0) | (size > 1)
    panel = Panel(
        edges,
        np.ascontiguousarray(steps[rows]),
        length[rows],
        np.column_stack([starts, np.append(opening[kept], 0)]),
        np.bincount(chain, weight),
        np.append(np.flatnonzero(fresh), len(kept)),
    )
    return panel, chain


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
