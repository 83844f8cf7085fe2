"""The types of a kernel's arguments.

An argument is an array, a ``float``, an ``int``, a ``bool``, or a NamedTuple of these, which may
hold other NamedTuples. An array is annotated with one of the aliases below, which gives its dtype
and its number of dimensions. It is C-contiguous, and the kernel must not write to it.

Numba compiles a kernel again for each new combination of types, and these annotations are what
keeps that to one.
"""

from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

Float1D = Annotated[np.ndarray, np.float64, 1]
Float2D = Annotated[np.ndarray, np.float64, 2]
Float3D = Annotated[np.ndarray, np.float64, 3]
Int1D = Annotated[np.ndarray, np.int64, 1]
Int2D = Annotated[np.ndarray, np.int64, 2]
Int32_1D = Annotated[np.ndarray, np.int32, 1]
Int32_2D = Annotated[np.ndarray, np.int32, 2]
Bool1D = Annotated[np.ndarray, np.bool_, 1]
Bool2D = Annotated[np.ndarray, np.bool_, 2]

Data = TypeVar("Data", bound=tuple[Any, ...])


def prototype(annotation: Any) -> Any:
    """A value of the annotated type, in which the arrays are empty and the scalars are zero."""
    if get_origin(annotation) is Annotated:
        _, dtype, ndim = get_args(annotation)
        return np.empty((0,) * ndim, dtype)
    if hasattr(annotation, "_fields"):
        return annotation(*map(prototype, get_type_hints(annotation, include_extras=True).values()))
    if annotation not in (float, int, bool):
        raise TypeError(f"A kernel cannot take {annotation}. Use an alias such as Float1D.")
    return annotation()


def flatten(value: Any) -> list[Any]:
    """The leaves of nested tuples, in order."""
    if isinstance(value, tuple):
        return [leaf for member in value for leaf in flatten(member)]
    return [value]


def as_leaf(value: ArrayLike, like: ArrayLike) -> np.ndarray:
    """``value`` as an array of the type of ``like``. It is copied only if it is not one already."""
    value, like = np.asarray(value), np.asarray(like)
    with np.errstate(invalid="ignore"):
        leaf = np.require(value, like.dtype, ["C", "A", "W"])
    exact = value.dtype == like.dtype or np.array_equal(leaf, value, equal_nan=True)
    if value.ndim != like.ndim or not exact:
        raise TypeError(f"{value!r} is not {like.dtype} in {like.ndim} dimensions.")
    return leaf


def unflatten(leaves: Iterator[ArrayLike], like: Any) -> Any:
    """The inverse of :func:`flatten`, with the nesting and the types of the prototype ``like``."""
    if isinstance(like, tuple):
        return getattr(like, "_make", tuple)([unflatten(leaves, member) for member in like])
    leaf = as_leaf(next(leaves), like)
    return leaf if leaf.ndim else leaf.item()


def conform(data: Data) -> Data:
    """A NamedTuple whose fields have exactly the types with which they are annotated."""
    return unflatten(iter(flatten(data)), prototype(type(data)))


def pointers(counts: ArrayLike) -> np.ndarray:
    """Where each of some consecutive runs starts, and where the last ends: CSR's ``indptr``."""
    return np.append(0, np.cumsum(counts)).astype(np.int64)
