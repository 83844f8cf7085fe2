"""A PyMC model's log posterior density, as a function of one vector of unconstrained parameters."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import INTERPRETED, Evaluator, Point, over_vector, varying_sum
from bayesdemog.inference.backends.base import Backend

BATCH = 2_000_000  # the numbers that are taken to the model's parameters at once
POINTS, PLACE = "point__raw", "point__place"


class Reparameterisation(Protocol):
    """New parameters z for a density."""

    size: int

    def points(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """For rows of z, in NumPy or PyTensor: the old parameters, and the log of the Jacobian."""


class PosteriorDensity:
    """The density of a model's continuous variables, given any that are ``held``.

    Those are arrays by name, which :meth:`hold` overwrites. A density suits one thread.

    Attributes
    ----------
    with_points
        Whether a posterior is to have those parameters too, as the variable ``POINTS``.
    start
        The starting values that were given, and PyMC's for the other variables, in one vector.
    places
        Where each free variable lies in that vector, by name.
    vector, graphs
        The parameters as a PyTensor variable. In terms of it, the log density, with its Jacobians,
        and then each variable of the posterior.
    """

    def __init__(
        self,
        built: pm.Model,
        start: Mapping[str, np.ndarray],
        backend: Backend,
        held: Mapping[str, np.ndarray] = {},
        with_points: bool = False,
    ) -> None:
        self.with_points = with_points
        self._built, self.backend, self.held = built, backend, held
        self._first = first = backend.first_point(built, start)
        self._held = {value: held[value.name] for value in built.value_vars if value.name in held}
        free = [rv for rv in built.free_RVs if built.rvs_to_values[rv] not in self._held]
        values = [built.rvs_to_values[rv] for rv in free]
        self._shapes = {value.name: first[value.name].shape for value in values}
        self.start = self.raveled(first)
        ends = np.cumsum([first[value.name].size for value in values])
        names = [rv.name for rv in free]
        self.places = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        # A term's coefficients would double the size of its draws, and its effects say as much.
        self._kept = [rv for rv in free if not hasattr(rv.tag, "preconditioners")]
        others = set(built.free_RVs) - set(free)
        self._kept += [each for each in built.deterministics if not others & set(ancestors([each]))]
        kept = built.replace_rvs_by_values(self._kept)
        terms = built.logp(sum=False)
        self._priors = dict(zip((rv.name for rv in built.free_RVs), terms, strict=False))
        logp = varying_sum(terms, values) if held else pt.sum([term.sum() for term in terms])
        self.vector, self.graphs = over_vector([logp, *kept], values, first)
        self._original: tuple[PosteriorDensity, Reparameterisation] | None = None

    def raveled(self, point: Point) -> np.ndarray:
        """The parameters at a point, which has the model's unconstrained variables by name."""
        return np.concatenate([point[name].ravel() for name in self._shapes], dtype=float)

    def named(self, parameters: np.ndarray) -> Point:
        """The inverse of :meth:`raveled`."""
        shapes = zip(self._shapes.items(), self.places.values(), strict=True)
        return {name: parameters[places].reshape(shape) for (name, shape), places in shapes}

    def hold(self, point: Point) -> None:
        for name, values in self.held.items():
            values[...] = point[name]

    def places_of(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=int), *(self.places[name] for name in names)])

    def tag(self, name: str) -> Any:
        """What the code that made a variable noted on it."""
        return self._built[name].tag

    def rates_of(self, entry: str) -> TensorVariable:
        """The model's graph for the rates that a data entry asked for."""
        return self._built.entry_rates[entry]

    def at(self, point: TensorVariable, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Some graphs of the model, at parameters that are a graph themselves."""
        vector, outputs = self._over_vector(graphs)
        point = pt.specify_shape(point, len(self.start))
        return graph_replace(outputs, {vector: point}, strict=False)

    def values(self, point: np.ndarray, graphs: Sequence[TensorVariable]) -> list[np.ndarray]:
        """The same, once, in numbers."""
        evaluate = self.backend.compile(*self._over_vector(graphs), options=INTERPRETED)
        return [np.array(value) for value in evaluate(point)[0]]

    def _over_vector(
        self, graphs: Sequence[TensorVariable]
    ) -> tuple[TensorVariable, list[TensorVariable]]:
        values = [self._built.rvs_to_values[self._built[name]] for name in self.places]
        return over_vector(self._built.replace_rvs_by_values(graphs), values, self._first)

    def sibling(self, built: pm.Model, start: Mapping[str, np.ndarray]) -> "PosteriorDensity":
        """Another model's density, on the same back end."""
        return PosteriorDensity(built, start, self.backend, self.held)

    def prior_of(self, names: Sequence[str]) -> Callable[[np.ndarray], np.ndarray]:
        """From the parameters of some variables with no parents: their values and log priors."""
        if not names:
            return lambda _: np.empty((2, 0))
        built, variables = self._built, [self._built[name] for name in names]
        both = built.replace_rvs_by_values(variables), [self._priors[name] for name in names]
        rows = [pt.concatenate([graph.ravel() for graph in graphs]) for graphs in both]
        values = [built.rvs_to_values[rv] for rv in variables]
        evaluate = self.backend.compile(
            *over_vector(rows, values, self._first), options=INTERPRETED
        )
        return lambda parameters: np.array(evaluate(parameters)[0])

    def reparameterised(self, change: Reparameterisation) -> "PosteriorDensity":
        """The same posterior in new parameters z: log p(x(z)) + log |det ∂x/∂z|."""
        new = copy.copy(self)
        new.release()
        new._original, new.start, new.places = (self, change), np.zeros(change.size), {}
        new.vector, (logp, _) = self._changed(change)
        new.graphs = [logp]
        return new

    def compiled_in(self, change: Reparameterisation) -> Evaluator:
        """From z to that log density and x(z), with the gradient. It repays many calls."""
        return self.backend.compile(*self._changed(change), True, self._held)

    def _changed(self, change: Reparameterisation) -> tuple[TensorVariable, list[TensorVariable]]:
        z = pt.vector(shape=(change.size,), dtype="float64")
        old, log_jacobian = change.points(z[None], pt)
        point = pt.specify_shape(old[0], len(self.start))
        return z, [
            graph_replace(self.graphs[0], {self.vector: point}) + pt.sum(log_jacobian),
            point,
        ]

    @cached_property
    def evaluator(self) -> Evaluator:
        """The back end's form of :meth:`logp`."""
        return self.backend.compile(self.vector, self.graphs[:1], True, self._held, INTERPRETED)

    @cached_property
    def _variables(self) -> Evaluator:
        return self.backend.compile(self.vector, self.graphs[1:], options=INTERPRETED)

    def prepare(self) -> None:
        """Compile now, since PyTensor works for one thread at a time, and the tape may decline."""
        self.evaluator(self.start), self.posterior(self.start[None, None])

    def release(self) -> None:
        """Free the memory of :meth:`logp`, which is compiled again if it is needed."""
        vars(self).pop("evaluator", None)

    def logp(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        (value,), gradient = self.evaluator(point)
        return np.float64(value), gradient

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The variables of the posterior, for points over (chain, draw, parameter)."""
        lead, rows = (points.shape[0], points.shape[1]), max(1, BATCH // points.shape[2])
        batches = (chain[k : k + rows] for chain in points for k in range(0, len(chain), rows))
        density = self
        if self._original:
            density, change = self._original
            batches = (change.points(batch)[0] for batch in batches)
        return density.posterior_of((point for batch in batches for point in batch), lead)

    def posterior_of(self, points: Iterable[np.ndarray], lead: tuple[int, int]) -> xr.Dataset:
        """The same for the model's own parameters, which come one draw at a time."""
        built, arrays = self._built, list[np.ndarray]()
        for place, point in zip(np.ndindex(lead), points, strict=True):
            values = [*self._variables(point)[0], *[point] * self.with_points]
            arrays = arrays or [np.empty(lead + value.shape) for value in values]
            for array, value in zip(arrays, values, strict=True):
                array[place] = value
        variables, coords = {}, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1])}
        for variable, array in zip(self._kept, arrays, strict=False):
            name, shape = variable.name, array.shape[2:]
            named = built.named_vars_to_dims.get(name) or [None] * len(shape)
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
            for dim, size in zip(dims, shape, strict=True):
                labels = built.coords.get(dim)
                coords[dim] = np.arange(size) if labels is None else pd.Index(labels).to_numpy()
            variables[name] = ("chain", "draw", *dims), array
        if self.with_points:
            variables[POINTS] = ("chain", "draw", PLACE), arrays[-1]
        return xr.Dataset(variables, coords)
