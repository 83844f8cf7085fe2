"""Draws of ``Model.to_pymc`` from any sampler, checked and put in the form that a fit keeps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import compat, precision
from bayesdemog._utils.draws import some_draws
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError, listing
from bayesdemog.inference import pymc_model
from bayesdemog.inference.derived import Groups, complete
from bayesdemog.inference.settings import provenance

if TYPE_CHECKING:
    import pymc as pm

LEAD = ("chain", "draw")
CHECKED_DRAWS = 20
FOREIGN = "These draws do not belong to the model"


def adopt(model: BoundModel, draws: Any, seed: int) -> tuple[Groups, dict[str, Any]]:
    """The groups of a fit, and its settings.

    Among those, ``extended`` names the variables that the user added, and ``conditioned`` what they
    observed or fixed. ``verified`` is whether the draws said which model they came from.
    """
    given = _groups(draws)
    with compat.quiet_compiler(), precision.float64():
        declared = pymc_model.declare(model)
        verified = _check_digests(model, given.get("constant_data", xr.Dataset()))
        _check_data(model, given)
        everything = _with_constants(given, declared)
        posterior = _of_the_model(model, declared, everything)
        _check_values(model, declared, posterior, everything)
        conditioned = _conditioned(declared, posterior, given.get("observed_data", xr.Dataset()))
        stats = _by_draw(_plain(given.get("sample_stats", xr.Dataset()), posterior))
        groups = {"posterior": posterior, "sample_stats": stats}
        rng = np.random.default_rng(seed)
        groups = complete(model, groups, rng, backend="pytensor", declared=True)
    known = {*declared.named_vars, *groups["posterior"], *(v.name for v in declared.value_vars)}
    added = [name for name in map(str, everything) if not (name in known or name.endswith("__"))]
    groups["posterior"].update(_plain(everything[added], posterior))
    about = given["posterior"].attrs | stats.attrs
    return groups, {
        "seed": seed,
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "tune": int(about["tuning_steps"]) if "tuning_steps" in about else None,
        "thin": None,
        "sampler": "external",
        "library": str(about.get("inference_library", "")) or None,
        "extended": [name for name in added if name in groups["posterior"]],
        "conditioned": conditioned,
        "verified": verified,
        "fallback": None,
        **provenance(float(about.get("sampling_time", 0))),
    }


def _check_digests(model: BoundModel, constants: xr.Dataset) -> bool:
    """Refuse draws of other terms, priors or tables. Return whether the draws could tell."""
    if pymc_model.DIGEST not in constants:
        return False
    ours, theirs = (
        digests.to_series().to_dict()
        for digests in (pymc_model.digests(model), constants[pymc_model.DIGEST])
    )
    causes = {
        "their model also had": [part for part in theirs if part not in ours],
        "their model lacked": [part for part in ours if part not in theirs],
        "their model differed in": [k for k in ours if theirs.get(k, ours[k]) != ours[k]],
    }
    if found := [f"{cause} {listing(parts)}" for cause, parts in causes.items() if parts]:
        raise InputError(f"{FOREIGN}: {', and '.join(found)}.")
    return True


def _conditioned(declared: "pm.Model", posterior: xr.Dataset, observed: xr.Dataset) -> list[str]:
    """The user's own observed variables, and the model's continuous ones that never vary."""
    names = [str(name) for name in observed if name not in declared.named_vars]
    if posterior.sizes["chain"] * posterior.sizes["draw"] > 1:
        real = (rv.name for rv in declared.free_RVs if rv.dtype == "float64")
        names += [name for name in real if (posterior[name] == posterior[name][0, 0]).all()]
    return names


def _groups(draws: Any) -> Groups:
    """The groups that are read, from an ``InferenceData``, a ``DataTree`` or a bare posterior."""
    if isinstance(draws, xr.DataTree) and not draws.children:  # one group
        draws = {draws.name or "posterior": draws}
    if isinstance(draws, xr.Dataset):
        draws = {"posterior": draws}
    if not isinstance(draws, Mapping):
        raise InputError(f"from_draws takes what pm.sample returns, not {type(draws).__name__}.")
    if "posterior" not in draws:
        raise InputError(f"These draws have no posterior, but only {listing(draws)}.")
    names = "posterior", "sample_stats", "observed_data", "constant_data"
    groups = {name: draws[name] for name in names if name in draws}
    groups = {k: v.to_dataset() if isinstance(v, xr.DataTree) else v for k, v in groups.items()}
    if not all(groups["posterior"].sizes.get(dim) for dim in LEAD):
        raise InputError('The posterior needs draws, with the dimensions "chain" and "draw".')
    if (sampler := groups["posterior"].attrs.get("sampler")) in ("prior", "laplace"):
        what = "the prior" if sampler == "prior" else "an approximation"
        raise InputError(f"These draws come from {what}, and a fit would take them as exact.")
    return groups


def _with_constants(given: Groups, declared: "pm.Model") -> xr.Dataset:
    """The posterior, with each free variable that ``pm.do`` or ``pm.observe`` has fixed."""
    posterior = given["posterior"]
    lead = {dim: np.arange(posterior.sizes[dim]) for dim in LEAD}
    posterior = posterior.assign_coords(lead)
    for group in (given.get(name, xr.Dataset()) for name in ("constant_data", "observed_data")):
        for variable in declared.free_RVs:
            if variable.name in group and variable.name not in posterior:
                value = group[variable.name]
                value = value if variable.ndim else value.squeeze(drop=True)
                posterior[variable.name] = value.expand_dims(lead).copy()
    return posterior


def _check_data(model: BoundModel, given: Groups) -> None:
    """Refuse draws that were given other data, or whose rates were set by hand."""
    observed, fixed = given.get("observed_data"), given.get("constant_data", xr.Dataset())
    if (name := pymc_model.rates_name(model)) in fixed:
        raise InputError(f'{FOREIGN}: their "{name}" were fixed, and so its terms saw no data.')
    for key, values in pymc_model.observed_data(model).items():
        if key in fixed or key in given["posterior"] or (observed and key not in observed):
            raise InputError(f'{FOREIGN}: "{key}" was not observed.')
        if observed and not (
            observed[key].shape == values.shape
            and np.allclose(observed[key].values, values.values, 1e-6, 0, equal_nan=True)
        ):
            raise InputError(f'{FOREIGN}: their observed "{key}" differs from its data.')


def _of_the_model(model: BoundModel, declared: "pm.Model", draws: xr.Dataset) -> xr.Dataset:
    """Each free variable and each term, under the model's labels and in their order."""
    wanted = [*declared.free_RVs, *filter(_is_effect, declared.deterministics)]
    if any(variable.name not in draws for variable in wanted):
        draws = draws.assign(pymc_model.free_values(model, draws))
    if lacking := [variable.name for variable in wanted if variable.name not in draws]:
        raise InputError(
            f"{FOREIGN}: they lack {listing(lacking)}. They must hold every free variable and "
            "term of this model's `to_pymc()`."
        )
    # A kind from outside may read others of its variables. An account's series are worked out anew.
    wanted += [
        variable
        for variable in declared.deterministics
        if variable.name in draws and variable.dtype == "float64"
        if variable.name != pymc_model.rates_name(model) and not _is_effect(variable)
    ]
    posterior = xr.Dataset(coords=draws[list(LEAD)].coords)
    for variable in wanted:
        name = variable.name
        values = _aligned(declared, draws[name])
        if not np.isfinite(values).all():
            raise InputError(f'Some draws of "{name}" are not finite numbers.')
        posterior[name] = values.astype(variable.dtype)
    return posterior


