"""Stays as a random variable, over (person, stay)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.simulate import draw_bounds
from bayesdemog.kinds.histories.observation import ByPerson, PersonObservation


class StayLengths(PersonObservation):
    """Each stay's length, between the middles of its two intervals, or as far as it was seen."""

    family = "Durations"
    likelihood: StaysLikelihood

    def __init__(self, likelihood: StaysLikelihood) -> None:
        super().__init__(likelihood)
        spells, self.attrs = likelihood.spells, {"unit": f"{likelihood.grid.unit}s"}
        self._layout = ByPerson(spells.people, spells.person, spells.count)
        self.values, self.axes = self._layout.labelled("stay", spells.typical)

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        logits = self.extras(parameters)
        bounds = draw_bounds(self.likelihood, rates, logits, rng, self._layout.item)
        return self._layout.spread(replace(self.likelihood.spells, bounds=bounds).typical)

    def with_values(self, values: np.ndarray) -> Self:
        self.refuse_other_values("a length does not say how the stay was censored")
