"""The Markov block's kernels as PyTensor Ops, and the functions that users call.

Each Op takes a flat batch, and has a kernel for its vector-Jacobian product. The public functions
check and broadcast the shapes, since the kernels check nothing. There are no second derivatives.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.tensor import TensorLike, TensorVariable

from bayesdemog._kernels.arrays import Float1D, Float2D, Float3D, Int1D
from bayesdemog._kernels.op import KernelOp
from bayesdemog._utils import precision
from bayesdemog.ctmc.exponential import matrices, matrices_and_adjoints
from bayesdemog.ctmc.generators import generators, generators_adjoint
from bayesdemog.errors import InputError
from bayesdemog.states import States, edges_of


@register_jitable
def _generators(rates: Float2D, origin: Int1D, destination: Int1D, size: int) -> tuple[Float3D]:
    return (generators(rates, origin, destination, size),)


@register_jitable
def _generators_adjoint(
    rates: Float2D, origin: Int1D, destination: Int1D, size: int, q_bar: Float3D
) -> tuple[Float2D]:
    return (generators_adjoint(q_bar, origin, destination),)


@register_jitable
def _matrices(q: Float3D, t: Float1D, index: Int1D, integral: bool) -> tuple[Float3D]:
    return (matrices(q, t, index, integral),)


@register_jitable
def _matrices_adjoint(
    q: Float3D, t: Float1D, index: Int1D, integral: bool, cotangent: Float3D
) -> tuple[Float3D, Float1D]:
    _, q_bar, t_bar = matrices_and_adjoints(q, t, index, integral, cotangent)
    return q_bar if len(t) else np.zeros(q.shape), t_bar


# Q over (generator, state, state), from rates over (generator, move).
_GENERATORS = KernelOp(_generators, "rates", adjoint=_generators_adjoint)
# For each k, exp(q[index[k]] · t[k]), or its integral from 0 to t[k].
_EXPONENTIALS = KernelOp(_matrices, "q", "t", adjoint=_matrices_adjoint)


def _batched(q: TensorLike, t: TensorLike, integral: bool) -> TensorVariable:
    q, t = (pt.as_tensor_variable(value).astype("float64") for value in (q, t))
    known = {size for size in q.type.shape[-2:] if size is not None}
    if q.ndim < 2 or len(known) > 1:
        raise InputError(f"Q must have shape (..., states, states), not {q.type.shape}.")
    size = known.pop() if known else q.shape[-1]
    flat = pt.specify_shape(q, (*[None] * (q.ndim - 2), size, size)).reshape((-1, size, size))
    index = pt.arange(flat.shape[0], dtype="int64").reshape(q.shape[:-2], ndim=q.ndim - 2)
    index, t = pt.broadcast_arrays(pt.specify_shape(index, q.type.shape[:-2]), t)
    batch = _EXPONENTIALS(flat, t.ravel(), index.ravel(), integral)
    return batch.reshape((*(t.shape[axis] for axis in range(t.ndim)), size, size))


@precision.float64()
def transition_matrix(Q: TensorLike, t: TensorLike) -> TensorVariable:
    """The probabilities ``exp(Qt)`` of being in each state, a time ``t`` after being in each.

    Parameters
    ----------
    Q
        Generators, of shape ``(..., states, states)``.
    t
        Times, zero or more. Their shape broadcasts against the leading shape of ``Q``.

    Examples
    --------
    >>> transition_matrix([[-0.1, 0.1], [0.0, 0.0]], 5).eval().round(4)
    array([[0.6065, 0.3935],
           [0.    , 1.    ]])
    """
    return _batched(Q, t, integral=False)


@precision.float64()
def occupancy(Q: TensorLike, t: TensorLike) -> TensorVariable:
    """The expected time spent in each state up to ``t``, by starting state: ``∫ exp(Qs) ds``.

    The arguments are those of :func:`transition_matrix`.

    Examples
    --------
    >>> occupancy([[-0.1, 0.1], [0.0, 0.0]], 5).eval().round(4)
    array([[3.9347, 1.0653],
           [0.    , 5.    ]])
    """
    return _batched(Q, t, integral=True)


@precision.float64()
def generator(
    rates: TensorLike, moves: States | Sequence[tuple[int, int]] | None = None
) -> TensorVariable:
    """Build generators, whose rows sum to zero, from rates.

    Parameters
    ----------
    rates
        Shape ``(..., moves)``. Without ``moves``, square matrices whose diagonal is ignored.
    moves
        The (row, column) of each rate; or a ``States``, for rates in the order of its ``pairs``
        and rows in its ``order``.

    Examples
    --------
    >>> generator([0.25, 0.5], [(0, 1), (1, 0)]).eval()
    array([[-0.25,  0.25],
           [ 0.5 , -0.5 ]])
    """
    rates = pt.as_tensor_variable(rates).astype("float64")
    if moves is None:
        if rates.ndim < 2:
            raise InputError("Give square matrices of rates, or say which move each rate is.")
        size = rates.shape[-1]
        rows, columns = pt.nonzero(1 - pt.eye(size))
        rates = pt.specify_shape(rates, (..., size, size))[..., rows, columns]
    elif isinstance(moves, States):
        rows, columns, size = *np.array(edges_of(moves)), len(moves.order)
    else:
        rows, columns = np.array(moves, dtype=int).T
        size = max(rows.max(), columns.max()) + 1
        if min(rows.min(), columns.min()) < 0 or (rows == columns).any():
            raise InputError("Each move must join two different states, numbered from zero.")
        if len(set(zip(rows, columns, strict=True))) < len(rows):
            raise InputError("A move is listed twice.")
    if moves is not None and (rates.ndim == 0 or rates.type.shape[-1] not in (None, len(rows))):
        raise InputError(f"There are {len(rows)} moves, but rates has shape {rates.type.shape}.")
    lead, count = [rates.shape[axis] for axis in range(rates.ndim - 1)], rows.shape[0]
    flat = pt.specify_shape(rates, (..., count)).reshape((math.prod(lead), count))
    return _GENERATORS(flat, rows, columns, size).reshape((*lead, size, size))
