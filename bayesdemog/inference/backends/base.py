"""What the samplers ask of a back end, and the plain way to give it: the back end "pytensor".

That takes the libraries as they come, through their public interfaces alone. What a sampler calls
at every step is compiled by PyTensor's numba linker, which nutpie needs, and for which the
likelihoods' Ops have a form. Nothing here may import the tape.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Compiler, Point
from bayesdemog._utils import compat

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

# From the keywords of ``nutpie.sample`` to its running sampler, which has ``wait`` and ``cancel``,
# and an array whose one number counts the draws made so far, if the back end can tell.
StartChain = Callable[..., tuple[Any, np.ndarray]]


class Backend(Compiler):
    """A compiler that also serves the two NUTS samplers. It holds no state.

    Another back end overrides every method, and may raise ``errors.Declined`` for any graph.
    """

    default_options: ClassVar[Mapping[str, Any]] = {"mode": "NUMBA"}

    def logp_dlogp_function(
        self, model: pm.Model, variables: Sequence[TensorVariable], point: Point
    ) -> Any:
        """What PyMC's Hamiltonian steps take.

        Called with ``variables`` in one vector, it gives the log density, up to a constant, and
        its gradient. Its ``set_extra_values(point)`` fixes the other variables.
        """
        return model.logp_dlogp_function(
            variables, ravel_inputs=True, initial_point=point, **self.default_options
        )

    def for_nutpie(self, density: "PosteriorDensity", jitter: float) -> StartChain:
        """What starts a chain, from a point drawn uniformly within ``jitter`` of the start.

        Nutpie compiles only a whole model, so the density becomes one with a single variable.
        """
        nutpie = compat.import_library("nutpie")
        with pm.Model(model=None) as flat:
            offset = pm.Flat("offset", shape=len(density.start))  # which starts within ±1
            point = pm.Deterministic("point", density.start + jitter * offset)
            replace = {density.vector: density.vector.type.filter_variable(point)}
            pm.Potential("logp", graph_replace(density.graphs[0], replace))
        compiled = nutpie.compile_pymc_model(flat, var_names=["point"])
        return lambda **options: (
            nutpie.sample(compiled, save_warmup=False, **options),
            np.zeros(1, dtype=int),
        )

    def read_trace(self, trace: Any, tune: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A chain's points over (draw, parameter) and its statistics over draws, after warm-up."""
        stats = {
            name: column.values[0]
            for name, column in trace["sample_stats"].data_vars.items()
            if column.ndim == 2 and column.dtype.kind in "biuf"
        }
        return trace["posterior"]["point"].values[0], stats