def _is_effect(variable: Any) -> bool:
    return hasattr(variable.tag, "effects")


def _aligned(declared: "pm.Model", array: xr.DataArray) -> xr.DataArray:
    """A variable's draws. Those with no labels are taken to be in the model's order."""
    name, dims = str(array.name), declared.named_vars_to_dims.get(array.name)
    if not set(LEAD) <= set(array.dims) or array.ndim - 2 != declared[name].ndim:
        raise InputError(f'{FOREIGN}: "{name}" has the dimensions {listing(array.dims)}.')
    array = array.transpose(*LEAD, ...).reset_coords(drop=True).drop_attrs()
    if not dims or None in dims:
        return array
    if set(dims) != set(array.dims[2:]):
        numbered = all("_dim_" in str(dim) for dim in array.dims[2:])
        if not numbered:
            raise InputError(
                f'{FOREIGN}: "{name}" is over {listing(array.dims[2:])}, and not {listing(dims)}.'
            )
        array = xr.DataArray(array.values, array[LEAD[1]].coords, (*LEAD, *dims))
    for dim in dims:
        labels = np.array(declared.coords[dim])
        theirs = array[dim].values if dim in array.coords else labels[: array.sizes[dim]]
        order = pd.Index(theirs.astype(str)).drop_duplicates().get_indexer(labels.astype(str))
        if (order < 0).any():
            raise InputError(f'{FOREIGN}: "{name}" lacks "{labels[order.argmin()]}" in "{dim}".')
        if array.sizes[dim] > len(labels):
            raise InputError(
                f'{FOREIGN}: "{name}" has {array.sizes[dim]} labels in "{dim}", and not '
                f"{len(labels)}."
            )
        array = array.isel({dim: order}).assign_coords({dim: labels})
    return array.transpose(*LEAD, *dims)


