"""Checks on a design: fragmenting, the moves that it hides, and visits that depend on moves."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc

from bayesdemog.ctmc.panel import forward_backward
from bayesdemog.errors import InputError
from bayesdemog.histories.likelihood import Likelihood, make_panel
from bayesdemog.histories.times import read_times, write_times
from bayesdemog.histories.visits import Visits
from bayesdemog.tables.table import Table

HIDDEN = ["moves made", "changes seen", "share hidden"]
GAP_GROUPS = 4


def require_complete(visits: Visits, what: str) -> None:
    if not (visits.complete | visits.first).all():
        raise InputError(f"{what} needs complete histories: read them with complete=True.")


def read_events(visits: Visits, events: Table) -> tuple[np.ndarray, np.ndarray]:
    """The person and time of each event."""
    person = pd.Index(visits.people).get_indexer(events.labels("person"))
    events.refuse(person < 0, "person", f"is not in {visits.table.name}.")
    return person, read_dates(visits, events)


def read_dates(visits: Visits, table: Table) -> np.ndarray:
    time, dated = read_times(table, "time")
    if dated != visits.dated:
        wanted = "dates" if visits.dated else "numbers"
        raise InputError(f"{table.name}: the times must be {wanted}, as in {visits.table.name}.")
    return time


def _latest(visits: Visits, person: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each person's last visit at or before a time that lies after their first."""
    # Complex numbers sort by their real part, then by their imaginary part.
    return np.searchsorted(visits.person + 1j * visits.time, person + 1j * time, "right") - 1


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


def fragment(
    visits: Visits, person: np.ndarray, time: np.ndarray, first: bool, exact: tuple[str, ...]
) -> pd.DataFrame:
    """The rows that these dates would have recorded."""
    kept = (visits.first & first) | (visits.entry & np.isin(visits.state, exact))
    keys = np.unique(np.append(person + 1j * time, (visits.person + 1j * visits.time)[kept]))
    person, time = keys.real.astype(int), keys.imag
    started = time >= visits.time[visits.first][person]
    person, time = person[started], time[started]
    source = _latest(visits, person, time)
    # A history that ends with a move ends in an exit, which the next date shows.
    exit_seen = visits.entry[source] & (np.diff(source, prepend=-1) != 0)
    seen = ~visits.last[source] | (time == visits.time[source]) | exit_seen
    if not seen.any():
        raise InputError("None of these dates falls within anybody's history.")
    return moved_frame(visits, source[seen], time[seen], 1.0)


def dependence(visits: Visits, person: np.ndarray, time: np.ndarray) -> pd.DataFrame:
    """Cox's model for the events, in time since the first row, with "has moved" as covariate."""
    start, end = visits.time[visits.first], visits.time[visits.last]
    inside = (time > start[person]) & (time <= end[person])
    person, time = person[inside], time[inside]
    moves = np.flatnonzero(visits.entry & ~visits.first)[::-1]
    moved_at = np.full(len(start), np.inf)
    moved_at[visits.person[moves]] = visits.time[moves]
    since, after = time - start[person], time >= moved_at[person]

    def reached(times: np.ndarray, side: str) -> np.ndarray:
        return np.searchsorted(np.sort(times), since, side)  # type: ignore[call-overload]

    followed = len(start) - reached(end - start, "left")
    ended = reached((end - start)[np.isfinite(moved_at)], "left")
    share = (reached(moved_at - start, "right") - ended) / followed

    def expected(log_ratio: float) -> np.ndarray:
        return share / (share + (1 - share) * np.exp(-log_ratio))

    def score(log_ratio: float) -> float:
        return float(after.sum() - expected(log_ratio).sum())

    if not share @ (1 - share) > 0:
        raise InputError("There are too few events, before and after a first move, to compare.")
    best, se = np.copysign(np.inf, score(0)), np.nan
    if score(-30) > 1e-6 and score(30) < -1e-6:
        best = brentq(score, -30, 30)
        se = (expected(best) @ (1 - expected(best))) ** -0.5
    source = _latest(visits, person, time)
    row = {
        "events": len(time),
        "at_a_move": int((visits.entry[source] & (visits.time[source] == time)).sum()),
        "ratio": np.exp(best),
        "lower": np.exp(best - 1.959964 * se),
        "upper": np.exp(best + 1.959964 * se),
        "p_value": chdtrc(1, score(0) ** 2 / (share @ (1 - share))),
    }
    return pd.DataFrame([row])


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
