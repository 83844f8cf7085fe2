"""The panel likelihood of some histories, laid out for ``kernel.py``.

Given a state that is known, a person's past and future are independent. So each history is cut at
every such visit, into *chains* of steps, and its log-likelihood is the sum of theirs. Where every
state is known, a chain is one gap. Under misclassification it can be a whole history.

Identical chains are merged, worked out once, and weighted. A survey with fixed waves and a few
classifications therefore costs little more for a million people than for a thousand.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.ctmc.generators import generator
from bayesdemog.ctmc.panel.arrays import ENTRY, STILL, Panel
from bayesdemog.kind import Units
from bayesdemog.kinds.histories.base import INSTANT, PersonLikelihood
from bayesdemog.kinds.histories.checked import CheckedHistories
from bayesdemog.kinds.histories.kernel import PanelData, emission_matrix, panel_log_likelihood
from bayesdemog.kinds.histories.records import Records
from bayesdemog.kinds.histories.steps import (
    Steps,
    joint_codes,
    make_steps,
    profile_cells,
    require_few_rates,
)
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.tables.table import first_rows


class PanelLikelihood(PersonLikelihood):
    """Its observations are the distinct chains, and its rates are flat over (profile, move)."""

    kernel = staticmethod(panel_log_likelihood)

    def __init__(self, checked: CheckedHistories, grid: Grid) -> None:
        self.checked, self.states, self.grid = checked, checked.states, grid
        self.visits, self.records = visits, records = checked.visits, checked.records
        self.steps = steps = make_steps(visits, grid)
        self.people, self.shares = visits.people, records.shares
        require_few_rates(len(steps.profiles), len(records.origin))
        self.slots = len(steps.profiles) * len(records.origin)

        # The visit that closes a gap says how all its steps were observed, and its record comes
        # at the end of the last of them.
        closing = steps.visit + 1
        kind = STILL * visits.complete[closing] + ENTRY * (steps.closes & visits.entry[closing])
        record = np.where(steps.closes, records.code[closing], -1)

        # A chain opens with a person's first record, or with a known state. The record that made
        # that state known has been counted already, at the end of the chain before.
        opening = np.where(visits.first, records.code, records.known)
        first = np.flatnonzero(steps.opens & (opening[steps.visit] >= 0))
        # For each chain of each person: its first visit, whose it is, and which distinct one it is.
        self.first_visit, self.person = steps.visit[first], visits.person[steps.visit[first]]
        self.panel, self.chain = make_panel(
            records, steps, kind, record, first, opening[self.first_visit]
        )

        weight = checked.weight[self.person]
        self.weights = np.bincount(self.chain, weight)
        self.by_person = sparse.csr_array((weight, (self.person, self.chain)))
        emissions = records.members, records.noisy, records.initial
        self.data = self.panel_data = conform(
            PanelData(self.panel, *emissions, self.shares.base, self.shares.free)
        )

    @property
    def cells(self) -> Cells:
        """One rate for each profile and move, with a rough value that guides the sampler.

        That is the move's recorded changes over its exposure, with each gap taken as spent in the
        state that opens it. A record of a set is shared equally among the set's states.
        """
        visits, records, steps = self.visits, self.records, self.steps
        members = records.members / records.members.sum(axis=1, keepdims=True)
        occupied = sparse.csr_array(members)[records.code]
        before, after = occupied[visits.opening], occupied[visits.opening + 1]
        changed = before.multiply(after).sum(axis=1) == 0
        weight = self.checked.weight[visits.person[visits.opening]] * changed
        changes = (before.T @ after.multiply(weight[:, None])).toarray()

        weight = self.checked.weight[visits.person[steps.visit]]
        shape = (len(steps.profiles), len(visits))
        lived = sparse.csr_array((weight * steps.length, (steps.profile, steps.visit)), shape=shape)
        exposure = (lived @ occupied).toarray()[:, records.origin]
        typical = exposure.sum() / len(records.origin) / (changes.sum() + 1)
        moves = changes[records.origin, records.destination]
        crude = (moves + 0.5) / (exposure.sum(axis=0) + typical)
        rows = np.bincount(steps.profile, weight * steps.closes)
        return profile_cells(steps.profiles, np.log(crude), crude * exposure / 2, rows)

    def conditional_values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Each chain's log-likelihood given its first record.

        A model with first-state probabilities predicts a person's first record, and one without
        does not. Taking that record's log probability off lets the two be compared.
        """
        records, shares = self.records, self.shares.probabilities(logits)
        emission = emission_matrix(records.members, records.noisy, shares)
        chance = np.where(records.initial, emission @ shares[-1], 1.0)
        return self.values(rates, logits) - np.log(chance[self.panel.opening])

    def expected_moves(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """How often each move was made, seen or not, given the visits."""
        return self._run(rates, logits, True)[4]

    def gap_matrices(self, rates: np.ndarray, opening: np.ndarray) -> np.ndarray:
        """The transition matrix of each gap that these visits open, over (gap, state, state)."""
        records, steps, size = self.records, self.steps, len(self.states.order)
        rates = rates.reshape(len(steps.profiles), -1)
        q = generator(rates, records.origin, records.destination, size)
        step, end = np.searchsorted(steps.visit, [opening, opening + 1])
        matrices = exponential(q[steps.profile[step]], steps.length[step])
        while (going := (step := step + 1) < end).any():
            later = exponential(q[steps.profile[step[going]]], steps.length[step[going]])
            matrices[going] = matrices[going] @ later
        return matrices

    def units(self) -> Units:
        """People, each of whom lasts until the start of their last chain."""
        latest = self.first_visit[np.diff(self.person, append=-1) != 0]
        return Units("person", self.checked.counts, self.visits.calendar[latest] + INSTANT)

    def begun_after(self, time: float) -> sparse.csr_array:
        """The part of ``by_person`` whose chains began at a time or later.

        To choose by when they ended would keep the early events, and bias the rates upwards.
        """
        earlier = self.visits.calendar[self.first_visit] + INSTANT <= time
        weight = self.checked.weight[self.person] * ~earlier
        later = sparse.csr_array((weight, (self.person, self.chain)), shape=self.by_person.shape)
        later.eliminate_zeros()
        return later


def make_panel(
    records: Records,
    steps: Steps,
    kind: np.ndarray,
    record: np.ndarray,
    first: np.ndarray,
    opening: np.ndarray,
) -> tuple[Panel, np.ndarray]:
    """The distinct chains, and which of them each of the given chains is.

    ``kind`` and ``record`` have an entry for each step, as in :class:`Panel`. Chain c opens with
    the record ``opening[c]``, and has the steps from ``first[c]`` up to the next chain's first.
    """
    size = np.diff(first, append=len(kind))
    # Two steps are the same if they agree in length and in all else.
    all_else = joint_codes(steps.profile, kind, record)
    length = pd.factorize(steps.length, sort=True)[0]
    step = joint_codes(all_else, length)
    # Chains' later steps are told apart one position at a time.
    tail, live = np.zeros(len(first), dtype=int), np.flatnonzero(size > 1)
    for position in range(1, size.max()):
        live = live[size[live] > position]
        tail[live] = joint_codes(tail[live], step[first[live] + position])
    # The codes sort one-step chains that differ only in length side by side, as a family.
    family = joint_codes(size, all_else[first], opening)
    chain = joint_codes(family, length[first], tail)

    kept = first_rows(chain)
    size, first_step = size[kept], pointers(size[kept])
    rows = np.repeat(first[kept] - first_step[:-1], size) + np.arange(first_step[-1])
    starts_family = (np.diff(family[kept], prepend=-1) != 0) | (size > 1)
    panel = Panel(
        origin=records.origin,
        destination=records.destination,
        unseen=records.unseen,
        generator=steps.profile[rows],
        kind=kind[rows],
        record=record[rows],
        length=steps.length[rows],
        first_step=first_step,
        opening=opening[kept],
        first_chain=np.append(np.flatnonzero(starts_family), len(kept)),
    )
    return conform(panel), chain
