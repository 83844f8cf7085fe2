"""Checks on fitted rates: the moves that the visits hide, the changes they show, and a verdict."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.ctmc.panel.forward_backward import forward_backward
from bayesdemog.kind import UNCHECKED, Finding, RatesOf
from bayesdemog.kinds import misfit
from bayesdemog.kinds.histories import identification
from bayesdemog.kinds.histories.censored import CensoredPanelLikelihood
from bayesdemog.kinds.histories.likelihood import PanelLikelihood, make_panel
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.kinds.histories.steps import Steps
from bayesdemog.rates.grid import AXES

HIDDEN = ["moves made", "changes seen", "share hidden"]
GAP_GROUPS = 4
TREND = 3.1  # a one-sided z score with a tail of 0.001
BEFORE = "the gap before"
_CAUSES = (
    "states may be misclassified, or people may differ more than the terms allow. Each of these "
    "biases the rates."
)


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
        total += likelihood.checked.weight[visits.person[now]] @ changed
    return total


def hidden(
    likelihood: PanelLikelihood, seen: float, rates: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """The figures that ``HIDDEN`` names, at one draw. ``seen`` is from :func:`changes_seen`."""
    made = likelihood.expected_moves(rates, logits).sum()
    return np.array([made, seen, max(1 - seen / made, 0) if made > 0 else np.nan])


def by_gap(likelihood: PanelLikelihood, rates: np.ndarray) -> tuple[pd.DataFrame, float] | None:
    """Changes seen and expected, by the length of the gap, and a z score for a trend.

    Visits that moves bring about show as too many changes in short gaps. Only gaps between two
    known living states count, and p, the chance of a change, is conditional on that. With w a
    person's weight, y whether the state changed, and x the log of the gap's length less its mean
    for that origin, the score test of a slope in the log odds (Armitage 1955) is

        z = −Σ w(y − p)x / √(Σ w·p(1 − p)x²).

    The result is None if no gaps can be compared.
    """
    visits, known, steps = likelihood.visits, likelihood.records.known, likelihood.steps
    size, living = len(likelihood.states.order), len(likelihood.states.names)
    plain = (known >= 0) & (known < living)
    used = (plain & np.roll(plain & ~visits.entry & ~visits.complete, -1))[steps.visit]
    if likelihood.records.misclassified or not used.any():
        return None
    steps = Steps(steps.profiles, steps.visit[used], steps.profile[used], steps.length[used])
    first = np.flatnonzero(steps.opens)
    visit, length = steps.visit[first], np.add.reduceat(steps.length, first)
    origin, weight = known[visit], likelihood.checked.weight[visits.person[visit]]

    # Each gap is a chain that ends in its origin, and then one that ends in any living state.
    records = np.vstack([np.eye(size), np.arange(size) < living])
    rates, logs = np.array(rates).reshape(len(steps.profiles), -1), []
    for ending in (known[steps.visit], size):
        record = np.where(steps.closes, ending, -1)
        panel, chain = make_panel(likelihood.records, steps, 0 * record, record, first, origin)
        logs.append(
            forward_backward(rates, records, panel, np.bincount(chain, weight), False)[0][chain]
        )
    if not np.isfinite(logs[1]).all():
        return None
    chance, changed = np.maximum(-np.expm1(logs[0] - logs[1]), 0), known[visit + 1] != origin

    variance, x = weight * chance * (1 - chance), np.log(length)
    x = x - (np.bincount(origin, variance * x) / (np.bincount(origin, variance) + 1e-300))[origin]
    if variance @ x**2 < 1e-6:
        return None
    z = -(weight * (changed - chance)) @ x / np.sqrt(variance @ x**2)
    cuts = np.quantile(length, np.arange(1, GAP_GROUPS) / GAP_GROUPS)
    frame = pd.DataFrame(
        {"length": length, "gaps": weight, "seen": weight * changed, "expected": weight * chance}
    )
    groups = frame.groupby(np.searchsorted(cuts, length))
    limits = groups["length"].agg(shortest="min", longest="max")
    return limits.join(groups.sum().drop(columns="length")).reset_index(drop=True), float(z)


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
        identification.vague_errors(likelihood, likelihood.logits_in(name, posterior)),
    ]
    centre = rates(few.mean(("chain", "draw"), keepdims=True))[0, 0]
    return [
        *(Finding("identification", False, doubt) for doubt in doubts if doubt),
        *_by_length(likelihood, name, centre),
        _by_classification(likelihood, name, some_draws(posterior, misfit.DRAWS), rates),
    ]


def _by_length(likelihood: PanelLikelihood, name: str, rates: np.ndarray) -> list[Finding]:
    """Whether short gaps show too many changes, or why that could not be checked."""
    visits = likelihood.visits
    if gaps := by_gap(likelihood, rates):
        (seen, expected), z = gaps[0][["seen", "expected"]].iloc[0], gaps[1]
        text = (
            f'The shortest gaps in "{name}" show {seen:,.0f} changes of state, and the rates '
            f"imply {expected:,.0f} (trend with length: z = {z:.1f})."
        )
        causes = f" Moves may bring visits about, {_CAUSES}"
        return [Finding("fit", bool(z <= TREND), text + causes * bool(z > TREND))]
    if len(likelihood.states.names) == 1 or visits.complete[visits.opening + 1].all():
        return []
    cause = "no two of its gaps between known, living states differ in length"
    cause = "its states may be misclassified" if likelihood.records.misclassified else cause
    text = f'{UNCHECKED}whether changes in "{name}" follow the length of a gap, since {cause}.'
    return [Finding("fit", True, text)]


def _classifications(likelihood: PanelLikelihood) -> dict[str, np.ndarray]:
    """Each gap's labels. Whether the gap before it had a change tests the Markov property."""
    visits, opening = likelihood.visits, likelihood.visits.opening
    frame = visits.table.frame.iloc[visits.row[opening]].reset_index(drop=True)
    frame["time"] = visits.calendar[opening]
    names = [*likelihood.checked.covariates, *(axis for axis in AXES if axis in frame)]
    columns = misfit.person_columns(frame, names, likelihood.steps.profiles)
    if not visits.first[opening].all():
        past = np.where(visits.state == np.roll(visits.state, 1), "had no change", "had a change")
        columns[BEFORE] = np.where(visits.first, "is unknown", past)[opening]
    return columns


