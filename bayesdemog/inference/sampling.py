"""Choosing a sampler for a model, and running it here or on a cluster.

A model whose variables are all continuous goes to nutpie's NUTS, or to the Laplace approximation
if that is asked for. One whose entries bring step methods, as an account does, goes to the Gibbs
sampler, exact or approximate. Every graph of a sampler is compiled in this process before the first
draw. So if the tape declines one, no work is lost, and the run starts again on PyTensor.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdemog._utils import compat, precision
from bayesdemog._utils.files import locked
from bayesdemog._utils.progress import step
from bayesdemog._utils.workers import Threads, Workers
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import Declined, InputError, warn
from bayesdemog.inference import cluster
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.checkpoint import MODEL, Arrays, Checkpoints
from bayesdemog.inference.cost import require_affordable
from bayesdemog.inference.derived import Groups, complete
from bayesdemog.inference.design_adjustment import adjusted, surveys_of
from bayesdemog.inference.laplace.approximation import approximate
from bayesdemog.inference.nutpie_chains import NutpieSampler, joined
from bayesdemog.inference.pymc_model import build
from bayesdemog.inference.settings import APPROXIMATE_DRAWS, Settings, provenance, versions
from bayesdemog.inference.warm_start import starting_values
from bayesdemog.io.fingerprints import fingerprint
from bayesdemog.kind import AccountHooks

if TYPE_CHECKING:
    import pymc as pm

    from bayesdemog.inference.gibbs_chain import Segment
    from bayesdemog.inference.gibbs_setup import Prepared

GIBBS_LENGTHS = {"nuts": (100, 4), "laplace": (2, 2)}  # the draws of warm-up, and updates in a draw
# A cluster is given an account's areas, and not its chains, if it has so many counts that a worker
# would be slow to prepare it; or if there is one chain, and it has enough counts to divide.
MANY_COUNTS, DIVISIBLE = 1_000_000, 40_000
Record = dict[str, Any]  # what becomes ``fit.settings``
Result = TypeVar("Result")
_worker = threading.local()


class Job(NamedTuple):
    """What a worker of a cluster needs to draw any part of a fit."""

    model: BoundModel
    settings: Settings
    token: str


def run(model: BoundModel, settings: Settings, pointwise: bool = True) -> tuple[Groups, Record]:
    """The groups of draws, and a record of the run.

    Without ``pointwise`` there is no log-likelihood and there are no scores, which a refit for
    cross-validation does not need. The record's ``backend`` is the one that made the draws, and
    its ``fallback`` is what the tape declined, or None.
    """
    began, rng, causes = time.perf_counter(), np.random.default_rng(settings.seed), list[str]()
    if settings.prior_only:
        groups = {"posterior": model.design.draw_prior(rng, settings.chains, settings.draws)}
        record = settings.record(sampler="prior")
    else:
        has_account = any(isinstance(entry, AccountHooks) for entry in model.entries.values())
        method = _approximate if settings.method == "laplace" and not has_account else sample
        with _numerical_settings():
            groups, record = _with_fallback(
                lambda name: method(model, settings._replace(backend=name)),
                settings.backend,
                causes,
            )
            with step("Completing the draws", shown=settings.progress):
                if pointwise and surveys_of(model):
                    groups, record["survey"] = adjusted(model, groups, record["backend"])
                finish = partial(complete, model, groups, rng, pointwise)
                groups = _with_fallback(finish, record["backend"], causes)
    record |= {"fallback": causes[0] if causes else None, "progress": bool(settings.progress)}
    return groups, record | provenance(time.perf_counter() - began)


def _with_fallback(task: Callable[[str], Result], backend: str, causes: list[str]) -> Result:
    """``task(backend)``. If the tape declines, its cause joins ``causes``, and PyTensor does it."""
    if backend == "tape":
        try:
            return task(backend)
        except Declined as cause:
            causes.append(str(cause))
        except Exception as error:
            if not isinstance(error, InputError | OSError | MemoryError | cluster.WorkerLost):
                error.add_note(
                    "The default back end relies on private parts of PyMC, PyTensor, nutpie and "
                    'numba. If a new release of one is the cause, fit with backend="pytensor".'
                )
            raise
        warn_of_fallback(causes[-1:])
    return task("pytensor")


def warn_of_fallback(causes: Iterable[str | None]) -> None:
    """One warning, if there is any cause. That of a fit on a cluster's worker reaches nobody."""
    if cause := next(filter(None, causes), None):
        warn(
            f"PyTensor takes the place of the tape, since {cause}. That is slower, and the "
            'posterior is the same. Give backend="pytensor" to skip the tape.',
            UserWarning,
        )


@contextmanager
def _numerical_settings() -> Iterator[None]:
    """Chains use the cores, and a threaded BLAS would only compete with them."""
    with compat.quiet_compiler():
        with cluster.COMPILING:
            compat.import_library("pymc")
        with threadpool_limits(1), precision.float64():
            yield


def _estimable(model: BoundModel, settings: Settings) -> "tuple[pm.Model, Arrays]":
    built, start = build(model)
    if not built.free_RVs:
        raise InputError("Every rate is known, so there is nothing to estimate. Add a term.")
    return built, start | (starting_values(built, settings.start) if settings.start else {})


