"""Columns that no term or option uses.

Most are covariates that this model leaves out, and are only listed. One that seems to say how the
data arose (when people came under observation, who was censored, what each row weighs) gets a
warning, because the rates are wrong without it.
"""

import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.tables.table import BOUNDS, RANGE, RESERVED, Table, as_text
from bayesdemog.tables.words import fold_header

# What each kind reads without being told. An account itself warns of every column that it skips.
READ = {
    "registration": RESERVED,
    "histories": RESERVED,
    "durations": ("count", "person", "stay", *BOUNDS),
    "last-move": (*RESERVED, "weight"),
    "stocks": (*RESERVED, "cv", "sample_size"),
}
_ENTRY = re.compile(r"(.*_)?(entry|enter(ed)?|enroll?(ed|ment)|l?trunc\w*|t_?0|tstart)(_.*)?")
_OUTCOME = re.compile(r"(is_)?(event|status|cens(or(ed|ing)?)?|delta|died|dead|death|failed)")
_WEIGHT = re.compile(r"(?!birth|body)(\w*_|[pf])?(weights?|wt|wgt)|perwt|n|freq(uency)?")
_ENTRY_ADVICE = {
    "durations": (
        "Stays allow no delayed entry: each is taken as watched from its start, so if people came "
        "under observation later, the rates are too low. Then use bd.Histories, with each "
        "person's first row at entry."
    ),
    "histories": (
        "Each person is taken as watched from their first row, so if they came under observation "
        "later, the rates are too low. Then put their first row at entry."
    ),
}
_OUTCOME_ADVICE = (
    "Every stay with an upper bound is taken to have ended. For one that had not, leave "
    "`end_upper` (or `upper`) empty."
)


def unused(kind: str, tables: Iterable[Table], used: Collection[str]) -> list[tuple[Table, str]]:
    """Each such column, with its table. Nothing is known of a kind from outside the package."""
    if kind not in READ:
        return []
    read = {*READ[kind], *RANGE, *used}
    return [(table, name) for table in tables for name in table.frame if name not in read]


def described(columns: Iterable[tuple[Table, str]]) -> list[str]:
    names = dict.fromkeys(name for _, name in columns)
    return [f"used by no term or option: {listing(names)}"] if names else []


def doubts(kind: str, columns: Iterable[tuple[Table, str]]) -> Iterator[str]:
    for table, name in columns:
        if advice := _advice(kind, table, name):
            yield (
                f'{table.name}: nothing uses the column "{name}". {advice} If the column means '
                f'something else, read the table with `ignore = ["{name}"]`.'
            )


def _advice(kind: str, table: Table, name: str) -> str | None:
    header, varies = fold_header(name), table.frame[name].nunique() > 1
    if kind in _ENTRY_ADVICE and _ENTRY.fullmatch(header):
        return _ENTRY_ADVICE[kind] if np.nan_to_num(_times(table, name)).any() else None
    if kind == "durations" and varies and _OUTCOME.fullmatch(header):
        return _OUTCOME_ADVICE
    if _WEIGHT.fullmatch(header) and varies and (_times(table, name) >= 0).all():
        if kind == "last-move":
            return 'If it holds survey weights, call it "weight", and if it counts people, "count".'
        if kind in ("histories", "durations"):
            return (
                f'If it holds survey weights, give `weights = "{name}"`, and if it counts people, '
                'call it "count".'
            )
        return 'Only "count" counts people, so multiply that by any weights.'
    return _ENTRY_ADVICE[kind] if kind == "durations" and _within_stays(table, name) else None


def _within_stays(table: Table, name: str) -> bool:
    """Whether a column, whatever it is called, holds for every stay a time between its ends.

    That time may be on the stays' own clock, or count from their start.
    """
    values, start = _times(table, name), np.zeros(len(table))
    end = np.fmax.reduce([_times(table, k) for k in BOUNDS if k in table and "start" not in k])
    for bound in (k for k in ("start", "start_lower") if k in table):
        start = _times(table, bound)
    between = any(((start <= time) & (time <= end)).all() for time in (values, start + values))
    copied = any(np.array_equal(values, bound) for bound in (start, end, end - start))
    return between and not copied and len(np.unique(values)) > 2


def _times(table: Table, name: str) -> np.ndarray:
    """Numbers, or dates as days, and NaN for anything else."""
    labels = pd.Series(as_text(table.frame[name]))
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)
    if np.isfinite(numbers).any():
        return np.where(np.isinf(numbers), np.nan, numbers)
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(dtype=float)
