"""Scaling and squaring (Moler and Van Loan 2003), with its adjoint, for small dense matrices.

A long time is halved s times, to a time h at which the series is short. Then, with I = ∫P,

    P(2h) = P(h)·P(h)        I(2h) = I(h) + P(h)·I(h)

are applied s times. ``squares`` is over (doubling, layer, state, state). Layer 0 holds P(2ˢh), and
layer 1, if there is one, its integral.
"""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import TIGHT

# The time is halved until Λh is at most this.
REACH = 2.0


@jit(**TIGHT)
def add_product(factor: float, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += factor · a @ b, for arrays of any layout. The zeros of ``a`` are skipped."""
    for i in range(out.shape[0]):
        for k in range(a.shape[1]):
            left = factor * a[i, k]
            if left != 0.0:
                for j in range(out.shape[1]):
                    out[i, j] += left * b[k, j]


@jit(**TIGHT)
def assign(a: np.ndarray, out: np.ndarray) -> None:
    """Copy a matrix. A slice assignment would take far longer to compile, and to run."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j]


@jit(**TIGHT)
def square_up(squares: np.ndarray, closed: bool) -> None:
    """From squares[0], fill the rest. A generator is ``closed`` if its rows sum to zero."""
    for s in range(1, len(squares)):
        half, whole = squares[s - 1, 0], squares[s, 0]
        whole.fill(0.0)
        add_product(1.0, half, half, whole)
        # Squaring doubles any rounding error in a row's sum, so a sum of one is restored.
        for i in range(len(whole) if closed else 0):
            factor = 1 / whole[i].sum()
            for j in range(len(whole)):
                whole[i, j] *= factor
        if squares.shape[1] == 2:
            assign(squares[s - 1, 1], squares[s, 1])
            add_product(1.0, half, squares[s - 1, 1], squares[s, 1])


@jit(**TIGHT)
def square_up_adjoint(squares: np.ndarray, bar: np.ndarray, spare: np.ndarray) -> None:
    """Turn the adjoint of squares[-1], in ``bar``, into that of squares[0].

    ``bar`` is over (layer, column, row): it is transposed, so that every product runs along rows.
    """
    for s in range(len(squares) - 2, -1, -1):
        spare.fill(0.0)
        add_product(1.0, squares[s, 0], bar[0], spare)
        add_product(1.0, bar[0], squares[s, 0], spare)
        if len(bar) == 2:
            add_product(1.0, squares[s, 1], bar[1], spare)
        assign(spare, bar[0])
        if len(bar) == 2:
            assign(bar[1], spare)
            add_product(1.0, spare, squares[s, 0], bar[1])
