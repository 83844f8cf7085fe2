"""An account's counts, fitted or forecast, summed within each draw onto the user's groups."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils import spec
from bayesdemog._utils.summary import batches
from bayesdemog.errors import InputError, listing, number, suggest, warn
from bayesdemog.kind import AccountHooks, Series
from bayesdemog.posterior.frames import by_entry, stacked, summarised
from bayesdemog.posterior.quantities.quantity import Quantity, age_bounds
from bayesdemog.posterior.quantities.values import Values
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.tables.filters import matches, period_breaks
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import as_text, first_rows, group_codes

# For each data entry, what gives its series of counts, summed onto some columns.
Totals: TypeAlias = Mapping[str, Callable[..., Iterable[Series]]]
Where: TypeAlias = Mapping[str, Any] | None

_NO_ACCOUNT = "This model has no account. See `fit.rates()`."
_NO_CELL = 'where matches no cell. Write a range as {"from": 20, "to": 39}.'


def account_frame(
    entries: Totals, by: str | Sequence[str] | None, where: Where, interval: float
) -> pd.DataFrame:
    """The summary of every series that has the columns of ``where``."""
    kept = None if by is None else list(spec.labels("by", by))
    parts: dict[str, list[pd.DataFrame]] = {}
    for name, totals in entries.items():
        parts[name], labels = [], []
        for counts in totals(_needed(kept, where)):
            if where and set(where) <= set(counts.labels):
                labels.append(counts.labels)
                chosen = _chosen(counts, kept, where)
                parts[name] += [summarised(chosen, interval)] if chosen else []
            elif not where:
                parts[name].append(summarised(counts, interval))
        _question(labels, where or {})
    if not any(parts.values()):
        raise InputError(_NO_CELL if where else _NO_ACCOUNT)
    return by_entry({name: stacked(frames) for name, frames in parts.items() if frames})


def counts_of(
    sample: PosteriorSample,
    entries: Totals,
    series: str,
    by: str | Sequence[str] | None,
    ages: Sequence[float] | None,
    where: Where,
) -> Quantity:
    """One series, from each entry that has it."""
    kept = None if by is None else list(spec.labels("by", by))
    starts = None if ages is None else _lower_bounds(ages)
    if starts is not None and kept is not None:
        kept = list(dict.fromkeys([*kept, "age"]))
    parts, periods = {}, list[str]()
    for name, counts in _named(sample, entries, spec.text(series), _needed(kept, where)).items():
        # The state of a move is its origin and its destination.
        asked = [key for key in kept or () if key != "state" or "origin" not in counts.labels]
        _require_columns(counts, [*asked, *["age"] * (starts is not None)])
        if "time" in counts.labels and not _is_stock(counts):
            periods += list(counts.labels["time"].unique())
        if where:
            _require_columns(counts, list(where))
            _question([counts.labels], where)
        if where or starts is not None:
            if not (chosen := _chosen(counts, kept, where or {}, starts)):
                continue
            counts = chosen
        parts[name] = counts
    if not parts:
        raise InputError(_NO_CELL)
    labels = by_entry({name: part.labels.drop(columns="series") for name, part in parts.items()})
    arrays = [part.values for part in parts.values()]
    values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)
    draws = Values(values.shape, lambda rows: values[..., rows].astype(float), cost=0)
    breaks = {"time": period_breaks(periods)} if periods else {}
    return Quantity(series, "people", labels, draws, True, breaks, approximate=sample.approximate)


def _needed(by: list[str] | None, where: Where) -> list[str] | None:
    """The columns to ask an entry for."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map column names to values, not be {where!r}.")
    return None if by is None else list(dict.fromkeys([*by, *(where or {})]))


def _named(
    sample: PosteriorSample, entries: Totals, series: str, by: list[str] | None
) -> dict[str, Series]:
    """The series of this name, by entry. An account works out no other."""
    found = {}
    for name, totals in entries.items():
        only = {"only": [series]} if isinstance(sample.model.entries[name], AccountHooks) else {}
        for counts in totals(by, **only):
            if _name(counts) == series:
                found[name] = counts
    if not found:
        others = [_name(counts) for totals in entries.values() for counts in totals([])]
        known = suggest(series, dict.fromkeys(others))
        raise InputError(
            f'The account has no series "{series}". {known}' if others else _NO_ACCOUNT
        )
    return found


