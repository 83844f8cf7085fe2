"""A census answered anew from each draw."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import or_nan, over_draws
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import REPLICATE_COLUMNS, RatesOf, Series
from bayesdemog.kinds.last_move.census import Census, as_cells
from bayesdemog.kinds.last_move.checks import draw_shown, rounding
from bayesdemog.kinds.last_move.durations import band_label
from bayesdemog.kinds.last_move.likelihood import GroupParameters
from bayesdemog.kinds.last_move.nuisance import Nuisance


def replicate(
    nuisance: Nuisance, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """Each group's answers whatever the duration, and the whole census's durations.

    Draws that lack the groups' parameters, as those of a prior do, start from the crude ones.
    """
    likelihood, census = nuisance.likelihood, nuisance.census
    edges = census.checked_edges

    def summed(counts: np.ndarray) -> np.ndarray:
        counts = counts / census.scale[:, None]
        moved = counts[:, : -census.size].reshape(len(counts), len(edges), -1)
        answers = np.hstack([moved.sum(axis=1), counts[:, -census.size :]])
        return np.append(answers, moved.sum(axis=(0, 2))[:-1])

    def make(values: np.ndarray, parameters: GroupParameters, excess: float) -> np.ndarray:
        p = as_cells(*likelihood.reported(values, parameters))
        if not np.allclose(p.sum(axis=1), 1):
            raise InputError("these rates give too many moves to simulate.")
        return summed(draw_shown(census, p, excess, rng) * rounding(census)[:, None])

    frame = _labels(census, edges)
    frame["observed"] = summed(as_cells(*census.shown()))
    if variable(name, "start") in draws:
        values = nuisance.each_draw(name, draws, rates, or_nan(make, len(frame)))
    else:
        drawn, crude = rates(draws), likelihood.crude._replace(start=likelihood.crude.start + 1e-9)
        priors = {k: nuisance.draw_stayers_and_excess(rng) for k in np.ndindex(drawn.shape[:2])}
        values = over_draws(
            lambda k: make(drawn[k], crude._replace(stayers=priors[k][0]), priors[k][1]),
            drawn.shape[:2],
            len(frame),
        )
    kept = (frame["observed"].to_numpy() > 0) | (values > 0).any(axis=(0, 1))
    kept &= (frame["statistic"] != "durations").to_numpy() | (len(edges) > 2)
    frame = frame[kept].drop(columns=["duration"] * (len(edges) <= 2))
    return Series(frame.reset_index(drop=True), values[..., kept])


def _labels(census: Census, edges: np.ndarray) -> pd.DataFrame:
    names, size = np.array(census.states.names, dtype=object), census.size
    group, origin, state = np.indices((len(census.groups), size + 3, size)).reshape(3, -1)
    moved = origin < size + 2
    answers = pd.DataFrame(
        {
            "statistic": np.where(moved, "last moves", "no move"),
            "origin": np.append(names, ["abroad", "unknown", ""])[origin],
            "destination": np.where(moved, names[state], ""),
            "state": np.where(moved, "", names[state]),
        }
    ).join(without_clashes(census.groups, REPLICATE_COLUMNS).iloc[group].reset_index(drop=True))
    bands = list(map(band_label, edges[:-1], edges[1:]))
    durations = pd.DataFrame({"statistic": "durations", "duration": bands})
    return pd.concat([answers, durations], ignore_index=True)
