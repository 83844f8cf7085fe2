"""Each unit's log predictive density when it is left out: by importance sampling, or by refits."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesdemog import __version__
from bayesdemog._utils import compat
from bayesdemog._utils.draws import some_draws
from bayesdemog._utils.files import atomic
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import plain
from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.evaluation import origins
from bayesdemog.inference import sampling
from bayesdemog.inference.derived import UNADJUSTED
from bayesdemog.inference.pointwise import some_units
from bayesdemog.inference.settings import make_settings
from bayesdemog.io import fingerprints
from bayesdemog.kind import Units
from bayesdemog.posterior.sample import PosteriorSample

MOST_NUMBERS, FEWEST_DRAWS = 50_000_000, 500
HIGHEST_K = 0.7
Held = dict[str, np.ndarray]  # for each entry, the copies of each unit that are left out


class Fold(NamedTuple):
    """What one refit leaves out. A forecast's has an origin, ``after`` which it sees nothing."""

    held: Held
    after: float = -np.inf
    horizon: float = np.inf  # how far past the origin its counts are scored
    interval: float = 0.95


class Refit(NamedTuple):
    """One fold's result. Its arrays are by entry."""

    elpd: dict[str, np.ndarray]  # the score of each unit that was left out
    r_hat: float  # the largest. An approximation's is 1 if it passed its check, and else infinite
    counts: dict[str, np.ndarray]  # the result of `origins.scored_counts`, for a forecast
    uncarried: str  # why a forecast's terms could not be carried on, if they could not

    def write(self, file: Path) -> None:
        with atomic(file) as scratch:
            scratch.write_text(json.dumps(plain(self._asdict())), "utf-8")

    @classmethod
    def read(cls, file: Path) -> "Refit":
        saved = json.loads(file.read_text("utf-8"))
        for key in ("elpd", "counts"):
            saved[key] = {name: np.array(values) for name, values in saved[key].items()}
        return cls(**saved)


def file_name(model: BoundModel, fold: Fold, settings: Mapping[str, Any]) -> str:
    """A name that changes with anything that could change a refit."""
    run = sorted((key, setting) for key, setting in settings.items() if key != "cores")
    about = json.dumps([fingerprints.fingerprint(model), plain(fold), run, __version__])
    return f"refit-{hashlib.sha256(about.encode()).hexdigest()[:20]}.json"


def units_of(sample: PosteriorSample, name: str) -> Units:
    """An entry's units. By default, each value of its pointwise log-likelihood is one."""
    entry = sample.model.entries[name]
    if (units := entry.units()) is not None:
        return units
    rates = sample.model.rates_of(name)
    size = entry.pointwise(name, some_draws(sample.posterior, 1), rates).shape[-1]
    return Units("observation", np.ones(size), np.full(size, np.nan))


def leave_one_out(sample: PosteriorSample, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """PSIS-LOO (Vehtari, Gelman and Gabry 2017) for the ``size`` units of one entry.

    Returns each unit's score, which is NaN if only a refit can predict it, and whether it is
    unreliable. It is so if its Pareto k is above min(0.7, 1 − 1 / log10(draws)).
    """
    drawn = sample.groups.get(UNADJUSTED, sample.posterior)
    draws = some_draws(drawn, max(FEWEST_DRAWS, MOST_NUMBERS // max(size, 1)))
    count = draws.sizes["draw"]
    compute = partial(sample.model.entries[name].pointwise, name, rates=sample.model.rates_of(name))
    elpd, k = np.empty((2, size))
    with sample.step("Leaving each unit out"):
        for units in tracked(list(batches(size, count, MOST_NUMBERS)), "Units"):
            elpd[units], k[units] = _psis(some_units(compute, draws, size, units)[0])
    return elpd, ~(k <= min(HIGHEST_K, 1 - 1 / np.log10(max(count, 11))))


def _psis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's score and Pareto k, from log-likelihoods over (draw, unit)."""
    finite = np.isfinite(values).all(axis=0)
    elpd, k = np.where(finite, values[0], np.nan), np.where(finite, 0, np.inf)
    with np.errstate(invalid="ignore"):
        varies = np.flatnonzero(finite & (np.ptp(values, axis=0) > 1e-6))
        # Many people have the same history.
        hashes = np.random.default_rng(0).random(len(values)) @ values
    _, first, place = np.unique(hashes[varies], return_index=True, return_inverse=True)
    found = np.empty((2, len(first)))
    for some in batches(len(first), len(values), MOST_NUMBERS // 10):
        found[:, some] = compat.loo(values[:, varies[first[some]]])
    elpd[varies], k[varies] = found[:, place]
    return elpd, k


def deal(copies: Held, folds: int, rng: np.random.Generator) -> list[Held]:
    """Share each entry's copies among the folds at random. Lone units are dealt round in turn."""
    plan: list[Held] = [{} for _ in range(folds)]
    for name, count in copies.items():
        lone = rng.permutation(np.flatnonzero((count > 0) & (count <= 1)))
        many = np.flatnonzero(count > 1)
        held = np.zeros((folds, len(count)))
        held[np.arange(len(lone)) % folds, lone] = count[lone]
        # Equal parts of a cell would give each fold the very proportions that it is to predict.
        people = np.ceil(count[many])
        counts = rng.multinomial(people.astype(np.int64), np.full(folds, 1 / folds))
        held[:, many] = counts.T * count[many] / people
        for fold, row in zip(plan, held, strict=True):
            if row.any():
                fold[name] = row
    return [fold for fold in plan if fold]


def refit(model: BoundModel, fold: Fold, settings: Mapping[str, Any]) -> Refit:
    """Sample without the fold's units, and score them.

    The terms keep the levels, bases and priors that the whole data gave them, unless
    ``origins.until`` can end them at a forecast's origin.
    """
    folds = {name: model.entries[name].fold(held, fold.after) for name, held in fold.held.items()}
    (design, uncarried), elpd, counts = origins.until(model, fold.after), {}, {}
    training = replace(model, entries=model.entries | folds, design=design)
    run = make_settings(training, progress=False, **settings)
    sample = PosteriorSample(training, *sampling.run(training, run, pointwise=False))
    rng = np.random.default_rng([run.seed, 9])
    for name, copies in fold.held.items():
        draws = some_draws(sample.posterior, max(FEWEST_DRAWS, MOST_NUMBERS // len(copies)))
        rates = origins.future_rates(model, design, name, draws, rng)
        scores, count = np.full(len(copies), -np.inf), draws.sizes["draw"]
        for batch in batches(count, len(copies), MOST_NUMBERS // 10):
            part = folds[name].predict(name, draws.isel(draw=batch), rates)
            with np.errstate(invalid="ignore"):
                scores = np.logaddexp(scores, part + np.log((batch.stop - batch.start) / count))
        elpd[name] = np.where(copies > 0, scores, 0.0)
        if np.isfinite(fold.after):
            span = fold.after, fold.after + fold.horizon
            counts[name] = origins.scored_counts(
                model, name, draws, rates, span, fold.interval, rng
            )
    if sample.approximate:
        r_hat = 1.0 if sample.settings["check"]["passed"] else np.inf
    else:
        r_hat = sample.effects()["r_hat"].max()
    return Refit(elpd, r_hat, counts, uncarried)
