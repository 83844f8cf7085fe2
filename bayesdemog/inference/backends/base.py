"""What the samplers ask of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Compiler, Point

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

# From the keywords of ``nutpie.sample`` to its running sampler, which has ``wait`` and ``cancel``,
# and an array whose one number counts the draws made so far, if the back end can tell.
StartChain = Callable[..., tuple[Any, np.ndarray]]


class Backend(Compiler, ABC):
    """A compiler that also serves the two NUTS samplers. It holds no state.

    A method that is given a graph may raise ``errors.Declined``.
    """

    @abstractmethod
    def logp_dlogp_function(
        self, model: pm.Model, variables: Sequence[TensorVariable], point: Point
    ) -> Any:
        """What PyMC's Hamiltonian steps take, as from ``pm.Model.logp_dlogp_function``.

        Called with ``variables`` in one vector, it gives the log density, up to a constant, and
        its gradient. Its ``set_extra_values(point)`` fixes the other variables.
        """

    @abstractmethod
    def for_nutpie(self, density: "PosteriorDensity", jitter: float) -> StartChain:
        """What starts a chain, from a point drawn uniformly within ``jitter`` of the start."""

    @abstractmethod
    def read_trace(self, trace: Any, tune: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A chain's points over (draw, parameter) and its statistics over draws, after warm-up."""
