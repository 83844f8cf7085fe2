"""Random variables of a fixed shape, which draw in NumPy and have a density in PyTensor."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorLike, TensorVariable

from bayesdemog._utils import precision


def custom_variable(
    name: str | None,
    family: str,
    parameters: Sequence[TensorLike],
    start: np.ndarray,
    logp: Callable[..., TensorVariable],
    draw: Callable[..., np.ndarray],
    **options: Any,
) -> TensorVariable:
    """A ``pm.CustomDist`` of which one draw is a whole array. With no name it joins no model.

    Parameters
    ----------
    family
        What PyMC prints for its distribution.
    start
        Where a sampler starts. It also gives the variable's shape and type.
    logp, draw
        ``logp(value, *parameters)`` and ``draw(rng, *parameters)``.
    options
        For ``pm.CustomDist``, such as ``dims`` and ``observed``.
    """
    tensors = [pt.as_tensor_variable(parameter) for parameter in parameters]
    cores = [",".join(f"p{k}a{j}" for j in range(each.ndim)) for k, each in enumerate(tensors)]
    signature = ",".join(f"({core})" for core in cores) + f"->({','.join(map(str, start.shape))})"
    return (pm.CustomDist.dist if name is None else partial(pm.CustomDist, name))(
        *tensors,
        logp=precision.float64()(logp),  # PyMC calls it later, under the user's floatX
        random=lambda *values, rng, size: draw(rng, *values),
        support_point=lambda *_: pt.constant(start),
        signature=signature,
        dtype=start.dtype.name,
        class_name=family,
        **options,
    )


def known_value(variable: TensorVariable) -> np.ndarray | None:
    """The value of a graph of constants, as floats. Any other graph has none."""
    if not all(isinstance(leaf, Constant) for leaf in graph_inputs([variable])):
        return None
    return np.asarray(
        variable.eval(mode="FAST_COMPILE") if variable.owner else variable.data, float
    )


def labelled_dims(coords: Mapping[str, Any]) -> tuple[str, ...]:
    """Add these dimensions to the current model, and return their names."""
    pm.modelcontext(None).add_coords(dict(coords))
    return tuple(coords)


def sparse_product(matrix: Any, vector: TensorVariable) -> TensorVariable:
    """A SciPy sparse array times a vector, in operations that every back end has."""
    entries = matrix.tocoo()
    return pt.zeros(matrix.shape[0])[entries.row].inc(vector[entries.col] * entries.data)
