"""The steps from a file or a data frame to rows under reserved names."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, plural
from bayesdemog.tables import age_groups, axes, cells, merging, select, totals
from bayesdemog.tables.options import Options
from bayesdemog.tables.person_years import person_years
from bayesdemog.tables.problems import CellError, joined
from bayesdemog.tables.readers.fill import fill_down
from bayesdemog.tables.readers.formats import open_table
from bayesdemog.tables.readers.wide import lengthen
from bayesdemog.tables.table import DIAGONAL, KNOWN, Table, map_labels
from bayesdemog.tables.units import DeclaredUnits, as_declared, multiplied
from bayesdemog.tables.words import fold, fold_header, is_remark, is_unknown

Named = Mapping[str, frozenset[str]]


@dataclass(frozen=True)
class Opened:
    """A table in long form, and what its source says about it, as in a ``RawTable``."""

    table: Table
    fresh: bool = False  # not one that has been read before
    usual: Mapping[str, str] = field(default_factory=dict)
    units: DeclaredUnits | None = None
    caption: str = ""


def read_all(sources: Mapping[str, object], options: Options) -> dict[str, Table]:
    """Read some sources together, each under its role. An option applies wherever it can."""
    opened = {role: _opened(source, role, options) for role, source in sources.items()}
    tables = _read(opened, options)
    for role, table in tables.items():
        again = partial(_reread, opened, options, role, table.frame.index)
        tables[role] = replace(table, reread=again if table.suspected else None)
    return tables


def with_parts(table: Table, named: Named) -> Table:
    """The table as it reads once a model has named some labels, which are then no totals.

    ``named`` has them by folded header.
    """
    labels = {fold(label) for column in named.values() for label in column}
    if table.reread is None or labels.isdisjoint(map(fold, table.suspected)):
        return table
    return table.reread(table, named)


def _reread(
    opened: Mapping[str, Opened],
    options: Options,
    role: str,
    rows: pd.Index,
    table: Table,
    named: Named,
) -> Table:
    """Read the opened sources again, with the ``named`` labels as parts, and return one table."""
    if not rows.equals(table.frame.index):
        return table  # something else has been made of it since
    theirs = {
        fold_header(header): named.get(fold_header(ours), frozenset())
        for ours, header in options.columns.items()
    }
    sources = {
        key: replace(source, table=with_parts(source.table, {**named, **theirs}))
        for key, source in opened.items()
    }
    again = _read(sources, replace(options, parts=named))[role]
    return replace(select.with_headers_as(again, table.frame.columns), name=table.name)


def _opened(source: object, role: str, options: Options) -> Opened:
    """The source in long form. A ``Table`` is that already."""
    if isinstance(source, Table):
        # Any of these that still hold are found again.
        source = replace(source, objection="", problems=(), all_ages=None)
        told = options.notation.marks or options.notation.dates
        return Opened(replace(source, notation=options.notation) if told else source)
    name = str(source) if isinstance(source, str | os.PathLike) else f"the {role} table"
    raw, settled = open_table(source, name, options)
    if raw.body.empty:
        raise InputError(f"{name}: there are no rows of data.")
    caption = f"{raw.caption}; {options.columns.get('count', '')}"
    return Opened(lengthen(raw, name, settled), True, raw.usual, raw.units, caption)


def _read(opened: Mapping[str, Opened], options: Options) -> dict[str, Table]:
    """Rename, relabel and filter the tables, parse their cells, and raise all problems at once."""
    tables = select.renamed(
        {role: source.table for role, source in opened.items()}, options.columns
    )
    for role, table in tables.items():
        table = select.with_usual_headers(select.with_headers_as(table, KNOWN), opened[role].usual)
        tables[role] = _with_columns(select.with_headers_as(table, options.named), options)
    ours = {fold_header(v): k for source in opened.values() for k, v in source.usual.items()}
    ours |= {fold_header(theirs): name for name, theirs in options.columns.items()}

    def current(name: str) -> str:
        """A column goes by its new name or by its header."""
        there = any(select.header_of(table, name) for table in tables.values())
        return name if there else ours.get(fold_header(name), name)

    for column, mapping in options.values.items():
        tables = select.relabelled(tables, current(column), mapping)
    where = {current(column): condition for column, condition in options.where.items()}
    options = replace(options, where=where, sum_over=tuple(map(current, options.sum_over)))
    unfiltered = {role: select.with_listed(table, where) for role, table in tables.items()}
    tables = select.filtered(unfiltered, where)
    for role, table in tables.items():
        if len(table) == 0:
            cause = "`where` leaves no rows" if table.filtered else "there are no rows of data"
            raise InputError(f"{table.name}: {cause}.")
        tables[role] = _parsed(table, unfiltered[role], opened[role], options)
    if problems := [problem for table in tables.values() for problem in table.problems]:
        raise CellError(joined(problems), list(tables.values()))
    return {role: _finished(table, options) for role, table in tables.items()}


def _headers(table: Table, names: Iterable[str], key: str) -> list[str]:
    """The table's spelling of each column that the option ``key`` names."""
    return [select.holders({"": table}, name, key)[""] for name in names]


