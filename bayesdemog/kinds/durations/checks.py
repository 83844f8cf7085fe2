"""The verdict on a fit to stays: which rates have only an upper limit, and where the rates miss."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.errors import listing
from bayesdemog.kind import Finding, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.kernel import EXACT, OPEN
from bayesdemog.kinds.durations.spells import Spells
from bayesdemog.kinds.histories.times import round_step, unit_doubt
from bayesdemog.tables.labels import age_label

CHECKED_BANDS = 8
MOST_FROM_STARTS = 0.5  # of a log rate's posterior variance


def checked_bands(spells: Spells) -> tuple[np.ndarray, list[str]]:
    """The edges and labels of the few bands of duration in which the fit is checked."""
    longest = np.quantile(spells.typical[spells.typical > 0], 0.9)
    edges = np.append(np.arange(0, longest, round_step(longest, CHECKED_BANDS)), np.inf)
    return edges, [*map(age_label, edges[:-1], edges[1:])]


def design_doubts(likelihood: StaysLikelihood) -> list[str | None]:
    """The doubts that hold for any method: about the unit of time, and whether any stay ends."""
    spells, name = likelihood.spells, likelihood.spells.table.name
    endless = f"No stay in {name} ends, so the rate has only an upper limit."
    return [
        unit_doubt(name, spells.longest.max(), likelihood.grid.unit),
        None if spells.ended.any() else endless,
    ]


def starts_doubt(
    likelihood: StaysLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> str | None:
    """Whether a rate's uncertainty is mostly that of where the starts lie within their intervals.

    The measure is the adjusted R² of each log rate on the shares of the starts in the bands.
    """
    few = thinned(posterior, 1000)
    bands, count = len(likelihood.edges) - 1, few.sizes["chain"] * few.sizes["draw"]
    if not likelihood.divided or count < 10 * bands:
        return None
    logits = likelihood.extras_in(name, few).reshape(count, -1)
    shares = np.array([likelihood.shares.probabilities(each)[0] for each in logits])
    chosen = np.unique(np.linspace(0, likelihood.slots - 1, 500).astype(int))
    logs = likelihood.each_draw(name, few, rates, lambda own, _: np.log(own[chosen]))
    logs = logs.reshape(count, -1)[:, np.ptp(logs, axis=(0, 1)) > 0]
    left = (logs - shares @ np.linalg.lstsq(shares, logs)[0]).var(axis=0, ddof=bands)
    explained = 1 - (left / logs.var(axis=0, ddof=1)).min(initial=1)
    if explained <= MOST_FROM_STARTS:
        return None
    return (
        f"Where the starts lie within their intervals accounts for {explained:.0%} of the variance "
        "of a rate, and the data say little about that. So the estimate leans on the prior for the "
        "starts. Use its interval, and not its median or a one-sided statement, or date the starts "
        "more closely."
    )


def judge(
    likelihood: StaysLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> list[Finding]:
    """The findings on entry ``name``."""
    doubts = [*design_doubts(likelihood), starts_doubt(likelihood, name, posterior, rates)]
    ended, profiles = likelihood.spells.ended, likelihood.profiles
    for column, values in profiles.frame.iloc[profiles.of_spell].items():
        if values.dtype.kind != "f" and ended.any() and (quiet := set(values) - set(values[ended])):
            doubts.append(
                f"No stay ends where {column} is {listing(sorted(quiet))}, so the data give that "
                "rate only an upper limit."
            )
    return [
        *(Finding("identification", False, doubt) for doubt in doubts if doubt),
        _by_classification(likelihood, name, some_draws(posterior, misfit.DRAWS), rates),
    ]


def _by_classification(
    likelihood: StaysLikelihood, name: str, draws: xr.Dataset, rates: RatesOf
) -> Finding:
    """Whether the ends of stays lean one way in a band of duration, or at a level of a column."""
    spells, (edges, bands) = likelihood.spells, checked_bands(likelihood.spells)
    residuals = partial(by_band, likelihood, edges[:-1])
    means = likelihood.each_draw(name, draws, rates, residuals).mean(axis=(0, 1))
    means = np.stack([likelihood.signs @ part for part in means]).clip(0)
    stay, band = np.nonzero(means.any(axis=0))
    ended, expected = means[:, stay, band] * spells.weight[stay]
    columns = misfit.person_columns(
        spells.table.frame, spells.covariates, likelihood.profiles.frame
    )
    named = (*likelihood.grid.labelled, *likelihood.grid.numeric)
    columns = {
        key: levels[stay]
        for key, levels in columns.items()
        if key in named or not _is_outcome(levels, spells.ended)
    }
    labels = pd.DataFrame(columns | {"duration": np.array(bands, object)[band]}, dtype=object)
    variance = expected * (spells.weight / spells.count)[stay]
    advice = {key: misfit.person_advice(key) for key in columns}
    advice["duration"] = 'Let the hazard change as a stay goes on: Smooth("duration").'
    cells = misfit.Residuals(labels, ended, expected, variance)
    return misfit.by_classification(name, cells, "ends of stays", advice)


def _is_outcome(levels: np.ndarray, ended: np.ndarray) -> bool:
    """Whether a column says which stays ended, and so is no classification."""
    return not set(levels[ended]) & set(levels[~ended]) and 0 < ended.mean() < 1


def by_band(
    likelihood: StaysLikelihood, edges: np.ndarray, rates: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Over (ended or expected, distinct stay, band). ``edges`` has where each band starts.

    These make martingale residuals. Where a start or an end is known only to an interval, both are
    expectations given that interval. Their difference is the score for a factor on the hazard in
    that band, so it has a mean of zero.
    """
    stays, nodes = likelihood.data, likelihood.data.nodes
    stay = np.repeat(np.arange(len(stays.profile)), np.diff(stays.first_node))
    profile, shortest = stays.profile[stay], nodes.shortest
    exact, going = nodes.longest_band == EXACT, nodes.longest_band == OPEN

    def total(durations: np.ndarray) -> np.ndarray:
        return likelihood.cumulative(rates, logits, profile, durations)

    # For each node: the cumulative hazard at its two ends, and the chance of leaving between them.
    low = total(shortest)
    high = np.where(exact | going, low, np.maximum(total(nodes.longest), low))
    inside = np.maximum(-np.expm1(low - high), 1e-300)
    share = likelihood.node_chances(rates, logits)

    # Up to each edge: the chance that the stay has ended, and the mean hazard that it has met.
    totals = np.zeros((2, len(stays.profile), len(edges) + 1))
    for k, edge in enumerate([*edges[1:], np.inf], 1):
        level = total(np.full(len(stay), edge)) if np.isfinite(edge) else np.inf
        reach = np.clip(level, low, high) - low
        ended = np.where(exact | going, exact & (shortest <= edge), -np.expm1(-reach) / inside)
        beyond = (-np.expm1(-reach) - reach * (1 - inside)) / inside
        met = np.minimum(level, low) + np.where(exact | going, 0, beyond)
        totals[:, :, k] = np.bincount(stay, share * ended), np.bincount(stay, share * met)
    return np.diff(totals, axis=2)
