"""Whether any account meets the sources, judged without finding one.

Where people can pass without limit from one node to another and back, the two nodes' identities
say no more than their sum does. Such nodes are merged: all the areas at a hub, say, when no source
caps the moves. The areas' edges then run side by side, and are merged too. What is left is often
no larger than one area, and has a solution just when the whole account has.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from bayesdemog.kinds.account.density.programme import SLACK, Change, Programme
from bayesdemog.kinds.account.structure.network import pruned, selection

MOST_EDGES = 40_000  # in a merged account that is still worth solving at once


class Verdict(NamedTuple):
    exists: bool  # False if there is no account, and also if that is not known
    suspects: np.ndarray = np.empty(0, dtype=int)  # rules that cannot all hold, if some are known


def judge(programme: Programme) -> Verdict:
    """What the merged account shows."""
    network, first = programme.system.network, programme.identities
    sums, lower, upper = programme.rules[first:], programme.lower[first:], programme.upper[first:]
    merged, ample = _merged_nodes(programme)
    outs, ins = programme.system.pool
    # Three states that can swap any number of people make room for every other's ins.
    if ((ample[outs] & ample[ins]).sum(axis=0) < 3).any():
        return Verdict(False)
    # A sum with an ample edge can be made as large, or as small, as its one bound asks.
    binding = np.flatnonzero(abs(sums) @ ample == 0)
    fixed = programme.low == programme.high
    known, edges = np.where(fixed, programme.low, 0), np.flatnonzero(~fixed & ~ample)
    taken = sums[binding] @ known
    sums, lower, upper = sums[binding][:, edges], lower[binding] - taken, upper[binding] - taken
    low, high = programme.low[edges], programme.high[edges]
    ends = merged[network.tail[edges]] * np.int64(len(merged)) + merged[network.head[edges]]
    route = np.unique(ends, return_inverse=True)[1]

    kind = _alike_sums(sums, (low == 0) & np.isinf(high), route, lower, upper)
    kinds = kind.max(initial=-1) + 1
    # Edges merge if they share a route and are in no sum, or are in sums of one kind.
    entries, sum_of = sums.tocoo(), np.full(len(edges), -1)
    sum_of[entries.col] = kind[entries.row]
    alone = (np.bincount(kind) == 1)[kind]
    tangled = np.isin(np.arange(len(edges)), entries.col[alone[entries.row]])
    keys = np.where(tangled, -1 - np.arange(len(edges)), (sum_of + 1) * len(edges) + route)
    _, example, bundle = np.unique(keys, return_index=True, return_inverse=True)
    if len(example) > MOST_EDGES:
        return Verdict(False)

    nodes = selection(merged[1:], merged.max() + 1).T
    balance = nodes @ network.balance
    bundled = sums[np.unique(kind, return_index=True)[1]] @ selection(bundle, len(example))
    shared = ~alone[np.unique(kind, return_index=True)[1]]
    bundled.data[np.repeat(shared, np.diff(bundled.indptr))] = 1
    inside = np.arange(nodes.shape[0]) != merged[0]  # the outside world has no identity
    rules = pruned(sparse.vstack([balance[inside][:, edges[example]], bundled], format="csr"))
    gap = -(balance @ known)[inside]
    lower, upper = (np.append(gap, np.bincount(kind, bound, kinds)) for bound in (lower, upper))
    low, high = (np.bincount(bundle, bound, len(example)) for bound in (low, high))
    start = np.zeros(len(example)).clip(low, high)
    change = Change(rules, lower - rules @ start, upper - rules @ start, start - low, high - start)
    if change.cheapest(np.zeros(len(example))) is not None:
        return Verdict(True)
    strained = _strained(change)
    at_nodes = np.zeros(len(inside), dtype=bool)
    at_nodes[inside] = strained[: len(gap)]
    in_sums = first + binding[strained[len(gap) :][kind]]
    return Verdict(False, np.append(np.flatnonzero(at_nodes[merged[1:]]), in_sums))


def _merged_nodes(programme: Programme) -> tuple[np.ndarray, np.ndarray]:
    """Each node's merged node, and which edges are ample: on a cycle that nothing limits."""
    network, first = programme.system.network, programme.identities
    sums = programme.rules[first:]
    floored, capped = np.isfinite(programme.lower[first:]), np.isfinite(programme.upper[first:])
    adds, takes = (sums > 0).T, (sums < 0).T
    rises = np.isinf(programme.high) & ~(adds @ capped) & ~(takes @ floored)
    falls = np.isinf(programme.low) & ~(adds @ floored) & ~(takes @ capped)
    tails = np.append(network.tail[rises], network.head[falls])
    heads = np.append(network.head[rises], network.tail[falls])
    size = network.node_count
    graph = sparse.csr_array((np.ones(len(tails), dtype=bool), (tails, heads)), (size, size))
    merged = connected_components(graph, connection="strong")[1]
    return merged, (rises | falls) & (merged[network.tail] == merged[network.head])


def _alike_sums(
    sums: sparse.csr_array,
    unbounded: np.ndarray,
    route: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Number the sums so that those that can be added together share a number.

    Each of those is a plain sum of counts that are in no other, along the same routes. Any way of
    sharing their total among the routes can then be shared out again among the sums.
    """
    simple = unbounded & (np.bincount(sums.indices, minlength=len(route)) == 1)
    odd = sparse.csr_array(
        ((sums.data != 1) | ~simple[sums.indices], sums.indices, sums.indptr), sums.shape
    )
    whole = np.ceil(lower.clip(0)) == lower.clip(0)
    able = (
        (odd.sum(axis=1) == 0)
        & whole
        & (np.floor(upper) == upper)
        & (lower >= 0)
        & (lower <= upper)
    )
    able &= np.diff(sums.indptr) > 0
    weights = np.random.default_rng(0).integers(2**62, size=route.max(initial=0) + 1)
    hashes = np.abs(sums.astype(np.int64) @ weights[route] // 2)
    return np.unique(np.where(able, hashes, -1 - np.arange(len(able))), return_inverse=True)[1]


def _strained(change: Change) -> np.ndarray:
    """A mask of rules that cannot all hold: those with a dual value when each is made elastic."""
    count, eye = len(change.lower), sparse.eye_array(len(change.lower))
    lower = np.concatenate([-change.fall, change.lower, np.zeros(2 * count)])
    upper = np.concatenate([change.rise, change.upper, np.full(2 * count, np.inf)])
    solution = linprog(
        np.append(np.zeros(len(change.rise) + count), np.ones(2 * count)),
        A_eq=sparse.hstack([change.rules, -eye, -eye, eye]),
        b_eq=np.zeros(count),
        bounds=np.stack([lower, upper], axis=1),
    )
    return np.abs(solution.eqlin.marginals) > SLACK if solution.success else np.zeros(count, bool)