def _by_classification(
    likelihood: PanelLikelihood, name: str, draws: xr.Dataset, rates: RatesOf
) -> Finding:
    """Whether the changes of state lean one way at any level of a classification."""
    visits, gaps = likelihood.visits, GapPredictions(likelihood)
    if (visits.entry[visits.opening + 1] & ~gaps.moved).any():
        text = (
            f'{UNCHECKED}the changes in "{name}" by classification, since entries to one state '
            "are dated in some rows and not in others."
        )
        return Finding("fit", True, text)
    source = likelihood if isinstance(likelihood, CensoredPanelLikelihood) else gaps
    residuals = likelihood.each_draw(name, draws, rates, source.residuals).mean(axis=(0, 1))
    gap, state = np.nonzero(residuals[:2].any(axis=0))
    columns = _classifications(likelihood)
    labels = {
        "origin": visits.state[visits.opening][gap],
        "destination": np.array(likelihood.states.order)[state],
        **{key: levels[gap] for key, levels in columns.items()},
    }
    advice = {key: misfit.person_advice(key) for key in columns if key not in AXES} | {
        BEFORE: f"The next move depends on more than the present state: {_CAUSES}",
        "": f"No chain of these moves gives such a pattern: {_CAUSES}",
    }
    cells = misfit.Residuals(pd.DataFrame(labels, dtype=object), *residuals[:, gap, state])
    return misfit.by_classification(name, cells, "changes of state", advice)
