"""Checks on fitted rates: the moves that the visits hide, the changes they show, and a verdict."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.kind import UNCHECKED, Finding, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.histories import identification, memory_checks
from bayesdemog.kinds.histories.censored import CensoredPanelLikelihood
from bayesdemog.kinds.histories.chains import cut_histories
from bayesdemog.kinds.histories.gap_lengths import CAUSES, by_length, keeps_only_ends
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.outcome_checks import by_outcome
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.rates.grid import AXES

HIDDEN = ["moves made", "changes seen", "share hidden"]
BEFORE = "the gap before"


def changes_seen(likelihood: PanelLikelihood) -> float:
    """The least number of moves that the records show, summed over people with their weights.

    One is counted at each dated entry, and whenever no one state fits all the records since the
    last that was counted.
    """
    visits, possible = likelihood.visits, likelihood.records.covered
    now = np.flatnonzero(visits.first)
    feasible, total = possible[now], 0.0
    while (going := ~visits.last[now]).any():
        now = now[going] + 1
        feasible = feasible[going] & possible[now]
        changed = ~feasible.any(axis=1) | visits.entry[now]
        feasible[changed] = possible[now[changed]]
        total += likelihood.checked.weight[now - 1] @ changed
    return total


def hidden(
    likelihood: PanelLikelihood, seen: float, rates: np.ndarray, extras: np.ndarray
) -> np.ndarray:
    """The figures that ``HIDDEN`` names, at one draw. ``seen`` is from :func:`changes_seen`."""
    made = likelihood.expected_moves(rates, extras).sum()
    return np.array([made, seen, max(1 - seen / made, 0) if made > 0 else np.nan])


def judge(
    likelihood: PanelLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> list[Finding]:
    """The findings on entry ``name``."""
    few = thinned(posterior)
    ridge, unseen = identification.Ridge(likelihood), identification.UnseenMoves(likelihood)
    spread = likelihood.each_draw(name, few, rates, ridge.levels).std(axis=(0, 1))
    doubts = [
        *likelihood.checked.doubts,
        *identification.design_doubts(likelihood),
        ridge.sentence(spread > identification.LOOSE),
        unseen.sentence(likelihood.each_draw(name, few, rates, unseen.levels)),
        identification.vague_errors(likelihood, likelihood.extras_in(name, posterior)),
    ]
    centre = few.mean(("chain", "draw"), keepdims=True)
    middle = rates(centre)[0, 0], likelihood.extras_in(name, centre)[0, 0]
    doubts += memory_checks.unidentified(likelihood, likelihood.extras_in(name, posterior))
    doubts += memory_checks.doubts(likelihood, *middle)
    return [
        *(Finding("identification", False, doubt) for doubt in doubts if doubt),
        *by_length(likelihood, name, *middle),
        *by_outcome(likelihood, name, *middle),
        _by_classification(likelihood, name, some_draws(posterior, misfit.DRAWS), rates),
    ]


def _classifications(likelihood: PanelLikelihood) -> dict[str, np.ndarray]:
    """Each gap's labels. Whether the gap before it had a change tests the Markov property."""
    visits, opening = likelihood.visits, likelihood.visits.opening
    frame = visits.table.frame.iloc[visits.row[opening]].reset_index(drop=True)
    frame["time"] = visits.calendar[opening]
    names = [*likelihood.checked.covariates, *(axis for axis in AXES if axis in frame)]
    columns = misfit.person_columns(frame, names, likelihood.steps.profiles)
    if not (
        visits.first[opening].all()
        or likelihood.records.recording.outcome
        or keeps_only_ends(visits)
    ):
        past = np.where(visits.state == np.roll(visits.state, 1), "had no change", "had a change")
        columns[BEFORE] = np.where(visits.first, "is unknown", past)[opening]
    return columns


def _by_classification(
    likelihood: PanelLikelihood, name: str, draws: xr.Dataset, rates: RatesOf
) -> Finding:
    """Whether the changes of state lean one way at any level of a classification."""
    visits, gaps, columns = (
        likelihood.visits,
        GapPredictions(likelihood),
        _classifications(likelihood),
    )
    advice = {key: misfit.person_advice(key) for key in columns if key not in AXES} | {
        BEFORE: f"The next move depends on more than the present state: {CAUSES}",
        "": f"No chain of these moves gives such a pattern: {CAUSES}",
    }
    if likelihood.records.recording.outcome or keeps_only_ends(visits):
        moves = _implied_moves(likelihood, name, draws, rates, columns)
        return misfit.by_classification(name, moves, "moves, seen or not,", advice)
    if (visits.entry[visits.opening + 1] & ~gaps.moved).any():
        text = (
            f'{UNCHECKED}the changes in "{name}" by classification, since entries to one state '
            "are dated in some rows and not in others."
        )
        return Finding("fit", True, text)
    source = likelihood if isinstance(likelihood, CensoredPanelLikelihood) else gaps
    residuals = likelihood.each_draw(name, draws, rates, source.residuals).mean(axis=(0, 1))
    gap, state = np.nonzero(residuals[:2].any(axis=0))
    labels = {
        "origin": visits.state[visits.opening][gap],
        "destination": np.array(likelihood.states.order)[state],
        **{key: levels[gap] for key, levels in columns.items()},
    }
    cells = misfit.Residuals(pd.DataFrame(labels, dtype=object), *residuals[:, gap, state])
    return misfit.by_classification(name, cells, "changes of state", advice)


def _implied_moves(
    likelihood: PanelLikelihood,
    name: str,
    draws: xr.Dataset,
    rates: RatesOf,
    columns: dict[str, np.ndarray],
) -> misfit.Residuals:
    """For each step and move: the number that the records imply, against that which the rate does.

    Their difference is the score for a factor on that rate. So its mean is zero wherever the
    likelihood is right, even if no record can be predicted from the earlier ones.
    """
    steps, pairs = likelihood.steps, np.array(likelihood.states.pairs)
    data, parts = cut_histories(likelihood, likelihood.checked.weight, apart=True)
    weights = np.bincount(parts.observation, parts.weight)
    profile = np.concatenate([each.profile for each in filter(None, [likelihood.lead, steps])])

    def implied(rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        own = rates.reshape(-1, len(pairs))[profile].ravel()
        _, score, _, _, made = likelihood.kernel(own, np.array(extras), data, weights, True)
        return np.stack([made, made - own * score])[:, -len(steps.profile) * len(pairs) :]

    made, expected = likelihood.each_draw(name, draws, rates, implied).mean(axis=(0, 1)).clip(0)
    gap = np.searchsorted(likelihood.visits.opening, steps.visit).repeat(len(pairs))
    labels = dict(zip(misfit.SIDES, np.tile(pairs.T, len(steps.profile)), strict=True))
    labels |= {key: levels[gap] for key, levels in columns.items()}
    # Where a gap starts may depend on what follows, but the age and the date of a step do not.
    for axis in set(columns) & set(likelihood.grid.breaks):
        labels[axis] = misfit.levels_of(steps.profiles[axis].iloc[steps.profile], True).repeat(
            len(pairs)
        )
    each = likelihood.checked.weight / likelihood.checked.counts[likelihood.visits.person]
    variance = expected * each[steps.visit].repeat(len(pairs))
    return misfit.Residuals(pd.DataFrame(labels, dtype=object), made, expected, variance)
