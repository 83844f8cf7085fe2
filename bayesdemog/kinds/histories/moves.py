"""The moves that the people of some histories are expected to have made."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.errors import InputError
from bayesdemog.kind import Definition, Series
from bayesdemog.kinds import moves
from bayesdemog.kinds.histories.filtering import HiddenPanel
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.table_legs import TableLegs
from bayesdemog.kinds.histories.transitions import group_labels
from bayesdemog.kinds.population import Lasting, Population
from bayesdemog.rates.design import Design
from bayesdemog.tables.table import first_rows, group_codes


def expected_moves(
    likelihood: PanelLikelihood,
    name: str,
    draws: xr.Dataset,
    design: Design,
    definition: Definition,
) -> Series:
    """A table's are those of the people who start in it, and a panel's are given its visits."""
    people, rates = (
        Population(likelihood.memory, likelihood.states),
        partial(design.entry_rates, name=name),
    )
    kind = _OfTable if likelihood.visits.counted else _GivenVisits
    expected = kind(likelihood, people, definition)
    values = likelihood.each_draw(name, draws, rates, expected)
    return moves.labelled(
        expected.groups, likelihood.states, definition, values * _scale(likelihood)
    )


def _scale(likelihood: PanelLikelihood) -> float:
    """What gives survey weights a mean of one."""
    checked, opening = likelihood.checked, likelihood.visits.opening
    return checked.counts[likelihood.visits.person[opening]].sum() / checked.weight[opening].sum()


class _OfTable:
    """Rows that share their labels and their steps are followed together."""

    def __init__(
        self, likelihood: PanelLikelihood, people: Population, definition: Definition
    ) -> None:
        self._likelihood, self._people, self._definition = likelihood, people, definition
        visits = likelihood.visits
        labels = group_labels(visits.table, None).iloc[visits.row[visits.first], 1:]
        group = group_codes(labels)
        legs, self.groups = TableLegs(likelihood, group), labels.iloc[first_rows(group)]
        self._leg, self._group, self._paths = legs.leg, group[legs.first], legs.paths

    def __call__(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        likelihood, people = self._likelihood, self._people
        panel, weight = HiddenPanel(likelihood, rates, extras), likelihood.starting(rates, extras)
        opening = np.zeros((len(self._group), people.classes, people.size))
        np.add.at(opening, self._leg, panel.first[..., : people.size] * weight[:, None, None])
        cohorts = moves.Cohorts(self._paths, opening)
        made = moves.of_cohorts(people, panel.rates.swapaxes(0, 1), cohorts, self._definition)
        return pd.DataFrame(made).groupby(self._group).sum().to_numpy()


class _GivenVisits:
    """The groups are the labels that the terms read."""

    def __init__(
        self, likelihood: PanelLikelihood, people: Population, definition: Definition
    ) -> None:
        if definition.span is not None:
            raise InputError(
                "people's visits have no one date from which a `span` would run. Use `fit.predict` "
                "or `bd.transition_probabilities`."
            )
        self._likelihood, self._people, profiles = likelihood, people, likelihood.steps.profiles
        labels = profiles.drop(columns=list(likelihood.grid.numeric), errors="ignore")
        self._group, stay = group_codes(labels), definition.min_stay
        self.groups = labels.iloc[first_rows(self._group)]
        self._stays = Lasting(people, len(profiles), stay) if stay else None

    def __call__(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        people, seen = self._people, rates.reshape(len(self._group), -1)
        made = self._likelihood.expected_moves(rates, extras).reshape(seen.shape)
        if self._stays:
            scores = people.memory.scores_in(extras)
            hidden, within = people.rates(seen, scores), people.unselected(scores)[None]
            made = (
                made
                * people.moves(within, hidden, self._stays)
                / people.moves(within, hidden, None)
            )
        return pd.DataFrame(made).groupby(self._group).sum().to_numpy()
