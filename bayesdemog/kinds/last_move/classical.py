"""The naive, duration and backprojection estimators of Schmertmann (1999).

V[i, j] is the number of visible moves: people who live in j, and came last from i. The first two
methods divide it by a rough exposure. Backprojection allows for the moves that later ones hide.
"""

import numpy as np
import pandas as pd
from scipy.optimize import approx_fprime, root

from bayesdemog.errors import InputError, plural, warn
from bayesdemog.estimation.estimate import Estimate, rate_labels, tidy_labels
from bayesdemog.kinds.last_move.census import Census, ratio
from bayesdemog.kinds.last_move.likelihood import CensusLikelihood, GroupParameters
from bayesdemog.rates.rates import Rates
from bayesdemog.states import edges_of, flows_of

TOLERANCE = 1e-10
STEP = 1e-6
# Backprojection has broken down if a log rate is this many times less precise than a count.
BREAKDOWN = 10.0


def _years(census: Census) -> np.ndarray:
    """The sum of the durations of the last moves, over (group, origin, state).

    A band stands for its middle, and a move with no duration for the mean of the others.
    """
    if census.form == "none":
        raise InputError('this method needs durations. Without them, use "backprojection".')
    limit = np.fmin(census.ages[:, 1:], census.window)
    edges = np.minimum(census.edges, limit)
    dated = census.banded(census.edges)[:, :-1].sum(axis=1)
    years = np.einsum("gb,gbij->gij", (edges[:, 1:] + edges[:, :-1]) / 2, census.moved[:, :-1])
    group, origin, state, duration, count = census.points
    np.add.at(years, (group, origin, state), duration * count)
    pooled = ratio(years.sum(axis=1), dated.sum(axis=1))
    pooled = np.where(dated.any(axis=1), pooled, census.spans[:, None] / 2)
    return np.where(dated > 0, ratio(years, dated), pooled[:, None])[:, :-1] * census.visible


def naive(census: Census, spec: Rates) -> Estimate:
    """Visible moves over exposure, as if nobody had moved twice."""
    years, span, size = _years(census), census.spans[:, None], census.size
    exposure = census.still * span + years.sum(axis=1)
    exposure += (census.visible * span[..., None] - years)[:, :size].sum(axis=2)
    exposure = np.broadcast_to(exposure[:, :, None], years[:, :size].shape)
    return _over(census, spec, "naive", exposure)


def duration(census: Census, spec: Rates) -> Estimate:
    """V[i, j] / (ū[j]·N[i]), for N people at the census, whose mean duration is ū.

    The duration of someone who did not move is the window.
    """
    now = census.still + census.visible.sum(axis=1)
    mean = ratio(census.still * census.spans[:, None] + _years(census).sum(axis=1), now)
    mean = np.where(now > 0, mean, census.spans[:, None])
    return _over(census, spec, "duration", now[:, :, None] * mean[:, None, :])


def _over(census: Census, spec: Rates, method: str, exposure: np.ndarray) -> Estimate:
    """V / ``exposure``, over (group, origin, state), with a Poisson count's standard error."""
    moves = census.visible[:, : census.size]
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.where(exposure > 0, moves / exposure, np.nan)
        return Estimate(method, {"rates": _rates(census, spec, rates, rates / np.sqrt(moves))})


def _rates(census: Census, spec: Rates, rates: np.ndarray, se: np.ndarray) -> pd.DataFrame:
    origin, destination = map(np.array, edges_of(census.states))
    flows = np.flatnonzero(destination < census.size)
    group, flow = np.repeat(np.arange(len(rates)), len(flows)), np.tile(flows, len(rates))
    table = rate_labels(flows_of(census.states), flow, census.groups.iloc[group], spec.unit)
    cells = group, origin[flow], destination[flow]
    return table.assign(rate=rates[cells], se=se[cells])


