"""A fit's groups as ArviZ's schema has them."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.inference import pymc_model
from bayesdemog.inference.derived import Groups
from bayesdemog.posterior.sample import PosteriorSample

# The schema's name for each of nutpie's statistics that has another.
STATISTICS = {
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "step_size_bar": "step_size_nom",
}
# The units of observed values that cannot be left out one at a time, or that have no order.
NO_PIT = ("state", "row", "exact count")
LEAD = ("chain", "draw")
TIE = 1e-9


def stored_groups(sample: PosteriorSample, observed: bool = False) -> Groups:
    """What a file holds: the fit's groups, with the observed data and the schema's names.

    A large account's sources would need a label for each row, so there the ``observed`` data are
    added only if they are asked for.
    """
    groups = dict(sample.groups)
    wanted = observed or not (sample.is_large or sample.only_sums)
    if (
        wanted
        and "observed_data" not in groups
        and (data := pymc_model.observed_data(sample.model))
    ):
        groups["observed_data"] = data
    if stats := groups.get("sample_stats"):
        names = {new: old for old, new in STATISTICS.items() if old in stats and new not in stats}
        groups["sample_stats"] = stats.assign({new: stats[old] for new, old in names.items()})
    return {name: described(name, group, sample.settings) for name, group in groups.items()}


def arviz_groups(sample: PosteriorSample) -> Groups:
    """The same, with all that PyMC would have: free variables, digests, every log-likelihood."""
    groups = stored_groups(sample, observed=True)
    if pointwise := sample.log_likelihood():
        groups["log_likelihood"] = pointwise
    groups["constant_data"] = pymc_model.digests(sample.model).to_dataset()
    return {name: arviz_group(sample, name, group) for name, group in groups.items()}


def arviz_group(sample: PosteriorSample, name: str, group: xr.Dataset) -> xr.Dataset:
    if name in ("posterior", "prior"):
        group = group.assign(pymc_model.free_values(sample.model, group))
    return described(name, group, sample.settings)


def described(name: str, group: xr.Dataset, settings: Mapping[str, Any]) -> xr.Dataset:
    """A copy with the usual attributes."""
    versions = settings.get("versions", {})
    attributes = {
        "created_at": settings.get("created_at") or datetime.now(UTC).isoformat(),
        "arviz_version": versions.get("arviz"),
        "inference_library": "bayesdemog",
        "inference_library_version": versions.get("bayesdemog"),
        "sampler": "prior" if name.startswith("prior") else settings["sampler"],
        "sampling_time": settings.get("seconds"),
        "tuning_steps": settings.get("tune"),
    }
    return group.assign_attrs({k: value for k, value in attributes.items() if value is not None})


def by_count(sample: PosteriorSample, rng: np.random.Generator) -> Groups:
    """The groups for LOO-PIT, in which each number has the log-likelihood of its whole unit.

    A number that is missing, or is the same in the data and in every draw, is left out. The others
    get a trace of noise, since the PIT of a small count is uniform only if ties break at random.
    """
    groups = stored_groups(sample, observed=True)
    predictive = groups.get("posterior_predictive")
    pointwise = sample.log_likelihood()
    if predictive is None or predictive.sizes["draw"] < sample.posterior.sizes["draw"]:
        raise InputError("First call `fit.sample_posterior_predictive()`, for all the draws.")
    flat = {k: xr.Dataset() for k in ("observed_data", "posterior_predictive", "log_likelihood")}
    for name, drawn in predictive.items():
        observed = groups["observed_data"][name]
        if observed.attrs.get("unit") in NO_PIT or name not in pointwise:
            continue
        if pointwise[name].shape[2] < len(observed):
            raise InputError(f'The log-likelihood of "{name}" is by blocks. Keep fewer `draws`.')
        shown = (observed.notnull() & (drawn != observed).any(LEAD)).values
        places = np.nonzero(shown)
        parts = [observed[dim].values[at] for dim, at in zip(observed.dims, places, strict=True)]
        dim = variable(str(name), "count")
        labels = {dim: [", ".join(map(str, cell)) for cell in zip(*parts, strict=True)]}
        for key, values in (
            ("observed_data", observed.values[places]),
            ("posterior_predictive", drawn.values[..., shown]),
            ("log_likelihood", pointwise[name].values[:, :, places[0]]),
        ):
            if key != "log_likelihood":
                values = values + TIE * (1 + np.abs(values)) * rng.uniform(-1, 1, values.shape)
            lead = {axis: drawn[axis].values for axis in LEAD if values.ndim > 1}
            flat[key][name] = xr.DataArray(values, lead | labels, (*lead, dim))
    if not flat["observed_data"]:
        raise InputError(
            "LOO-PIT has no meaning for people's paths, a table of transitions or an exact source. "
            "Use `fit.replicate()`."
        )
    return {"posterior": groups["posterior"], **flat}
