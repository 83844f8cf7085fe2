"""A short run that finds where a Gibbs sampler's posterior lies, and coordinates for NUTS there.

It is stochastic EM (Celeux and Diebolt 1985). Each round updates the discrete variables, makes the
Laplace approximation to the continuous ones given those, and draws from it.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bayesdemog._kernels.graphs import Point
from bayesdemog._utils.progress import tracked
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.gibbs_chain import update_in_turn
from bayesdemog.inference.laplace.chart import Chart, PlainChart
from bayesdemog.inference.laplace.gaussian import Gaussian
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.laplace.search import PAIRS, Mode, find_mode
from bayesdemog.inference.laplace.skew_correction import SCORES
from bayesdemog.inference.laplace.stated import Statement

ROUNDS, UPDATES = 6, 3  # the second is of the discrete variables, in each round
FIRST_SEARCH, LATER_SEARCH = 8, 2  # rounds of the search for the mode
LOW = -2.0  # the normal score of a low dispersion


class Pilot(NamedTuple):
    """Where the run ended. ``mode`` is None, and the ``chart`` plain, if no peak was found."""

    chart: Chart | PlainChart
    mode: Mode | None
    point: Point
    states: list[Any]  # of the blocks


def run_pilot(
    model: BoundModel,
    density: PosteriorDensity,
    blocks: Sequence[Any],
    point: Point,
    rounds: int,
    rng: np.random.Generator,
    *,
    cautious: bool,
    settled: bool = False,
) -> Pilot:
    """``blocks`` update what ``density`` holds. An account's also states its information.

    A ``cautious`` chart suits a long chain, which will meet dispersions far below their mode. A
    ``settled`` point is one that a chain has reached, from which the search can start.
    """
    stated = {
        block.name: Statement(
            [(model.design, block.name), *block.designs], _stating(block, density)
        )
        for block in blocks
        if hasattr(block, "information")
    }
    density.hold(point)
    latent, mode = Latent(model, density, stated), None
    states = [block.initial_state(point) for block in blocks]
    for _ in tracked(range(rounds), "Finding where the posterior lies"):
        for _ in range(UPDATES):
            point = update_in_turn(
                blocks, states, point, repeat(rng), tune=True, briefs=repeat(False)
            )[0]
        density.hold(point)
        if not (found := _search(latent, density.raveled(point) if mode or settled else None)):
            break
        mode, z = found, rng.standard_normal((1, found.gaussian.size))
        drawn = mode.point + mode.shift + mode.gaussian.root(z)[0][0]
        point = point | density.named(drawn if np.isfinite(density.logp(drawn)[0]) else mode.point)
    updated = np.concatenate([[], *(getattr(block, "updated", []) for block in blocks)])
    if not mode:
        return Pilot(PlainChart(len(density.start)), mode, point, states)
    with np.errstate(all="ignore"):
        charted = _narrowed(latent, mode) if cautious else mode
        mode.gaussian.lighten()
        if charted is not mode:
            charted.gaussian.lighten()
        chart = Chart(latent, charted, updated)
    if not cautious:  # a long chain's start needs the density, and would compile it again
        density.release()
    if latent.density is not density:
        latent.density.release()
    return Pilot(chart, mode, point, states)


def _narrowed(latent: Latent, mode: Mode) -> Mode:
    """With the Gaussian that low dispersions give.

    Coordinates that are too narrow in a few directions slow only those. Ones that are too wide
    shorten every step, or make a path diverge.
    """
    if not mode.marginals or not len(latent.dispersions):
        return mode
    quantiles, point = mode.marginals.quantiles[len(latent.scales) :], mode.point.copy()
    point[latent.dispersions] += [min(np.interp(LOW, SCORES, each), 0) for each in quantiles]
    return mode._replace(gaussian=Gaussian(latent, latent.curvature(point), latent.units(point)))


def _stating(block: Any, density: PosteriorDensity) -> Any:
    return lambda parameters: block.information({**density.named(parameters), **density.held})


@np.errstate(all="ignore")
def _search(latent: Latent, near: np.ndarray | None) -> Mode | None:
    try:
        latent.require_room()
        return find_mode(latent, near, FIRST_SEARCH if near is None else LATER_SEARCH, PAIRS)
    except (InputError, np.linalg.LinAlgError):
        return None
