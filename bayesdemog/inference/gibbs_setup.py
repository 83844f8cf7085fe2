"""From a model and its entries' steps to a Gibbs sampler: its blocks, and each chain's start."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from bayesdemog._kernels.graphs import Point, first_point
from bayesdemog._utils.workers import Workers
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.checkpoint import Arrays
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.gibbs_chain import GibbsSampler, MemoryBlock
from bayesdemog.inference.gibbs_laplace import ApproximateDraws, exact_chain
from bayesdemog.inference.gibbs_location import locate
from bayesdemog.inference.gibbs_nuts import GibbsNUTS
from bayesdemog.inference.laplace.chart import Chart, PlainChart
from bayesdemog.inference.marginal import Marginal
from bayesdemog.inference.pilot import ROUNDS
from bayesdemog.inference.settings import Settings

JITTER, HALVINGS = 2.0, 10  # the most by which a start differs from the pilot's end, in sds
UPDATES_FOR_A_ROUND = 10  # of warm-up, so that a trial run has a short pilot


class Prepared(NamedTuple):
    sampler: GibbsSampler
    exact: Point | None = None  # for an approximation: the quantities that its check compares


def prepare(
    model: BoundModel,
    built: pm.Model,
    start: Arrays,
    steps: Sequence[Any],
    settings: Settings,
    workers: Workers,
    chain_workers: Workers,
) -> Prepared:
    """An account's areas are swept by ``workers`` now, and by ``chain_workers`` in each chain."""
    assert settings.tune is not None and settings.thin is not None
    blocks = [getattr(step, "_gibbs_block", None) or MemoryBlock(step) for step in steps]
    stepped, first = [value for step in steps for value in step.vars], first_point(built, start)
    accounts = [block for block in blocks if not isinstance(block, MemoryBlock)]
    approximate, alone = settings.method == "laplace", len(accounts) == len(blocks)
    if len(stepped) == len(built.value_vars) or (approximate and not alone):
        if approximate:
            raise InputError(
                'method = "laplace" needs terms to approximate, and no step method but an '
                "account's. Leave `method` out."
            )
        return Prepared(
            GibbsSampler(built, blocks, stepped, _starts(model, first, settings), settings)
        )

    held = {value.name: np.array(first[value.name], value.dtype) for value in stepped}
    density = PosteriorDensity(built, start, get_backend(settings.backend), held)
    rounds = int(np.clip(settings.tune * settings.thin // UPDATES_FOR_A_ROUND, 1, ROUNDS))
    rng = np.random.default_rng([settings.seed, 9])
    _give(accounts, workers)
    rounds = ROUNDS if approximate else rounds
    pilot, near, travelled = locate(
        model,
        density,
        blocks,
        first,
        rounds,
        rng,
        approximate=approximate,
        alone=alone,
        warm=settings.is_warm,
    )
    chart = pilot.chart
    blocks.insert(0, GibbsNUTS(density, chart))
    if not approximate:
        points = _starts(model, first, settings)
        for chain, point in enumerate(points):
            own = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(chain,)))
            centre = pilot.point
            for account in accounts if travelled else ():
                centre = centre | account.scattered(centre, point, JITTER, own)
                point[account.counts_name] = centre[account.counts_name]
            point |= _jittered(density, chart, centre, own)
        _give(accounts, chain_workers)
        return Prepared(GibbsSampler(built, blocks, stepped, points, settings))

    if not isinstance(chart, Chart) or not pilot.mode:
        raise InputError('method = "laplace" found no peak of the posterior. Use method = "nuts".')
    linearised = [each for each, _ in near]
    marginal = near[0][1] if len(near) == 1 else Marginal(pilot.mode.gaussian, linearised, rng)
    excess = marginal.excess(rng)
    followers = [
        account.approximation(each) for account, each in zip(accounts, linearised, strict=True)
    ]
    del near, linearised, marginal
    exact = exact_chain(density, blocks, followers, pilot.point, rng)
    block = ApproximateDraws(
        density, chart.coordinates, pilot.mode, excess, exact, followers, settings.thin
    )
    _give(followers, chain_workers)
    points = [exact.point] * settings.chains
    return Prepared(GibbsSampler(built, [block], stepped, points, settings), exact.watched)


def _give(accounts: Sequence[Any], workers: Workers) -> None:
    for account in accounts:
        account.workers = workers


def _starts(model: BoundModel, first: Point, settings: Settings) -> list[Point]:
    rng = np.random.default_rng([settings.seed, 3])
    return [first | _initial_values(model, rng) for _ in range(settings.chains)]


def _initial_values(model: BoundModel, rng: np.random.Generator) -> Arrays:
    starts = (entry.initial_values(name, rng) for name, entry in model.entries.items())
    return {key: values for start in starts for key, values in start.items()}


@np.errstate(all="ignore")
def _jittered(
    density: PosteriorDensity, chart: Chart | PlainChart, point: Point, rng: np.random.Generator
) -> Point:
    """The continuous variables of a chain's start. The entries set the others apart."""
    anchor = chart.anchor(density.raveled(point), rng)
    z = rng.uniform(-JITTER, JITTER, chart.free)
    for halvings in range(HALVINGS):
        moved = chart.points(np.append(z / 2**halvings, anchor)[None])[0][0]
        if np.isfinite(density.logp(moved)[0]):
            break
    return density.named(moved)
