"""A census one respondent at a time: each answer's probability, and leaving some out."""

import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesdemog.kind import RatesOf
from bayesdemog.last_move import kernel
from bayesdemog.last_move.census import Census
from bayesdemog.last_move.checks import as_cells, each_draw
from bayesdemog.last_move.likelihood import Likelihood
from bayesdemog.last_move.nuisance import Nuisance


def answers(census: Census) -> tuple[np.ndarray, np.ndarray]:
    """The group of each distinct answer, and how many gave it. Exact durations come last."""
    counts = as_cells(census.moved, census.still)
    group = np.append(np.nonzero(counts)[0], census.points.group).astype(int)
    return group, np.append(counts[counts > 0], census.points.people)


def without(likelihood: Likelihood, held: np.ndarray | None) -> Likelihood:
    if held is None:
        return likelihood
    census, own = likelihood.census, copy.copy(likelihood)
    counts, left = as_cells(census.moved, census.still), (answers(census)[1] - held).clip(0)
    cells = np.count_nonzero(counts)
    counts[counts > 0] = left[:cells]
    own.census = replace(
        census,
        moved=counts[:, : -census.size].reshape(census.moved.shape),
        still=counts[:, -census.size :],
        points=census.points._replace(people=left[cells:]),
    )
    own.census.unstated = census.unstated
    for key in ("data", "constant"):
        vars(own).pop(key, None)
    return own


def pointwise(
    nuisance: Nuisance, held: np.ndarray | None, name: str, posterior: xr.Dataset, rates: RatesOf
) -> np.ndarray:
    """With overdispersion an answer depends on its group's others: all, or those not ``held``."""
    likelihood, census = nuisance.likelihood, nuisance.census
    (group, counts), given = answers(census), as_cells(census.moved, census.still) > 0
    alike = (counts - (1 if held is None else held)).clip(0)
    people = np.bincount(group, counts if held is None else alike)[group]
    others = people - (counts - alike) * (held is None)
    out = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(group)))
    for place, values, own, excess in each_draw(nuisance, name, posterior, rates):
        theta = likelihood.theta(values, own)
        moved, still, densities = kernel.evaluate(theta, *likelihood.data, False)[2:]
        p = np.append(as_cells(census.as_reported(moved), still)[given], densities)
        if excess > 0:
            concentration = people.clip(1e-9) / excess
            p = (concentration * p + alike) / (concentration + others)
        out[place] = np.log(p.clip(1e-300))
    return out
