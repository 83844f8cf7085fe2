"""Summing a source whose ages or periods are finer than the account's."""

from dataclasses import replace

import numpy as np

from bayesdemog.kinds.account.structure.shape import SLACK, in_steps
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import RANGE, Table, describe_cell, first_rows, group_codes

# Under these, a sum of rows has the same data model as each of them.
SUMMABLE = ("exact", "poisson", "binomial", "poisson-binomial")


def coarsened(source: Source, states: States, start: float, end: float, length: float) -> Source:
    """The source summed onto the account's ages and periods.

    It is returned as it is if it needs no sums, or if a sum of its rows would not follow its data
    model. A sum that lacks some of its parts is refused, since it would be too low.
    """
    table = source.table
    unsafe = source.mean or isinstance(source.coverage, dict) or "triangle" in table
    if source.model not in SUMMABLE or unsafe:
        return source
    groupings = {"age": _ages(table, length), "time": _periods(source, start, length)}
    finer = {column: grouping for column, grouping in groupings.items() if grouping is not None}
    if not finer:
        return source

    numbers = [name for name in ("count", *RANGE) if name in table]
    table.refuse_duplicates(table.frame.drop(columns=numbers))
    coarse, share = table, np.ones(len(table))
    for column, (labels, part) in finer.items():
        coarse, share = coarse.assign(column, labels), share * part
    keys, ends = coarse.frame.drop(columns=numbers), table.ranges()
    cell, given, time = group_codes(keys), ~np.isnan(ends[0]), coarse.numbers("time")
    whole = np.abs(np.bincount(cell, share * given) - 1) < SLACK
    last = time + (0 if source._at_dates else length)
    inside = (time > start - SLACK) & (last < end + SLACK)
    signed = source.measures in states.net or (source.measures == "moves" and "state" in table)
    # A sum would hide a negative count.
    table.keep(inside).counts(signed, blank=True, censored=True)
    if (partial := given & inside & ~whole[cell]).any():
        row = int(partial.argmax())
        raise table.error(
            row,
            f"it is part of the account's cell ({describe_cell(keys.iloc[row])}), but another "
            "part has no count. Give that one, even if it is zero, or leave the cell out.",
        )
    totals = [np.where(whole, np.bincount(cell, np.where(given, end, 0)), np.nan) for end in ends]
    summed = replace(coarse, frame=coarse.frame.iloc[first_rows(cell)]).with_counts(*totals)
    if "time" in finer:
        return source._with(table=replace(summed, lengths=()), length=length)
    return source._with(table=summed)


def _ages(table: Table, length: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's age group in the account, and the share of that group that the row covers.

    An open age takes in its whole group. None means that no sums are needed, or none are possible.
    """
    if "age" not in table:
        return None
    lower, upper = (in_steps(bound, length) for bound in table.ages())
    opens = np.isinf(upper)
    if not (lower % 1).any() and not (upper[~opens] % 1).any():
        return None
    top = lower[opens].min(initial=np.inf)
    first, upper = np.floor(lower), np.where(opens, np.floor(top) + 1, upper)
    distinct = np.unique([lower, upper], axis=1)
    if (upper > first + 1).any() or (distinct[0, 1:] < distinct[1, :-1] - SLACK).any():
        return None
    ends = np.round([first, np.where(first == np.floor(top), np.inf, first + 1)], ROUNDING)
    return np.array(list(map(age_label, *ends * length)), dtype=object), upper - lower


def _periods(source: Source, start: float, length: float) -> tuple[np.ndarray, float] | None:
    """The same for periods: the start of each row's, and the share of it that a row covers."""
    if source.length is None:
        return None
    parts = float(in_steps(np.array(length), source.length))
    steps = in_steps(source.table.numbers("time") - start, source.length)
    if parts == 1 or parts % 1 or (steps % 1).any():
        return None
    source.table.require_length(source.length)
    return np.round(start + length * (steps // parts), ROUNDING), 1 / parts
