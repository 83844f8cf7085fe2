"""Whether the allowed moves can turn each opening stock into its closing one.

That is a maximum flow from the opening states to the closing ones, which is solved as a linear
programme. Its residual graph names the states that cannot be filled. A passage from an opening
state to a closing one is used by some solution only if both lie in one strongly connected
component of that graph, and the saddlepoint likelihood must know which passages those are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components, shortest_path

from bayesdemog.errors import InputError, about, listing
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.tables.table import Table

# Counts with error may miss by this many standard deviations.
SLACK = 6.0
# Each problem is scaled to this total, and a smaller flow than NOTHING is rounding.
TOTAL, NOTHING = 1e6, 1e-5
PROGRAMME = 20_000  # unknowns in one linear programme, each of which costs the solver a kilobyte


class CheckedStocks(NamedTuple):
    """Cohorts whose stocks are possible. The two arrays matter only if the counts are exact."""

    cohorts: Cohorts
    support: np.ndarray  # (leg, counted state, state): the passages that can have happened
    free: np.ndarray  # (node, state): the closing counts that the others and the totals leave free


def check(cohorts: Cohorts, table: Table) -> CheckedStocks:
    """Raise an error that names the rows if any stock is impossible."""
    size = cohorts.size
    with about(table.name):
        cohorts.require_room(len(cohorts.parent), 1)
    moves = np.zeros((size + 1, size + 1))
    moves[cohorts.origin, cohorts.destination] = 1
    reach = np.isfinite(shortest_path(moves))[:size]
    supply, demand = _bounds(cohorts, table)
    supply, demand = supply[cohorts.reached], demand[cohorts.reached]
    scale = TOTAL / np.maximum(demand.sum(axis=1, keepdims=True), 1e-200)
    supply, demand = np.minimum(supply * scale, 2 * TOTAL), demand * scale
    flows = _most_flow(reach, supply, demand)

    support = np.zeros((len(cohorts.labels), size, size + 1), dtype=bool)
    free = np.zeros((len(cohorts.labels), size + 1), dtype=bool)
    for node, flow, have, need in zip(cohorts.reached.tolist(), flows, supply, demand, strict=True):
        possible = reach & (have > 0)[:, None] & (need > 0)
        residual = np.zeros((2 * size + 1,) * 2)
        residual[:size, size:], residual[size:, :size] = possible, flow.T > NOTHING
        short = need - flow.sum(axis=0) > 100 * NOTHING
        if short.any():
            starved = np.isfinite(shortest_path(residual))[size:, size + np.argmax(short)]
            raise _impossible(cohorts, table, node, reach, starved)
        part = connected_components(residual, connection="strong")[1]
        support[node] = possible & (part[:size, None] == part[size:])
        # A count that is only rounding beside the total can still come from anywhere.
        support[node] |= possible & ~support[node].any(axis=0)
        support[node] |= possible & ~support[node].any(axis=1, keepdims=True)
        # In each set of closing states that share their people, the largest takes the rest.
        part = connected_components(support[node].T @ support[node], directed=False)[1]
        largest_first = np.argsort(-need)
        free[node] = True
        free[node, largest_first[np.unique(part[largest_first], return_index=True)[1]]] = False
    return CheckedStocks(cohorts, support[cohorts.child], free)


def _bounds(cohorts: Cohorts, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the most that can have opened each state, and the least that closes it.

    The second has a last column for the uncounted exits. A total that cannot be explained is an
    error.
    """
    counts, totals = cohorts.counts, cohorts.totals[:, None]
    variance = (cohorts.cv * counts) ** 2 + cohorts.cv.any()
    if cohorts.shares_only:
        sample = totals if cohorts.sample is None else cohorts.sample[:, None]
        variance += (counts + totals / sample.clip(1e-9)) * totals / sample.clip(1e-9)
    supply = cohorts.opening(counts + SLACK * variance**0.5)
    demand = np.maximum(counts - SLACK * variance**0.5, 0)
    before = cohorts.opening(totals)
    grows = cohorts.is_birth.any()
    if cohorts.shares_only:
        for node in cohorts.reached[(before == 0)[cohorts.reached, 0]]:
            if totals[node] > 0 and cohorts.sample is None:
                raise _total(cohorts, table, node, "nobody was there to set the shares.")
        supply = np.where(before > 0, supply * totals / before.clip(1e-200), np.inf)
    else:
        margin = SLACK * (variance + cohorts.opening(variance)).sum(axis=1) ** 0.5
        change, margin = (totals - before)[:, 0], margin + 1e-10 * before[:, 0]
        for node in cohorts.reached.tolist():
            if change[node] > margin[node] and not grows:
                raise _total(cohorts, table, node, "the states have no way in.")
            if change[node] < -margin[node] and not cohorts.leaks:
                raise _total(cohorts, table, node, "the states have no uncounted way out.")
    if grows or (cohorts.shares_only and cohorts.leaks):
        supply = np.where(supply > 0, np.inf, 0.0)
    lost = np.maximum(before - totals, 0) * (cohorts.exact and cohorts.leaks)
    return supply, np.hstack([demand, lost])


