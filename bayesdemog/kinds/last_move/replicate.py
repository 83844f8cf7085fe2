"""A census answered anew from each draw."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.kind import RatesOf, Series, over_draws
from bayesdemog.kinds.last_move.census import Census, as_cells
from bayesdemog.kinds.last_move.checks import band_edges, draw_shown, each_draw, rounding
from bayesdemog.kinds.last_move.durations import band_label
from bayesdemog.kinds.last_move.likelihood import FASTEST
from bayesdemog.kinds.last_move.nuisance import Nuisance
from bayesdemog.kinds.last_move.simulate import prior_nuisance
from bayesdemog.rates.result_names import OF_REPLICATES


def replicate(
    nuisance: Nuisance, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
) -> Series:
    """Each group's answers whatever the duration, and the whole census's durations."""
    likelihood, census = nuisance.likelihood, nuisance.census
    edges, shape = band_edges(census), (draws.sizes["chain"], draws.sizes["draw"])
    packed = likelihood.packed(likelihood.everyone, edges, likelihood.pace, fastest=2 * FASTEST)
    if variable(name, "start") in draws:
        by_draw = {place: draw for place, *draw in each_draw(nuisance, name, draws, rates)}
    else:
        values, by_draw = rates(draws), {}
        for place in np.ndindex(shape):
            stayers, excess = prior_nuisance(nuisance, rng)
            parameters = likelihood.crude._replace(
                start=likelihood.crude.start + 1e-9, stayers=stayers
            )
            by_draw[place] = [values[place], parameters, excess]  # type: ignore[index]

    def summed(counts: np.ndarray) -> np.ndarray:
        counts = counts / census.scale[:, None]
        moved = counts[:, : -census.size].reshape(len(counts), len(edges), -1)
        answers = np.hstack([moved.sum(axis=1), counts[:, -census.size :]])
        return np.append(answers, moved.sum(axis=(0, 2))[:-1])

    def make(place: tuple[int, ...]) -> np.ndarray:
        values, parameters, excess = by_draw[place]  # type: ignore[index]
        moved, still = likelihood.probabilities(values, parameters, packed)  # type: ignore[arg-type]
        p = as_cells(census.as_reported(moved), still)
        if not np.allclose(p.sum(axis=1), 1):
            raise InputError("these rates give too many moves to simulate.")
        counts = draw_shown(census, p, excess, rng)  # type: ignore[arg-type]
        return summed(counts * rounding(census)[:, None])

    frame = _labels(census, edges)
    frame["observed"] = summed(as_cells(*census.shown(edges)))
    values = over_draws(make, shape, len(frame))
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
    ).join(without_clashes(census.groups, OF_REPLICATES).iloc[group].reset_index(drop=True))
    bands = list(map(band_label, edges[:-1], edges[1:]))
    durations = pd.DataFrame({"statistic": "durations", "duration": bands})
    return pd.concat([answers, durations], ignore_index=True)