def backprojection(
    likelihood: CensusLikelihood, known: np.ndarray, stayers: float, spec: Rates
) -> Estimate:
    """The rates under which the expected table is the observed one, durations aside.

    ``known`` holds the rates of exit, over (generator, flow).
    """
    census, size = likelihood.census, likelihood.census.size
    rates, spread = np.full((2, len(census.groups), size + 1, size), np.nan)
    start, failed, loose = np.full(census.still.shape, np.nan), [], []
    for g in np.flatnonzero(census.people > 0).tolist():
        counts = np.vstack([census.visible[g], census.still[g]])
        solved = _solve(likelihood, g, counts, known.copy(), stayers)
        if solved is None:
            failed.append(g)
            continue
        values, sd = solved
        rates[g], spread[g], start[g] = values[:-1], sd[:-1], values[-1] / census.scale[g]
        # Nobody was ever in a state that is empty and that nobody has left.
        rates[g, :size][~counts.any(axis=0) & ~counts[:size].any(axis=1)] = np.nan
        if np.nanmax((sd * np.sqrt(counts))[:-1], initial=0) > BREAKDOWN:
            loose.append(g)

    why = (
        "Run backwards, the chain loses its start when the window is long beside the stays, or "
        "when a state has no non-movers. Use `fit`, which runs forwards and uses any durations"
    )
    if len(failed) == (census.people > 0).sum():
        raise InputError(f"backprojection did not converge{census.within(failed[0])}. {why}.")
    for groups, what in ((failed, "did not converge"), (loose, "is close to breaking down")):
        if groups:
            more = f" The same holds in {plural(len(groups) - 1, 'more group')}." * (
                groups[1:] > []
            )
            warn(f"backprojection {what}{census.within(groups[0])}. {why}.{more}")

    group, state = np.indices(start.shape).reshape(2, -1)
    opening = tidy_labels(census.groups.iloc[group]).assign(count=start.ravel())
    opening.insert(0, "state", np.array(census.states.names)[state])
    table = _rates(census, spec, rates, rates * spread)
    return Estimate("backprojection", {"rates": table, "start": opening})


def _solve(
    likelihood: CensusLikelihood, g: int, counts: np.ndarray, rates: np.ndarray, stayers: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each cell has one unknown: a rate, the arrivals in a state, or the people at the start.

    They are found by scaling each by its cell's observed over expected count, and failing that by
    Levenberg-Marquardt. Return them, and the standard error of each one's log by the delta method,
    or None if there is no solution.
    """
    census, size, used = likelihood.census, likelihood.census.size, counts > 0
    lines = likelihood.follow({g: likelihood.pace[g] + 0.1}, np.array([0, census.window]))
    moves = likelihood.is_move
    cells = likelihood.origin[moves], likelihood.destination[moves]

    def unknowns(logs: np.ndarray) -> np.ndarray:
        values = np.zeros(counts.shape)
        values[used] = np.exp(np.clip(logs, -300, 300))
        return values

    def gap(logs: np.ndarray) -> np.ndarray:
        values = unknowns(logs)
        rates[:, moves] = values[cells]
        parameters = GroupParameters(
            values[-1:], values[-2:-1], np.diag(values)[None], np.full((1, size), stayers)
        )
        moved, still = likelihood.probabilities(rates, parameters, lines)
        expected = np.vstack([moved[0, 0], still]) * values[-2:].sum()
        return np.log(np.maximum(expected[used], 1e-300) / counts[used])

    first = np.vstack([ratio(counts[:size], likelihood.exposure[g, :, None]), counts[size:]])
    logs = np.log(first[used])
    for _ in range(200):
        error = gap(logs)
        if not np.abs(error).max() > TOLERANCE / 10:
            break
        logs = logs - np.clip(error, -1, 1)
    if not np.abs(gap(logs)).max() < TOLERANCE:
        # The iteration crawls when many moves are hidden.
        logs = root(
            gap, np.log(first[used]), method="lm", options={"maxiter": 50 * len(logs) + 999}
        ).x
    if not np.abs(gap(logs)).max() < TOLERANCE:
        return None
    sd = np.full(counts.shape, np.nan)
    try:
        sd[used] = np.sqrt(
            np.linalg.inv(approx_fprime(logs, gap, STEP).reshape(len(logs), -1)) ** 2
            @ (1 / counts[used])
        )
    except np.linalg.LinAlgError:
        return None
    return unknowns(logs), sd
