"""Summing a source whose ages or periods are finer than the account's.

A sum of rows follows their data model if that is exact, Poisson or binomial. Otherwise it gets the
variance of a sum of independent errors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.account.structure.absent import with_zeros
from bayesdemog.kinds.account.structure.shape import SLACK, in_steps
from bayesdemog.kinds.account.structure.source import CONTINUOUS, Source
from bayesdemog.kinds.account.structure.unstated import set_apart
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States
from bayesdemog.tables.censoring import Censoring, middle
from bayesdemog.tables.filters import age_range, matches
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import (
    RANGE,
    Table,
    count_cells,
    describe_cell,
    first_rows,
    group_codes,
    map_labels,
)


def coarsened(source: Source, states: States, start: float, end: float, length: float) -> Source:
    """The source as an account reads it: in its ages and periods, and with only stated labels.

    A sum that lacks some of its parts is refused, since it would be too low.
    """
    source = with_zeros(set_apart(source), states)
    table = source.table
    groupings = {"age": _ages(table, length), "time": _periods(source, start, length)}
    finer = {column: grouping for column, grouping in groupings.items() if grouping is not None}
    if not finer or "triangle" in table:
        return source

    numbers = [name for name in ("count", *RANGE, *source._error_columns) if name in table]
    table.refuse_duplicates(table.frame.drop(columns=numbers))
    coarse, share = table, np.ones(len(table))
    for column, (labels, part) in finer.items():
        coarse, share = coarse.assign(column, labels), share * part
    _refuse_splits(source, table.without(numbers), coarse.without(numbers), list(finer), length)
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
            "part has no count. Give that one, even if it is zero, or leave the cell out. If "
            'rows of zero are left out, give the source absent = "zero".',
        )
    Censoring(*ends, given).warn_of_overlap(table.name)
    errors, note = _errors(source, given & inside, cell)
    if source.model == "rounded":
        ends = _rounded_ends(source, given & inside, cell)
    totals = [np.where(whole, np.bincount(cell, np.where(given, end, 0)), np.nan) for end in ends]
    summed = replace(coarse, frame=coarse.frame.iloc[first_rows(cell)]).with_counts(*totals)
    summed, settings = summed.without(source._error_columns), dict[str, Any]()
    for key, values in errors.items():
        summed, settings[key] = summed.assign(key, values), key
    if "time" in finer:
        summed, settings["length"] = replace(summed, lengths=()), length
    if source._unstated_rows is not None:
        settings["_unstated_rows"] = _unstated_sums(source, coarse, start, length)
    notes = [f"its {len(table):,} rows are summed into the account's ages and periods", note]
    if set(finer) & set(source._term_columns):
        notes.append("the terms of its coverage apply to the sums")
    return source._with(table=summed, _summed=True, **settings)._noted(*filter(None, notes))


def _errors(
    source: Source, used: np.ndarray, cell: np.ndarray
) -> tuple[dict[str, np.ndarray], str]:
    """The ``sd``, ``cv`` or ``parts`` of each sum of the ``used`` rows, and a line on them.

    The counts stand for the true ones in saying how much of a sum each row is.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell[used], values, cell.max() + 1)

    def typical(values: np.ndarray) -> str:
        return f"{np.median(values[cell[used]]):.3g}"

    if not used.any():
        return {}, ""
    counts = np.abs(middle(*source.table.keep(used).ranges()))
    sd, cv = source._spread("sd", used), source._spread("cv", used)
    if source.model == "rounded":
        parts = total(source._spread("parts", used))
        return {"parts": parts}, f"a sum has the errors of typically {typical(parts)} roundings"
    if source.model in CONTINUOUS:
        # Student-t scales add as those of the stable law that has the same tails.
        power = min(source._df, 2)
        fixed, both = (total(x**power) ** (1 / power) for x in (sd, sd + cv * counts.clip(1)))
        errors = {"sd": fixed, "cv": (both - fixed) / total(counts).clip(1)}
        errors = {key: values for key, values in errors.items() if getattr(source, key)}
    elif source.model == "negative-binomial" and source.cv:
        # Taken from y·(y − 1), a row's squared share is not inflated by its Poisson noise.
        sums = total(counts)
        cv2 = total(cv**2 * counts * (counts - 1)) / (sums * (sums - 1)).clip(1)
        errors = {"cv": np.sqrt(np.maximum(cv2, 1 / total(cv**-2.0).clip(1e-9)))}
    else:
        return {}, "the cv that is learnt is that of a sum" * (source.model == "negative-binomial")
    sizes = " and ".join(f"{key} {typical(values)}" for key, values in errors.items())
    return errors, f"their errors are taken as independent, so a sum typically has {sizes}"


