"""Judging a design on complete histories: what it would record, and whether its dates are fair.

Both checks follow Courgeau and Najim (1996). A *moment* is a person and a time, held as the complex
number person + 1j·time, since NumPy sorts those by their real part and then by their imaginary one.
"""

from collections.abc import Sequence
from datetime import date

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


def _read_events(visits: Visits, table: TableLike) -> np.ndarray:
    """Each event's moment."""
    events = read_tables({"events": table})["events"]
    person = pd.Index(visits.people).get_indexer(events.labels("person"))
    events.refuse(person < 0, "person", f"is not in {visits.table.name}.")
    return person + 1j * _read_dates(visits, events)


def _read_dates(visits: Visits, table: Table) -> np.ndarray:
    time, dated = read_times(table, "time" if "time" in table else clock_of(visits.table))
    if dated != visits.dated:
        wanted = "dates" if visits.dated else "numbers"
        raise InputError(f"{table.name}: the times must be {wanted}, as in {visits.table.name}.")
    return time


def _locate(visits: Visits, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each moment's person, time and latest visit. One before its person's first is dropped."""
    source = np.searchsorted(visits.person + 1j * visits.time, moments, "right") - 1
    started = (source >= 0) & (visits.person[source] == moments.real)
    return visits.person[source[started]], moments.imag[started], source[started]


def fragment(
    visits: Visits,
    times: Sequence[float | str | date],
    events: TableLike | None,
    first: bool,
    exact: tuple[str, ...],
) -> pd.DataFrame:
    """The rows that some dates would have recorded. The arguments are ``Histories.fragment``'s."""
    _require_complete(visits, "fragment")
    moments = np.empty(0, dtype=complex)
    if dates := as_list(times):
        table = read_tables({"times": pd.DataFrame({"time": dates})})["times"]
        moments = np.add.outer(np.arange(len(visits.people)), 1j * _read_dates(visits, table))
    if events is not None:
        moments = np.append(moments, _read_events(visits, events))
    if moments.size == 0:
        raise InputError("fragment needs `times`, `events` or both.")
    kept = (visits.first & first) | (visits.entry & np.isin(visits.state, exact))
    moments = np.unique(np.append(moments, (visits.person + 1j * visits.time)[kept]))
    _, time, source = _locate(visits, moments)
    # A history that ends with a move ends in an exit, which the next date shows.
    exit_seen = visits.entry[source] & (np.diff(source, prepend=-1) != 0)
    seen = ~visits.last[source] | (time == visits.time[source]) | exit_seen
    if not seen.any():
        raise InputError("None of these dates falls within anybody's history.")
    return moved_frame(visits, source[seen], time[seen], 1.0)


def dependence(visits: Visits, events: TableLike) -> pd.DataFrame:
    """Cox's (1972) model for the events, in time since the first row, with the covariate "moved".

    If a share s of the people who are still followed at an event have moved, the chance that the
    event is a mover's is p = s·eᵝ / (s·eᵝ + 1 − s). The partial likelihood has the score
    (movers' events) − Σ p, and the information Σ p(1 − p). The log-rank test is the score test
    of β = 0.
    """
    _require_complete(visits, "dependence")
    person, time, source = _locate(visits, _read_events(visits, events))
    start, end = visits.time[visits.first], visits.time[visits.last]
    inside = (time > start[person]) & (time <= end[person])
    person, time, source = person[inside], time[inside], source[inside]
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
    row = {
        "events": len(time),
        "at_a_move": int((visits.entry[source] & (visits.time[source] == time)).sum()),
        "ratio": np.exp(best),
        "lower": np.exp(best - 1.959964 * se),
        "upper": np.exp(best + 1.959964 * se),
        "p_value": chdtrc(1, score(0) ** 2 / (share @ (1 - share))),
    }
    return pd.DataFrame([row])
