"""The generator Q of a Markov chain from the rates of its moves, and the adjoint of that map.

Move m leads from ``origin[m]`` to ``destination[m]``. Its rate is added to Q[origin, destination]
and taken from Q[origin, origin], so each row sums to zero. There are two exceptions:

- A destination of ``size`` or more lies outside the matrix. The move only empties its origin, and
  Q is a sub-generator, such as that among the living states.
- A move from a state to itself is a birth. It adds to Q[origin, origin], and removes nobody.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit


@jit
def exit_rates(rates: np.ndarray, origin: np.ndarray, size: int) -> np.ndarray:
    """−Q[i, i] over (generator, state), for a kernel that keeps Q as its list of moves.

    ``rates`` is over (generator, move), and has no births.
    """
    exits = np.zeros((len(rates), size))
    for g in range(len(rates)):
        for m in range(len(origin)):
            exits[g, origin[m]] += rates[g, m]
    return exits


@jit
def generators(
    rates: np.ndarray, origin: np.ndarray, destination: np.ndarray, size: int
) -> np.ndarray:
    """Q over (generator, state, state), from ``rates`` over (generator, move)."""
    q = np.zeros((len(rates), size, size))
    for g in range(len(rates)):
        for m in range(len(origin)):
            if destination[m] < size:
                q[g, origin[m], destination[m]] += rates[g, m]
            if destination[m] != origin[m]:
                q[g, origin[m], origin[m]] -= rates[g, m]
    return q


@jit
def generators_adjoint(
    q_bar: np.ndarray, origin: np.ndarray, destination: np.ndarray
) -> np.ndarray:
    """The gradient in the rates, over (generator, move), from the gradient in Q."""
    rates_bar = np.zeros((len(q_bar), len(origin)))
    for g in range(len(q_bar)):
        for m in range(len(origin)):
            if destination[m] < q_bar.shape[1]:
                rates_bar[g, m] += q_bar[g, origin[m], destination[m]]
            if destination[m] != origin[m]:
                rates_bar[g, m] -= q_bar[g, origin[m], origin[m]]
    return rates_bar


def generator(
    rates: np.ndarray, origin: np.ndarray, destination: np.ndarray, size: int
) -> np.ndarray:
    """:func:`generators` for NumPy code: from rates over (..., move), Q over (..., state, state).

    >>> generator(np.array([0.25, 0.5]), np.array([0, 1]), np.array([1, 2]), 2)
    array([[-0.25,  0.25],
           [ 0.  , -0.5 ]])
    """
    batch, ends = rates.shape[:-1], np.array([origin, destination], dtype=np.int64)
    # The kernel does not check its indices.
    if ends.min(initial=0) < 0 or ends[0].max(initial=-1) >= size:
        raise IndexError(f"A move does not start from one of the {size} states, or has no end.")
    flat = np.require(rates, float, ["C", "W", "A", "E"]).reshape(math.prod(batch), len(origin))
    return generators(flat, *ends, size).reshape(*batch, size, size)
