"""A PyMC model's log density, as a function of one vector of unconstrained parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_expression

from bayesdemog import compat
from bayesdemog.tape import machine
from bayesdemog.tape.record import Unsupported, evaluate, record
from bayesdemog.tape.tape import Run, Tape

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Frame = tuple[np.ndarray, np.ndarray]


class Density:
    """The built-in kinds of data run on a tape. Any other graph is compiled by PyTensor.

    ``start`` is the vector of the starting values that were given, and of PyMC's for the rest.
    """

    def __init__(self, built: Any, start: dict[str, np.ndarray]) -> None:
        self.built = built
        self._inputs = [built.rvs_to_values[own] for own in built.free_RVs]
        first = evaluate(
            make_initial_point_expression(
                free_rvs=built.free_RVs,
                rvs_to_transforms=built.rvs_to_transforms,
                initval_strategies={own: start.get(own.name) for own in built.free_RVs},
                jitter_rvs=set(),
                return_transformed=True,
            )
        )
        self.start = np.concatenate([own.ravel() for own in first]).astype(float)
        parts = np.split(np.arange(len(self.start)), np.cumsum([own.size for own in first])[:-1])
        self._index = [part.reshape(own.shape) for part, own in zip(parts, first, strict=True)]
        names = [own.name for own in (*built.free_RVs, *built.deterministics)]
        by_name = {own.name: own for own in built.unobserved_value_vars}
        self._graphs = built.logp(), {name: by_name[name] for name in names}
        self._prepare(None)

    def _prepare(self, frame: Frame | None) -> None:
        def function(outputs: list[Any], gradient: bool) -> _Taped | _Compiled:
            try:
                return _Taped(self._inputs, self._index, outputs, gradient, frame)
            except Unsupported:
                return _Compiled(self._inputs, self._index, outputs, gradient)

        self._logp = function([self._graphs[0]], gradient=True)
        self._kept = function(list(self._graphs[1].values()), gradient=False)
        self.taped = isinstance(self._logp, _Taped) and isinstance(self._kept, _Taped)

    def standardise(self, centre: np.ndarray, root: np.ndarray) -> None:
        """From now on, a point z stands for ``centre + root @ z``. It needs ``taped``."""
        self._prepare((centre, root))
        self.start = np.zeros(len(centre))

    def function(self) -> Gradient:
        """Gives the log density, in an array of one, and its gradient. It suits one thread."""
        return self._logp.function()

    def for_nutpie(self, start: Callable[[int], np.ndarray]) -> tuple[Any, np.ndarray]:
        """What one chain samples, and the count of its draws, which are called ``point``."""
        import nutpie.compiled_pyfunc

        size, function = len(self.start), self.function()
        if isinstance(function, Run):
            # The model holds on to this closure, and so to the memory that the table points at.
            model = compat.nutpie_model(
                size, machine.entries(), function.table, lambda seed, _=function: start(seed)
            )
            return model, function.count
        count = np.zeros(1, dtype=int)

        def keep(point: np.ndarray) -> dict[str, np.ndarray]:
            count[0] += 1
            return {"point": np.array(point)}

        def logp(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(point)
            return float(value[0]), gradient

        model = nutpie.compiled_pyfunc.from_pyfunc(
            size,
            lambda: logp,
            lambda *_: keep,
            [np.dtype(float)],
            [(size,)],
            ["point"],
            make_initial_point_fn=start,
        )
        return model, count

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The free variables and the deterministics, for points over (chain, draw, parameter)."""
        built, made, names = self.built, self._kept, self._graphs[1]
        function, flat = made.function(), points.reshape(-1, points.shape[-1])
        values = np.empty((len(flat), len(function(flat[0])[0])))
        for row, point in zip(values, flat, strict=True):
            row[:] = function(point)[0]
        coords: dict[str, Any] = {"chain": range(len(points)), "draw": range(points.shape[1])}
        found, ends = {}, np.cumsum([np.prod(shape, dtype=int) for shape in made.shapes])[:-1]
        for name, shape, own in zip(names, made.shapes, np.split(values, ends, 1), strict=True):
            given = built.named_vars_to_dims.get(name) or [None] * len(shape)
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(given)]
            for dim, size in zip(dims, shape, strict=True):
                coords[dim] = _labels(built.coords.get(dim), size)
            found[name] = ("chain", "draw", *dims), own.reshape(*points.shape[:2], *shape).copy()
        return xr.Dataset(found, coords)


def _labels(given: Any, size: int) -> Any:
    return np.arange(size) if given is None else pd.Index(given).to_numpy()


class _Taped:
    def __init__(
        self, inputs: list[Any], index: list[np.ndarray], outputs: list[Any], gradient: bool, frame: Frame | None
    ) -> None:
        size = sum(own.size for own in index)
        self._tape, self._gradient, point = Tape(size), gradient, np.arange(size) + 1
        if frame is not None:
            weights = np.column_stack(frame)
            point = self._tape.linear((weights != 0).sum(1), weights.nonzero()[1], weights[weights != 0])
        places = {own: point[where] for own, where in zip(inputs, index, strict=True)}
        results = record(self._tape, places, outputs)
        self.shapes = [own.shape for own in results]
        self._results = np.concatenate([own.ravel() for own in results])

    def function(self) -> Gradient:
        return Run(self._tape, self._results, self._gradient)


class _Compiled:
    def __init__(
        self, inputs: list[Any], index: list[np.ndarray], outputs: list[Any], gradient: bool
    ) -> None:
        slopes = pytensor.grad(outputs[0], inputs, disconnected_inputs="ignore") if gradient else []
        self._index, self._count = index, len(outputs)
        self._compiled = pm.compile(
            inputs, [*outputs, *slopes], mode="NUMBA", on_unused_input="ignore"
        )
        self.shapes: list[tuple[int, ...]] = []  # known after the first call

    def function(self) -> Gradient:
        def run(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # The function inside PyTensor's wrapper keeps no state, so threads can share it.
            shared = [own.get_value() for own in self._compiled.get_shared()]
            found = self._compiled.vm.jit_fn(*(np.array(point[k]) for k in self._index), *shared)
            self.shapes = [np.shape(own) for own in found[: self._count]]
            flat = [np.ravel(own) for own in found]
            return np.concatenate(flat[: self._count]), np.concatenate([[], *flat[self._count :]])

        return run
