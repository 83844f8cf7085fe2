"""Every difference between PyMC 5 (with PyTensor 2 and ArviZ 0) and PyMC 6 (with 3 and 1).

Nothing heavy is imported until a function here is called.
"""

import gc
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import version
from types import ModuleType, SimpleNamespace
from typing import Any


@cache
def major(package: str) -> int:
    return int(version(package).split(".")[0])


def import_arviz() -> ModuleType:
    """Import ArviZ without the notice about its next version that 0.23 gives once a day."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


@cache
def import_samplers() -> None:
    """Import PyMC and nutpie, which is most of the wait for a first draw."""
    collecting = gc.isenabled()
    gc.disable()  # imports make many objects and no garbage
    try:
        if major("pymc") < 6:
            import_arviz()
        import_module("pymc")
        if "arviz" not in sys.modules:
            _import_without_arviz("nutpie")
    finally:
        if collecting:
            gc.enable()


def _import_without_arviz(name: str) -> None:
    """PyMC 6 puts off ArviZ and Matplotlib, and a fit needs neither. Nutpie gets them on demand."""
    stand_in = sys.modules["arviz"] = ModuleType("arviz")

    def withdraw() -> None:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]

    def real(attribute: str) -> Any:
        if attribute.startswith("__") and attribute != "__version__":
            raise AttributeError(attribute)
        withdraw()
        return getattr(import_arviz(), attribute)

    vars(stand_in)["__getattr__"] = real
    try:
        import_module(name)
    finally:
        withdraw()


@contextmanager
def quiet_compiler() -> Iterator[None]:
    """PyTensor 2 warns that it links no BLAS. It then uses NumPy's, which serves as well here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def to_tree(groups: Mapping[str, Any]) -> Any:
    """Gather datasets into what the installed ArviZ works on."""
    if major("arviz") == 0:
        return import_arviz().InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups))


def loo(values: Any) -> tuple[Any, Any]:
    """ArviZ's PSIS-LOO score and Pareto k, for log-likelihoods over (draw, unit)."""
    import xarray as xr

    pointwise = xr.Dataset({"y": (("chain", "draw", "unit"), values[None].astype(float))})
    tree = to_tree({"posterior": pointwise, "log_likelihood": pointwise})
    with warnings.catch_warnings():
        # The caller reads k, and says what a high one means.
        warnings.simplefilter("ignore")
        result = import_arviz().loo(tree, pointwise=True, reff=1.0)
    return (result.loo_i if major("arviz") == 0 else result.elpd_i).values, result.pareto_k.values


def differentiable(op_class: Any) -> Any:
    """Let PyTensor 2, which calls ``L_op``, find an Op's ``pullback``."""
    if major("pytensor") < 3:
        op_class.L_op = op_class.pullback
    return op_class


def register_step(step_class: type) -> None:
    """Let ``pm.sample`` pick a step method by itself."""
    import pymc as pm

    (pm if major("pymc") < 6 else pm.step_methods).STEP_METHODS.append(step_class)


def value_and_gradient(density: Callable[[Any], Any]) -> Any:
    """What PyMC's Hamiltonian steps take for their compiled log density, with nothing compiled."""

    def function(vector: Any) -> tuple[float, Any]:
        (value,), gradient = density(vector)
        return float(value), gradient

    return SimpleNamespace(
        _pytensor_function=function, _raveled_inputs=True, _extra_vars_shared={}, dtype="float64"
    )


def nutpie_model(size: int, entries: Any, table: Any, owner: Any, start: Any) -> Any:
    """What nutpie samples, from C functions for the log density and for what a draw keeps.

    They are passed the address of ``table``. ``owner`` holds the memory at which that points.
    """
    import dataclasses

    from nutpie.compile_pymc import CompiledPyMCModel

    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    fields |= {"compiled_logp_func": entries[0], "compiled_expand_func": entries[1]}
    fields |= {"initial_point_func": start, "user_data": table, "_n_dim": size, "n_expanded": size}
    fields |= {"shape_info": (["point"], [slice(size)], [(size,)]), "_shapes": {"point": (size,)}}
    return CompiledPyMCModel(**fields | {"dims": {}, "_coords": {}, "logp_func": owner})


def low_rank_adaptation() -> dict[str, Any]:
    """The keyword that makes nutpie learn correlations as well as scales."""
    import inspect

    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}
