"""The error for sources that no account can meet, which names a row and those against it."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError
from bayesdemog.kinds.account.density.programme import Programme
from bayesdemog.kinds.account.density.system import ObservedSource, System
from bayesdemog.kinds.account.structure.network import UPPER
from bayesdemog.tables.censoring import range_text
from bayesdemog.tables.labels import cohort_label

MOST_NAMED = 5


def contradiction(
    programme: Programme, rules: np.ndarray, crossed: np.ndarray | None = None
) -> InputError:
    """The error for some rules that cannot all hold, or for cells whose own bounds are ``crossed``.

    Each row's bounds are a claim. The claims on those rules' cells are made elastic, the one that
    must stretch most is blamed, and the dual values of a second programme show which others force
    it to. The rest of the account takes no part.
    """
    system, first = programme.system, programme.identities
    is_sum = (rules >= first) & (rules < first + len(programme.cells))
    concerned = np.zeros(system.cell_count, dtype=bool)
    concerned[programme.cells[rules[is_sum] - first]] = True
    concerned[[] if crossed is None else crossed] = True
    concerned[programme.rules[rules].indices] = concerned[system.matrix[concerned].indices] = True
    # A sum of zero is what holds each of its parts at zero.
    concerned |= (system.density.most == 0) & (abs(system.matrix) @ concerned[: system.n_edges] > 0)
    claims = [
        (observed, row)
        for observed in system.observed
        for row in np.flatnonzero(
            (np.isfinite(observed.least) | np.isfinite(observed.most)) & concerned[observed.cells]
        ).tolist()
    ]
    cells = np.array([observed.cells[row] for observed, row in claims])
    least, most = np.array(
        [(observed.least[row], observed.most[row]) for observed, row in claims]
    ).T
    natural = (
        concerned & np.isfinite(system.natural[0]) & (np.arange(len(concerned)) > system.n_edges)
    )
    limits = [system.matrix[natural], programme.rules[rules[~is_sum & (rules >= first)]]]
    laws = programme.rules[rules[rules < first]], sparse.vstack(limits, format="csr")
    # Among equals, the latest population takes the blame.
    cost = np.array([2.0 - observed.measurement.source._at_dates for observed, _ in claims])
    cost -= np.arange(len(claims)) / len(claims) / 1000
    cost[system.matrix[cells].power(2) @ ~system.network.structural_zeros == 0] = 0.1
    stretch, _ = _stretched(system, laws, cells, least, most, cost)
    blamed = int((np.abs(stretch) / cost).argmax())
    others = np.where(np.arange(len(claims)) == blamed, 0.0, stretch)
    cost = np.where(np.arange(len(claims)) == blamed, 1.0, 1e3)
    _, force = _stretched(system, laws, cells, least + others, most + others, cost)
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
    system: System,
    laws: tuple[sparse.csr_array, sparse.csr_array],
    cells: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    cost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest change to each claim that allows an account, and each claim's dual value.

    ``laws`` are the identities, and the pool's limits, which do not stretch.
    """
    parts = *laws, system.matrix[cells]
    edges = np.unique(np.concatenate([part.indices for part in parts]))
    identities, limits, sums = (part[:, edges] for part in parts)
    count, eye = len(cells), sparse.eye_array(len(cells))
    low, high = (bound[edges] for bound in system.natural)
    # The unknowns are the edges, each claim's value within its bounds, and its rise and fall.
    rules = sparse.block_array([[identities, None, None, None], [sums, -eye, -eye, eye]])
    pool = sparse.hstack([-limits, sparse.csr_array((limits.shape[0], 3 * count))])
    lower = np.concatenate([np.where(low < 0, -np.inf, 0), least, np.zeros(2 * count)])
    upper = np.concatenate([np.where(high > 0, np.inf, 0), most, np.full(2 * count, np.inf)])
    solution = linprog(
        np.concatenate([np.zeros(len(edges) + count), cost, cost]),
        A_ub=pool,
        b_ub=np.zeros(limits.shape[0]),
        A_eq=rules,
        b_eq=np.zeros(rules.shape[0]),
        bounds=np.stack([lower, upper], axis=1),
    )
    rise, fall = solution.x[len(edges) + count :].reshape(2, -1)
    return rise - fall, solution.eqlin.marginals[-count:]


def _cohort(
    system: System, observed: ObservedSource, row: int, against: list[tuple[ObservedSource, int]]
) -> str:
    """A sentence on the cohort and the periods in which the conflict lies."""
    network, shape = system.network, system.network.shape
    rows = [
        observed.measurement.matrix[[row]],
        *(
            seen.measurement.matrix[[k for other, k in against if other is seen]]
            for seen in system.observed
        ),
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
