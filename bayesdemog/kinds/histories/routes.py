"""The graph of the allowed moves: which states can be reached from which."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bayesdemog.errors import InputError, suggest
from bayesdemog.states import States, edges_of


def adjacency(states: States, chosen: np.ndarray | bool = True) -> np.ndarray:
    """Over (origin, destination), whether a move is allowed. ``chosen`` is a mask on the moves."""
    matrix = np.zeros((len(states.order),) * 2, dtype=bool)
    matrix[edges_of(states)] = chosen
    return matrix


def reachable(direct: np.ndarray) -> np.ndarray:
    """Whether some run of the ``direct`` moves, perhaps of none, leads from a state to another."""
    return np.isfinite(shortest_path(direct))


def routes_through(states: States, state: str, recorded: np.ndarray) -> dict[str, list[str]]:
    """For each origin, the destinations that can be reached only by way of ``state``.

    Only states that are among the labels ``recorded`` are listed.
    """
    if state not in states.names:
        raise InputError(f'"{state}" is not a living state. {suggest(state, states.names)}')
    order, direct = np.array(states.order), adjacency(states)
    forced = reachable(direct) & ~reachable(direct & (order != state)[:, None])
    seen = np.isin(order, list(set(recorded)))
    forced &= np.outer(seen & (order != state), seen)
    return {str(a): order[row].tolist() for a, row in zip(order, forced, strict=True) if row.any()}
