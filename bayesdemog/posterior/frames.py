"""Labelled draws in, long frames of summaries out."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils import spec
from bayesdemog._utils.summary import COLUMNS, summarise, summary_array
from bayesdemog.errors import InputError, warn
from bayesdemog.estimation.estimate import rate_labels, tidy_labels
from bayesdemog.kind import Series
from bayesdemog.rates.design import Design
from bayesdemog.states import flows_of
from bayesdemog.tables.filters import matches, period_breaks
from bayesdemog.tables.table import as_text, first_rows, group_codes


def summarised(series: Series, interval: float, independent: bool = False) -> pd.DataFrame:
    """The labels of some cells, beside the summary of each one's draws."""
    summary = summarise(series.values, interval, independent)
    return pd.concat([tidy_labels(series.labels), summary], axis=1)


def own_rate_frame(
    design: Design,
    entries: Mapping[str, Iterable[tuple[int, Series]]],
    interval: float,
    independent: bool = False,
) -> pd.DataFrame:
    """Summaries of each cell's own rate, with its ``flow`` last. It may be empty.

    An entry may give a flow's draws in many chunks, of which only one is held at a time.
    """
    found = {}
    for name, series in entries.items():
        parts = [
            (np.full(len(labels), flow), labels, summary_array(values, interval, independent))
            for flow, (labels, values) in series
        ]
        if parts:
            flows, frames, summaries = zip(*parts, strict=True)
            numbers, labels = np.concatenate(flows), pd.concat(frames, ignore_index=True)
            seen = flows_of(design.views[name].states)
            table = rate_labels(seen, numbers, labels, design.grid.unit)
            table[list(COLUMNS)] = np.concatenate(summaries)
            found[name] = table.assign(flow=numbers)
    return by_entry(found) if found else pd.DataFrame()


def account_frame(
    entries: Mapping[str, Callable[[list[str] | None], Iterable[Series]]],
    by: str | Sequence[str] | None,
    where: Mapping[str, Any] | None,
    interval: float,
) -> pd.DataFrame:
    """``entries`` gives each entry's counts, summed onto some columns."""
    kept, parts = None if by is None else list(spec.labels("by", by)), {}
    for name, totals in entries.items():
        found = totals(None if kept is None else list(dict.fromkeys([*kept, *(where or {})])))
        if where:
            found = list(found)
            _question(found, where)
            found = _chosen(found, kept, where)
        parts[name] = [summarised(one, interval) for one in found]
    if not any(parts.values()):
        if where:
            raise InputError('where matches no cell. Write a range as {"from": 20, "to": 39}.')
        raise InputError("This model has no account. See `fit.rates()`.")
    return by_entry({name: stacked(frames) for name, frames in parts.items() if frames})


def _question(series: Sequence[Series], where: Mapping[str, Any]) -> None:
    """Warn once of a range that cuts a group, or of a listed label that no series has."""
    frames = [one.labels for one in series if set(where) <= set(one.labels)]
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
    series: Iterable[Series], by: list[str] | None, where: Mapping[str, Any]
) -> Iterator[Series]:
    """The cells that meet the conditions, summed over the columns that only those needed."""
    for counts in (counts for counts in series if set(where) <= set(counts.labels)):
        met = [matches(k, as_text(counts.labels[k]), rule, quiet=True) for k, rule in where.items()]
        rows = np.flatnonzero(np.all(met, axis=0))
        if len(rows):
            dated = ["time"] * (counts.labels["series"].iloc[0] == "population")
            spare = [key for key in where if by is not None and key not in (*by, *dated)]
            keys = counts.labels.iloc[rows].drop(columns=spare)
            group = group_codes(keys)
            sums = [
                counts.values[..., rows[group == k]].sum(axis=-1) for k in range(group.max() + 1)
            ]
            yield Series(keys.iloc[first_rows(group)].reset_index(drop=True), np.stack(sums, -1))


def by_entry(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """If several data entries give rows, a ``data`` column tells them apart."""
    several = len(parts) > 1
    return stacked([table.assign(data=name) if several else table for name, table in parts.items()])


def without_blanks(table: pd.DataFrame, kept: int = 0) -> pd.DataFrame:
    """Drop each column of labels that is empty throughout, but none of the first ``kept``."""
    labels = [name for name in table.columns[kept:] if table[name].dtype.kind not in "iuf"]
    return table.drop(columns=[name for name in labels if (table[name] == "").all()])


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join summaries whose labels differ. A label that does not apply is empty."""
    table = pd.concat(parts, ignore_index=True)
    last = [name for name in ("unit", *COLUMNS, "variance_ratio", "flow") if name in table]
    first = [name for name in table if name not in last]
    for name in first:
        if table[name].dtype.kind not in "iuf":
            table[name] = table[name].astype(object).fillna("")
    return table[first + last]
