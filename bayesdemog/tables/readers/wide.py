"""From a table as it is laid out to a long one, with a row for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.numbers import MISSING, is_number, is_value
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers.decode import SMALLER
from bayesdemog.tables.readers.formats import known_headers
from bayesdemog.tables.readers.sheet import Block
from bayesdemog.tables.readers.templates import Template, is_age, is_time
from bayesdemog.tables.table import Roles, Table, as_text, distinct, first_rows
from bayesdemog.tables.words import fold, fold_header, is_remark, is_total

COLUMN = "column"  # in a template, the part that says which column a cell belongs to


def lengthen(block: Block, name: str, options: Options) -> Table:
    if len(options.across) not in (0, len(block.headers)):
        raise InputError(f"{name}: `across` needs an entry for each of its header rows.")
    _split_corner(block)
    across = options.across or block.across or _guess(block, options)
    if across:
        table = _melt(block, name, [Template(own) for own in across], options)
    elif len(block.headers) > 1:
        raise InputError(f"{name}: it has several header rows. Name them with `across`.")
    else:
        table = _labelled(block, name, list(block.body.columns), options)
    if block.cube:
        table = replace(table, across=tuple(table.frame.columns[:-1]))
    return replace(
        table,
        notes=(*block.notes, *table.notes),
        doubts=tuple(block.doubts),
        notation=options.notation,
        roles={header: Roles(wholes) for header, wholes in block.wholes.items()},
    )


def _split_corner(block: Block) -> None:
    """A header such as Eurostat's ``sex,age,geo\\time`` names the rows and then the columns."""
    header = block.headers[0]
    corner = next((k for k, own in enumerate(header[:-1]) if own.count("\\") == 1), None)
    if corner is None or len(block.headers) > 1 or any(fold(own) == "count" for own in header):
        return
    down, _, top = (part.strip() for part in header[corner].partition("\\"))
    names = down.split(",")
    parts = pd.Series(as_text(block.body[corner]), dtype=object).str.split(",", expand=True)
    columns = [block.body[k].to_numpy() for k in block.body]
    if parts.shape[1] == len(names) > 1:
        columns[corner : corner + 1] = [as_text(parts[k]) for k in parts]
        block.body = pd.DataFrame(dict(enumerate(columns)), block.body.index, dtype=object)
    else:
        names = [down]
    header[corner : corner + 1] = names
    block.across = ("time" if fold_header(top) in ("time", "time_period") else top,)


def _ours(block: Block, options: Options) -> list[str]:
    """What each column will be called."""
    renames = {fold_header(theirs): ours for ours, theirs in options.columns.items()}
    names = [renames.get(fold_header(own), fold_header(own)) for own in block.headers[-1]]
    return [*options.rows, *names[len(options.rows) :]]


def _guess(block: Block, options: Options) -> tuple[str, ...]:
    """Years, ages or destinations across the top, in a table with no column of counts."""
    header, names = block.headers[-1], _ours(block, options)
    if len(block.headers) > 1 or block.cube or {"count", "rate"} & {*names, *block.usual}:
        return ()
    others = [own for own in header if own and not is_total(own)]
    years = [own for own in others if is_time(own) and re.search(r"(1[5-9]|2[01])\d\d", own)]
    if "time" not in names and years and others[-1] in years:
        return ("time",)
    ages = [label for label in others if is_age(label) and label not in years]
    if "age" not in names and "person" not in names and len(ages) > 1:
        return ("age",)
    if "origin" in names and "destination" not in names:
        origins = set(map(fold, distinct(block.body[names.index("origin")])[1]))
        return ("destination",) * any(fold(own) in origins for own in others)
    return ()


