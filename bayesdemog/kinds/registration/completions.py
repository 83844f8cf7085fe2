"""Whole numbers that a register's censored, rounded and unreported counts could have been.

A *completion* of a cohort gives each of its counts one value within its range. The counts are
tied, since nobody leaves a state twice without coming back. Where a range is wide beside the
people who are left, the likelihood sums over every completion.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import gammaln

from bayesdemog.kinds.registration.register import Register
from bayesdemog.tables.censoring import Censoring, range_text

# A range is summed over if width × max(width, NARROW) exceeds this share of the people left.
STRAIN, NARROW = 1.0, 10
# The most completions of one cohort, and of those times its kinds of move.
MOST_COMPLETIONS, MOST_MOVES = 125, 1000
# From this count on, rounding adds under a twentieth to the variance.
LARGE = 30
WIDEST = 20  # of the ranges that may be approximated where they should be summed over


class Completions(NamedTuple):
    """The completions of every group. A group with no range to sum over has one."""

    register: Register  # with a row for each completion, in the order of their groups
    group: np.ndarray  # of each completion
    summed: np.ndarray  # (group, flow): the counts that differ between completions


def count_bounds(register: Register) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each count, over (group, flow), given who could make the move."""
    assert register.censoring is not None
    least, most = register.censoring.bounds()
    unmodelled = ~np.isin(np.arange(least.shape[1]), register.modelled)
    least, most = np.where(unmodelled, register.censoring.lower, (least, most))
    exposed, origin = register.at_risk >= 0, register.origin
    if register.followed:
        moves, exposed = len(origin), exposed & ~register.born
        finite = most.clip(max=1e15)
        # The people who could leave each state, beyond the fewest that must.
        spare = register.people + finite @ register.entering - least[:, :moves] @ register.leaving
        room = np.floor(spare * register.reached(finite) + 1e-9)[:, origin].clip(0)
        room[register.censoring.unreported[:, :moves] & (room > 0)] = np.inf
    else:
        room = np.where(register.people[:, register.at_risk[exposed]] > 0, np.inf, 0)
        room[least[:, exposed] > 0] = np.inf
    most[:, exposed] = np.minimum(most[:, exposed], least[:, exposed] + room)
    return least, most


def peak_means(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The Poisson mean under which a range is likeliest: the geometric mean of its counts."""
    most = np.where(most == np.inf, 4 * least + 40, most)
    return np.exp((gammaln(most + 1) - gammaln(least)) / (most - least + 1))


def with_likely_counts(register: Register) -> Register:
    """The register at one completion that is possible, and near the pooled rates."""
    assert register.censoring is not None
    least, most = count_bounds(register)
    size = np.where(register.at_risk < 0, 1.0, register.people[:, register.at_risk])
    counts = register.censoring.pooled_guess(size)
    counts = np.where(least < most, counts.round(), counts).clip(least, most)
    possible = replace(register, counts=counts).possible
    for group in np.flatnonzero(~possible & register.followed).tolist():
        nearest = _nearest_possible(register, group, counts[group], least[group], most[group])
        counts[group] = least[group] if nearest is None else nearest
    return replace(register, counts=counts)


def _nearest_possible(
    register: Register, group: int, target: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray | None:
    """Counts within the bounds that leave no stock negative, and that somebody could have made.

    An integer programme minimises Σ|N − target|. Its unknowns are each count's rise and fall.
    """
    gains = register.gains.T
    # The second try opens every route that can be opened.
    for goal in (target, target.clip(1).clip(least, most)) if (least < most).any() else ():
        solution = milp(
            np.ones(2 * len(goal)),
            integrality=1,
            bounds=Bounds(0, np.append(most - goal, goal - least)),
            constraints=LinearConstraint(
                np.hstack([gains, -gains]), -register.people[group] - gains @ goal
            ),
        )
        if solution.x is None:
            return None
        counts = goal + np.subtract(*solution.x.round().reshape(2, -1))
        if register.with_counts(np.array([group]), counts[None]).possible[0]:
            return counts
    return None


def _strains(register: Register) -> np.ndarray:
    """Over (group, flow), how much a count's range matters to the cohort's other counts.

    That is width × max(width, NARROW) / (1 + people), where the people are the closing stock of the
    count's origin or destination, whichever is less. A state that nobody can leave sets no limit.
    """
    assert register.censoring is not None
    if not register.followed:
        return np.zeros(register.counts.shape)
    (least, most), moves = count_bounds(register), len(register.origin)
    width = np.where(register.censoring.unreported, 0, most - least).clip(max=1e15)
    left = np.where(register.leaving.any(axis=0), register.closing + 1, np.inf)
    room = left[:, register.entering.argmax(axis=1)]
    room[:, :moves] = np.minimum(room[:, :moves], left[:, register.origin])
    # Beside an unreported move, nobody knows how many are left.
    unknown = (register.censoring.unreported & (most > 0)).any(axis=1, keepdims=True)
    room[unknown & (least < LARGE)] = 1
    return width * np.maximum(width, NARROW) / room


def _summed_counts(register: Register) -> tuple[np.ndarray, np.ndarray]:
    """Over (group, flow): the counts to sum over, and those that should be but are too many."""
    (least, most), strain = count_bounds(register), _strains(register)
    allowed, summed = min(MOST_COMPLETIONS, MOST_MOVES / len(register.origin)), strain > STRAIN
    for group in np.flatnonzero(summed.any(axis=1)):
        size = 1.0
        for flow in np.argsort(-strain[group], kind="stable")[: summed[group].sum()]:
            choices = most[group, flow] - least[group, flow] + 1
            summed[group, flow] = size * choices <= allowed
            size *= choices if summed[group, flow] else 1
    return summed, (strain > STRAIN) & ~summed


def check_ranges(register: Register, censoring: Censoring) -> None:
    """Warn of a range that overlaps the published counts, and refuse one too wide to follow."""
    flows, exposed = register.flows_table, register.by_origin(register.people, 0) > 0
    absent = (register.counts_row[:, register.modelled] < 0) & exposed
    censoring.warn_of_overlap(flows.name, int(absent.sum()))
    if not (register.followed and register.possible.all()):
        return
    (least, most), (_, rough) = count_bounds(register), _summed_counts(register)
    for group, flow in np.argwhere(rough & (most - least > WIDEST))[:1]:
        ends = range_text(censoring.lower[group, flow], censoring.upper[group, flow])
        raise flows.error(
            register.counts_row[group, flow],
            f"the range of {ends} is too wide to sum over in a cohort of this size. Give "
            "`exposure` in place of stocks, or list the count's mark under `missing`.",
        )


def completions(register: Register) -> Completions:
    """Every possible combination of the counts that are summed over, for each group."""
    (least, most), (summed, _) = count_bounds(register), _summed_counts(register)
    parts = list(register.counts[:, None])
    for group in np.flatnonzero(summed.any(axis=1)).tolist():
        flows = np.flatnonzero(summed[group])
        choices = [np.arange(least[group, k], most[group, k] + 1) for k in flows]
        values = np.array(list(itertools.product(*choices)))
        counts = np.tile(register.counts[group], (len(values), 1))
        counts[:, flows] = values
        possible = register.with_counts(np.full(len(counts), group), counts).possible
        # The counts that are not summed over may make room.
        for row in np.flatnonzero(~possible):
            ends = np.where(summed[group], counts[row], (least[group], most[group]))
            if (nearest := _nearest_possible(register, group, counts[row], *ends)) is not None:
                counts[row], possible[row] = nearest, True
        parts[group] = counts[possible]
    groups = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return Completions(register.with_counts(groups, np.vstack(parts)), groups, summed)
