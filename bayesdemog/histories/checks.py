"""Checks on fitted rates: the moves that the visits hide, and changes by the length of a gap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.ctmc.panel import forward_backward
from bayesdemog.histories.likelihood import Likelihood, make_panel
from bayesdemog.histories.times import write_times
from bayesdemog.histories.visits import Visits

HIDDEN = ["moves made", "changes seen", "share hidden"]
GAP_GROUPS = 4


def moved_frame(visits: Visits, source: np.ndarray, time: np.ndarray, unit: float) -> pd.DataFrame:
    """Copies of some visits' rows at later times, with exact ages moved on to match."""
    frame = visits.table.frame.iloc[visits.row[source]].reset_index(drop=True)
    frame["time"] = write_times(time, visits.dated)
    if "age" in frame:
        ages = pd.to_numeric(visits.table.frame["age"], errors="coerce").to_numpy(float)[visits.row]
        ends = np.where(visits.last[source], source - 1, source) + np.array([[0], [1]])
        with np.errstate(invalid="ignore", divide="ignore"):
            pace = np.diff(ages[ends], axis=0)[0] / np.diff(visits.time[ends], axis=0)[0]
        later = ages[source] + np.nan_to_num(pace, nan=unit) * (time - visits.time[source])
        if not np.isnan(ages[visits.opening]).any():
            frame["age"] = later
    return frame


def changes_seen(own: Likelihood) -> float:
    """The least number of moves that the records show: a change whenever no state fits them all."""
    visits, possible = own.visits, own.records.members[own.records.code] > 0
    now = np.flatnonzero(visits.first)
    could, total = possible[now], 0.0
    while (going := ~visits.last[now]).any():
        now = now[going] + 1
        could = could[going] & possible[now]
        changed = ~could.any(axis=1) | visits.entry[now]
        could[changed] = possible[now[changed]]
        total += own.weight[visits.person[now]] @ changed
    return total


def hidden(own: Likelihood, seen: float, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
    made = own.expected_moves(rates, logits).sum()
    return np.array([made, seen, max(1 - seen / made, 0) if made > 0 else np.nan])


def by_gap(own: Likelihood, rates: np.ndarray, living: int) -> tuple[pd.DataFrame, float] | None:
    """Changes seen and expected, by the length of the gap, and a z score for a trend.

    Visits that moves bring about show as too many changes in short gaps. Only gaps between two
    known living states count, and the expectation is conditional on that.
    """
    visits, known, steps = own.visits, own.records.known, own.steps
    plain = (known >= 0) & (known < living)
    used = plain & np.roll(plain & ~visits.entry & ~visits.complete, -1)
    steps = replace(
        steps,
        **{key: getattr(steps, key)[used[steps.visit]] for key in ("visit", "profile", "length")},
    )
    if own.records.misclassified or len(steps.visit) == 0:
        return None
    first = np.flatnonzero(np.roll(steps.closes, 1))
    visit, length = steps.visit[first], np.add.reduceat(steps.length, first)
    origin, weight = known[visit], own.weight[visits.person[visit]]
    size = own.records.members.shape[1]
    records = np.vstack([np.eye(size), np.arange(size) < living])
    logs = []
    for record in (known[steps.visit], size):
        table = np.column_stack(
            [steps.profile, 0 * steps.profile, np.where(steps.closes, record, -1)]
        )
        panel, chain = make_panel(own.records.edges, table, steps.length, first, origin, weight)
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