def _check_values(
    model: BoundModel, declared: "pm.Model", posterior: xr.Dataset, everything: xr.Dataset
) -> None:
    """Refuse some draws that the model rules out, or whose own rates are not those of the terms."""
    import pymc as pm

    from bayesdemog._kernels.graphs import INTERPRETED, untransformed

    few, free = some_draws(posterior, CHECKED_DRAWS), declared.free_RVs
    for variable in (variable for variable in free if hasattr(variable.tag, "term_prior")):
        if not variable.tag.term_prior.holds(few[variable.name].values):
            raise InputError(
                f'{FOREIGN}: "{variable.name}" breaks the constraints that it has beside the other '
                "terms, such as a sum of zero."
            )
    if (name := pymc_model.rates_name(model)) in everything:
        theirs = some_draws(_aligned(declared, everything[name]).to_dataset(), CHECKED_DRAWS)[name]
        ours = model.design.rates(few, *model.design.report_cells())
        if not np.allclose(theirs.values, ours, 1e-3, 0, equal_nan=True):
            raise InputError(f'{FOREIGN}: their "{name}" are not those that its terms give.')
    values, terms = untransformed(declared)
    logp = pm.compile([*values.values()], [*terms.values()], **INTERPRETED)
    for draw in range(few.sizes["draw"]):
        with np.errstate(all="ignore"):
            logs = logp(*(few[key].values[0, draw] for key in values))
        for key, log in zip(terms, logs, strict=True):
            if not (log > -np.inf).all():
                raise InputError(f'{FOREIGN}: they give "{key}" no probability.')


def _plain(group: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """What a saved fit can hold: numbers over (chain, draw, ...), with the posterior's labels."""
    kept = {
        name: array.transpose(*LEAD, ...).reset_coords(drop=True).drop_attrs()
        for name, array in group.items()
        if array.dtype.kind in "biuf"
        if all(array.sizes.get(dim) == posterior.sizes[dim] for dim in LEAD)
    }
    return xr.Dataset(kept, attrs=group.attrs).assign_coords(posterior[list(LEAD)].coords)


def _by_draw(stats: xr.Dataset) -> xr.Dataset:
    """A draw that took several Hamiltonian steps diverged if any did, and has no one energy."""
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"].any(stats["diverging"].dims[2:])
    return stats.drop_vars("energy") if "energy" in stats and stats["energy"].ndim > 2 else stats
