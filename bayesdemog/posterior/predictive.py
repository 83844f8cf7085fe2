"""The prior, and the prior and posterior predictive, from PyMC's forward samplers."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog._utils import compat, precision
from bayesdemog._utils.draws import map_draws
from bayesdemog._utils.limits import within
from bayesdemog._utils.recording import NotKept
from bayesdemog.errors import InputError, listing, warn
from bayesdemog.inference import pymc_model
from bayesdemog.inference.derived import Groups, kept, with_outputs
from bayesdemog.posterior.sample import PosteriorSample

if TYPE_CHECKING:
    import pymc as pm


def prior_groups(sample: PosteriorSample, draws: int, rng: np.random.Generator) -> Groups:
    """``prior`` and ``prior_predictive``, and for a posterior the ``log_prior`` of its draws."""
    with _forward(sample, draws) as (pm, declared, options):
        left_out = pymc_model.rates_name(sample.model), pymc_model.DIGEST
        names = [name for name in declared.named_vars if name not in left_out]
        drawn = pm.sample_prior_predictive(
            draws, declared, names, random_seed=rng, compile_kwargs=options
        )
        prior, predictive = (_dataset(drawn[key]) for key in ("prior", "prior_predictive"))
        prior = kept(sample.model, with_outputs(sample.model, prior, rng))
        groups = {"prior": prior, "prior_predictive": predictive.map(_as_integers)}
        if not (sample.prior_only or sample.only_sums):
            groups["log_prior"] = _log_prior(declared, _free(sample, sample.posterior), options)
    return groups


def posterior_groups(
    sample: PosteriorSample, draws: int | None, rng: np.random.Generator
) -> Groups:
    """``posterior_predictive``, from every draw or from so many, evenly spaced in each chain."""
    if sample.only_sums:
        raise NotKept(
            "Predictions need every cell in every draw, but this fit kept only some sums. Fit "
            "again without `keep`."
        )
    chains, length = sample.posterior.sizes["chain"], sample.posterior.sizes["draw"]
    each = length if draws is None else min(-(-draws // chains), length)
    posterior = sample.posterior.isel(draw=np.arange(each) * length // each)
    with _forward(sample, chains * each) as (pm, declared, options):
        drawn = pm.sample_posterior_predictive(
            _free(sample, posterior),
            declared,
            random_seed=rng,
            progressbar=False,
            compile_kwargs=options,
        )
    return {"posterior_predictive": _dataset(drawn["posterior_predictive"])}


@contextmanager
def _forward(sample: PosteriorSample, draws: int) -> Iterator[tuple[Any, "pm.Model", dict]]:
    """PyMC, which logs nothing meanwhile, the model, and the options for compiling it."""
    pm, logger = compat.import_library("pymc"), logging.getLogger("pymc.sampling.forward")
    from bayesdemog._kernels.graphs import INTERPRETED

    with compat.quiet_compiler(), precision.float64():
        declared = pymc_model.declare(sample.model)
        if not declared.observed_RVs:
            raise InputError("These data are no observed variable. Use `fit.replicate()`.")
        observed = pymc_model.observed_data(sample.model)
        if weighted := [name for name, array in observed.items() if "weights" in array.attrs]:
            warn(
                f"The survey weights of {listing(weighted)} do not enter its values or "
                "predictions, which differ if the weights matter. Use `fit.replicate()`."
            )
        size = sum(array.size for array in observed.values())
        within("bytes of draws", 8 * size * draws, "The predictions", "Ask for fewer `draws`.")
        level = logger.level
        logger.setLevel(logging.WARNING)
        try:
            yield pm, declared, dict(INTERPRETED)
        except InputError as error:  # to which PyTensor has added a description of the node
            raise InputError(str(error).partition("\nApply node")[0]) from None
        finally:
            logger.setLevel(level)


def _as_integers(drawn: xr.DataArray) -> xr.DataArray:
    """Whole numbers as integers, since ArviZ 0 cannot smooth a draw of floats that are all equal.

    The posterior predictive stays in floats. ArviZ 0's LOO-PIT would interpolate between the
    integers of neighbouring cells.
    """
    return drawn.astype(np.int64) if ((drawn % 1 == 0) & (drawn < 2**53)).all() else drawn


def _free(sample: PosteriorSample, posterior: xr.Dataset) -> xr.Dataset:
    return posterior.assign(pymc_model.free_values(sample.model, posterior))


def _dataset(group: xr.Dataset | xr.DataTree) -> xr.Dataset:
    return (group.to_dataset() if isinstance(group, xr.DataTree) else group).drop_attrs()


def _log_prior(declared: "pm.Model", posterior: xr.Dataset, options: dict) -> xr.Dataset:
    """The log density of each prior at the top of the hierarchy, over (chain, draw).

    Those are the priors to raise to a power, in a check of sensitivity. A term's effects given its
    learnt sd are a part of the model, as an account's counts are, and would count that sd again.
    """
    import pymc as pm
    from pytensor.graph.traversal import explicit_graph_inputs

    from bayesdemog._kernels.graphs import untransformed

    (values, logs), terms = untransformed(declared), {}
    for rv in declared.free_RVs:
        if hasattr(rv.tag, "term_prior"):
            terms[rv.name] = rv.tag.term_prior.unpenalised_logp(values[rv.name])
        elif (
            not hasattr(rv.tag, "hierarchical")
            and len(list(explicit_graph_inputs(logs[rv.name]))) == 1
        ):
            terms[rv.name] = logs[rv.name].sum()
    terms = {name: term for name, term in terms.items() if term is not None}
    inputs = [values[name] for name in terms]
    function = pm.compile(inputs, pm.math.stack(list(terms.values())), **options)
    drawn = map_draws(function, posterior, 1, lambda some: [some[name].values for name in terms])
    variables = {name: (("chain", "draw"), drawn[..., k]) for k, name in enumerate(terms)}
    return xr.Dataset(variables, posterior[["chain", "draw"]].coords)
