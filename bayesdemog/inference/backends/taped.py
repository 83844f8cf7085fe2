"""The back end "tape": graphs run on our tape, and nutpie is handed its functions.

That has no public way to take a density that PyTensor did not compile. So this module builds its
private model, and a new release may break it. ``sampling`` then names the other back end.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Evaluator, Point
from bayesdemog._utils import compat
from bayesdemog.inference.backends.base import Backend, Chain, StartChain, Statistics
from bayesdemog.inference.backends.spool import Spool, is_needed
from bayesdemog.inference.backends.tape import machine
from bayesdemog.inference.backends.tape.record import evaluate, record
from bayesdemog.inference.backends.tape.tape import Run, Tape

if TYPE_CHECKING:
    from bayesdemog.inference.density import PosteriorDensity


class TapeBackend(Backend):
    """See ``base.Backend``."""

    def first_point(self, model: pm.Model, start: Mapping[str, np.ndarray]) -> Point:
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={rv: start.get(rv.name) for rv in model.free_RVs},
            jitter_rvs=set(),
            return_transformed=True,
        )
        names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
        return dict(zip(names, evaluate(graphs), strict=True))

    def compile(
        self,
        vector: TensorVariable,
        outputs: Sequence[TensorVariable],
        gradient: bool = False,
        held: Mapping[TensorVariable, np.ndarray] = {},
        options: Mapping[str, Any] | None = None,
    ) -> Evaluator:
        (size,) = vector.type.shape
        tape = Tape(size)
        places = record(tape, {vector: np.arange(size) + 1}, outputs, held)
        return _TapeFunction(tape, places, gradient)

    def for_nutpie(self, density: "PosteriorDensity", jitter: float) -> StartChain:
        """Nutpie calls the tape's two C functions, so a chain's thread never enters Python."""
        nutpie, size = compat.import_library("nutpie"), len(density.start)
        model_class, (logp, expand) = nutpie.compile_pymc.CompiledPyMCModel, machine.entries()

        def scattered(seed: int) -> np.ndarray:
            return density.start + np.random.default_rng(seed).uniform(-jitter, jitter, size)

        fields = dict.fromkeys(field.name for field in dataclasses.fields(model_class)) | {
            "compiled_logp_func": logp,
            "compiled_expand_func": expand,
            "initial_point_func": scattered,
            "_n_dim": size,
            "n_expanded": 1,
            "shape_info": (["update"], [slice(1)], [(1,)]),
            "_shapes": {"update": (1,)},
            "dims": {},
            "_coords": {},
        }

        def start(draws: int, tune: int, thin: int, **options: Any) -> Chain:
            # The C functions are passed the table's address, and the run owns what it points at.
            run = cast(_TapeFunction, density.evaluator).new_run(draws, tune, thin)
            model = model_class(**fields | {"user_data": run.table, "logp_func": run})
            spool = (
                Spool() if compat.nutpie_holds_points() and is_needed(size, draws, thin) else None
            )

            def read(trace: Any) -> tuple[np.ndarray, Statistics]:
                stats = spool.statistics(draws * thin) if spool else _statistics(trace, tune)
                if not run.count[0] - tune == len(stats["diverging"]) == draws * thin:
                    raise RuntimeError("nutpie did not hand over each of its updates once.")
                return run.points, stats

            options |= {"draws": draws * thin, "tune": tune, "return_raw_trace": True}
            sampler = nutpie.sample(model, **options | (spool.options if spool else {}))
            return Chain(sampler, run.count, read, spool)

        return start


def _statistics(trace: Any, tune: int) -> Statistics:
    """Nutpie's conversion for ArviZ would take as long as a quick model's chain."""
    _, (batch,) = trace.get_arrow_trace()
    table = pa.record_batch(batch).slice(tune)
    return {
        name: column.to_numpy(zero_copy_only=False)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if pa.types.is_primitive(column.type) and not column.null_count
        if name not in ("chain", "draw")
    }


class _TapeFunction:
    """An ``Evaluator`` of the numbers at each array of ``places`` on a tape."""

    def __init__(self, tape: Tape, places: list[np.ndarray], gradient: bool) -> None:
        self._arguments = tape, np.concatenate([np.empty(0, int), *map(np.ravel, places)]), gradient
        ends = np.cumsum([part.size for part in places]).tolist()
        self._parts = [
            (slice(end - part.size, end), part.shape)
            for part, end in zip(places, ends, strict=True)
        ]

    def new_run(self, draws: int = 0, tune: int = 0, thin: int = 1) -> Run:
        """The tape with a fresh memory, for one more thread."""
        return Run(*self._arguments, draws, tune, thin)

    _run = cached_property(new_run)

    def __call__(self, vector: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        flat, gradient = self._run(vector)
        return [flat[part].reshape(shape) for part, shape in self._parts], gradient

    def __getstate__(self) -> dict[str, Any]:
        """A run holds addresses, which mean nothing to another process."""
        return {key: value for key, value in vars(self).items() if key != "_run"}