def _name(counts: Series) -> str:
    return counts.labels["series"].iloc[0]


def _is_stock(counts: Series) -> bool:
    return _name(counts) == "population"


def _require_columns(counts: Series, columns: Sequence[str]) -> None:
    if lacking := [name for name in dict.fromkeys(columns) if name not in counts.labels]:
        raise InputError(f'The account does not divide "{_name(counts)}" by {listing(lacking)}.')


def _question(frames: Sequence[pd.DataFrame], where: Mapping[str, Any]) -> None:
    """Warn once of a range that cuts a group, or of a listed label that no series has."""
    for name, condition in where.items() if frames else ():
        labels = np.concatenate([as_text(frame[name]) for frame in frames])
        # A population is counted at dates, which are the breaks of the flows' periods.
        flowing = any(frame["series"].iloc[0] != "population" for frame in frames)
        dated = any(frame["series"].iloc[0] == "population" for frame in frames)
        breaks = period_breaks(labels) if name == "time" and flowing else np.empty(0)
        if matches(name, labels, condition, breaks=breaks[:-1] if dated else breaks).any():
            try:
                matches(name, labels, condition, strict=True, quiet=True)
            except InputError as error:
                warn(str(error))


def _chosen(
    counts: Series,
    by: list[str] | None,
    where: Mapping[str, Any],
    ages: np.ndarray | None = None,
) -> Series | None:
    """The cells that meet the conditions, summed over the columns that only those needed.

    With ``ages``, they are summed into the groups that start at those.
    """
    met = np.ones(len(counts.labels), dtype=bool)
    for name, rule in where.items():
        met &= matches(name, as_text(counts.labels[name]), rule, quiet=True)
    if not len(rows := np.flatnonzero(met)):
        return None
    dated = ["time"] * _is_stock(counts)
    spare = [key for key in where if by is not None and key not in (*by, *dated)]
    keys = counts.labels.iloc[rows].drop(columns=spare)
    if ages is not None:
        keys = keys.assign(age=_regrouped(as_text(keys["age"]), ages))
    group = group_codes(keys)
    labels = keys.iloc[first_rows(group)].reset_index(drop=True)
    return Series(labels, _sums(counts.values, rows, group))


def _sums(values: np.ndarray, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Some rows of an array over (chain, draw, row), summed in groups, a few draws at a time."""
    chains, draws, cells = values.shape
    join = sparse.csr_array((np.ones(len(rows), np.int64), (rows, group)), (cells, group.max() + 1))
    sums = np.empty((chains, draws, join.shape[1]), np.int64)
    for chain in range(chains):
        for batch in batches(draws, cells):
            sums[chain, batch] = np.asarray(values[chain, batch]) @ join
    return sums


def _lower_bounds(ages: Sequence[float]) -> np.ndarray:
    starts = np.array([number("An age in `ages`", age) for age in spec.as_list(ages)])
    if not len(starts) or (np.diff(starts) <= 0).any():
        raise InputError(f"ages must be rising lower bounds, such as [0, 15, 65], not {ages!r}.")
    return starts


def _regrouped(labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The wider group that holds each age group. Its label has only the ages that are in it."""
    codes, levels = pd.factorize(labels)
    lower, upper = np.array([age_bounds(level) for level in levels]).T
    for start in starts:
        if (cut := (lower < start) & (start < upper)).any():
            ends = [spec.text(end[cut][0]) for end in (lower, upper) if np.isfinite(end[cut][0])]
            raise InputError(
                f'ages: {spec.text(start)} lies inside the account\'s group "{levels[cut][0]}", '
                f"which cannot be split. Use {' or '.join(ends)}."
            )
    if lower.min() < starts[0]:
        first, least = spec.text(starts[0]), spec.text(lower.min())
        raise InputError(
            f"ages starts at {first}, but the counts start at {least}. Add {least}, or leave the "
            f'younger out with where={{"age": {{"from": {first}}}}}.'
        )
    group = np.digitize(lower, starts)
    wider = [age_label(lower[group == k].min(), upper[group == k].max()) for k in group]
    return np.array(wider, dtype=object)[codes]
