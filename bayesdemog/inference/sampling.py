"""Building the PyMC model, and drawing from it."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdemog import __version__
from bayesdemog._utils import compat, precision
from bayesdemog._utils.files import locked
from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import is_raw
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError, choice, flag, whole
from bayesdemog.inference import cluster, laplace, nutpie_chains
from bayesdemog.inference.checkpoint import MODEL, Checkpoints, saved_run
from bayesdemog.io.fingerprints import fingerprint
from bayesdemog.kind import AccountHooks

TUNE_WITH_STEPS = 100
THIN_WITH_STEPS = 4
DRAWS = 1000
METHODS = ("nuts", "laplace")
RUN_KEYS = ("seed", "draws", "tune", "thin", "chains")
PACKAGES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy")


class Settings(NamedTuple):
    seed: int
    draws: int
    tune: int | None
    thin: int | None
    chains: int
    cores: int | None
    prior_only: bool
    progress: bool
    checkpoint: Path | None
    client: Any = None
    method: str = "nuts"


class Job(NamedTuple):
    """What a worker of a cluster needs to draw any part of a fit."""

    model: BoundModel
    settings: Settings
    token: str


_worker = threading.local()


def build(model: BoundModel) -> tuple[Any, dict[str, np.ndarray]]:
    """The ``pm.Model``, and starting values for its continuous variables."""
    compat.import_samplers()
    import pymc as pm

    from bayesdemog.rates.build import Effects

    precision.float64_from_now_on()
    with pm.Model(model=None) as built:
        effects = Effects(model.design)
        start = dict(effects.initial_values)
        for name, entry in model.entries.items():
            start |= entry.build(name, effects.rates(name))
    return built, start


def make_settings(
    model: BoundModel,
    *,
    method: str = "nuts",
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    thin: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    prior_only: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Settings:
    """Check the arguments of ``Model.fit``, and fill in the defaults that need no compiling."""
    accounts = [entry for entry in model.entries.values() if isinstance(entry, AccountHooks)]
    usual = min((account.usual_draws for account in accounts), default=DRAWS)
    folder = None if checkpoint is None else Path(checkpoint)
    if seed is None and folder is not None:
        seed = (saved_run(folder) or {}).get("seed")
    settings = Settings(
        seed=int(np.random.default_rng().integers(2**31))
        if seed is None
        else whole("seed", seed, 0),
        draws=whole("draws", usual if draws is None else draws, 1),
        tune=None if tune is None else whole("tune", tune, 1),
        thin=None if thin is None else whole("thin", thin, 1),
        chains=whole("chains", chains, 1),
        cores=None if cores is None else whole("cores", cores, 1),
        prior_only=flag("prior_only", prior_only),
        progress=progress,
        checkpoint=folder,
        client=cluster.check_client(client),
        method=choice("method", method, METHODS),
    )
    size = sum(effect.layout.size for effect in model.design.effects.values())
    size += 0 if prior_only else sum(entry.draw_size() for entry in model.entries.values())
    advice = "Keep fewer `draws` or `chains`, or use fewer cells."
    within("bytes of draws", 8 * size * settings.draws * settings.chains, "draws", advice)
    return settings


def run(
    model: BoundModel, settings: Settings, pointwise: bool = True
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups of draws, and a record of the run for ``fit.settings``.

    Without ``pointwise`` there is no log-likelihood and there are no scores, which a refit for
    cross-validation does not need.
    """
    began = time.perf_counter()
    rng = np.random.default_rng(settings.seed)
    check: dict[str, Any] = {}
    if settings.prior_only:
        groups = {"posterior": model.design.draw_prior(rng, settings.chains, settings.draws)}
        sampler = "prior"
    else:
        with _numerical_settings(), compat.quiet_compiler():
            if settings.method == "laplace":
                groups, check = _approximate(model, settings)
                sampler, settings = "laplace", settings._replace(tune=None, thin=None)
            else:
                groups, sampler, settings = _sample(model, settings)
            groups = _complete(model, groups, rng, pointwise)
    record = {key: getattr(settings, key) for key in RUN_KEYS}
    record |= {"sampler": sampler, "seconds": round(time.perf_counter() - began, 1)}
    record |= {"check": check} if check else {}
    record["versions"] = _versions()
    return groups, record


@contextmanager
def _numerical_settings() -> Iterator[None]:
    """Chains use the cores, and a threaded BLAS would only compete with them."""
    with cluster.COMPILING, compat.quiet_compiler():
        compat.import_samplers()
    with threadpool_limits(1), precision.float64():
        yield


