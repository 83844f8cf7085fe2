"""Graphs of a PyMC model as functions of some of its variables, while the others are held."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from bayesdemog.inference.backends.tape.record import Unsupported, evaluate, record
from bayesdemog.inference.backends.tape.tape import Run, Tape

Point = dict[str, np.ndarray]


def first_point(built: Any, start: Mapping[str, np.ndarray]) -> Point:
    """Unconstrained values, by name: those in ``start``, and PyMC's for the other variables."""
    graphs = make_initial_point_expression(
        free_rvs=built.free_RVs,
        rvs_to_transforms=built.rvs_to_transforms,
        initval_strategies={rv: start.get(rv.name) for rv in built.free_RVs},
        jitter_rvs=set(),
        return_transformed=True,
    )
    names = [built.rvs_to_values[rv].name for rv in built.free_RVs]
    return dict(zip(names, evaluate(graphs), strict=True))


def split(vector: Any, variables: Sequence[Any], point: Point) -> dict[Any, Any]:
    """A part of a vector to stand for each variable, with the shape that it has in ``point``."""
    ends = np.cumsum([0, *(point[variable.name].size for variable in variables)]).tolist()
    return {
        variable: variable.type.filter_variable(
            vector[start:end].reshape(point[variable.name].shape).astype(variable.dtype)
        )
        for variable, start, end in zip(variables, ends, ends[1:], strict=False)
    }


def varying_sum(terms: Sequence[Any], variables: Sequence[Any]) -> Any:
    """The sum of those terms of a log density that depend on any of the variables."""
    varying = (term.sum() for term in terms if set(variables) & set(ancestors([term])))
    return sum(varying, pt.zeros(()))


class Conditional:
    """Takes ``variables`` in one vector. Gives the outputs, and the gradient of the first.

    Other variables of ``point`` keep the values last given to :meth:`hold`. It suits one thread.
    A graph that the tape cannot run is compiled by PyTensor, with ``options``.
    """

    def __init__(
        self,
        variables: Sequence[Any],
        point: Point,
        outputs: Sequence[Any],
        gradient: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        size = sum(point[variable.name].size for variable in variables)
        vector, self._gradient = pt.vector(shape=(size,), dtype="float64"), gradient
        graphs = graph_replace(list(outputs), split(vector, variables, point), strict=False)
        others = [leaf for leaf in explicit_graph_inputs(graphs) if leaf is not vector]
        held = {leaf: np.array(point[leaf.name], leaf.dtype, order="C") for leaf in others}
        self._held = {leaf.name: values for leaf, values in held.items()}
        self._tape, self._compiled = Tape(size), None
        try:
            self._places = record(self._tape, {vector: np.arange(size) + 1}, graphs, held)
        except Unsupported:
            slope = pytensor.grad(graphs[0], vector) if gradient else pt.zeros(0)
            self._compiled = pm.compile(
                [vector, *held], [*graphs, slope], on_unused_input="ignore", **(options or {})
            )

    def hold(self, point: Point) -> None:
        for name, values in self._held.items():
            values[...] = point[name]

    @cached_property
    def _run(self) -> tuple[Run, np.ndarray]:
        results = np.concatenate([places.ravel() for places in self._places])
        ends = np.cumsum([0, *(places.size for places in self._places)])
        return Run(self._tape, results, self._gradient), ends

    def __call__(self, vector: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        if self._compiled is not None:
            *values, slope = map(np.array, self._compiled(vector, *self._held.values()))
            return values, slope
        run, ends = self._run
        flat, slope = run(vector)
        parts = enumerate(self._places)
        return [flat[ends[k] : ends[k + 1]].reshape(places.shape) for k, places in parts], slope

    def __getstate__(self) -> dict[str, Any]:
        """A run holds addresses, which mean nothing to another process."""
        return {key: value for key, value in vars(self).items() if key != "_run"}