def _labelled(block: Block, name: str, columns: list[int], options: Options) -> Table:
    """Some columns under their headers, or under what ``rows`` calls them."""
    found: dict[str, pd.Series] = {}
    notes, twice = [], []
    for place, k in enumerate(columns):
        cells = block.body[k]
        header = next((row[k] for row in block.headers[::-1] if row[k]), "")
        parts = {header: cells}
        if place < len(options.rows):
            parts = _split_rows(cells, Template(options.rows[place]), name)
        elif not header or re.fullmatch(r"Unnamed: \d+", header):
            labels = as_text(cells)
            if (labels == "").all():
                continue
            if k > 0 or not _row_numbers(labels) or len(columns) < block.body.shape[1]:
                advice = "Name the columns of labels with `rows`, and say what runs `across`."
                raise InputError(f"{name}, header row: column {k + 1} has no name. {advice}")
            notes.append("the first column, which has no name and numbers the rows, is not read")
            continue
        twice += [own for own in parts if own in found]
        found |= parts
    if twice:
        raise InputError(
            f"{name}, header row: two columns are called {listing(dict.fromkeys(twice))}. If "
            "there are several header rows, name each with `across`."
        )
    return Table(pd.DataFrame(found, block.body.index), name, notes=tuple(notes))


def _row_numbers(labels: np.ndarray) -> bool:
    return all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)


def _split_rows(cells: pd.Series, template: Template, name: str) -> dict[str, pd.Series]:
    if "{" not in template.given:
        return {template.given: cells}
    codes, levels = distinct(cells)
    lines = cells.index[first_rows(codes)]
    parts = [
        _split(template, own, f"{name}, row {k}") for own, k in zip(levels, lines, strict=True)
    ]
    frame = pd.DataFrame(parts, columns=template.names, dtype=object).iloc[codes]
    return dict(frame.set_axis(cells.index).items())


def _split(template: Template, label: str, place: str) -> dict[str, str]:
    parts = template.split(label)
    if parts is None and (not label or is_total(label)):
        return dict.fromkeys(template.names, label)
    if parts is None:
        raise InputError(
            f'{place}: "{label}" does not split in just one way as "{template.given}".'
        )
    return parts


def _value_columns(
    block: Block, name: str, template: Template, waves: bool, options: Options
) -> list[int]:
    """The columns that hold cells. One in doubt counts as such, so that an error will name it."""
    known = known_headers(options) | set(map(fold_header, block.usual.values()))
    header = block.headers[-1]
    used = [k for k in block.body if header[k] or (as_text(block.body[k]) != "").any()]
    used = used[len(options.rows) :]
    named = [k for k in used if fold_header(header[k]) in known or is_remark(header[k])]
    others = [k for k in used if k not in named]
    if waves:
        return [k for k in others if template.suits(header[k])]
    if options.rows or not others:
        return others

    def worded(k: int) -> bool:
        cells = distinct(block.body[k])[1]
        return 2 * sum(map(is_number, cells)) < len(cells) and not all(map(is_value, cells))

    leading = max((k for k in named if k < others[-1]), default=-1)
    for k in (k for k in others if k > leading):
        if template.suits(header[k]) and block.headers[0][k] and (template.typed or not worded(k)):
            before = k - 1
            sure = before not in others or not header[before] or worded(before)
            if not sure and template.given != "time":
                raise InputError(
                    f'{name}, header row: "{header[before]}" has numbers, but is not like '
                    f'"{template.given}". Name the leading columns of labels with `rows`.'
                )
            return [own for own in others if own >= k]
    return []