def _with_columns(table: Table, options: Options) -> Table:
    """Drop remarks and ignored columns, fill labels down, and add the constants."""
    remarks = [name for name in table.frame.columns if is_remark(name)]
    remarks += [name for name in totals.marking_columns(table) if name not in remarks]
    table = totals.marked_as_totals(axes.with_spans_in_years(table), remarks)
    remarks = [name for name in remarks if name not in options.mentioned and table.tabulated]
    table = table.without([*remarks, *_headers(table, options.ignore, "ignore")])
    table = table.noted(*(f'column "{name}" holds remarks, and is not read' for name in remarks))
    table = fill_down(table, options.fill and tuple(_headers(table, options.fill, "fill")))
    table.forbid(list(options.constants), "is there already, so `constants` cannot add it.")
    for name, value in options.constants.items():
        table = table.assign(name, np.full(len(table), text(value), dtype=object))
    for name in table.label_columns:
        if named := options.parts.get(fold_header(name)):
            table = table.with_roles(name, named=named)
    return table


def _parsed(table: Table, unfiltered: Table, source: Opened, options: Options) -> Table:
    """Turn text into numbers, ages and times. Every cell that is none goes into ``problems``."""
    table = cells.read_precision(cells.read_counts(cells.with_decimal_mark(table)))
    if source.fresh and options.scale is None and not table.problems:
        table = as_declared(table, source.units, source.caption)
    if source.fresh:
        labelled = unfiltered.without(select.earlier_labels(unfiltered))
        table = age_groups.widened(table, age_groups.groups_from_starts(labelled))
    table = _without_double_counting(table, unfiltered, options)
    for column in table.frame.columns:
        table = cells.with_plain_numbers(table, column)
    table = axes.read_ages(axes.read_times(table))
    # The marks have done their work. Read again, a count of 3 must not be taken for the mark "3".
    spent = replace(table.notation, dates=None, missing=(), zero=(), censored={})
    return replace(table, notation=spent)


def _without_double_counting(table: Table, unfiltered: Table, options: Options) -> Table:
    """Leave each person in one row: merge labels, and leave out totals and overlapping ages."""
    ends = age_groups.closed_ends(unfiltered)
    if not table.counted:
        return age_groups.with_open_groups(totals.without_last_total(table), ends)
    narrowed, summed = (
        [header for name in names if (header := select.header_of(table, name))]
        for names in (options.where, options.sum_over)
    )
    table = merging.merged(_with_known_wholes(table, unfiltered, narrowed))
    others = [name for name in table.label_columns if name != "age"]
    table = totals.without_totals(table, others, narrowed, summed)
    table = age_groups.without_overlaps(age_groups.with_open_groups(table, ends))
    return totals.without_totals(table, ["age"], narrowed, summed)


def _with_known_wholes(table: Table, unfiltered: Table, narrowed: list[str]) -> Table:
    """Find the totals that only their sums reveal, before `where` or `values` hides their parts."""
    earlier = select.earlier_labels(table)
    for name in (*earlier, *(name for name in narrowed if name not in ("age", "time"))):
        if name not in table.label_columns or len(table.levels(name)) < 2:
            continue
        # What `where` leaves out need not be readable.
        with suppress(InputError):
            source = cells.read_counts(cells.with_decimal_mark(unfiltered))
            source = source.without([column.removeprefix(select.BEFORE) for column in earlier])
            written = select.BEFORE + name if select.BEFORE + name in earlier else name
            wholes = {**totals.proven_totals(source, written), **table.roles_in(name).wholes}
            table = table.with_roles(name, wholes=wholes)
    return table


def _finished(table: Table, options: Options) -> Table:
    """Apply the options that need numbers: `diagonal`, `sum_over`, `person_years` and `scale`."""
    summed = _headers(table, options.sum_over, "sum_over")
    if overlap := age_groups.overlap(table):
        if "age" in summed:
            raise InputError(f"{overlap} Leave one of them out with `where`.")
        table = table.doubted(
            f"{overlap} Leave one of them out with `where`, or mend it with `values`."
        )
    if not options.diagonal:
        table.require("origin", "destination")
        stayed = np.equal(
            *(map_labels(table.frame[side], str.lower) for side in ("origin", "destination"))
        )
        table = table.keep(~stayed).noted(f"{plural(stayed.sum(), 'cell')} {DIAGONAL}")
    if summed:
        table = merging.summed(table, summed, "`sum_over`")
    if table.counted and table.holds_text("age"):
        unknown = table.marked("age", is_unknown)
        known = _in_units(merging.without_unknown(table, "age", unknown), options)
        again = partial(_in_units, table, options) if unknown.any() else None
        return replace(known, all_ages=again)
    return _in_units(table, options)


def _in_units(table: Table, options: Options) -> Table:
    """Apply `person_years` and `scale`."""
    if len(table) == 0:
        raise InputError(f"{table.name}: no rows are left ({table.notes[-1]}).")
    if options.person_years:
        table = person_years(table, options.person_years)
    return table if options.scale is None else multiplied(table, options.scale)
