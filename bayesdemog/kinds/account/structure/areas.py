"""An account's areas: the parts that can be worked on one at a time."""

import math

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.structure.network import Network

SHARED = -1  # in place of an area, for what belongs to several
# Small areas share a block of about this many triangles. So few areas, or triangles, are one block.
BLOCK_NODES, FEW_AREAS, FEW_NODES = 3000, 6, 20_000


def area_axis(network: Network) -> int:
    """The place of the areas among the state and the classifications: that with the most levels."""
    return int(np.argmax(network.nodes.shape[:-3]))


def area_count(network: Network) -> int:
    return network.nodes.shape[area_axis(network)]


def is_small(network: Network) -> bool:
    """Whether the account is best worked on whole."""
    return area_count(network) <= FEW_AREAS or network.nodes.size <= FEW_NODES


def areas_in_a_block(network: Network) -> int:
    """How many areas, next to each other in their order, are worked on together."""
    areas = area_count(network)
    return areas if is_small(network) else max(BLOCK_NODES * areas // network.nodes.size, 1)


def node_areas(network: Network) -> np.ndarray:
    """Each node's area. The outside world, and a hub between areas, are ``SHARED``."""
    shape, axis = network.nodes.shape, area_axis(network)
    areas = np.full(network.node_count, SHARED, dtype=np.int32)
    levels = np.arange(network.nodes.size) // math.prod(shape[axis + 1 :]) % shape[axis]
    areas[network.nodes.ravel()] = levels
    # Junctions, and the hubs of states within an area, take the area of the triangles they join.
    within = np.flatnonzero(network.home == 0) if axis == 0 else np.arange(network.size)
    for near, far in ((network.tail, network.head), (network.head, network.tail)):
        beyond = within[far[within] > network.nodes.size]
        np.maximum.at(areas, far[beyond], areas[near[beyond]])
    return areas


def edge_areas(network: Network) -> np.ndarray:
    """Each edge's area. A move between two belongs to its origin."""
    areas = node_areas(network)
    stocks = np.maximum(areas[network.tail], areas[network.head])
    return np.where(network.home > 0, areas[network.home], stocks)


def row_areas(matrix: sparse.csr_array, areas: np.ndarray) -> np.ndarray:
    """The area of all of each row's columns, or else ``SHARED``. An empty row has the first."""
    found, filled = np.zeros(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr) > 0
    if filled.any():
        values, starts = areas[matrix.indices], matrix.indptr[:-1][filled]
        low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        found[filled] = np.where(low == high, low, SHARED)
    return found
