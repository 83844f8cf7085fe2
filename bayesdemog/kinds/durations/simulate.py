"""Drawing new stays, observed much as the table's were."""

import numpy as np
import pandas as pd

from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.spells import BOUND_COLUMNS, BOUNDS
from bayesdemog.kinds.histories.simulate import potential_follow_up
from bayesdemog.kinds.histories.times import in_unit, write_times

MOST_TRIES = 100


def draw_bounds(
    likelihood: StaysLikelihood,
    rates: np.ndarray,
    logits: np.ndarray,
    rng: np.random.Generator,
    row: np.ndarray,
) -> np.ndarray:
    """New bounds, as ``Spells`` has them, for a stay like each of the table's in ``row``.

    A stay's length solves H(length) = a standard exponential draw, by bisection. A table of stays
    does not list its visits, so they are rebuilt. Each stay keeps its start interval, and is then
    seen at gaps as wide as the end interval of a stay picked at random. One that had ended is
    given the follow-up that it might have had.
    """
    spells = likelihood.spells
    start, begun, last, end = spells.bounds[:, row]
    ended, profile = spells.ended[row], likelihood.profiles.of_spell[row]
    shares = likelihood.shares.probabilities(logits)[0, : len(likelihood.edges) - 1]
    ranks = np.append(0, shares.cumsum())
    entry = np.fmax(spells.entry[row], start)

    def unwatched(origin: np.ndarray) -> np.ndarray:
        return likelihood.cumulative(rates, logits, profile, np.maximum(entry - origin, 0))

    # By rejection, a delayed stay's start is weighted by the chance of lasting until its entry.
    origin, pending = begun.copy(), np.ones(len(row), dtype=bool)
    for _ in range(MOST_TRIES):
        drawn = rng.uniform(
            *(np.interp(bound, likelihood.edges, ranks) for bound in (start, begun))
        )
        origin[pending] = np.clip(np.interp(drawn, ranks, likelihood.edges), start, begun)[pending]
        if not (pending := pending & spells.delayed[row]).any():
            break
        pending &= unwatched(origin) - unwatched(begun) > rng.standard_exponential(len(row))

    watched = np.maximum(begun, entry)
    followed = np.maximum(np.where(ended, end, last) - watched, 0)
    limit = watched + np.where(ended, potential_follow_up(followed, ended, rng), followed)

    target, low, high = (
        rng.standard_exponential(len(row)) + unwatched(origin),
        0 * origin,
        limit - origin,
    )
    stays = likelihood.cumulative(rates, logits, profile, high) < target
    for _ in range(50):
        middle = (low + high) / 2
        short = likelihood.cumulative(rates, logits, profile, middle) < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    moment = origin + np.maximum(high, 1e-6)
    width = rng.choice((end - last)[ended] if ended.any() else [0.0], len(row))
    gaps = np.ceil((moment - watched) / np.where(width > 0, width, 1.0))
    lower = np.where(width == 0, moment, np.where(gaps < 1, start, watched + (gaps - 1) * width))
    upper = np.where(width == 0, moment, np.clip(watched + gaps * width, watched, limit))
    return np.array([start, begun, np.where(stays, limit, lower), np.where(stays, np.inf, upper)])


def simulate_stays(
    likelihood: StaysLikelihood, rates: np.ndarray, logits: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """A new table of stays, with a row for each."""
    spells = likelihood.spells
    row = np.repeat(np.arange(len(spells.count)), spells.count.round().astype(int))
    bounds = draw_bounds(likelihood, rates, logits, rng, row)
    bounds[np.isinf(bounds)] = np.nan
    spare = ["count", *BOUND_COLUMNS]
    frame = spells.table.frame.iloc[row].drop(columns=spare, errors="ignore").reset_index(drop=True)
    scale, columns = in_unit(spells.dated, likelihood.grid.unit), zip(BOUNDS, bounds, strict=True)
    return frame.assign(
        **{name: write_times(bound / scale, spells.dated) for name, bound in columns}
    )
