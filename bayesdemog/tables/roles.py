"""Guessing, from its header and its values, whether a column says how the data arose."""

import re

import numpy as np
import pandas as pd

from bayesdemog.tables.table import BOUNDS, Table, as_text
from bayesdemog.tables.words import fold_header

_ENTRY = re.compile(r"(.*_)?(entry|enter(ed)?|enroll?(ed|ment)|l?trunc\w*|t_?0|tstart)(_.*)?")
_OUTCOME = re.compile(r"(is_)?(event|status|cens(or(ed|ing)?)?|delta|died|dead|death|failed)")
_WEIGHT = re.compile(r"(?!birth|body)(\w*_|[pf])?(weights?|wt|wgt)|perwt|n|freq(uency)?")


def seems_entry(table: Table, name: str) -> bool:
    """Whether it seems to say when people came under observation, and that is not always zero."""
    return bool(_ENTRY.fullmatch(fold_header(name)) and np.nan_to_num(_times(table, name)).any())


def seems_outcome(table: Table, name: str) -> bool:
    """Whether it seems to say who was censored."""
    return bool(_OUTCOME.fullmatch(fold_header(name)) and table.frame[name].nunique() > 1)


def seems_weight(table: Table, name: str) -> bool:
    """Whether it seems to say what each row weighs."""
    named = _WEIGHT.fullmatch(fold_header(name))
    return bool(named and table.frame[name].nunique() > 1 and (_times(table, name) >= 0).all())


def within_stays(table: Table, name: str) -> bool:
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
