"""What follows from a sampler's draws: drifts, outputs, log-likelihoods and scores."""

from contextlib import suppress

import numpy as np
import xarray as xr

from bayesdemog._utils.recording import WHOLE, NotKept
from bayesdemog._utils.spec import is_raw
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference import cluster
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.pointwise import is_stored
from bayesdemog.inference.pymc_model import free_values
from bayesdemog.kind import AccountHooks
from bayesdemog.rates.derived import derived_variables
from bayesdemog.rates.design import Design

Groups = dict[str, xr.Dataset]  # by ArviZ's names, such as "posterior"
UNADJUSTED = "unadjusted"  # the group that has a survey's draws as the sampler made them


def complete(
    model: BoundModel,
    groups: Groups,
    rng: np.random.Generator,
    pointwise: bool = True,
    backend: str = "tape",
    declared: bool = False,
) -> Groups:
    """The groups that a fit keeps, without the sampler's own forms of the variables.

    With ``pointwise`` they include each entry's log-likelihood, unless it is too large, and for a
    joint model the scores. Those come first, so that nothing has been drawn from ``rng`` if the
    back end declines them. The draws are of the sampler's form of the model, unless they are of the
    one that is ``declared``. If only an account's sums were kept, there are no scores, and it has
    no log-likelihood.
    """
    posterior, log_likelihood, joint = _without_attrs(groups["posterior"]), xr.Dataset(), {}
    whole = {WHOLE: groups[WHOLE]} if WHOLE in groups else {}
    if len(model.entries) > 1 and pointwise and not whole:
        from bayesdemog.inference.scores import scores

        with cluster.COMPILING, get_backend(backend).in_use():
            joint["scores"] = scores(model, posterior, declared)
    for design in designs_of(model):
        posterior.update(derived_variables(design.effects.values(), posterior, rng))
    posterior = as_drawn = with_outputs(model, posterior, rng)
    if UNADJUSTED in groups:
        # Leaving one out by importance sampling needs the draws of the likelihood itself.
        as_drawn = with_outputs(model, _without_attrs(groups[UNADJUSTED]), rng)
        whole[UNADJUSTED] = kept(model, as_drawn, declared)
    for name, entry in model.entries.items() if pointwise else ():
        if is_stored(entry, posterior.sizes["chain"] * posterior.sizes["draw"]):
            with suppress(NotKept):
                log_likelihood.update(entry.log_likelihood(name, as_drawn, model.rates_of(name)))
    posterior = kept(model, posterior, declared)
    groups = {"posterior": posterior, "sample_stats": groups["sample_stats"].drop_attrs()}
    if log_likelihood:
        groups["log_likelihood"] = log_likelihood.assign_coords(posterior[["chain", "draw"]].coords)
    return groups | joint | whole


def designs_of(model: BoundModel) -> list[Design]:
    """The terms of the rates, and those that an account has for other things."""
    designs = [model.design]
    for name, entry in model.entries.items():
        if isinstance(entry, AccountHooks):
            designs += entry._designs(name)
    return designs


def _without_attrs(draws: xr.Dataset) -> xr.Dataset:
    """As ``drop_attrs``, which would copy every draw. What marks a variable of cells stays."""
    bare = draws.copy()
    bare.attrs = {}
    for array in bare.variables.values():
        array.attrs = {key: value for key, value in array.attrs.items() if key == "cells"}
    return bare


def with_outputs(model: BoundModel, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """The draws, with the variables that the memory and each entry work out from them."""
    draws = draws.assign(model.design.memory.derived(draws) if model.design.memory else {})
    for name, entry in model.entries.items():
        draws.update(entry.outputs(name, draws, model.rates_of(name), rng))
    return draws


def kept(model: BoundModel, draws: xr.Dataset, declared: bool = True) -> xr.Dataset:
    """Without the variables that those outputs replace."""
    again = free_values(model, draws.isel(draw=[0])) if declared else {}
    draws = draws.drop_vars([name for name in draws if is_raw(str(name)) or name in again])
    used = {dim for array in draws.values() for dim in array.dims}
    return draws.drop_dims(set(draws.dims) - used)
