"""A PyMC model's log posterior density, as a function of one vector of unconstrained parameters."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import INTERPRETED, Evaluator, over_vector
from bayesdemog.inference.backends.base import Backend


class PosteriorDensity:
    """The density of a model whose every variable is continuous. It suits one thread.

    Attributes
    ----------
    start
        The starting values that were given, and PyMC's for the other variables, in one vector.
    vector, graphs
        The parameters as a PyTensor variable. In terms of it, the log density, with its Jacobians,
        and then each free variable and deterministic of the model.
    """

    def __init__(self, built: pm.Model, start: Mapping[str, np.ndarray], backend: Backend) -> None:
        self._built, self.backend, first = built, backend, backend.first_point(built, start)
        values = [built.rvs_to_values[rv] for rv in built.free_RVs]
        self.start = np.concatenate([first[value.name].ravel() for value in values], dtype=float)
        kept = built.replace_rvs_by_values([*built.free_RVs, *built.deterministics])
        self.vector, self.graphs = over_vector([built.logp(), *kept], values, first)

    def reparameterised(
        self, change: Callable[[TensorVariable], tuple[TensorVariable, Any]], start: np.ndarray
    ) -> "PosteriorDensity":
        """The same posterior in new parameters z: log p(x(z)) + log |det ∂x/∂z|.

        ``change`` takes z, and gives the old parameters x and that log Jacobian.
        """
        new = object.__new__(PosteriorDensity)
        new._built, new.backend, new.start = self._built, self.backend, start
        new.vector = self.vector.type()
        old, log_jacobian = change(new.vector)
        replace = {self.vector: self.vector.type.filter_variable(old)}
        logp, *kept = graph_replace(self.graphs, replace, strict=False)
        new.graphs = [logp + log_jacobian, *kept]
        return new

    @cached_property
    def evaluator(self) -> Evaluator:
        """The back end's form of :meth:`logp`."""
        return self.backend.compile(self.vector, self.graphs[:1], True, options=INTERPRETED)

    @cached_property
    def _variables(self) -> Evaluator:
        return self.backend.compile(self.vector, self.graphs[1:], options=INTERPRETED)

    def prepare(self) -> None:
        """Compile now, since PyTensor works for one thread at a time, and the tape may decline."""
        self.evaluator(self.start), self._variables(self.start)

    def logp(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        (value,), gradient = self.evaluator(point)
        return np.float64(value), gradient

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The free variables and the deterministics, for points over (chain, draw, parameter)."""
        built, lead = self._built, points.shape[:2]
        rows = [self._variables(points[place])[0] for place in np.ndindex(lead)]
        variables, coords = {}, {"chain": np.arange(lead[0]), "draw": np.arange(lead[1])}
        for variable, *draws in zip([*built.free_RVs, *built.deterministics], *rows, strict=True):
            name, shape = variable.name, draws[0].shape
            named = built.named_vars_to_dims.get(name) or [None] * len(shape)
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
            for dim, size in zip(dims, shape, strict=True):
                labels = built.coords.get(dim)
                coords[dim] = np.arange(size) if labels is None else pd.Index(labels).to_numpy()
            variables[name] = ("chain", "draw", *dims), np.array(draws, float).reshape(lead + shape)
        return xr.Dataset(variables, coords)