def _approximate(
    model: BoundModel, settings: Settings
) -> tuple[nutpie_chains.Groups, dict[str, Any]]:
    from bayesdemog.inference.backends.density import PosteriorDensity

    with cluster.COMPILING:
        built, start = _estimable(model)
        if built.discrete_value_vars:
            raise InputError(
                'method = "laplace" needs a smooth posterior, but the unknowns of an account are '
                "whole numbers of people. Leave `method` out."
            )
        density = PosteriorDensity(built, start)
        return laplace.approximate(density, settings.chains, settings.draws, _rng(settings, 4))


def _sample(model: BoundModel, settings: Settings) -> tuple[dict[str, xr.Dataset], str, Settings]:
    with cluster.COMPILING:
        built, start, steps = _with_steps(model)
        sampler = None if steps else nutpie_chains.Sampler(built, start)
    client = settings.client
    settings = settings._replace(
        tune=settings.tune or (sampler.plan.tune if sampler else TUNE_WITH_STEPS),
        thin=settings.thin or (THIN_WITH_STEPS if steps else 1),
        cores=min(settings.chains, settings.cores or _processors()),
        client=None,
    )
    job, chains = Job(model, settings._replace(progress=False), uuid4().hex), range(settings.chains)
    if sampler and client is not None:
        by_chain = cluster.results(
            _chain_on_worker, {chain: (job, chain) for chain in chains}, client
        )
        return nutpie_chains.joined(list(by_chain.values())), "nutpie", settings
    if sampler:
        return nutpie_chains.joined(sampler.chains(chains, settings)), "nutpie", settings

    from bayesdemog.inference import gibbs_runner

    with ExitStack() as held:
        checkpoints = None
        if settings.checkpoint is not None:
            held.enter_context(locked(settings.checkpoint))
            run = {key: getattr(settings, key) for key in RUN_KEYS}
            run |= {MODEL: fingerprint(model), "software": _versions()}
            checkpoints = Checkpoints(settings.checkpoint, run)
        if client is not None:
            submit = partial(cluster.submit, client, _segment_on_worker, job)
            segments = partial(gibbs_runner.on_cluster, submit)
        else:
            with cluster.COMPILING:
                segments = partial(gibbs_runner.here, _kernel(model, built, start, steps, settings))
        return (
            gibbs_runner.sample_chains(built, segments, settings, checkpoints),
            "pymc",
            settings,
        )


def _estimable(model: BoundModel) -> tuple[Any, dict[str, np.ndarray]]:
    built, start = build(model)
    if not built.free_RVs:
        raise InputError("Every rate is known, so there is nothing to estimate. Add a term.")
    return built, start


def _with_steps(model: BoundModel) -> tuple[Any, dict[str, np.ndarray], list[Any]]:
    built, start = _estimable(model)
    with built:
        return built, start, [step for k, entry in model.entries.items() for step in entry.steps(k)]


def _kernel(
    model: BoundModel,
    built: Any,
    start: dict[str, np.ndarray],
    steps: list[Any],
    settings: Settings,
) -> Any:
    from bayesdemog.inference.gibbs_chain import GibbsSampler

    starts, rng = [dict(start) for _ in range(settings.chains)], _rng(settings, 3)
    for chain_start in starts:
        for name, entry in model.entries.items():
            chain_start |= entry.initial_values(name, rng)
    return GibbsSampler(built, steps, starts, settings)


def _rng(settings: Settings, purpose: int) -> np.random.Generator:
    return np.random.default_rng([settings.seed, purpose])


def _compiled(job: Job) -> Any:
    """A worker compiles a job once in each of its threads, and keeps only the latest."""
    if getattr(_worker, "token", None) != job.token:
        with cluster.COMPILING, compat.quiet_compiler():
            built, start, steps = _with_steps(job.model)
            _worker.sampler = (
                _kernel(job.model, built, start, steps, job.settings)
                if steps
                else nutpie_chains.Sampler(built, start)
            )
        _worker.token = job.token
    return _worker.sampler


def _chain_on_worker(job: Job, chain: int) -> dict[str, xr.Dataset]:
    with _numerical_settings():
        return _compiled(job).chains([chain], job.settings)[0]


def _segment_on_worker(job: Job, chain: int, segment: int, state: dict[str, np.ndarray]) -> Any:
    with _numerical_settings():
        return chain, segment, *_compiled(job).advance(chain, segment, state)


def _versions() -> dict[str, str]:
    return {"bayesdemog": __version__, **{name: version(name) for name in PACKAGES}}


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _complete(
    model: BoundModel,
    groups: dict[str, xr.Dataset],
    rng: np.random.Generator,
    pointwise: bool = True,
) -> dict[str, xr.Dataset]:
    """Add what follows from the draws, and drop the sampler's own forms of the variables."""
    posterior, log_likelihood = groups["posterior"].drop_attrs(), xr.Dataset()
    joint = {}
    if len(model.entries) > 1 and pointwise:
        from bayesdemog.inference.scores import scores

        with cluster.COMPILING:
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
