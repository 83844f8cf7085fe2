"""The panel likelihood of some histories, laid out for ``kernel.py``.

Identical observations are worked out once, and weighted. A survey with fixed waves and a few
classifications therefore costs little more for a million people than for a thousand.
"""

import numpy as np
from scipy import sparse

from bayesdemog.kind import Units
from bayesdemog.kinds.histories.base import INSTANT, PersonLikelihood
from bayesdemog.kinds.histories.chains import cut_histories
from bayesdemog.kinds.histories.checked import CheckedHistories
from bayesdemog.kinds.histories.emissions import record_chances
from bayesdemog.kinds.histories.kernel import panel_log_likelihood
from bayesdemog.kinds.histories.layout import PanelLayout
from bayesdemog.kinds.histories.shares import Shown
from bayesdemog.kinds.histories.steps import profile_cells, require_few_rates
from bayesdemog.kinds.population import Array
from bayesdemog.memory import Memory
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.tables.table import first_rows


class PanelLikelihood(PanelLayout, PersonLikelihood):
    """Its observations are those of ``chains.py``, and its rates are flat over (profile, move)."""

    kernel = staticmethod(panel_log_likelihood)

    def __init__(self, checked: CheckedHistories, grid: Grid, memory: Memory) -> None:
        visits, records, states = checked.visits, checked.records, checked.states
        super().__init__(visits, records, states, grid, memory, checked.since, checked.new_stay)
        self.checked, self.people, self.shares = checked, visits.people, records.shares
        self.survey, self.parameters = checked.survey, records.recording.parameters
        self.start = np.append(records.recording.start, memory.prior.mean)
        require_few_rates(len(self.steps.profiles), len(records.origin))
        self.slots = len(self.steps.profiles) * len(records.origin)

        # A cell whose count is only a range needs its chain, whatever that count may be.
        weight = np.ones(len(visits)) if checked.transitions else checked.weight
        self.panel_data, self.parts = cut_histories(self, weight)
        self.data = self.panel_data
        person, observation, weight, _ = self.parts
        self.weights = np.bincount(observation, weight)
        shape = len(self.people), len(self.weights)
        self.by_person = sparse.csr_array((weight, (person, observation)), shape=shape)

    @property
    def cells(self) -> Cells:
        """One rate for each profile and move, with a rough value that guides the sampler.

        That is the move's recorded changes over its exposure, with each gap taken as spent in the
        state that opens it. A record of a set is shared equally among the set's states.
        """
        visits, records, steps = self.visits, self.records, self.steps
        members = records.members / records.members.sum(axis=1, keepdims=True)
        if (outcome := records.recording.outcome) is not None:
            # An outcome is read as the state whose rough mean is nearest.
            values = (records.emissions.outcome - outcome.centre) / outcome.spread
            nearest = np.abs(np.nan_to_num(values)[:, None] - outcome.start).argmin(axis=1)
            vague = ~np.isnan(values) & (members.max(axis=1) < 1)
            members[vague] = np.eye(members.shape[1])[nearest[vague]]
        occupied = sparse.csr_array(members)[records.code]
        before, after = occupied[visits.opening], occupied[visits.opening + 1]
        changed = before.multiply(after).sum(axis=1) == 0
        weight = self.checked.weight[visits.opening] * changed
        changes = (before.T @ after.multiply(weight[:, None])).toarray()

        weight = self.checked.weight[steps.visit]
        shape = (len(steps.profiles), len(visits))
        lived = sparse.csr_array((weight * steps.length, (steps.profile, steps.visit)), shape=shape)
        exposure = (lived @ occupied).toarray()[:, records.origin]
        typical = exposure.sum() / len(records.origin) / (changes.sum() + 1)
        moves = changes[records.origin, records.destination]
        crude = (moves + 0.5) / (exposure.sum(axis=0) + typical)
        rows = np.bincount(steps.profile, weight * steps.closes, len(steps.profiles))
        return profile_cells(steps.profiles, np.log(crude), crude * exposure / 2, rows)

    @property
    def shown(self) -> dict[str, Shown]:
        tables = self.records.recording.tables(self.records.emissions)
        return tables | ({"memory": self._memory_table()} if self.panel_data.scores else {})

    def _memory_table(self) -> Shown:
        rows = self.memory.rows()
        scales = np.where(rows["parameter"] == "share", "logit", "log")
        return Shown(rows, self.memory.shown, scales)

    def conditional_values(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """Each observation's log-likelihood given its first record.

        A model with first-state probabilities predicts a person's first record, and one without
        does not. Taking that record's log probability off lets the two be compared.
        """
        emissions, values = self.records.emissions, self.values(rates, extras)
        first = self.records.code[self.parts.first_visit[first_rows(self.parts.observation)]]
        if not (opens := emissions.initial[first]).any():
            return values
        chances = record_chances(emissions, np.array(extras)).sum(axis=1)
        return values - np.log(np.where(opens, chances[first], 1.0))

    def weighted(self, log_p: Array, weights: np.ndarray) -> Array:
        """The log-likelihood in PyTensor, from the log probability of each chain's observation."""
        return (weights * log_p).sum()

    def starting(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """The weight of each history at its start."""
        return self.checked.weight[self.visits.first]

    def expected_moves(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """For each rate, how often its move was made, seen or not, given the visits."""
        return self._run(rates, extras, True)[4]

    def units(self) -> Units:
        """People, each of whom lasts until the start of their last observation."""
        latest = self.parts.first_visit[np.diff(self.parts.person, append=-1) != 0]
        return Units("person", self.checked.counts, self.visits.calendar[latest] + INSTANT)

    def begun_after(self, time: float) -> sparse.csr_array:
        """The part of ``by_person`` whose observations began at a time or later.

        To choose by when they ended would keep the early events, and bias the rates upwards.
        """
        person, observation, weight, first_visit = self.parts
        weight = weight * ~(self.visits.calendar[first_visit] + INSTANT <= time)
        later = sparse.csr_array((weight, (person, observation)), shape=self.by_person.shape)
        later.eliminate_zeros()
        return later
