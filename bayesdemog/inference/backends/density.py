"""A PyMC model's log density, as a function of one vector of unconstrained parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace

from bayesdemog._utils import compat
from bayesdemog.inference.backends.conditional import first_point, split
from bayesdemog.inference.backends.tape import machine
from bayesdemog.inference.backends.tape.record import Unsupported, record
from bayesdemog.inference.backends.tape.tape import Run, Tape

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Function:
    """A graph of one vector, flattened, and optionally the gradient of its first number.

    The built-in kinds of data run on a tape. Any other graph is compiled by PyTensor.
    """

    def __init__(self, point: Any, outputs: Sequence[Any], gradient: bool) -> None:
        (size,), self._gradient, self._compiled = point.type.shape, gradient, None
        self._tape = Tape(size)
        try:
            results = record(self._tape, {point: np.arange(size) + 1}, outputs)
            self._results = np.concatenate([places.ravel() for places in results])
        except Unsupported:
            flat = pt.concatenate([output.ravel() for output in outputs]).astype(float)
            slope = pytensor.grad(flat[0], point) if gradient else pt.zeros(0)
            self._compiled = pm.compile([point], [flat, slope], mode="NUMBA")

    def new(self) -> Gradient:
        """The function, for one thread."""
        if self._compiled is None:
            return Run(self._tape, self._results, self._gradient)
        # Unlike PyTensor's wrapper, the function inside it keeps no state.
        inner = self._compiled.vm.jit_fn
        shared = [variable.get_value() for variable in self._compiled.get_shared()]
        return lambda point: inner(np.array(point), *shared)


class PosteriorDensity:
    """``start`` holds the starting values that were given, and PyMC's for the other variables."""

    def __init__(self, built: Any, start: dict[str, np.ndarray]) -> None:
        first = first_point(built, start)
        self.start = np.concatenate([value.ravel() for value in first.values()]).astype(float)
        self._built, self._point = built, pt.vector(shape=self.start.shape, dtype="float64")
        values = [built.rvs_to_values[rv] for rv in built.free_RVs]
        kept = [*built.free_RVs, *built.deterministics]
        self._names = [variable.name for variable in kept]
        self._graphs = graph_replace(
            [built.logp(), *built.replace_rvs_by_values(kept)],
            split(self._point, values, first),
            strict=False,
        )

    def through(
        self, change: Callable[[Any], tuple[Any, Any]], start: np.ndarray
    ) -> "PosteriorDensity":
        """The same posterior in new parameters. ``change`` gives the old, and the log Jacobian."""
        new = object.__new__(PosteriorDensity)
        new.start, new._built, new._names = start, self._built, self._names
        new._point = self._point.type()
        old, jacobian = change(new._point)
        old = self._point.type.filter_variable(old)
        logp, *kept = graph_replace(self._graphs, {self._point: old}, strict=False)
        new._graphs = [logp + jacobian, *kept]
        return new

    @cached_property
    def _logp(self) -> Function:
        return Function(self._point, self._graphs[:1], gradient=True)

    @cached_property
    def _kept(self) -> tuple[Function, list[tuple[int, ...]]]:
        """The variables' values, and their shapes."""
        graphs = self._graphs[1:]
        sizes = [pt.ones(1), *(graph.shape for graph in graphs)]
        flat = Function(self._point, sizes, gradient=False).new()(self.start)[0].astype(int)
        shapes = np.split(flat[1:], np.cumsum([graph.ndim for graph in graphs])[:-1])
        return Function(self._point, graphs, gradient=False), [tuple(shape) for shape in shapes]

    def prepare(self) -> None:
        """Do now all that needs PyTensor, which works for one thread at a time."""
        for function in (self._logp, self._kept[0]):
            function.new()(self.start)

    def function(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Gives the log density and its gradient. It suits one thread."""
        run = self._logp.new()

        def logp(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = run(point)
            return value[0], gradient

        return logp

    def for_nutpie(self, start: Callable[[int], np.ndarray]) -> tuple[Any, np.ndarray]:
        """What one chain samples, and the count of its draws, which are called ``point``."""
        from nutpie.compiled_pyfunc import from_pyfunc

        size, run = len(self.start), self._logp.new()
        if isinstance(run, Run):
            return compat.nutpie_model(size, machine.entries(), run.table, run, start), run.count
        count = np.zeros(1, dtype=int)

        def keep(point: np.ndarray) -> dict[str, np.ndarray]:
            count[0] += 1
            return {"point": np.array(point)}

        layout = [np.dtype(float)], [(size,)], ["point"]
        model = from_pyfunc(
            size, self.function, lambda *_: keep, *layout, make_initial_point_fn=start
        )
        return model, count

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The free variables and the deterministics, for points over (chain, draw, parameter)."""
        (kept, shapes), lead, built = self._kept, points.shape[:2], self._built
        run, ends = kept.new(), np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        values = np.empty((*lead, ends[-1]))
        for place in np.ndindex(lead):
            values[place] = run(points[place])[0]
        variables, coords = {}, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1])}
        for name, shape, draws in zip(self._names, shapes, np.split(values, ends, 2), strict=False):
            named = built.named_vars_to_dims.get(name) or [None] * len(shape)
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
            for dim, size in zip(dims, shape, strict=True):
                labels = built.coords.get(dim)
                coords[dim] = np.arange(size) if labels is None else pd.Index(labels).to_numpy()
            variables[name] = ("chain", "draw", *dims), draws.reshape((*lead, *shape)).copy()
        return xr.Dataset(variables, coords)
