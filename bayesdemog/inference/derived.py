"""What follows from a sampler's draws: the entries' outputs, log-likelihoods and scores."""

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import is_raw
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.inference import cluster
from bayesdemog.inference.backends import get_backend

Groups = dict[str, xr.Dataset]  # by ArviZ's names, such as "posterior"


def complete(
    model: BoundModel,
    groups: Groups,
    rng: np.random.Generator,
    pointwise: bool = True,
    backend: str = "tape",
) -> Groups:
    """The groups that a fit keeps, without the sampler's own forms of the variables.

    With ``pointwise`` they include the log-likelihood and, for a joint model, the scores. Those
    come first, so that nothing has been drawn from ``rng`` if the back end declines them.
    """
    posterior, log_likelihood, joint = groups["posterior"].drop_attrs(), xr.Dataset(), {}
    if len(model.entries) > 1 and pointwise:
        from bayesdemog.inference.scores import scores

        with cluster.COMPILING, get_backend(backend).in_use():
            joint["scores"] = scores(model, posterior)
    for name, entry in model.entries.items():
        rates = model.rates_of(name)
        posterior.update(entry.outputs(name, posterior, rates, rng))
        if pointwise:
            log_likelihood.update(entry.log_likelihood(name, posterior, rates))
    posterior = posterior.drop_vars([name for name in posterior if is_raw(str(name))])
    used = {dim for draws in posterior.values() for dim in draws.dims}
    groups = {
        "posterior": posterior.drop_dims(set(posterior.dims) - used),
        "sample_stats": groups["sample_stats"].drop_attrs(),
    }
    if log_likelihood:
        groups["log_likelihood"] = log_likelihood.assign_coords(posterior[["chain", "draw"]].coords)
    return groups | joint
