"""The back end "pytensor": the libraries as they come, through their public interfaces alone.

What a sampler calls at every step is compiled by PyTensor's numba linker, which nutpie needs, and
for which the likelihoods' Ops have a form. Nothing here may import the tape.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Point
from bayesdemog._utils import compat
from bayesdemog.inference.backends.base import Backend, StartChain

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity


class PyTensorBackend(Backend):
    """See ``base.Backend``."""

    default_options: ClassVar[Mapping[str, Any]] = {"mode": "NUMBA"}

    def logp_dlogp_function(
        self, model: pm.Model, variables: Sequence[TensorVariable], point: Point
    ) -> Any:
        return model.logp_dlogp_function(
            variables, ravel_inputs=True, initial_point=point, **self.default_options
        )

    def for_nutpie(self, density: "PosteriorDensity", jitter: float) -> StartChain:
        """Nutpie compiles only a whole model, so the density becomes one with a single variable."""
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
        stats = {
            name: column.values[0]
            for name, column in trace["sample_stats"].data_vars.items()
            if column.ndim == 2 and column.dtype.kind in "biuf"
        }
        return trace["posterior"]["point"].values[0], stats
