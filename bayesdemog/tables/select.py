"""The user's ``columns``, ``values`` and ``where``. Each applies wherever its column is found."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, suggest
from bayesdemog.tables.dates import looks_like_date, parse_period, unmarked
from bayesdemog.tables.filters import matches
from bayesdemog.tables.labels import age_label, leading_number, open_starts, parse_age
from bayesdemog.tables.numbers import decimal_mark, is_number, parse_number
from bayesdemog.tables.table import Table, distinct
from bayesdemog.tables.words import fold, fold_header, is_total, is_unknown

# Prefixes a column that keeps the labels from before `values`, until merged rows are added up.
BEFORE = "\0"

Tables = dict[str, Table]  # a data entry's tables by role, such as "flows" and "stocks"


def header_of(table: Table, name: str) -> str | None:
    """The table's spelling of a column's name."""
    alike = (header for header in table.frame.columns if fold_header(header) == fold_header(name))
    return name if name in table else next(alike, None)


def earlier_labels(table: Table) -> list[str]:
    """The columns that keep labels from before `values`."""
    return [name for name in table.frame.columns if name.startswith(BEFORE)]


def holders(tables: Tables, name: str, key: str) -> dict[str, str]:
    """The header of a column in each table that has it. The option ``key`` must name one."""
    headers = {role: header for role, table in tables.items() if (header := header_of(table, name))}
    if not headers:
        known = [header for table in tables.values() for header in table.frame.columns]
        names = " and ".join(table.name for table in tables.values())
        raise InputError(
            f'{names}, header row: `{key}` names "{name}", which is not a column. '
            + suggest(name, [header for header in known if not header.startswith(BEFORE)])
        )
    return headers


def renamed(tables: Tables, columns: Mapping[str, str]) -> Tables:
    """Apply `columns`, which maps our names to the user's headers."""
    if len(set(columns.values())) < len(columns):
        raise InputError("columns gives one column two names.")
    renames: dict[str, dict[str, str]] = {role: {} for role in tables}
    for ours, theirs in columns.items():
        for role, header in holders(tables, theirs, "columns").items():
            renames[role][header] = ours
    return {role: table.with_headers(renames[role]) for role, table in tables.items()}


def with_usual_headers(table: Table, usual: Mapping[str, str]) -> Table:
    """Give each of our names that the table lacks to the column that has its ``usual`` header."""
    for ours, theirs in usual.items():
        if ours not in table and (header := header_of(table, theirs)):
            table = table.read_as(header, ours)
    return table


def with_headers_as(table: Table, names: Iterable[str]) -> Table:
    """Spell as in ``names`` the headers that differ from them only in case or spacing."""
    return with_usual_headers(table, {name: name for name in names})


def _key(column: str, label: str) -> str:
    """Labels with one key mean the same."""
    if column == "age" and (bounds := parse_age(label)):
        return age_label(*bounds)
    label = unmarked(label) if column == "time" else label
    return re.sub(r"^(\d+)\.0+$| 00:00:00$", r"\1", fold(label))


def _position(column: str, decimal: str | None, label: str) -> float | None:
    """Where a label stands in a range: NaN if outside every range, and None if it has no order."""
    if is_total(label) or is_unknown(label):
        return np.nan
    label = unmarked(label) if column == "time" else label
    if is_number(label):
        return parse_number(label, decimal or ".")
    if column == "age":
        bounds = parse_age(label) or open_starts(label)
        return None if bounds is None else (*bounds, np.inf)[0]
    if column == "time" and looks_like_date(label):
        return float(year[0]) if (year := re.search(r"\d{4}", label)) else None
    period = parse_period(label) if column == "time" else None
    return period.start if period else leading_number(label)


def _matching(
    table: Table,
    column: str,
    levels: np.ndarray,
    condition: object,
    strict: bool = False,
    option: str = "where",
) -> np.ndarray:
    """A mask of the levels that meet a condition, in any spelling. Errors name the ``option``."""
    decimal = table.notation.decimal or decimal_mark(levels)[0]
    try:
        key, position = partial(_key, column), partial(_position, column, decimal)
        return matches(column, levels, condition, strict, key, position)
    except InputError as error:
        cause = str(error).replace("where: ", f"{option}: ", 1)
        raise InputError(f"{table.name}: {cause}") from None


def relabelled(tables: Tables, column: str, mapping: object) -> Tables:
    """Apply `values` to one column.

    A label maps to its new one, or a new label takes a list or a range of old ones. Where counts
    come to share a label, their old ones stay in a ``BEFORE`` column until ``merging`` adds them
    up.
    """
    if not isinstance(mapping, Mapping):
        raise InputError(f'values must map labels for each column: {{{column} = {{old = "new"}}}}.')
    headers = holders(tables, column, "values")
    coded = {role: distinct(tables[role].frame[header]) for role, header in headers.items()}
    every = np.concatenate([levels for _, levels in coded.values()])
    role, header = next(iter(headers.items()))
    new: dict[str, str] = {}
    for left, right in mapping.items():
        gathers = isinstance(right, Mapping | list | tuple)
        condition, label = (right, text(left)) if gathers else (left, text(right))
        chosen = every[
            _matching(tables[role], header, every, condition, strict=True, option="values")
        ]
        for old in chosen:
            spelt_out = not gathers and old != text(left) and old in map(text, mapping)
            if not spelt_out and new.setdefault(old, label) != label:
                raise InputError(f'values: {column} "{old}" becomes {listing([new[old], label])}.')
    tables = dict(tables)
    for role, (codes, levels) in coded.items():
        table, header = tables[role], headers[role]
        labels = np.array([new.get(level, level) for level in levels], dtype=object)
        if len(set(labels)) < len(labels) and table.counted:
            table = table.assign(BEFORE + header, levels[codes]).with_roles(
                BEFORE + header, wholes=table.roles_in(header).wholes
            )
        tables[role] = _with_new_roles(table.assign(header, labels[codes]), header, new)
    return tables


def _with_new_roles(table: Table, column: str, new: Mapping[str, str]) -> Table:
    """What was known of a label holds under its new name."""
    roles = table.roles_in(column)

    def renamed(labels: Iterable[str]) -> frozenset[str]:
        return frozenset(new.get(label, label) for label in labels)

    wholes = {new.get(whole, whole): renamed(parts) for whole, parts in roles.wholes.items()}
    return table.with_roles(column, wholes=wholes, listed=renamed(roles.listed))


def with_listed(table: Table, where: Mapping[str, object]) -> Table:
    """Keep a record of the labels that `where` asks for one by one."""
    for column, condition in where.items():
        if (header := header_of(table, column)) and not isinstance(condition, Mapping):
            levels = table.levels(header)
            chosen = levels[_matching(table, header, levels, condition)]
            table = table.with_roles(header, listed=frozenset(chosen))
    return table


def filtered(tables: Tables, where: Mapping[str, object]) -> Tables:
    """Apply `where`. A listed label need be in only one of the tables."""
    kept = {role: np.ones(len(table), dtype=bool) for role, table in tables.items()}
    for column, condition in where.items():
        headers = holders(tables, column, "where")
        coded = {role: distinct(tables[role].frame[header]) for role, header in headers.items()}
        every = np.concatenate([levels for _, levels in coded.values()])
        role, header = next(iter(headers.items()))
        _matching(tables[role], header, every, condition, strict=True)
        for role, (codes, levels) in coded.items():
            kept[role] &= _matching(tables[role], headers[role], levels, condition)[codes]
    return {
        role: replace(table.keep(kept[role]), filtered=table.filtered + int((~kept[role]).sum()))
        for role, table in tables.items()
    }
