"""Checks on fitted rates: the moves that the visits hide, and the changes that they show."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.ctmc.forward_backward import forward_backward
from bayesdemog.kind import Finding
from bayesdemog.kinds import misfit
from bayesdemog.kinds.histories.chains import make_panel
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.states import States

HIDDEN = ["moves made", "changes seen", "share hidden"]
GAP_GROUPS = 4
TREND = 3.1  # a one-sided z score with a tail of 0.001
BEFORE = "the gap before"
_CAUSES = (
    "states may be misclassified, or people may differ more than the terms allow. Each of these "
    "biases the rates."
)


def changes_seen(likelihood: PanelLikelihood) -> float:
    """The least number of moves that the records show: a change whenever no state fits them all."""
    visits, possible = likelihood.visits, likelihood.records.members[likelihood.records.code] > 0
    now = np.flatnonzero(visits.first)
    feasible, total = possible[now], 0.0
    while (going := ~visits.last[now]).any():
        now = now[going] + 1
        feasible = feasible[going] & possible[now]
        changed = ~feasible.any(axis=1) | visits.entry[now]
        feasible[changed] = possible[now[changed]]
        total += likelihood.weight[visits.person[now]] @ changed
    return total


def hidden(
    likelihood: PanelLikelihood, seen: float, rates: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    made = likelihood.expected_moves(rates, logits).sum()
    return np.array([made, seen, max(1 - seen / made, 0) if made > 0 else np.nan])


def by_gap(
    likelihood: PanelLikelihood, rates: np.ndarray, living: int
) -> tuple[pd.DataFrame, float] | None:
    """Changes seen and expected, by the length of the gap, and a z score for a trend.

    Visits that moves bring about show as too many changes in short gaps. Only gaps between two
    known living states count, and the expectation is conditional on that.
    """
    visits, known, steps = likelihood.visits, likelihood.records.known, likelihood.steps
    plain = (known >= 0) & (known < living)
    used = plain & np.roll(plain & ~visits.entry & ~visits.complete, -1)
    steps = replace(
        steps,
        **{key: getattr(steps, key)[used[steps.visit]] for key in ("visit", "profile", "length")},
    )
    if likelihood.records.misclassified or len(steps.visit) == 0:
        return None
    first = np.flatnonzero(np.roll(steps.closes, 1))
    visit, length = steps.visit[first], np.add.reduceat(steps.length, first)
    origin, weight = known[visit], likelihood.weight[visits.person[visit]]
    size = likelihood.records.members.shape[1]
    records = np.vstack([np.eye(size), np.arange(size) < living])
    logs = []
    for record in (known[steps.visit], size):
        table = np.column_stack(
            [steps.profile, 0 * steps.profile, np.where(steps.closes, record, -1)]
        )
        panel, chain = make_panel(
            likelihood.records.edges, table, steps.length, first, origin, weight
        )
        rates = np.array(rates).reshape(len(steps.profiles), -1)
        logs.append(forward_backward(rates, records, panel, False)[0][chain])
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


def gap_finding(
    likelihood: PanelLikelihood, name: str, rates: np.ndarray, living: int
) -> list[Finding]:
    visits = likelihood.visits
    if gaps := by_gap(likelihood, rates, living):
        (seen, expected), z = gaps[0][["seen", "expected"]].iloc[0], gaps[1]
        text = (
            f'The shortest gaps in "{name}" show {seen:,.0f} changes of state, and the rates '
            f"imply {expected:,.0f} (trend with length: z = {z:.1f})."
        )
        causes = f" Moves may bring visits about, {_CAUSES}"
        return [Finding("fit", bool(z <= TREND), text + causes * bool(z > TREND))]
    if living == 1 or visits.complete[visits.opening + 1].all():
        return []
    cause = "no two of its gaps between known, living states differ in length"
    cause = "its states may be misclassified" if likelihood.records.misclassified else cause
    text = f'Not checked: whether changes in "{name}" follow the length of a gap, since {cause}.'
    return [Finding("fit", True, text)]


def classified_finding(
    gaps: GapPredictions,
    name: str,
    states: States,
    residuals: np.ndarray,
    columns: dict[str, np.ndarray],
) -> Finding:
    """``residuals`` are those of ``gaps``. ``columns`` has labels for each gap."""
    visits = gaps.likelihood.visits
    opening = visits.opening
    if (visits.entry[opening + 1] & ~gaps.moved).any():
        text = (
            f'Not checked: the changes in "{name}" by classification, since entries to one state '
            "are dated in some rows and not in others."
        )
        return Finding("fit", True, text)
    if not visits.first[opening].all():
        past = np.where(visits.state == np.roll(visits.state, 1), "had no change", "had a change")
        columns = columns | {BEFORE: np.where(visits.first, "is unknown", past)[opening]}
    gap, state = np.nonzero(residuals[:2].any(axis=0))
    sides = {"origin": visits.state[opening][gap], "destination": np.array(states.order)[state]}
    labels = pd.DataFrame(
        sides | {key: levels[gap] for key, levels in columns.items()}, dtype=object
    )
    advice = {key: misfit.person_advice(key) for key in columns if key not in ("age", "time")}
    advice[BEFORE] = f"The next move depends on more than the present state: {_CAUSES}"
    advice[""] = f"No chain of these moves gives such a pattern: {_CAUSES}"
    cells = misfit.Residuals(labels, *residuals[:, gap, state])
    return misfit.by_classification(name, cells, "changes of state", advice)
