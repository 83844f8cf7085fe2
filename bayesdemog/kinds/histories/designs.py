"""Judging a design on complete histories: what it would record, and whether its dates are fair."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc

from bayesdemog._utils.spec import as_list
from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.times import read_times
from bayesdemog.kinds.histories.visits import Visits, clock_of, moved_frame
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table


def _require_complete(visits: Visits, what: str) -> None:
    if not (visits.complete | visits.first).all():
        raise InputError(f"{what} needs complete histories: read them with complete=True.")


def _read_events(visits: Visits, given: TableLike) -> tuple[np.ndarray, np.ndarray]:
    """The person and time of each event."""
    events = read_tables({"events": given})["events"]
    person = pd.Index(visits.people).get_indexer(events.labels("person"))
    events.refuse(person < 0, "person", f"is not in {visits.table.name}.")
    return person, _read_dates(visits, events)


def _read_dates(visits: Visits, table: Table) -> np.ndarray:
    time, dated = read_times(table, "time" if "time" in table else clock_of(visits.table))
    if dated != visits.dated:
        wanted = "dates" if visits.dated else "numbers"
        raise InputError(f"{table.name}: the times must be {wanted}, as in {visits.table.name}.")
    return time


def _latest(visits: Visits, person: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each person's last visit at or before a time that lies after their first."""
    # Complex numbers sort by their real part, then by their imaginary part.
    return np.searchsorted(visits.person + 1j * visits.time, person + 1j * time, "right") - 1


def fragment(
    visits: Visits,
    times: Sequence[Any],
    events: TableLike | None,
    first: bool,
    exact: tuple[str, ...],
) -> pd.DataFrame:
    """The rows that these dates would have recorded."""
    _require_complete(visits, "fragment")
    person, time = np.empty(0, dtype=int), np.empty(0)
    if dates := as_list(times):
        table = read_tables({"times": pd.DataFrame({"time": dates})})["times"]
        person = np.repeat(np.arange(len(visits.people)), len(dates))
        time = np.tile(_read_dates(visits, table), len(visits.people))
    if events is not None:
        more = _read_events(visits, events)
        person, time = np.append(person, more[0]), np.append(time, more[1])
    if len(time) == 0:
        raise InputError("fragment needs `times`, `events` or both.")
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


def dependence(visits: Visits, events: TableLike) -> pd.DataFrame:
    """Cox's model for the events, in time since the first row, with "has moved" as covariate."""
    _require_complete(visits, "dependence")
    person, time = _read_events(visits, events)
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
