"""Every difference between PyMC 5 (with PyTensor 2 and ArviZ 0) and PyMC 6 (with 3 and 1).

Nothing heavy is imported until a function here is called.
"""

import gc
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import Any


@cache
def major(package: str) -> int:
    return int(version(package).split(".")[0])


def import_arviz() -> ModuleType:
    return import_library("arviz")


@cache
def import_library(name: str) -> ModuleType:
    """Import PyMC, nutpie or ArviZ, which is most of the wait for a first draw.

    Any of them may import ArviZ 0.23, whose daily notice about its next version is silenced.
    """
    collecting = gc.isenabled()
    gc.disable()  # imports make many objects and no garbage
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            return import_module(name)
    finally:
        if collecting:
            gc.enable()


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


def set_group(tree: Any, name: str, group: Any) -> None:
    """Put a dataset into what :func:`to_tree` made, in the place of any of that name."""
    if major("arviz") == 0:
        tree.extend(to_tree({name: group}), join="right")
    else:
        import xarray as xr

        tree[name] = xr.DataTree(group)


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


@cache
def nutpie_holds_points() -> bool:
    """Whether it keeps each update's point and gradient among its statistics, unasked."""
    return [int(part) for part in re.findall(r"\d+", version("nutpie"))[:3]] < [0, 16, 11]


def low_rank_adaptation() -> dict[str, Any]:
    """The keyword that makes nutpie learn correlations as well as scales."""
    import inspect

    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}
