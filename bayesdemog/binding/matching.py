"""Finding each cell's rate in a user's PyMC variable, by its labels if it has any."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing


def matched(rates: TensorLike, keys: Mapping[str, np.ndarray]) -> TensorVariable:
    """A rate for each cell, whose labels are in ``keys``. Rates with no labels go by position."""
    values, model = pt.as_tensor_variable(rates), pm.Model.get_context(error_if_none=False)
    dims = _dims_of(values, model, {}) if model else []
    if dims and all(dim in keys and model.coords[dim] for dim in dims):
        return values[tuple(_places(dim, model.coords[dim], keys[dim]) for dim in dims)]
    hint = f", or be a variable whose dims are among {listing(keys)}"
    return one_each(values, len(keys["move"]), hint)


def _dims_of(values: TensorVariable, model: pm.Model, known: dict) -> list[str]:
    """The dimension of each axis, or an empty name. ``known`` has those that were found before.

    An expression has none in PyMC. But one such as ``exp(level + slope * x)`` keeps the order of
    its variables, and to take it by position would give rates to the wrong cells.
    """
    if values in known:
        return known[values]
    dims, node = [""] * values.ndim, values.owner
    if model.named_vars.get(values.name) is values and values.name in model.named_vars_to_dims:
        dims = [dim or "" for dim in model.named_vars_to_dims[values.name]]
    elif node and isinstance(node.op, DimShuffle):
        inner = _dims_of(node.inputs[0], model, known)
        dims = ["" if axis == "x" else inner[axis] for axis in node.op.new_order]
    elif node and isinstance(node.op, Elemwise):
        operands = [_dims_of(operand, model, known) for operand in node.inputs]
        named = [set(axis) - {""} for axis in zip(*operands, strict=True)]
        dims = [axis.pop() if len(axis) == 1 else "" for axis in named]
    known[values] = dims
    return dims


def one_each(rates: TensorLike, size: int, hint: str = "") -> TensorVariable:
    values = pt.as_tensor_variable(rates)
    if values.ndim == 0:
        return pt.broadcast_to(values, (size,))
    if values.ndim > 1 or values.type.shape[0] not in (size, None):
        raise InputError(f"rates must have one value for each of the {size:,} cells{hint}.")
    return pt.specify_shape(values, size)


def _places(dim: str, given: Iterable[object], wanted: np.ndarray) -> np.ndarray:
    """Where each cell's label is among the model's."""
    index = pd.Index([text(label) for label in given])
    if index.has_duplicates:
        raise InputError(f'The model\'s "{dim}" has "{index[index.duplicated()][0]}" twice.')
    places = index.get_indexer(wanted)
    if (places < 0).any():
        label = wanted[places.argmin()]
        cause = f'lacks "{label}"' if label else "does not apply to every cell"
        advice = "" if label else " Give each component its own rates, in a dict."
        raise InputError(
            f'The data need a rate for each cell, but the model\'s "{dim}" {cause}.{advice}'
        )
    return places