def _approximate(model: BoundModel, settings: Settings) -> tuple[Groups, Record]:
    from bayesdemog.inference.density import PosteriorDensity

    with cluster.COMPILING:
        built, start = _estimable(model, settings)
        if built.discrete_value_vars:
            raise InputError(
                'method = "laplace" needs a smooth posterior, but this model has unknowns that are '
                "discrete. Leave `method` out."
            )
        density = PosteriorDensity(
            built, start, get_backend(settings.backend), with_points=bool(surveys_of(model))
        )
        rng = np.random.default_rng([settings.seed, 4])
        with step("Approximating the posterior", shown=settings.progress):
            groups, check = approximate(model, density, (settings.chains, settings.draws), rng)
    return groups, settings.record(tune=None, thin=None, sampler="laplace", check=check)


def sample(model: BoundModel, settings: Settings) -> tuple[Groups, Record]:
    """The posterior, with the sampler's own forms of the variables, and its statistics."""
    client, workers = settings.client, None
    counts = sum(recording.size for recording in settings.recordings)
    if client is not None and counts > (MANY_COUNTS if settings.chains > 1 else DIVISIBLE):
        workers, settings = cluster.ClusterWorkers(client), settings._replace(cores=1)
        client = None
    built, sampler, settings = _compile(model, settings, workers)
    job, chains = Job(model, settings._replace(progress=False), uuid4().hex), range(settings.chains)
    if isinstance(sampler, NutpieSampler):
        tasks = {chain: (job, chain) for chain in chains}
        drawn = (
            sampler.chains(chains, settings)
            if client is None
            else list(cluster.results(_chain_on_worker, tasks, client).values())
        )
        return joined(drawn), settings.record(sampler="nutpie")

    from bayesdemog.inference import gibbs_laplace, gibbs_runner

    (gibbs, exact), segments = sampler, partial(gibbs_runner.here, sampler.sampler)
    if client is not None:
        submit = partial(cluster.submit, client, _segment_on_worker, job)
        segments = partial(gibbs_runner.on_cluster, submit)
    with ExitStack() as held:
        checkpoints = None
        if settings.checkpoint is not None:
            held.enter_context(locked(settings.checkpoint))
            header = {"start": None} | settings.record(software=versions(), method=settings.method)
            checkpoints = Checkpoints(settings.checkpoint, header | {MODEL: fingerprint(model)})
        groups = gibbs_runner.sample_chains(built, segments, settings, checkpoints, gibbs.segment)
    if exact is None:
        return groups, settings.record(sampler="pymc")
    check = gibbs_laplace.check(exact, groups["sample_stats"])
    groups["sample_stats"] = xr.Dataset(coords=groups["posterior"][["chain", "draw"]].coords)
    return groups, settings.record(sampler="laplace", check=check)


def _compile(
    model: BoundModel, settings: Settings, workers: Workers | None = None
) -> "tuple[pm.Model, NutpieSampler | Prepared, Settings]":
    """The PyMC model, its sampler, and the settings with that sampler's defaults and no client.

    ``workers`` sweep an account's areas, in place of the cores that the chains leave over.
    """
    from bayesdemog.inference.density import PosteriorDensity
    from bayesdemog.inference.gibbs_setup import prepare

    backend, cores = get_backend(settings.backend), settings.cores or _processors()
    settings = settings._replace(cores=min(settings.chains, cores), client=None)
    if counts := sum(recording.size for recording in settings.recordings):
        quicker = settings._replace(method="laplace", tune=None, draws=APPROXIMATE_DRAWS)
        unasked = settings.method == "nuts" and settings.thin is None
        require_affordable(counts, _gibbs(settings), _gibbs(quicker) if unasked else None)
    with cluster.COMPILING, backend.in_use(), step("Preparing the chains", shown=settings.progress):
        built, start = _estimable(model, settings)
        with built:
            steps = [each for name, entry in model.entries.items() for each in entry.steps(name)]
        if not steps:
            sampler = NutpieSampler(
                model, PosteriorDensity(built, start, backend, with_points=bool(surveys_of(model)))
            )
            return built, sampler, settings.with_lengths(sampler.adaptation.tune, 1)
        settings, spare = _gibbs(settings), cores // min(settings.chains, cores)
        first, later = workers or Threads(cores), workers or Threads(spare)
        return built, prepare(model, built, start, steps, settings, first, later), settings


def _gibbs(settings: Settings) -> Settings:
    """With the lengths that a Gibbs sampler has by default."""
    return settings.with_lengths(*GIBBS_LENGTHS[settings.method])


def _sampler_on_worker(job: Job) -> Any:
    """A worker compiles a job once in each of its threads, and keeps only the latest."""
    if getattr(_worker, "token", None) != job.token:
        _worker.sampler, _worker.token = _compile(job.model, job.settings)[1], job.token
    return _worker.sampler


@_numerical_settings()
def _chain_on_worker(job: Job, chain: int) -> Groups:
    return _sampler_on_worker(job).chains([chain], job.settings)[0]


@_numerical_settings()
def _segment_on_worker(job: Job, chain: int, segment: int, state: Arrays) -> "Segment":
    return _sampler_on_worker(job).sampler.advance(chain, segment, state)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
