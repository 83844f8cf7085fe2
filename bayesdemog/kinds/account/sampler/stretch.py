"""Metropolis moves of a dispersion together with the scatter of its counts.

Where the sources say little about each cell, the counts fix their dispersion far more tightly than
the data do. This move changes the log dispersion, and stretches each count about its centre by the
ratio of its posterior sds at the two ends, as a non-centred form would (Papaspiliopoulos, Roberts
and Sköld 2007). Under the normal approximation a count has the variance

    V(b) = 1/(1/v(b) + w),

where v is that of its own factor, with cv² b, and w is the precision that all else gives it. Its
posterior mean μ leaves its prior mean m as V grows, which a stretch about 2·m − μ allows for. None
of these reads the counts, and only v reads the dispersion, so the step back undoes the stretch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesdemog.kinds.account.density.factors import COUNT, LEAST_EXPOSURE
from bayesdemog.kinds.account.density.plan import DISPERSION_LOG_SD
from bayesdemog.kinds.account.sampler.dispersions import Dispersion
from bayesdemog.kinds.account.sampler.response import LinearResponse, Parameters
from bayesdemog.kinds.account.sampler.walk import Place, signed_size

PROBES = 16  # random vectors, from which each w is estimated
HELD_BACK = 0.15  # the share of its information that a dispersion keeps without the counts, at most
# The usual step, in sds from that information. It falls with the dispersion, so steps can be long.
REACH = 2.0
TRIES = 4  # of each stretch in an update
SLIGHT = 0.002  # the log of a stretch that is left out


class Stretch(NamedTuple):
    """The arrays are over those counts of one dispersion that can be stretched."""

    place: int  # of its log in θ
    step: float  # the usual one in that
    factors: np.ndarray
    places: np.ndarray  # among the edges off the lattice's tree
    precision: np.ndarray  # w


def useful_stretches(
    response: LinearResponse, dispersions: Sequence[Dispersion], parameters: Parameters
) -> list[Stretch]:
    """For the dispersions that their counts hold back, near where ``response`` was made."""
    lattice, rng = response.lattice, np.random.default_rng(0)
    density, free = lattice.system.density, np.flatnonzero(response.smoothing.free)
    dispersions = [each for each in dispersions if density.kind[each.factors.start] == COUNT]
    if not dispersions or not len(free):
        return []
    # The share of each factor's precision that the rest of the account resists.
    informed = np.zeros(len(density.kind))
    for _ in range(PROBES):
        probe = rng.choice([-1.0, 1.0], (len(informed), 1))
        informed += (probe - response.followed(probe))[:, 0] ** 2 / PROBES
    informed, place_of, found = informed.clip(0, 0.99), np.full(len(response.cells), -1), []
    place_of[lattice.off_tree[free]] = free
    for place, span in dispersions:
        factors = np.arange(span.start, span.stop)
        mean, variance = _moments(response, parameters, factors)
        given = 2 * (1 - mean / variance) ** 2
        left = given @ informed[factors] ** 2 + DISPERSION_LOG_SD**-2
        places = place_of[density.cell[factors]]
        if left + given @ (places < 0) < HELD_BACK * given.sum():
            precision = informed[factors] / (1 - informed[factors]) / variance
            arrays = (each[places >= 0] for each in (factors, places, precision))
            found.append(Stretch(place, REACH / left**0.5, *arrays))
    return found


def _moments(
    response: LinearResponse, parameters: Parameters, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each m and v, at the typical exposures."""
    (a, b, _), other = parameters, response.lattice.system.density.other[factors]
    mean = (a[factors] * response.cells[other].clip(LEAST_EXPOSURE)).clip(1e-9)
    return mean, mean * (1 + mean * b[factors])


def stretch_moves(
    stretches: Sequence[Stretch],
    response: LinearResponse,
    now: Place,
    lengths: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Place, np.ndarray]:
    """The place after some tries of each, and their (accepted, tried) as two rows."""
    tally, off_tree = np.zeros((2, len(stretches))), response.lattice.off_tree
    shifts = now.centres - response.by_cells @ response.cells
    means = response.cells[off_tree] + response.off_tree(shifts[:, None])[:, 0]
    for k, (place, step, factors, places, precision) in [*enumerate(stretches)] * TRIES:
        theta = now.theta.copy()
        theta[place] += lengths[k] * step * signed_size(rng)
        there = now.at(theta)
        (prior, before), (_, after) = (
            _moments(response, end.parameters, factors) for end in (now, there)
        )
        logs = np.log((1 / before + precision) / (1 / after + precision)) / 2
        chosen = np.abs(logs) > SLIGHT
        centres = (2 * prior - means[places])[chosen]
        proposal = response.smoothing.stretched(
            now.counts, now.slopes, places[chosen], centres, np.exp(logs[chosen]), rng
        )
        now = now.after(there, *proposal, rng)
        tally[:, k] += now is there, 1
    return now, tally
