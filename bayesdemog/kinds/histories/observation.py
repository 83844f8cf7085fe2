"""Records of people as random variables, whose first axis is the person."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.base import PersonLikelihood, joined_tensors
from bayesdemog.kinds.histories.censored import CensoredPanelLikelihood
from bayesdemog.kinds.histories.filtering import HiddenPanel, choose
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.kinds.histories.simulate import potential_follow_up
from bayesdemog.kinds.histories.transitions import group_labels
from bayesdemog.kinds.observation import Observation, squeezed
from bayesdemog.tables.censoring import middle
from bayesdemog.tables.table import Table, group_codes

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

MOST_COPIES = 100  # of a record that several people share
# People have as many columns as the longest record, up to this many numbers in all.
MOST_VALUES = 20_000_000


class PersonObservation(Observation):
    """The density of any ``PersonLikelihood``, by person."""

    def __init__(self, likelihood: PersonLikelihood) -> None:
        self.likelihood, self.parameters = likelihood, dict(likelihood.parameters)
        self._take_memory(likelihood.memory)

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        from bayesdemog._kernels.op import PointwiseOp
        from bayesdemog._kernels.variables import sparse_product

        likelihood, extras = self.likelihood, joined_tensors(list(parameters.values()))
        op = PointwiseOp(likelihood.kernel, "rates", "extras", weights="weights")
        used = 1.0 * (abs(likelihood.by_person).sum(axis=0) > 0)
        return sparse_product(likelihood.by_person, op(rates, extras, likelihood.data, used, False))

    def extras(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """From the keywords of ``draw``."""
        return np.concatenate([[], *(parameters[key] for key in self.parameters)])


class ByPerson:
    """Lays items, such as visits, out over (person, item), with NaN after a person's last.

    An item that several people share is repeated, so that a histogram of the values is one of
    people. Large counts are first scaled down in proportion.
    """

    def __init__(self, people: np.ndarray, person: np.ndarray, counts: np.ndarray) -> None:
        room = max(MOST_VALUES // len(people), 1)
        most = np.clip(room // np.bincount(person).max(), 1, MOST_COPIES)
        copies = np.round(counts * min(1, most / counts.max())).clip(1).astype(int)
        item = np.repeat(np.arange(len(person)), copies)
        column = pd.Series(item).groupby(person[item]).cumcount().to_numpy()
        self.people, self.item = people, item[column < room]  # the item that each place shows
        self._places = person[self.item], column[column < room]
        self._shape = len(people), self._places[1].max() + 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each place."""
        array = np.full(self._shape, np.nan)
        array[self._places] = values
        return array

    def gathered(self, array: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`spread`."""
        return array.reshape(self._shape)[self._places]

    def labelled(self, noun: str, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """The ``values`` and ``axes`` of an observation, from a value for each item."""
        axes = {"person": self.people, noun: np.arange(1, self._shape[1] + 1)}
        return squeezed(self.spread(values[self.item]), axes)


class RecordedStates(PersonObservation):
    """The number of the state, or set, that is recorded at each visit after a person's first.

    ``rebind`` gives the likelihood of another table with the same people and dates.
    """

    family = "Histories"
    likelihood: PanelLikelihood

    def __init__(
        self,
        likelihood: PanelLikelihood,
        sets: list[str],
        rebind: Callable[[Table], PanelLikelihood],
    ) -> None:
        super().__init__(likelihood)
        visits, self._rebind = likelihood.visits, rebind
        self._names = np.array([*likelihood.states.order, *sets], dtype=object)
        self._gaps, self._closing = GapPredictions(likelihood), visits.opening + 1
        person = visits.person[self._closing]
        self._codes = pd.Index(self._names).get_indexer(visits.state[self._closing])
        self._layout = ByPerson(visits.people, person, likelihood.checked.counts[person])
        self.values, self.axes = self._layout.labelled("visit", self._codes)
        codes = ", ".join(f"{code}: {name}" for code, name in enumerate(self._names))
        self.attrs = {"unit": "state", "codes": codes}

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        likelihood, gap = self.likelihood, self._layout.item
        ending = (
            likelihood.states.exits or self._gaps.moved.any() or likelihood.visits.complete.any()
        )
        whole = not ending and (likelihood.checked.counts == 1).all()
        draw = self._whole_paths if whole else self._one_step_ahead
        recorded = draw(rng, rates, self.extras(parameters))
        # A visit that gave a set gives it again, if it can.
        in_set = likelihood.records.covered[self._closing[gap], recorded]
        return self._layout.spread(np.where(in_set, self._codes[gap], recorded))

    def _whole_paths(
        self, rng: np.random.Generator, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """Each person's later records, given the first."""
        panel, records = HiddenPanel(self.likelihood, rates, extras), self.likelihood.records
        matrices, closing = _finite(panel.span_matrices(self.likelihood.steps)), self._closing
        true = panel.drawn(matrices, np.ones(panel.emitted.shape), rng)[closing]
        noisy = records.emissions.noisy[records.code[closing]]
        return np.where(noisy, panel.recorded(closing, true, rng), true)[self._layout.item]

    def _one_step_ahead(
        self, rng: np.random.Generator, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """Each record, given the person's real records before it.

        Nobody knows when those who left would have been seen again, so whole paths would show too
        few exits. A gap that a dated move cut short is given the length that it might have had,
        at the rates that it ended with.
        """
        gaps, steps = self._gaps, self.likelihood.steps
        lasted, lengths = np.bincount(gaps.gap, steps.length), steps.length.copy()
        lengths[steps.closes] += (
            potential_follow_up(lasted, gaps.moved, rng) - lasted
        ) * gaps.moved
        chances, hazards = map(_finite, gaps.forecasts(rates, extras, lengths))
        total = hazards.sum(axis=1, keepdims=True)
        chances = chances * np.exp(-total) - hazards * np.expm1(-total) / total.clip(1e-300)
        return choose(chances[self._layout.item], rng)

    def with_values(self, values: np.ndarray) -> Self:
        visits, codes = self.likelihood.visits, self._layout.gathered(values)
        if (self.likelihood.checked.counts != 1).any():
            self.refuse_other_values("several people share a history")
        if not np.isin(codes, range(len(self._names))).all():
            raise InputError(f"The values of Histories are these codes: {self.attrs['codes']}.")
        states = visits.table.labels("state").copy()
        states[visits.row[self._closing[self._layout.item]]] = self._names[codes.astype(int)]
        other = copy.copy(self)
        other.likelihood, other.values = self._rebind(visits.table.assign("state", states)), values
        if other.likelihood.shares.names != self.likelihood.shares.names:
            self.refuse_other_values("these states would change which probabilities are estimated")
        return other


class RecordedOutcomes(PersonObservation):
    """The outcome at each visit after a person's first. A draw is given their earlier records."""

    family = "Histories"
    likelihood: PanelLikelihood

    def __init__(self, likelihood: PanelLikelihood) -> None:
        super().__init__(likelihood)
        visits, records, self.attrs = likelihood.visits, likelihood.records, {"unit": "outcome"}
        self._gaps, self._closing = GapPredictions(likelihood), visits.opening + 1
        person, outcomes = visits.person[self._closing], records.emissions.outcome[records.code]
        self._layout = ByPerson(visits.people, person, likelihood.checked.counts[person])
        self.values, self.axes = self._layout.labelled("visit", outcomes[self._closing])

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        panel, gap = HiddenPanel(self.likelihood, rates, self.extras(parameters)), self._layout.item
        chances = _finite(self._gaps.true_states(panel)[0])
        living = (chances * self.likelihood.records.covered[self._closing])[gap, : len(panel.sds)]
        return self._layout.spread(panel.measured(self._closing[gap], choose(living, rng), rng))

    def with_values(self, values: np.ndarray) -> Self:
        self.refuse_other_values("the outcomes set the scale of their priors")


class TransitionCounts(PersonObservation):
    """The count in each row of a table of transitions. Those who share an origin are multinomial.

    A group's censored cells are one unit, and are shown by the middle of the first one's range.
    """

    family = "Transitions"
    likelihood: PanelLikelihood

    def __init__(self, likelihood: PanelLikelihood, weights: str | None) -> None:
        super().__init__(likelihood)
        visits, self._factor = likelihood.visits, np.ones(len(likelihood.people))
        # A row is chosen by its outcome, so there is no sense in leaving it out.
        self.attrs = {"unit": "row"}
        self.axes, self.values = {"person": likelihood.people}, likelihood.checked.counts * 1.0
        if isinstance(likelihood, CensoredPanelLikelihood):
            self.values = likelihood.of_units(likelihood.transitions.censoring.shown)
        self._group = group_codes(group_labels(visits.table, weights))[visits.row[visits.first]]
        self._gaps = GapPredictions(likelihood)

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        return super().logp(rates, **parameters) * self._factor

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        likelihood, gaps, group = self.likelihood, self._gaps, self._group
        if isinstance(likelihood, CensoredPanelLikelihood):
            return likelihood.of_units(
                middle(*likelihood.publish(rates, self.extras(parameters), rng))
            )
        chances = _finite(gaps.forecasts(rates, self.extras(parameters))[0])
        drawn = rng.multinomial(gaps.copies, chances / chances.sum(axis=1, keepdims=True))
        covered = likelihood.records.covered[likelihood.visits.opening + 1]
        totals = np.zeros((2, group.max() + 1, covered.shape[1]))
        np.add.at(totals[0], group, drawn * (self.values / gaps.copies)[:, None])
        np.add.at(totals[1], group, covered * self.values[:, None])
        # Rows that count the same cell share its people as they do in the table.
        return self.values * ((totals[0] / totals[1].clip(1e-300))[group] * covered).sum(axis=1)

    def with_values(self, values: np.ndarray) -> Self:
        if isinstance(self.likelihood, CensoredPanelLikelihood):
            self.refuse_other_values("some counts are censored or missing")
        other = copy.copy(self)
        other._factor = values / self.values
        return other


def _finite(probabilities: np.ndarray) -> np.ndarray:
    if not np.isfinite(probabilities).all():
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    return probabilities
