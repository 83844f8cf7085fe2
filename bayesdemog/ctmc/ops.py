"""PyTensor Ops over the exponential kernel, and the functions that users call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.jit import register_op
from bayesdemog._utils import compat
from bayesdemog.ctmc.exponential import matrices, sweep
from bayesdemog.errors import InputError
from bayesdemog.states import States, edges_of


@compat.differentiable
class Exponential(Op):
    """(generators, times, each time's generator) → a matrix for each time."""

    __props__ = ("integral",)

    def __init__(self, integral: bool) -> None:
        self.integral = integral

    def make_node(self, q: TensorVariable, t: TensorVariable, index: TensorVariable) -> Apply:
        return Apply(self, [q, t, index], [pt.tensor(dtype="float64", shape=(None,) * 3)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        q, t, index = (array.copy() for array in inputs)
        outputs[0][0] = matrices(q, t, index, self.integral)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        q_bar, t_bar = ExponentialAdjoint(self.integral)(*inputs, cotangents[0])
        return [q_bar, t_bar, grad_undefined(self, 2, inputs[2])]


class ExponentialAdjoint(Op):
    """The vector-Jacobian product of :class:`Exponential`."""

    __props__ = ("integral",)

    def __init__(self, integral: bool) -> None:
        self.integral = integral

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type(), inputs[1].type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        q, t, index, cotangent = (array.copy() for array in inputs)
        _, outputs[0][0], outputs[1][0] = sweep(q, t, index, self.integral, cotangent)


# The copies give the kernel one array type, whatever the layout, so it compiles once.
def _forward(op: Exponential) -> Callable[..., Any]:
    integral = op.integral

    def forward(q: np.ndarray, t: np.ndarray, index: np.ndarray) -> np.ndarray:
        return matrices(q.copy(), t.copy(), index.copy(), np.bool_(integral))

    return forward


def _backward(op: ExponentialAdjoint) -> Callable[..., Any]:
    integral = op.integral

    def backward(q: np.ndarray, t: np.ndarray, index: np.ndarray, bar: np.ndarray) -> Any:
        return sweep(q.copy(), t.copy(), index.copy(), np.bool_(integral), bar.copy())[1:]

    return backward


register_op(Exponential, _forward)
register_op(ExponentialAdjoint, _backward)


def _batched(q: Any, t: Any, integral: bool) -> TensorVariable:
    q, t = (pt.as_tensor_variable(value).astype("float64") for value in (q, t))
    known = {size for size in q.type.shape[-2:] if size is not None}
    if q.ndim < 2 or len(known) > 1:
        raise InputError(f"Q must have shape (..., states, states), not {q.type.shape}.")
    size = known.pop() if known else q.shape[-1]
    flat = pt.specify_shape(q, (*[None] * (q.ndim - 2), size, size)).reshape((-1, size, size))
    index = pt.arange(flat.shape[0], dtype="int64").reshape(q.shape[:-2], ndim=q.ndim - 2)
    index, t = pt.broadcast_arrays(pt.specify_shape(index, q.type.shape[:-2]), t)
    out = Exponential(integral)(flat, t.ravel(), index.ravel())
    return out.reshape((*(t.shape[axis] for axis in range(t.ndim)), size, size))


def transition_matrix(Q: Any, t: Any) -> TensorVariable:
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


def occupancy(Q: Any, t: Any) -> TensorVariable:
    """The expected time spent in each state up to ``t``, by starting state: ``∫ exp(Qs) ds``.

    The arguments are those of :func:`transition_matrix`.

    Examples
    --------
    >>> occupancy([[-0.1, 0.1], [0.0, 0.0]], 5).eval().round(4)
    array([[3.9347, 1.0653],
           [0.    , 5.    ]])
    """
    return _batched(Q, t, integral=True)


def generator(
    rates: Any, moves: States | Sequence[tuple[int, int]] | None = None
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
        diagonal = pt.eye(rates.shape[-1])
        between = pt.switch(diagonal, 0.0, rates)
        return between - diagonal * between.sum(axis=-1, keepdims=True)

    if isinstance(moves, States):
        rows, columns, size = *np.array(edges_of(moves)), len(moves.order)
    else:
        rows, columns = np.array(moves, dtype=int).T
        size = max(rows.max(), columns.max()) + 1
        if min(rows.min(), columns.min()) < 0 or (rows == columns).any():
            raise InputError("Each move must join two different states, numbered from zero.")
        if len(set(zip(rows, columns, strict=True))) < len(rows):
            raise InputError("A move is listed twice.")
    if rates.ndim == 0 or rates.type.shape[-1] not in (None, len(rows)):
        raise InputError(f"There are {len(rows)} moves, but rates has shape {rates.type.shape}.")
    place = np.full((size, size), len(rows))
    place[rows, columns] = np.arange(len(rows))
    padded = pt.concatenate([rates, pt.zeros_like(rates[..., :1])], axis=-1)
    lead = [rates.shape[axis] for axis in range(rates.ndim - 1)]
    between = padded[..., place.ravel()].reshape((*lead, size, size))
    return between - np.eye(size) * between.sum(axis=-1, keepdims=True)
