"""The moves that a table's people are expected to make at one draw, under any definition.

A cohort is followed along its life lines, which gives its person-years in each hidden state. Moves
are those times the hidden rates. Transitions compare its states at two dates, whatever lay between.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.ctmc.generators import generator
from bayesdemog.ctmc.products import Paths
from bayesdemog.kind import Definition, Series
from bayesdemog.kinds.population import Lasting, Population, single_stretches
from bayesdemog.states import States


class Cohorts(NamedTuple):
    """People who start on some paths. The hidden states are the living ones."""

    paths: Paths
    people: np.ndarray  # (leg, class, hidden state)
    arriving: np.ndarray | None = None  # the same, in each unit of time
    births: np.ndarray | None = None  # (generator, hidden state), for each person


def counted_pairs(states: States, definition: Definition) -> list[tuple[str, str]]:
    """The origin and destination of each column of a result."""
    if definition.span is None:
        return states.pairs
    return [pair for pair in product(states.names, states.order) if pair[0] != pair[1]]


def labelled(
    groups: pd.DataFrame,
    states: States,
    definition: Definition,
    values: np.ndarray,
    exits: bool = True,
) -> Series:
    """From ``values`` over (chain, draw, group, pair). Without ``exits``, those are left out."""
    pairs = np.array(counted_pairs(states, definition), dtype=object)
    kept = exits | np.isin(pairs[:, 1], states.names)
    group, pair = np.indices((len(groups), kept.sum())).reshape(2, -1)
    ends = pd.DataFrame(pairs[kept][pair], columns=["origin", "destination"])
    labels = ends.join(groups.iloc[group].reset_index(drop=True))
    return Series(labels, values[..., kept].reshape(*values.shape[:2], -1))


def of_person_years(
    population: Population,
    hidden: np.ndarray,
    years: np.ndarray,
    length: float,
    definition: Definition,
) -> np.ndarray:
    """Over (group, pair), for ``years`` over (group, class, hidden state) in periods of a length.

    Each group has one generator. Its transitions are those of its mean population.
    """
    if definition.span is not None:
        paths = single_stretches(np.arange(len(years)), length)
        return of_cohorts(population, hidden, Cohorts(paths, years / length), definition)
    stays = Lasting(population, len(years), definition.min_stay) if definition.min_stay else None
    return population.moves(years, hidden, stays)


def of_cohorts(
    population: Population, hidden: np.ndarray, cohorts: Cohorts, definition: Definition
) -> np.ndarray:
    """Over (leg, pair). If a span outlasts a leg, the leg's last rates hold."""
    if definition.span is not None:
        return _transitions(population, hidden, cohorts, definition.span)
    paths, years = cohorts.paths, lived(population, hidden, cohorts)[0]
    made = of_person_years(population, hidden[:, paths.generator], years, 1.0, definition)
    return np.add.reduceat(made, paths.stretches[paths.lines[:-1]])


def lived(
    population: Population, hidden: np.ndarray, cohorts: Cohorts
) -> tuple[np.ndarray, np.ndarray]:
    """The person-years over (stretch, class, hidden state), and each leg's survivors.

    Half of a stretch's arrivals come at each of its ends.
    """
    paths, size = cohorts.paths, population.size
    q = generator(hidden, population.chain.origin, population.chain.destination, size)
    if cohorts.births is not None:
        q[..., range(size), range(size)] += cohorts.births
    leg = np.repeat(np.arange(len(cohorts.people)), np.diff(paths.lines))
    weight = paths.weight[:, None, None]
    people, years = cohorts.people[leg] * weight, np.empty((len(paths.length), len(q), size))
    for line, stretch in _turns(paths):
        own, length = q[:, paths.generator[stretch]].swapaxes(0, 1), paths.length[stretch, None]
        half = 0.0
        if cohorts.arriving is not None:
            half = cohorts.arriving[leg[line]] * weight[line] * length[..., None] / 2
        opening = people[line] + half
        years[stretch] = np.einsum("sci,scij->scj", opening, exponential(own, length, True))
        people[line] = (opening + np.einsum("sci,scij->scj", years[stretch], own)).clip(0) + half
    return years, np.add.reduceat(people.sum(axis=(1, 2)), paths.lines[:-1])


def _transitions(
    population: Population, hidden: np.ndarray, cohorts: Cohorts, span: float
) -> np.ndarray:
    chain, paths, states = population.chain, cohorts.paths, population.states
    q = generator(hidden, chain.origin, chain.destination, len(chain.state))
    leg = np.repeat(np.arange(len(cohorts.people)), np.diff(paths.lines))
    # Over (line, class, origin, hidden state).
    people = np.zeros((len(leg), len(q), len(states.names), len(chain.state)))
    opening = cohorts.people[leg] * paths.weight[:, None, None]
    people[..., : population.size] = opening[:, :, None] * population.seen.T
    left = np.full(len(leg), span)
    for line, stretch in _turns(paths):
        is_last = stretch + 1 == paths.stretches[line + 1]
        length = np.where(is_last, left[line], np.minimum(left[line], paths.length[stretch]))
        own = q[:, paths.generator[stretch]].swapaxes(0, 1)
        people[line], left[line] = (
            people[line] @ exponential(own, length[:, None]),
            left[line] - length,
        )
    seen = people.sum(axis=1) @ np.eye(len(states.order))[chain.state]
    moved = ~np.eye(seen.shape[1], seen.shape[2], dtype=bool)
    return np.add.reduceat(seen[:, moved], paths.lines[:-1])


def _turns(paths: Paths) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The lines that have a first stretch, with those stretches; then the second, and so on."""
    counts = np.diff(paths.stretches)
    for turn in range(counts.max()):
        lines = np.flatnonzero(counts > turn)
        yield lines, paths.stretches[lines] + turn
