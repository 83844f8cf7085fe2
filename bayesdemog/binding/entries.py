"""Data entries made ready for a model: their tables spelt as it is, and checked against it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import FARTHEST_YEARS, OLDEST_YEARS
from bayesdemog._utils.spec import arguments, text
from bayesdemog.errors import InputError, warn, warn_each
from bayesdemog.kind import DataKind
from bayesdemog.rates.rates import YEARS, Rates
from bayesdemog.rates.terms import Term
from bayesdemog.states import States
from bayesdemog.tables.axes import age_bounds, packed_form
from bayesdemog.tables.options import labels_in
from bayesdemog.tables.problems import joined, listed, with_the_rest
from bayesdemog.tables.spelling import Spelling
from bayesdemog.tables.steps import with_parts
from bayesdemog.tables.table import BOUNDS, SIDES, Table, distinct
from bayesdemog.tables.words import fold_header

SERIALS = 10_000, 80_000  # what spreadsheets count from 1927 to 2119
# Arguments whose values are the package's own words, and never a header or a label.
_SETTINGS = (
    "unit",
    "per",
    "format",
    "model",
    "measures",
    "sampling",
    "total",
    "exposure_rule",
    "kind",
)


def _leaves(value: Any) -> Iterator[Any]:
    """Every key and value in a specification, at any depth, apart from ``_SETTINGS``."""
    value = arguments(value) if isinstance(value, Term | States | Rates) else value
    if isinstance(value, Mapping):
        for key, child in value.items():
            if key not in _SETTINGS:
                yield from _leaves([key, child])
    elif isinstance(value, list | tuple):
        for child in value:
            yield from _leaves(child)
    else:
        yield value


def tables_in(value: object) -> list[Table]:
    """The tables in a specification, or in any nesting of lists and mappings of them."""
    return [leaf for leaf in _leaves(value) if isinstance(leaf, Table)]


def words_in(value: object) -> list[str]:
    """The strings in a specification that may be a header or a label."""
    return [leaf for leaf in _leaves(value) if isinstance(leaf, str)]


def with_tables(value: Any, change: Callable[[Table], Table]) -> Any:
    """A copy of nested mappings, with ``change`` applied to each table."""
    if isinstance(value, Mapping):
        return {key: with_tables(child, change) for key, child in value.items()}
    return change(value) if isinstance(value, Table) else value


def _words(rates: Rates, data: Mapping[str, DataKind]) -> list[str]:
    """The headers and labels that a model names."""
    given = (item for entry in data.values() for item in entry._argument_values())
    words = words_in([rates, [value for key, value in given if key not in _SETTINGS]])
    for table in tables_in(rates):
        texts = [name for name in table.extra_columns if table.holds_text(name)]
        words += [label for name in texts for label in distinct(table.frame[name])[1]]
    return words


def _named_labels(value: Any) -> dict[str, frozenset[str]]:
    """The labels that conditions and references name, by the folded header of their column."""
    value = arguments(value) if isinstance(value, Term | States | Rates) else value
    found: dict[str, frozenset[str]] = {}
    value = dict(enumerate(value)) if isinstance(value, list) else value
    for key, part in value.items() if isinstance(value, Mapping) else ():
        inner = _named_labels(part)
        if key in ("where", "mothers", "reference") and isinstance(part, Mapping):
            inner = {
                fold_header(column): frozenset(labels_in(condition, ("from", "to", "not")))
                for column, condition in part.items()
            }
        found |= {name: labels | found.get(name, set()) for name, labels in inner.items()}
    return found


def _settled(table: Table, named: Mapping[str, frozenset[str]]) -> Table:
    """A state or a level that the model names is never a total."""
    table = with_parts(table, named)
    return replace(table, reread=None) if table.reread else table


def _in_unit(table: Table, unit: str) -> Table:
    for name in filter(table.__contains__, table.in_years):
        table = table.assign(name, np.round(table.numbers(name, blank=True) / YEARS[unit], 10))
    return replace(table, in_years=()) if table.in_years else table


def spelt_alike(
    rates: Rates,
    data: Mapping[str, DataKind],
    composition: Mapping[str, Table],
    merged: Mapping[str, Mapping[str, Any]],
) -> tuple[dict[str, DataKind], dict[str, Table]]:
    """The entries and compositions, with one spelling for each header and label."""
    groups = [group for merges in merged.values() for group in merges]
    states = *rates.states.order, *rates.states.arrivals, *groups
    spelling, entries = Spelling([*_words(rates, data), *groups], states), dict(data)

    named = _named_labels([rates, [entry.to_spec() for entry in data.values()]])
    sets = [label for entry in data.values() for label in entry._state_sets()]
    named |= {side: named.get(side, frozenset()) | {*states, *sets} for side in SIDES}

    def respelt(table: Table) -> Table:
        if table.saved:
            return table
        return spelling(_in_unit(_settled(table, named), rates.unit))

    for name, entry in data.items():
        before = entry.to_spec()
        after = with_tables(before, respelt)
        if any(a is not b for a, b in zip(tables_in(before), tables_in(after), strict=True)):
            entries[name] = entry.from_spec(after)
    return entries, with_tables(composition, respelt)


def validated(
    rates: Rates, data: Mapping[str, DataKind], states: Mapping[str, States]
) -> dict[str, DataKind]:
    """Each entry, bound to its own states. One error lists what is wrong in all of them."""
    bound, problems = {}, []
    for table in tables_in(rates):
        warn_of(table)
        problems += [] if table.saved else _packed(table, rates.unit)
    for name, entry in data.items():
        tables = tables_in(entry.to_spec())
        try:
            if faults := [line for table in tables for line in _far_out(table, rates.unit)]:
                raise InputError(joined(faults))
            for table in tables:
                warn_of(table)
            bound[name] = entry.validate(states[name])
        except InputError as error:
            problems.append(explained(error, tables, states[name], _words(rates, {name: entry})))
    if problems:
        raise InputError("\n".join(problems))
    return bound


def prepared(rates: Rates, entry: DataKind) -> DataKind:
    """One entry, spelt as the rates are and validated, for use outside a model."""
    data, _ = spelt_alike(rates, {"": entry}, {}, {})
    return validated(rates, data, {"": rates.states})[""]


def warn_of(table: Table) -> None:
    """Give the warnings that reading a table put off until it was used."""
    warn_each(table.upheld().doubts)


def explained(error: InputError, tables: list[Table], states: States, words: list[str]) -> str:
    """An error's message, with whatever else is wrong in the same tables' rows."""
    signed = bool(states.net) or states.format == "net"
    return with_the_rest(error, tables, states.order, [*words, *words_in(states)], signed)


def _far_out(table: Table, unit: str) -> list[str]:
    """A slip in an age or a year would stretch the grid, or the time over which people move."""
    lines: list[str] = []
    if table.saved:
        return lines
    if table.counted and "age" in table:
        old = age_bounds(table)[0] * min(YEARS[unit], 1) > OLDEST_YEARS
        cause = "is older than anyone lives. If a spreadsheet made it from a date, enter it again."
        lines += listed(table, old, "age", cause)
    packed = _packed(table, unit)
    if packed or "time" not in table or table.frame["time"].dtype.kind == "M":
        return lines + packed
    years = table.numbers("time", blank=True) * YEARS[unit]
    known = np.sort(years[np.isfinite(years)])
    if len(known) and unit == "year" and SERIALS[0] < known[0] <= known[-1] < SERIALS[1]:
        lines.append(
            f"{table.name}: times such as {known[0]:g} are no years, and look like a spreadsheet's "
            'numbers for dates. Format them as dates, or give the rates unit = "day".'
        )
    elif len(known) and table.counted:
        far = np.abs(years - known[(len(known) - 1) // 2]) > FARTHEST_YEARS
        cause = f"is over {FARTHEST_YEARS:,} years from the table's other times."
        lines += listed(table, far, "time", cause)
    return lines


def _packed(table: Table, unit: str) -> list[str]:
    """Refuse times such as 202001 as years. Warn if they could be real, or are in another unit."""
    for name in ("time", *BOUNDS):
        if name not in table or table.frame[name].dtype.kind == "M":
            continue
        codes, values = pd.factorize(table.frame[name], use_na_sentinel=False)
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        times = np.unique(numbers[np.isfinite(numbers)])
        form, large = packed_form(times), len(times) > 0 and times[0] > SERIALS[0]
        if form is None and large and unit == "year" and times[0] >= SERIALS[1]:
            warn(f"{table.name}: {name} {text(times[0])} is taken as a year. Write times as dates.")
        if form is None or (unit != "year" and SERIALS[0] < times[0] < SERIALS[1]):
            continue
        row = int(np.argmax(numbers[codes] == times[0]))
        message = (
            f"{table.place(row)}: times such as {text(times[0])} "
            f"look like {form[0]}, but would be taken as numbers of {unit}s. If they are "
            f'{form[0]}, read the table with dates = "{form[1]}".'
        )
        if large and unit == "year":
            return [message]
        warn(message)
        break
    return []


def repairs(value: object) -> list[str]:
    """What it took to read the tables in a specification, in lines for ``bayesdemog check``."""
    return [
        line
        for table in tables_in(value)
        if table.notes
        for line in (f"in reading {table.name}:", *(f"  {note}" for note in table.notes))
    ]
