"""Building the PyMC model, and drawing from it."""

import os
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdemog import __version__, compat, storage
from bayesdemog.checkpoint import Checkpoints
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.spec import is_raw

if TYPE_CHECKING:
    from bayesdemog.model import Model

TUNE, TUNE_WITH_STEPS = 1000, 100
THIN_WITH_STEPS = 4
RUN_KEYS = ("seed", "draws", "tune", "thin", "chains")
TARGET_ACCEPT = 0.9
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


def build(model: "Model") -> tuple[Any, dict[str, np.ndarray]]:
    """The ``pm.Model``, and starting values for its continuous variables."""
    compat.import_arviz()
    import pymc as pm

    from bayesdemog.rates.build import Effects

    with pm.Model(model=None) as built:
        effects = Effects(model._design)
        start = dict(effects.initial_values)
        for name, entry in model.data.items():
            start |= entry.build(name, effects.rates(name))
    return built, start


def run(model: "Model", settings: Settings) -> Fit:
    began = time.perf_counter()
    rng = np.random.default_rng(settings.seed)
    if settings.prior_only:
        groups = {"posterior": model._design.draw_prior(rng, settings.chains, settings.draws)}
        sampler = "prior"
    else:
        # Chains use the cores, and a threaded BLAS would only compete with them.
        with threadpool_limits(1), compat.quiet_compiler():
            groups, sampler, settings = _sample(model, settings, rng)
            groups = _complete(model, groups, rng)
    about = {key: getattr(settings, key) for key in RUN_KEYS}
    about |= {"sampler": sampler, "seconds": round(time.perf_counter() - began, 1)}
    about["versions"] = _versions()
    return Fit(model, groups, about)


def _sample(
    model: "Model", settings: Settings, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], str, Settings]:
    built, start = build(model)
    if not built.free_RVs:
        raise InputError("Every rate is known, so there is nothing to estimate. Add a term.")
    with built:
        steps = [step for name, entry in model.data.items() for step in entry.steps(name)]
    settings = settings._replace(
        tune=settings.tune or (TUNE_WITH_STEPS if steps else TUNE),
        thin=settings.thin or (THIN_WITH_STEPS if steps else 1),
        cores=min(settings.chains, settings.cores or _processors()),
    )
    if not steps:
        return _nutpie(built, start, settings), "nutpie", settings

    from bayesdemog.chain import Kernel
    from bayesdemog.compound import sample_compound

    checkpoints = None
    if settings.checkpoint is not None:
        run = {key: getattr(settings, key) for key in RUN_KEYS}
        run |= {"model or data": storage.fingerprint(model), "software": _versions()}
        checkpoints = Checkpoints(settings.checkpoint, run)
    starts = [dict(start) for _ in range(settings.chains)]
    for own in starts:
        for name, entry in model.data.items():
            own |= entry.initial_values(name, rng)
    kernel = Kernel(built, steps, starts, settings)
    return sample_compound(built, kernel, settings, checkpoints), "pymc", settings


def _versions() -> dict[str, str]:
    return {"bayesdemog": __version__, **{name: version(name) for name in PACKAGES}}


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _nutpie(built: Any, start: dict[str, np.ndarray], settings: Settings) -> dict[str, xr.Dataset]:
    import nutpie

    assert settings.thin is not None
    running = nutpie.sample(
        nutpie.compile_pymc_model(built, initial_points=start),
        draws=settings.draws * settings.thin,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores,
        seed=settings.seed,
        target_accept=TARGET_ACCEPT,
        save_warmup=False,
        progress_bar=settings.progress,
        blocking=False,
        **compat.low_rank_adaptation(),
    )
    try:
        groups = compat.from_tree(running.wait())
    except KeyboardInterrupt:
        running.cancel()
        raise
    names = [own.name for own in (*built.free_RVs, *built.deterministics)]
    stats = groups["sample_stats"]
    diverged = stats["diverging"].values.reshape(settings.chains, -1, settings.thin).any(axis=2)
    stats = stats[[name for name, own in stats.items() if own.ndim == 2 and own.dtype != object]]
    kept = {"posterior": groups["posterior"][names], "sample_stats": stats}
    for name, group in kept.items():
        group = group.isel(draw=slice(None, None, settings.thin))
        kept[name] = group.assign_coords(draw=np.arange(settings.draws))
    kept["sample_stats"]["diverging"] = ("chain", "draw"), diverged
    return kept


def _complete(
    model: "Model", groups: dict[str, xr.Dataset], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Add what follows from the draws, and drop the sampler's own forms of the variables."""
    posterior, pointwise = groups["posterior"].drop_attrs(), xr.Dataset()
    joint = {}
    if len(model.data) > 1 and not model._is_fold:
        from bayesdemog.scores import scores

        joint["scores"] = scores(model, posterior)
    for name, entry in model.data.items():
        rates = partial(model._design.entry_rates, name=name)
        posterior.update(entry.outputs(name, posterior, rates, rng))
        if not model._is_fold:
            pointwise.update(entry.log_likelihood(name, posterior, rates))
    posterior = posterior.drop_vars([name for name in posterior if is_raw(str(name))])
    used = {dim for own in posterior.values() for dim in own.dims}
    groups = {
        "posterior": posterior.drop_dims(set(posterior.dims) - used),
        "sample_stats": groups["sample_stats"].drop_attrs(),
    }
    if pointwise:
        groups["log_likelihood"] = pointwise.assign_coords(posterior[["chain", "draw"]].coords)
    return groups | joint
