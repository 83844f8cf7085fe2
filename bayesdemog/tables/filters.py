"""The conditions that ``where`` accepts.

A range may end inside an age group or a period, which can only be taken or left whole.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import as_list, text
from bayesdemog.errors import InputError, choice, number, suggest, warn
from bayesdemog.tables.age_groups import groups_from_starts
from bayesdemog.tables.dates import common_lengths, looks_like_date, readings
from bayesdemog.tables.labels import leading_number, parse_age
from bayesdemog.tables.table import Table, to_numbers

Breaks = Sequence[float] | np.ndarray
Spans = dict[str, tuple[float, float]]

OLDEST = 120  # a range that reaches this age holds all of an open group
NEAR = 0.01  # the share of a year, or of a shorter group, by which a bound may miss a break


def matches(
    column: str,
    labels: np.ndarray,
    condition: object,
    strict: bool = False,
    key: Callable[[str], str | float] = str,
    position: Callable[[str], float | None] = leading_number,
    *,
    breaks: Breaks | None = None,
    quiet: bool = False,
) -> np.ndarray:
    """Which labels meet a condition: a value, a list, or a mapping of ``from``, ``to``, ``not``.

    Labels are equal if their ``key`` is. A range includes its ends and goes by ``position``,
    where NaN is outside every range. With ``strict``, a listed value that no label equals is
    taken for a slip.

    A group is in a range if its start is. A range that cuts one gives a warning, unless ``quiet``.
    ``breaks`` end the groups whose labels are plain numbers: see :func:`ranges.spans`.

    >>> matches("age", np.array(["0", "1-4", "5-9", "10+"]), {"from": 1, "not": "5-9"}).tolist()
    [False, True, False, True]
    """
    codes, levels = pd.factorize(labels)
    rules = condition if isinstance(condition, Mapping) else {"is": condition}
    kept = np.ones(len(levels), dtype=bool)
    bounds, spared = {}, [key(text(label)) for label in as_list(rules.get("not"))]
    for rule, value in rules.items():
        if isinstance(condition, Mapping):
            choice(f"a condition on {column}", rule, ["from", "to", "not"])
        if rule in ("is", "not"):
            listed = [text(label) for label in as_list(value)]
            keys = [key(level) for level in levels]
            for label in listed:
                if strict and key(label) not in keys:
                    hint = suggest(label, levels)
                    if ends := re.fullmatch(r"(\d+)[-–](\d+)", label):
                        hint = f'For a range, give "from" {ends[1]} and "to" {ends[2]}. {hint}'
                    raise InputError(f'where: no {column} is "{label}". {hint}')
            kept &= np.isin(keys, [key(label) for label in listed]) == (rule == "is")
            continue
        bounds[rule] = bound = number(f'"{rule}" for {column}', value)
        places = [position(level) for level in levels]
        starts = np.array(places, dtype=float)
        for level, place in zip(levels, places, strict=True):
            if place is None and key(level) not in spared:
                raise InputError(
                    f'where: {column} "{level}" is no number, so "{rule}" cannot apply.'
                )
        kept &= starts >= bound if rule == "from" else starts <= bound
    if bounds and not quiet:
        groups = spans(column, list(levels), breaks)
        if column == "time":
            groups = by_years(groups, dict(zip(levels, starts, strict=True)))
        warn_of_cuts(column, {k: v for k, v in groups.items() if key(k) not in spared}, bounds)
    return kept[codes]


def age_range(condition: object) -> tuple[float, float] | None:
    """The exact ages that bound a condition on age, or None if it is not one range.

    >>> age_range("15-49"), age_range({"from": 15, "to": 49}), age_range(["15-19", "20-24"])
    ((15.0, 50.0), (15.0, 50.0), None)
    """
    if isinstance(condition, str):
        return parse_age(condition)
    if isinstance(condition, Mapping) and set(condition) <= {"from", "to"}:
        ends = {rule: number(f'"{rule}" for age', age) for rule, age in condition.items()}
        return ends.get("from", 0.0), ends.get("to", np.inf) + 1
    return None


def period_breaks(starts: Iterable[str | float]) -> np.ndarray:
    """The breaks of periods that are known by their starts. The last is as long as the one before.

    >>> period_breaks(["2005", "", "2000"]).tolist()
    [2000.0, 2005.0, 2010.0]
    """
    times = np.unique([float(start) for start in set(starts) if text(start)])
    return np.append(times, 2 * times[-1] - times[-2]) if len(times) > 1 else times


def spans(column: str, labels: Sequence[str], breaks: Breaks | None) -> Spans:
    """Where each label that stands for an interval starts and ends.

    A plain number runs to the next of the ``breaks``, and is a point if there is none. Without
    ``breaks``, only ages that are the lower bounds of groups are intervals.

    >>> spans("age", ["0", "1-4", "5+"], None), spans("time", ["2000", "2005"], [2000, 2005])
    ({'1-4': (1.0, 5.0), '5+': (5.0, inf)}, {'2000': (2000.0, 2005.0)})
    """
    words = np.array(labels, dtype=object)
    starts = to_numbers(words)
    plain, intervals = np.isfinite(starts), {}
    if column != "time":
        intervals = {label: bounds for label in words[~plain] if (bounds := parse_age(label))}
    elif dated := [label for label in words[~plain] if readings([label])]:
        for periods in readings(dated)[:1] or [[readings([label])[0][0] for label in dated]]:
            shared = common_lengths(periods)
            for label, (start, lengths) in zip(dated, periods, strict=True):
                intervals[label] = start, start + min(shared or lengths)
    if breaks is None:
        if column == "age":
            groups = groups_from_starts(Table(pd.DataFrame({"age": words, "count": 1}), "ages"))
            intervals |= {k: bounds for k, group in groups.items() if (bounds := parse_age(group))}
        return intervals
    following = np.searchsorted(breaks, starts[plain] + 1e-9)
    return intervals | {
        label: (float(start), float(breaks[k]))
        for label, start, k in zip(words[plain], starts[plain], following, strict=True)
        if k < len(breaks)
    }


def by_years(periods: Spans, positions: Mapping[str, float]) -> Spans:
    """The periods that a range of times can cut, given each label's position in such a range.

    A range goes by the year of a date, or of a month such as "2020-07". For those labels the whole
    year is the period.
    """
    intervals = {}
    for label, position in positions.items():
        if label in periods and abs(periods[label][0] - position) < 1e-9:
            intervals[label] = periods[label]
        elif position % 1 == 0 and (label in periods or looks_like_date(label)):
            intervals[text(position)] = position, position + 1
    years = [span for label, span in intervals.items() if label not in periods]
    return {
        k: span
        for k, span in intervals.items()
        if span in years or (span[0], span[0] + 1) not in years
    }


def warn_of_cuts(column: str, groups: Spans, bounds: Mapping[str, float]) -> None:
    """Say where a range's ``from`` or ``to`` falls inside a group, and what is taken instead."""
    noun = {"age": "age group", "time": "period"}.get(column, f"{column} group")
    for rule, bound in bounds.items():
        for label, (start, end) in groups.items():
            step = min(1.0, end - start)
            near, name = NEAR * step, f'the {noun} "{label}"'
            if label == text(start):
                name += "" if np.isinf(end) else f", which lasts until {end:.10g}"
            if rule == "from" and start < bound < end - near:
                choices = f"{start:.10g}" + ("" if np.isinf(end) else f" or {end:.10g}")
                cause = f"cuts {name}. All of that is left out. Give {choices}."
            elif rule == "from" or not start <= bound < end - near:
                continue
            elif np.isinf(end):
                if bound >= OLDEST:
                    continue
                cause = f'cuts {name}. All of that is taken. Give {start - 1:.10g}, or no "to".'
            elif abs(bound + step - end) > near:
                choices = f"{start - step:.10g} or {end - step:.10g}"
                cause = f"cuts {name}. All of that is taken. Give {choices}."
            elif bound % 1 == 0 and any(bound < later < bound + 1 for later, _ in groups.values()):
                cause = (
                    f"stops with {name}. The rest of {bound:.10g} is left out. Give "
                    f"{bound + 0.9999:.10g} for all of it, or {end - near / 2:.10g} to stop there."
                )
            else:
                continue
            warn(f'The range of {column} "{rule}" {bound:.10g} {cause}')
            break
