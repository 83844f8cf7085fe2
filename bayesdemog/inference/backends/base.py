"""What the samplers ask of a back end. Importing this does not import PyMC."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

    from bayesdemog._kernels.graphs import Evaluator, Point
    from bayesdemog.inference.density import PosteriorDensity

# From the keywords of ``nutpie.sample`` to its running sampler, which has ``wait`` and ``cancel``,
# and an array whose one number counts the draws made so far, if the back end can tell.
StartChain = Callable[..., tuple[Any, np.ndarray]]


class Declined(Exception):
    """A back end cannot be sure to evaluate a graph rightly. The text is a clause on the cause."""


class Backend(Protocol):
    """It holds no state. A method that is given a graph may raise :class:`Declined`."""

    def in_use(self) -> AbstractContextManager[None]:
        """A context within which ``graphs.Conditional`` and ``graphs.first_point`` use it."""

    def first_point(self, model: "pm.Model", start: Mapping[str, np.ndarray]) -> "Point":
        """The constrained values in ``start``, and PyMC's for the other variables, as a point."""

    def compile(
        self,
        vector: "TensorVariable",
        outputs: Sequence["TensorVariable"],
        gradient: bool = False,
        held: Mapping["TensorVariable", np.ndarray] = {},
        options: Mapping[str, Any] | None = None,
    ) -> "Evaluator":
        """The outputs as a function of ``vector``, whose length is fixed.

        ``held`` has an array for each other input, which the caller may overwrite between calls.
        ``options`` are keywords for ``pm.compile``, where that is used.
        """

    def logp_dlogp_function(
        self, model: "pm.Model", variables: Sequence["TensorVariable"], point: "Point"
    ) -> Any:
        """What PyMC's Hamiltonian steps take, as from ``pm.Model.logp_dlogp_function``.

        Called with ``variables`` in one vector, it gives the log density, up to a constant, and
        its gradient. Its ``set_extra_values(point)`` fixes the other variables.
        """

    def for_nutpie(self, density: "PosteriorDensity", jitter: float) -> StartChain:
        """What starts a chain, from a point drawn uniformly within ``jitter`` of the start."""

    def read_trace(self, trace: Any, tune: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A chain's points over (draw, parameter) and its statistics over draws, after warm-up."""
