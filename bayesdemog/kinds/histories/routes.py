"""Which states can be reached from which."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bayesdemog.errors import InputError, suggest
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.states import States, edges_of


def adjacency(edges: np.ndarray, size: int) -> np.ndarray:
    matrix = np.zeros((size, size), dtype=bool)
    matrix[edges[:, 0], edges[:, 1]] = True
    return matrix


def routes_through(states: States, state: str, visits: Visits) -> dict[str, list[str]]:
    """For each origin, the destinations that can be reached only by way of a state."""
    if state not in states.names:
        raise InputError(f'"{state}" is not a living state. {suggest(state, states.names)}')
    order, place = np.array(states.order), states.order.index(state)
    direct = adjacency(np.array(edges_of(states)).T, len(order))
    reach = np.isfinite(shortest_path(direct))
    direct[place] = False
    forced = reach & ~np.isfinite(shortest_path(direct))
    seen = np.isin(order, list(set(visits.state)))
    forced &= np.outer(seen & (order != state), seen)
    return {str(a): order[row].tolist() for a, row in zip(order, forced, strict=True) if row.any()}