def _melt(block: Block, name: str, templates: list[Template], options: Options) -> Table:
    across = [own for template in templates for own in template.names]
    if len(set(across)) < len(across):
        raise InputError(f"across names a column twice: {listing(across)}.")
    cells = (
        options.cells or block.cells or ("state" if "person" in _ours(block, options) else "count")
    )
    waves = cells == "state" or COLUMN in across
    values = _value_columns(block, name, templates[-1], waves, options)
    if not values:
        raise InputError(
            f'{name}, header row: no column of counts has a header like "{templates[-1].given}". '
            f"The headers are {listing(block.headers[-1])}. Check `across`, `rows` and `header`."
        )
    _take_row_of_names(block, values, options)
    stub = _labelled(block, name, [k for k in block.body if k not in values], options)
    within(
        "cells in a table",
        len(stub) * len(values) * (len(across) + stub.frame.shape[1] + 1),
        name,
        SMALLER,
    )

    tops: list[dict[str, str]] = [{} for _ in values]
    above = [""] * len(values)
    for row, template in zip(block.headers, templates, strict=True):
        above = _carried([row[k] for k in values], above, row is block.headers[-1])
        for top, k, label in zip(tops, values, above, strict=True):
            if not label and not any(is_total(own[k]) for own in block.headers):
                raise InputError(f'{name}, header row: column {k + 1} has no "{template.given}".')
            top |= _split(template, label or "Total", f"{name}, header row")
    labels = pd.DataFrame(tops, dtype=object)
    targets = labels.pop(COLUMN).to_numpy() if COLUMN in labels else np.full(len(values), cells)
    if clash := [own for own in (*labels, *set(targets)) if own in stub]:
        raise InputError(f"{name}: {listing(clash)} is both a column and across the top.")
    slot = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
    if pd.MultiIndex.from_arrays([slot, targets]).has_duplicates:
        k = values[int(pd.MultiIndex.from_arrays([slot, targets]).duplicated().argmax())]
        raise InputError(
            f'{name}, header row: column {k + 1} repeats the header "{block.headers[-1][k]}". If '
            "there are several header rows, name each with `across`."
        )
    labels = labels.drop_duplicates()
    down, column = np.divmod(np.arange(len(stub) * len(labels)), len(labels))
    table = replace(stub, frame=stub.frame.iloc[down], across=tuple(labels))
    for own in labels:
        table = table.assign(own, labels[own].to_numpy(dtype=object)[column])
    for target in dict.fromkeys(map(str, targets)):
        grid = np.full((len(stub), len(labels)), "", dtype=object)
        chosen = np.flatnonzero(targets == target)
        grid[:, slot[chosen]] = block.body[[values[k] for k in chosen]].to_numpy(dtype=object)
        table = table.assign(target, grid.ravel())
    runs = "; ".join(f"{own} {listing(labels[own].unique(), 3)}" for own in labels)
    table = table.noted(
        f"{plural(len(stub) * len(values), 'cell')}, with these across the top: {runs}"
    )
    return _seen(table, list(dict.fromkeys(map(str, targets))), options) if waves else table


def _carried(cells: list[str], above: list[str], last: bool) -> list[str]:
    """An upper label is written once for its block. A block with none takes the one above it."""
    nested = len(set(above)) < len(above)
    labels: list[str] = []
    for k, cell in enumerate(cells):
        opens = k == 0 or (nested and above[k] != above[k - 1])
        labels.append(cell if cell or last else above[k] if opens else labels[-1])
    return labels


def _take_row_of_names(block: Block, values: list[int], options: Options) -> None:
    """The columns of labels may have their names in a row of their own, as pandas writes them."""
    if len(block.headers) > 1 and len(block.body):
        first = as_text(block.body.iloc[0])
        names = [own for own in first if own]
        expected = known_headers(options) | set(map(fold_header, options.rows))
        corner = [row[0] for row in block.headers] == list(options.across)
        known = corner or expected & set(map(fold_header, names))
        if (first[values] == "").all() and known and not any(map(is_number, names)):
            block.headers[-1][: values[0]] = first[: values[0]]
            block.body = block.body.iloc[1:]


def _seen(table: Table, targets: list[str], options: Options) -> Table:
    """A row is one person, who was not seen at a wave whose cells are empty."""
    taken = {*map(fold_header, table.frame.columns), *options.columns}
    if "count" in map(fold_header, targets):
        return table
    if "person" not in taken:
        table = table.assign("person", table.frame.index.to_numpy())
    states = [own for own in targets if fold(own) == fold(options.columns.get("state", "state"))]
    gaps = {own for own in MISSING if not own.isalpha()} | set(options.notation.missing)
    unseen = np.all([table.marked(own, gaps.__contains__) for own in states or targets], axis=0)
    note = f"{plural(unseen.sum(), 'wave')} with no {(states or targets)[0]} left out, as not seen"
    return table.keep(~unseen).noted(note) if unseen.any() else table
