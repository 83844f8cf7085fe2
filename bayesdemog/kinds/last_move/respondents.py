"""A census one respondent at a time: each answer's probability, and leaving some out.

Where cells are censored, an answer is one among the known cells, and each group's set of ranges
is one more thing to predict.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesdemog.ctmc.count_ranges import multinomial_ranges
from bayesdemog.kind import RatesOf
from bayesdemog.kinds.last_move.census import Census, as_cells
from bayesdemog.kinds.last_move.kernel import CellCounts, ExactDurations
from bayesdemog.kinds.last_move.likelihood import GroupParameters, cell_counts
from bayesdemog.kinds.last_move.nuisance import Nuisance


def answers(census: Census) -> tuple[np.ndarray, np.ndarray]:
    """The group of each distinct answer, and how many gave it. Exact durations come last."""
    counts = census.known
    group = np.append(np.nonzero(counts)[0], census.points.group).astype(int)
    return group, np.append(counts[counts > 0], census.points.people)


def censored_groups(census: Census) -> np.ndarray:
    return np.flatnonzero(census.censoring.censored.any(axis=1) if census.censoring else [])


def units(census: Census) -> tuple[np.ndarray, np.ndarray]:
    """The :func:`answers`, and then the sets of ranges."""
    (group, counts), censored = answers(census), censored_groups(census)
    return np.append(group, censored), np.append(counts, np.ones(len(censored)))


def without(census: Census, held: np.ndarray | None) -> tuple[CellCounts, ExactDurations, float]:
    """The answers less the ``held`` of each of the :func:`units`, and their log coefficient.

    The shares of answers with gaps stay those of the whole census.
    """
    counts, answered, kept = census.cells, census.known > 0, np.ones(len(census.groups))
    left = (units(census)[1] - (0 if held is None else held)).clip(0)
    parts = np.split(left, np.cumsum([answered.sum(), len(census.points.group)]))
    counts[answered], people, kept[censored_groups(census)] = parts
    rest = replace(census.with_cells(counts), points=census.points._replace(people=people))
    return cell_counts(rest, census.unstated, kept), rest.points, rest.log_coefficients.sum()


def pointwise(
    nuisance: Nuisance, held: np.ndarray | None, name: str, posterior: xr.Dataset, rates: RatesOf
) -> np.ndarray:
    """The log probability of each of the :func:`units`, over (chain, draw, unit).

    With overdispersion an answer depends on its group's others: all, or those not ``held``. If n of
    those N gave the same one, its probability is (αp + n) / (α + N), as in Pólya's urn.
    """
    census = nuisance.census
    (group, counts), answered, censored = answers(census), census.known > 0, censored_groups(census)
    alike = (counts - (1 if held is None else held[: len(counts)])).clip(0)
    people = np.bincount(group, counts if held is None else alike)[group]
    others = people - (counts - alike) * (held is None)
    people = people + (census.cells - census.known).sum(axis=1)[group]

    def at_draw(values: np.ndarray, parameters: GroupParameters, excess: float) -> np.ndarray:
        results = nuisance.likelihood.evaluate(values, parameters)
        cells = as_cells(census.as_reported(results.moved), results.still)
        p, reported = np.append(cells[answered], results.densities), 1.0
        if census.censoring is not None:
            reported = (cells * ~census.censoring.ranged).sum(axis=1)[group]
        if excess > 0:
            concentration = people.clip(1e-9) / excess
            p, reported = concentration * p + alike, concentration * reported + others
        ranges = [_ranges(census, g, cells[g], excess) for g in censored]
        return np.append(np.log((p / reported).clip(1e-300)), ranges)

    return nuisance.each_draw(name, posterior, rates, at_draw)


def _ranges(census: Census, group: int, p: np.ndarray, excess: float) -> float:
    """The log probability of a group's censored cells, given the number in its known ones."""
    censoring = census.censoring
    assert censoring is not None
    lower, upper, ranged = censoring.lower[group], censoring.upper[group], censoring.ranged[group]
    concentration = census.people[group] / excess if excess > 0 else 0.0
    ranges = p[ranged], lower[ranged], upper[ranged], lower[~ranged].sum(), concentration
    return multinomial_ranges(*ranges, np.empty(ranged.sum()))[1] / census.design_effect
