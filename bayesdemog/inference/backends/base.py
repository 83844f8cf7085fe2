"""What the samplers ask of a back end, and the plain way to give it: the back end "pytensor".

That takes the libraries as they come, through their public interfaces alone. What a sampler calls
at every step is compiled by PyTensor's numba linker, which nutpie needs, and for which the
likelihoods' Ops have a form. Nothing here may import the tape.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace

from bayesdemog._kernels.graphs import Compiler
from bayesdemog._utils import compat
from bayesdemog.inference.backends.spool import Spool, is_needed

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity

Statistics = dict[str, np.ndarray]  # by nutpie's names, for each update after warm-up


class Chain(NamedTuple):
    """A chain that nutpie is running."""

    sampler: Any  # which has ``wait`` and ``cancel``
    updates: np.ndarray  # one number: those made so far, if the back end can tell
    # From what ``wait`` returns, to the points over (draw, parameter) and the statistics.
    read: Callable[[Any], tuple[np.ndarray, Statistics]]
    spool: Spool | None = None

    def wait(self, seconds: float) -> tuple[np.ndarray, Statistics]:
        """What ``read`` gives, or a ``TimeoutError`` if the chain is still running by then."""
        result = self.read(self.sampler.wait(timeout=seconds))
        self._close()
        return result

    def cancel(self) -> None:
        try:
            self.sampler.cancel()
        finally:
            self._close()

    def _close(self) -> None:
        if self.spool:
            self.spool.close()


# Takes ``draws``, ``tune`` and ``thin``, and then any other keywords of ``nutpie.sample``.
StartChain = Callable[..., Chain]


class Backend(Compiler):
    """A compiler that also serves nutpie. It holds no state.

    Another back end overrides every method, and may raise ``errors.Declined`` for any graph.
    """

    default_options: ClassVar[Mapping[str, Any]] = {"mode": "NUMBA"}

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

        def start(draws: int, tune: int, thin: int, **options: Any) -> Chain:
            spool = Spool() if is_needed(len(density.start), draws, thin) else None

            def read(trace: Any) -> tuple[np.ndarray, Statistics]:
                if spool:
                    return spool.thinned("point", thin), spool.statistics(draws * thin)
                stats = {
                    name: column.values[0]
                    for name, column in trace["sample_stats"].data_vars.items()
                    if column.ndim == 2 and column.dtype.kind in "biuf"
                }
                return trace["posterior"]["point"].values[0, ::thin], stats

            options |= {"draws": draws * thin, "tune": tune, "save_warmup": False}
            sampler = nutpie.sample(compiled, **options | (spool.options if spool else {}))
            return Chain(sampler, np.zeros(1, dtype=int), read, spool)

        return start
