"""From a bound model to a ``pm.Model``, in two forms that have one posterior.

The package's samplers take the form of :func:`build`. Its variables are rescaled, and each
likelihood is one sum, which a kernel gives together with its gradient. A user takes the form of
:func:`declare`, whose variables are those of a fit's draws and whose data are observed variables.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesdemog._utils import compat, precision
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.binding.withheld import Withheld
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.io.fingerprints import part_digests
from bayesdemog.rates.cell_labels import write_labels

if TYPE_CHECKING:
    import pymc as pm

DIGEST, PART = "model__digest", "model__part"
GIVEN_RATES = "given__rates"


def build(model: BoundModel, rounded: bool = False) -> "tuple[pm.Model, dict[str, np.ndarray]]":
    """The ``pm.Model``, and starting values for some of its variables, by name.

    ``rounded`` is as for ``rates.build.Effects``.
    """
    pymc = compat.import_library("pymc")
    from bayesdemog._kernels.op import never_changes
    from bayesdemog.rates.build import Effects

    precision.float64_from_now_on()
    with pymc.Model(model=None) as built:
        effects = Effects(model.design, rounded)
        start = dict(effects.initial_values)
        built.entry_rates = {}  # for a sampler that solves for some of them
        for name, entry in model.entries.items():
            built.entry_rates[name] = rates = effects.rates(name)
            start |= entry.build(name, rates)
    for length in built.dim_lengths.values():
        never_changes(length)
    return built, start


def build_entry(model: BoundModel, name: str) -> "tuple[pm.Model, dict[str, np.ndarray]]":
    """The same for one entry alone. Its rates are the first variable, and have no prior."""
    pymc = compat.import_library("pymc")
    from bayesdemog._kernels.op import never_changes

    with pymc.Model(model=None) as built:
        rates = pymc.Flat(GIVEN_RATES, shape=len(model.design.cells[name].crude))
        start = model.entries[name].build(name, rates)
    for length in built.dim_lengths.values():
        never_changes(length)
    return built, start


def declare(model: BoundModel) -> "pm.Model":
    """The model of ``Model.to_pymc``."""
    model.require_records()
    pymc, design = compat.import_library("pymc"), model.design
    from bayesdemog.rates.labelled import SharedRates

    precision.float64_from_now_on()
    frame, flow = design.report_cells()
    labels = write_labels(rate_labels(design.flows, flow, frame, design.grid.unit))
    with pymc.Model(model=None) as declared:
        shared = SharedRates(design, rates_name(model), labels)
        for name, entry in model.entries.items():
            entry._declare(name, shared.rates(name), {})
        parts = digests(model)
        declared.add_coord(PART, parts[PART].values)
        pymc.Data(DIGEST, parts.values, dims=PART)
    return declared


def digests(model: BoundModel) -> xr.DataArray:
    """A number for each part of the model. As ``pm.Data``, it goes wherever the draws go."""
    parts = part_digests(model)
    numbers = np.array([int(digest[:7], 16) for digest in parts.values()], np.int32)
    return xr.DataArray(numbers, {PART: list(parts)}, PART, DIGEST)


def rates_name(model: BoundModel) -> str:
    """The variable of the shared rates. No term or entry can end in an underscore."""
    return "rates_" if "rates" in (*model.rates.terms, *model.entries) else "rates"


def free_values(model: BoundModel, posterior: xr.Dataset) -> xr.Dataset:
    """The free variables of :func:`declare` that a fit stores in another form."""
    values = xr.Dataset()
    for name, entry in model.entries.items():
        values.update(entry._free_values(name, posterior))
    return values


def observed_data(model: BoundModel) -> xr.Dataset:
    """The values of its observed variables, but for any entry that was saved without them."""
    observed = xr.Dataset()
    for name, entry in model.entries.items():
        if not isinstance(entry, Withheld):
            values = entry._observed(name)
            observed.update(_as_built(model, name) if values is None else values)
    return observed


def _as_built(model: BoundModel, name: str) -> xr.Dataset:
    """What a kind of data from outside the package observes in its ``build``."""
    pymc = compat.import_library("pymc")
    with precision.float64(), pymc.Model(model=None) as built:
        rates = pymc.math.ones(len(model.design.cells[name].crude))
        model.entries[name].build(name, rates)
    values = xr.Dataset()
    for variable in built.observed_RVs:
        array = np.atleast_1d(built.rvs_to_values[variable].eval(mode="FAST_COMPILE"))
        named = built.named_vars_to_dims.get(variable.name) or [None] * array.ndim
        dims = [dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named)]
        coords = [
            list(built.coords.get(dim) or range(n))
            for dim, n in zip(dims, array.shape, strict=True)
        ]
        values[variable.name] = xr.DataArray(array, coords, dims)
    return values
