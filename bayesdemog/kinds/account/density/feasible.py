"""A first valid account, or the reason that there is none."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.density.system import LIMIT, ObservedSource, System
from bayesdemog.kinds.account.structure.network import UPPER, plain_sums
from bayesdemog.tables.censoring import range_text
from bayesdemog.tables.labels import cohort_label

MOST_NAMED = 5


def valid_account(estimate: InitialEstimate) -> np.ndarray:
    """The whole numbers nearest to the estimate that keep every identity and bound.

    Nearest is in a weighted L1 distance from the rounded estimate, which makes a linear programme
    in each edge's rise and fall. Without sums to keep, that is a minimum-cost flow.
    """
    system, n_edges = estimate.system, estimate.system.n_edges
    least, most = system.density.least, system.density.most
    if (least > most).any():
        raise _contradiction(system)
    low, high = np.ceil(least[:n_edges]), most[:n_edges]
    target = estimate.cells[:n_edges].round().clip(low, high)
    limited = n_edges + np.flatnonzero(np.isfinite(least[n_edges:]) | np.isfinite(most[n_edges:]))
    rules = sparse.vstack([system.network.balance, system.matrix[limited]], format="csr")
    zeros = np.zeros(system.network.node_count - 1)
    lower, upper = (np.append(zeros, bound[limited]) - rules @ target for bound in (least, most))
    lower = np.where(plain_sums(rules), np.ceil(lower), lower)

    by_model, by_sources = estimate.precision()
    cost = np.sqrt(by_model + by_sources[:n_edges]).clip(1e-4, 1e2)
    room = np.append(
        np.where(high < LIMIT, high - target, np.inf), np.where(low > -LIMIT, target - low, np.inf)
    )
    problem = {
        "c": np.tile(cost, 2),
        "bounds": Bounds(0, room),
        "constraints": LinearConstraint(sparse.hstack([rules, -rules]), lower, upper),
    }
    # A flow problem's vertices are whole numbers, unless sums that cross each other cut new ones.
    solution = milp(**problem)
    if solution.x is None:
        raise _contradiction(system)
    if np.abs(solution.x - solution.x.round()).max() > 1e-6:
        solution = milp(**problem, integrality=1, options={"mip_rel_gap": 1.0})
    if solution.x is None:
        raise InputError("no account in whole numbers matches the exact sources. Give one a `cv`.")
    counts = (target + solution.x[:n_edges] - solution.x[n_edges:]).round()
    if np.abs(counts).max() > LIMIT:
        raise InputError(f"a cell of the account would hold over {LIMIT:,} people. Divide it.")
    return counts.astype(np.int32)


def _contradiction(system: System) -> InputError:
    """The error for sources that no account can meet, which names a row and those against it.

    Each row's bounds are a claim. The claims are made elastic, the one that must stretch most is
    blamed, and the dual values of a second programme show which others force it to.
    """
    claims = [
        (observed, row)
        for observed in system.observed
        for row in np.flatnonzero(np.isfinite(observed.least) | np.isfinite(observed.most)).tolist()
    ]
    cells = np.array([observed.cells[row] for observed, row in claims])
    least, most = np.array(
        [(observed.least[row], observed.most[row]) for observed, row in claims]
    ).T
    # Among equals, the latest population takes the blame.
    cost = np.array([2.0 - observed.measurement.source._at_dates for observed, _ in claims])
    cost -= np.arange(len(claims)) / len(claims) / 1000
    cost[system.matrix[cells].power(2) @ ~system.network.structural_zeros == 0] = 0.1
    stretch, _ = _stretched(system, cells, least, most, cost)
    blamed = int((np.abs(stretch) / cost).argmax())
    others = np.where(np.arange(len(claims)) == blamed, 0.0, stretch)
    cost = np.where(np.arange(len(claims)) == blamed, 1.0, 1e3)
    _, force = _stretched(system, cells, least + others, most + others, cost)
    against = [claims[k] for k in np.flatnonzero(np.abs(force) > 1e-6) if k != blamed]

    culprit, row = claims[blamed]
    count = range_text(culprit.measurement.lower[row], culprit.measurement.upper[row])
    change = stretch[blamed]
    possible = (least[blamed] if change < 0 else most[blamed]) + change
    places = "; ".join(other.measurement.table.place(k) for other, k in against[:MOST_NAMED])
    places += f"; and {len(against) - MOST_NAMED} more" if len(against) > MOST_NAMED else ""
    limit = f"{'at most' if change < 0 else 'at least'} {text(round(possible, 6) + 0.0)}"
    cause = f"these rows allow {limit}: {places}"
    cause = cause if against else "the account has no such people"
    more = int((np.abs(stretch) > 1e-6).sum()) - 1
    return InputError(
        f"{culprit.measurement.where(row)}: the count is {count}, but with no negative stock "
        f"or flow {cause}.{_cohort(system, culprit, row, against)}"
        + (f" {more:,} other counts conflict too." if more else "")
        + " Correct the counts, give a source a `cv`, or add a net flow to take up the difference."
    )


def _stretched(
    system: System, cells: np.ndarray, least: np.ndarray, most: np.ndarray, cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest change to each claim that allows an account, and each claim's dual value."""
    n_edges, count, eye = system.n_edges, len(cells), sparse.eye_array(len(cells))
    low, high = system.natural
    limited = n_edges + np.flatnonzero(np.isfinite(low[n_edges:]))
    # The unknowns are the edges, each claim's value within its bounds, and its rise and fall.
    rules = sparse.block_array(
        [[system.network.balance, None, None, None], [system.matrix[cells], -eye, -eye, eye]]
    )
    pool = sparse.hstack([-system.matrix[limited], sparse.csr_array((len(limited), 3 * count))])
    lower = np.concatenate([np.where(low[:n_edges] < 0, -np.inf, 0), least, np.zeros(2 * count)])
    upper = np.concatenate(
        [np.where(high[:n_edges] > 0, np.inf, 0), most, np.full(2 * count, np.inf)]
    )
    solution = linprog(
        np.concatenate([np.zeros(n_edges + count), cost, cost]),
        A_ub=pool,
        b_ub=np.zeros(len(limited)),
        A_eq=rules,
        b_eq=np.zeros(rules.shape[0]),
        bounds=np.stack([lower, upper], axis=1),
    )
    rise, fall = solution.x[n_edges + count :].reshape(2, -1)
    return rise - fall, solution.eqlin.marginals[-count:]


def _cohort(
    system: System, observed: ObservedSource, row: int, against: list[tuple[ObservedSource, int]]
) -> str:
    """A sentence on the cohort and the periods in which the conflict lies."""
    network, shape = system.network, system.network.shape
    rows = [
        observed.measurement.matrix[[row]],
        *(other.measurement.matrix[[k]] for other, k in against),
    ]
    ends = [np.append(network.tail[m.indices], network.head[m.indices]) for m in rows]
    nodes = [
        np.unique(touched[(touched > 0) & (touched <= network.nodes.size)]) for touched in ends
    ]
    shared = np.intersect1d(nodes[0], np.concatenate([nodes[0][:0], *nodes[1:]]))
    chosen = shared if len(shared) else nodes[0]
    if not len(chosen):
        return ""
    *_, age, triangle, period = np.unravel_index(chosen[0] - 1, network.nodes.shape)
    when = f"the period {text(shape.dates[period])}–{text(shape.dates[period + 1])}"
    if not shape.ages:
        return f" The conflict involves {when}."
    born = cohort_label(shape.dates[period + (triangle != UPPER)], *shape.age_breaks[age : age + 2])
    return f" The conflict involves the cohort born in {born}, in {when}."