def _most_flow(reach: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> Iterator[np.ndarray]:
    """Each problem's maximum flow, over (opening state, closing state). Many share a programme."""
    origin, destination = np.nonzero(reach)
    passage, ends = np.tile(np.arange(len(origin)), 2), np.append(origin, len(reach) + destination)
    uses = sparse.csr_array((np.ones(len(ends)), (ends, passage)), (sum(reach.shape), len(origin)))
    totals, step = np.hstack([supply, demand]), max(1, PROGRAMME // len(origin))
    for first in range(0, len(totals), step):
        some = totals[first : first + step]
        limits = sparse.kron(sparse.eye(len(some)), uses, "csr")
        solved = linprog(-np.ones(limits.shape[1]), limits, some.ravel())
        flows = np.zeros((len(some), *reach.shape))
        flows[:, origin, destination] = solved.x.reshape(len(some), -1)
        yield from flows


def _place(table: Table, rows: np.ndarray) -> str:
    numbers = [str(row) for row in table.frame.index[np.sort(rows[rows >= 0])]]
    shown = ", ".join(numbers[:12]) + (" and more" if len(numbers) > 12 else "")
    return f"{table.name}, row{'s' * (len(numbers) != 1)} {shown}"


def _total(cohorts: Cohorts, table: Table, node: int, cause: str) -> InputError:
    """The error for a total that changes when it cannot."""
    parents = cohorts.parent[cohorts.child == node]
    before, after = cohorts.counts[parents].sum(), cohorts.counts[node].sum()
    advice = (
        ' Add exits or births, or set total = "given" to use only the shares; for surveys, set '
        'sampling = "independent".'
    )
    return InputError(
        f"{_place(table, cohorts.rows[[*parents, node]].ravel())}: {before:,.10g} people become "
        f"{after:,.10g} ({cohorts.at(node)}), but {cause}{advice * (not cohorts.total_given)}"
    )


def _impossible(
    cohorts: Cohorts, table: Table, node: int, reach: np.ndarray, starved: np.ndarray
) -> InputError:
    """The error for ``starved`` states, which hold more people than could have come to them."""
    parents, names = cohorts.parent[cohorts.child == node], np.array(cohorts.names)
    sources, counted = reach[:, starved].any(axis=1), starved[:-1]
    before, after = cohorts.counts[parents], cohorts.counts[node]
    what = [f"are in {listing(names[counted])}"] * int(counted.any()) + ["have left"] * int(
        starved[-1]
    )
    need = after[counted].sum() + (before.sum() - after.sum()) * starved[-1]
    amounts = f"{need:,.10g} people", f"{before[:, sources].sum():,.10g}"
    if cohorts.shares_only:
        amounts = f"{need / after.sum():.1%}", f"{before[:, sources].sum() / before.sum():.1%}"
    rows = np.append(cohorts.rows[parents][:, sources], cohorts.rows[node, counted])
    return InputError(
        f"{_place(table, rows if (rows >= 0).any() else cohorts.rows[node])}: {amounts[0]} "
        f"{' or '.join(what)} ({cohorts.at(node)}), but the allowed moves lead there only from "
        f"{listing(names[sources])}, which held {amounts[1]}. Add the missing move, or correct "
        "the counts."
    )