def _rounded_ends(
    source: Source, used: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends that each row adds. A sum with a censored part is a range for its true count."""
    table, (lower, upper) = source.table, source.table.ranges()
    cause = "is no multiple of 3, so it was not rounded so."
    table.refuse(used & (lower == upper) & (lower % 3 != 0), "count", cause)
    ranged = used & (np.bincount(cell, lower < upper) > 0)[cell]
    rows = Censoring(lower[ranged], upper[ranged], used[ranged], 3, source._spread("parts", ranged))
    lower[ranged], upper[ranged] = rows.bounds()
    return lower, upper


def _refuse_splits(
    source: Source, fine: Table, coarse: Table, axes: list[str], length: float
) -> None:
    """Refuse a term of the coverage that tells apart the rows of one sum."""
    for name, term in source._terms.items():
        where, splits = term.where or {}, {}
        if "age" in axes and "age" in where:
            bounds = np.array(age_range(where["age"]) or [length / 2])
            splits["age"] = (in_steps(bounds[np.isfinite(bounds)], length) % 1).any()
        if "time" in axes and "time" in where:
            rows = [
                matches("time", t.labels("time"), where["time"], quiet=True) for t in (fine, coarse)
            ]
            splits["time"] = (rows[0] != rows[1]).any()
        for column in set(term._columns) & set(fine.extra_columns):
            rest = [count_cells(table.without([column]).frame) for table in (fine, coarse)]
            splits[column] = rest[0] == len(fine) and rest[1] < count_cells(coarse.frame)
        for column in (column for column, split in splits.items() if split):
            raise InputError(
                f"{fine.name}: its rows are summed into the account's ages and periods, but the "
                f'term "{name}" of its coverage tells the rows of one sum apart, by "{column}". '
                "Make it treat them alike."
            )


def _unstated_sums(source: Source, coarse: Table, start: float, length: float) -> Table:
    """The rows with an unstated label, summed as the others are. An absent part is nobody."""
    rows = source._unstated_rows
    assert rows is not None
    if "age" in rows:
        groups = dict(zip(source.table.labels("age"), coarse.labels("age"), strict=True))
        rows = rows.assign("age", map_labels(rows.frame["age"], lambda age: groups.get(age, age)))
    if periods := _periods(source._with(table=rows), start, length):
        rows = rows.assign("time", periods[0])
    return rows.added_up(group_codes(rows.frame[rows.label_columns]))


def _ages(table: Table, length: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's age group in the account, and the share of that group that the row covers.

    An open age takes in its whole group. None means that no sums are needed, or none are possible.
    """
    if "age" not in table:
        return None
    codes, bounds = table.coded_ages()
    lower, upper = in_steps(bounds.T, length)
    opens = np.isinf(upper)
    if not (lower % 1).any() and not (upper[~opens] % 1).any():
        return None
    top = lower[opens].min(initial=np.inf)
    first, upper = np.floor(lower), np.where(opens, np.floor(top) + 1, upper)
    distinct = np.unique([lower, upper], axis=1)
    if (upper > first + 1).any() or (distinct[0, 1:] < distinct[1, :-1] - SLACK).any():
        return None
    ends = np.round([first, np.where(first == np.floor(top), np.inf, first + 1)], ROUNDING)
    labels = np.array(list(map(age_label, *ends * length)), dtype=object)
    return labels[codes], (upper - lower)[codes]


def _periods(source: Source, start: float, length: float) -> tuple[np.ndarray, float] | None:
    """The same for periods: the start of each row's, and the share of it that a row covers."""
    if source.length is None or source.mean or source.age_at == "end":
        return None
    parts = float(in_steps(np.array(length), source.length))
    steps = in_steps(source.table.numbers("time") - start, source.length)
    if parts == 1 or parts % 1 or (steps % 1).any():
        return None
    source.table.require_length(source.length)
    return np.round(start + length * (steps // parts), ROUNDING), 1 / parts
