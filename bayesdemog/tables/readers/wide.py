"""From a table as it is laid out to a long one, with a row for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.numbers import MISSING, is_number, is_value
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers.decode import limit_cells
from bayesdemog.tables.readers.sheet import RawTable, known_headers
from bayesdemog.tables.readers.templates import Template, is_age, is_time
from bayesdemog.tables.table import Roles, Table, as_text, distinct, first_rows
from bayesdemog.tables.words import fold, fold_header, is_remark, is_total

COLUMN = "column"  # in a template, the part that says which column a cell belongs to


def lengthen(raw: RawTable, name: str, options: Options) -> Table:
    """The long table: melted if labels run across the top, and otherwise as it stands."""
    if len(options.across) not in (0, len(raw.headers)):
        raise InputError(f"{name}: `across` needs an entry for each of its header rows.")
    _split_corner(raw)
    across = options.across or raw.across or _guess(raw, options)
    if across:
        table = _melt(raw, name, [Template(pattern) for pattern in across], options)
    elif len(raw.headers) > 1:
        raise InputError(f"{name}: it has several header rows. Name them with `across`.")
    else:
        table = _labelled(raw, name, list(raw.body.columns), options)
    if raw.cube:
        table = replace(table, across=tuple(table.frame.columns[:-1]))
    return replace(
        table,
        notes=(*raw.notes, *table.notes),
        doubts=tuple(raw.doubts),
        notation=options.notation,
        roles={header: Roles(wholes) for header, wholes in raw.wholes.items()},
    )


def _split_corner(raw: RawTable) -> None:
    """A header such as Eurostat's ``sex,age,geo\\time`` names the rows and then the columns."""
    header = raw.headers[0]
    corner = next((k for k, label in enumerate(header[:-1]) if label.count("\\") == 1), None)
    if corner is None or len(raw.headers) > 1 or any(fold(label) == "count" for label in header):
        return
    down, _, top = (part.strip() for part in header[corner].partition("\\"))
    names = down.split(",")
    parts = pd.Series(as_text(raw.body[corner]), dtype=object).str.split(",", expand=True)
    columns = [raw.body[k].to_numpy() for k in raw.body]
    if parts.shape[1] == len(names) > 1:
        columns[corner : corner + 1] = [as_text(parts[k]) for k in parts]
        raw.body = pd.DataFrame(dict(enumerate(columns)), raw.body.index, dtype=object)
    else:
        names = [down]
    header[corner : corner + 1] = names
    raw.across = ("time" if fold_header(top) in ("time", "time_period") else top,)


def _column_names(raw: RawTable, options: Options) -> list[str]:
    """What each column will be called."""
    renames = {fold_header(theirs): ours for ours, theirs in options.columns.items()}
    names = [renames.get(fold_header(label), fold_header(label)) for label in raw.headers[-1]]
    return [*options.rows, *names[len(options.rows) :]]


def _guess(raw: RawTable, options: Options) -> tuple[str, ...]:
    """Years, ages or destinations across the top, in a table with no column of counts."""
    header, names = raw.headers[-1], _column_names(raw, options)
    if len(raw.headers) > 1 or raw.cube or {"count", "rate"} & {*names, *raw.usual}:
        return ()
    others = [label for label in header if label and not is_total(label)]
    years = [
        label for label in others if is_time(label) and re.search(r"(1[5-9]|2[01])\d\d", label)
    ]
    if "time" not in names and years and others[-1] in years:
        return ("time",)
    ages = [label for label in others if is_age(label) and label not in years]
    if "age" not in names and "person" not in names and len(ages) > 1:
        return ("age",)
    if "origin" in names and "destination" not in names:
        origins = set(map(fold, distinct(raw.body[names.index("origin")])[1]))
        return ("destination",) * any(fold(label) in origins for label in others)
    return ()


def _labelled(raw: RawTable, name: str, columns: list[int], options: Options) -> Table:
    """Some columns under their headers, or under what ``rows`` calls them."""
    named: dict[str, pd.Series] = {}
    notes, twice = [], []
    for place, k in enumerate(columns):
        cells = raw.body[k]
        header = next((row[k] for row in raw.headers[::-1] if row[k]), "")
        parts = {header: cells}
        if place < len(options.rows):
            parts = _split_rows(cells, Template(options.rows[place]), name)
        elif not header or re.fullmatch(r"Unnamed: \d+", header):
            labels = as_text(cells)
            if (labels == "").all():
                continue
            if k > 0 or not _row_numbers(labels) or len(columns) < raw.body.shape[1]:
                advice = "Name the columns of labels with `rows`, and say what runs `across`."
                raise InputError(f"{name}, header row: column {k + 1} has no name. {advice}")
            notes.append("the first column, which has no name and numbers the rows, is not read")
            continue
        twice += [part for part in parts if part in named]
        named |= parts
    if twice:
        raise InputError(
            f"{name}, header row: two columns are called {listing(dict.fromkeys(twice))}. If "
            "there are several header rows, name each with `across`."
        )
    return Table(pd.DataFrame(named, raw.body.index), name, notes=tuple(notes))


def _row_numbers(labels: np.ndarray) -> bool:
    return all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)


def _split_rows(cells: pd.Series, template: Template, name: str) -> dict[str, pd.Series]:
    """The columns that a template makes of one column of row labels."""
    if "{" not in template.pattern:
        return {template.pattern: cells}
    codes, levels = distinct(cells)
    lines = cells.index[first_rows(codes)]
    parts = [
        _split(template, label, f"{name}, row {k}") for label, k in zip(levels, lines, strict=True)
    ]
    frame = pd.DataFrame(parts, columns=template.names, dtype=object).iloc[codes]
    return dict(frame.set_axis(cells.index).items())


def _split(template: Template, label: str, place: str) -> dict[str, str]:
    """A label's parts by name. A total or an empty label stands for itself in every part."""
    if parts := template.split(label):
        return parts
    if label and not is_total(label):
        raise InputError(
            f'{place}: "{label}" does not split in just one way as "{template.pattern}".'
        )
    return dict.fromkeys(template.names, label)


def _value_columns(
    raw: RawTable, name: str, template: Template, waves: bool, options: Options
) -> list[int]:
    """The columns that hold cells. One in doubt counts as such, so that an error will name it."""
    known = known_headers(options) | set(map(fold_header, raw.usual.values()))
    header = raw.headers[-1]
    used = [k for k in raw.body if header[k] or (as_text(raw.body[k]) != "").any()]
    used = used[len(options.rows) :]
    named = [k for k in used if fold_header(header[k]) in known or is_remark(header[k])]
    others = [k for k in used if k not in named]
    if waves:
        return [k for k in others if template.suits(header[k])]
    if options.rows or not others:
        return others

    def worded(k: int) -> bool:
        cells = distinct(raw.body[k])[1]
        return 2 * sum(map(is_number, cells)) < len(cells) and not all(map(is_value, cells))

    leading = max((k for k in named if k < others[-1]), default=-1)
    for k in (k for k in others if k > leading):
        if template.suits(header[k]) and raw.headers[0][k] and (template.typed or not worded(k)):
            before = k - 1
            sure = before not in others or not header[before] or worded(before)
            if not sure and template.pattern != "time":
                raise InputError(
                    f'{name}, header row: "{header[before]}" has numbers, but is not like '
                    f'"{template.pattern}". Name the leading columns of labels with `rows`.'
                )
            return [later for later in others if later >= k]
    return []


def _melt(raw: RawTable, name: str, templates: list[Template], options: Options) -> Table:
    """A row for each cell, with the labels down the side and those that its headers hold.

    There is a template for each header row. If the cells are states, or a template has
    ``{column}``, each row of the source is one person and the headers are the waves of a survey.
    """
    across = [part for template in templates for part in template.names]
    if len(set(across)) < len(across):
        raise InputError(f"across names a column twice: {listing(across)}.")
    if across == [COLUMN]:
        raise InputError(
            'across must name something beside "{column}", as in "{column}{wave}". If each header '
            "is only a column's name, leave `across` out."
        )
    cells = (
        options.cells
        or raw.cells
        or ("state" if "person" in _column_names(raw, options) else "count")
    )
    waves = cells == "state" or COLUMN in across
    values = _value_columns(raw, name, templates[-1], waves, options)
    if not values:
        raise InputError(
            f'{name}, header row: no column of counts has a header like "{templates[-1].pattern}". '
            f"The headers are {listing(raw.headers[-1])}. Check `across`, `rows` and `header`."
        )
    _take_row_of_names(raw, values, options)
    stub = _labelled(raw, name, [k for k in raw.body if k not in values], options)
    limit_cells(len(stub) * len(values) * (len(across) + stub.frame.shape[1] + 1), name)

    labels = _top_labels(raw, name, templates, values)
    targets = labels.pop(COLUMN).to_numpy() if COLUMN in labels else np.full(len(values), cells)
    if clash := [clashing for clashing in (*labels, *set(targets)) if clashing in stub]:
        raise InputError(f"{name}: {listing(clash)} is both a column and across the top.")
    slot = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
    if (repeated := pd.MultiIndex.from_arrays([slot, targets]).duplicated()).any():
        k = values[repeated.argmax()]
        raise InputError(
            f'{name}, header row: column {k + 1} repeats the header "{raw.headers[-1][k]}". If '
            "there are several header rows, name each with `across`."
        )
    labels = labels.drop_duplicates()
    down, column = np.divmod(np.arange(len(stub) * len(labels)), len(labels))
    table = replace(stub, frame=stub.frame.iloc[down], across=tuple(labels))
    for dimension in labels:
        table = table.assign(dimension, labels[dimension].to_numpy(dtype=object)[column])
    for target in dict.fromkeys(map(str, targets)):
        grid = np.full((len(stub), len(labels)), "", dtype=object)
        chosen = np.flatnonzero(targets == target)
        grid[:, slot[chosen]] = raw.body[[values[k] for k in chosen]].to_numpy(dtype=object)
        table = table.assign(target, grid.ravel())
    runs = "; ".join(
        f"{dimension} {listing(labels[dimension].unique(), 3)}" for dimension in labels
    )
    table = table.noted(
        f"{plural(len(stub) * len(values), 'cell')}, with these across the top: {runs}"
    )
    return (
        _observed_waves(table, list(dict.fromkeys(map(str, targets))), options) if waves else table
    )


def _top_labels(
    raw: RawTable, name: str, templates: list[Template], values: list[int]
) -> pd.DataFrame:
    """A row for each column of cells, with its headers split into the templates' parts."""
    tops: list[dict[str, str]] = [{} for _ in values]
    above = [""] * len(values)
    for row, template in zip(raw.headers, templates, strict=True):
        above = _carried([row[k] for k in values], above, row is raw.headers[-1])
        for top, k, label in zip(tops, values, above, strict=True):
            if not label and not any(is_total(header_row[k]) for header_row in raw.headers):
                raise InputError(f'{name}, header row: column {k + 1} has no "{template.pattern}".')
            top |= _split(template, label or "Total", f"{name}, header row")
    return pd.DataFrame(tops, dtype=object)


def _carried(cells: list[str], above: list[str], last: bool) -> list[str]:
    """Fill in an upper header row, whose labels are written once for a group of columns.

    A group with no label takes the one ``above`` it. The ``last`` header row is not filled.
    """
    nested = len(set(above)) < len(above)
    labels: list[str] = []
    for k, cell in enumerate(cells):
        opens = k == 0 or (nested and above[k] != above[k - 1])
        labels.append(cell if cell or last else above[k] if opens else labels[-1])
    return labels


def _take_row_of_names(raw: RawTable, values: list[int], options: Options) -> None:
    """The columns of labels may have their names in a row of their own, as pandas writes them."""
    if len(raw.headers) > 1 and len(raw.body):
        first = as_text(raw.body.iloc[0])
        names = [label for label in first if label]
        expected = known_headers(options) | set(map(fold_header, options.rows))
        corner = [row[0] for row in raw.headers] == list(options.across)
        known = corner or expected & set(map(fold_header, names))
        if (first[values] == "").all() and known and not any(map(is_number, names)):
            raw.headers[-1][: values[0]] = first[: values[0]]
            raw.body = raw.body.iloc[1:]


def _observed_waves(table: Table, targets: list[str], options: Options) -> Table:
    """Number the people if the table does not, and leave out the waves whose cells are empty."""
    if "count" in map(fold_header, targets):
        return table
    if "person" not in {*map(fold_header, table.frame.columns), *options.columns}:
        table = table.assign("person", table.frame.index.to_numpy())
    states = [
        target for target in targets if fold(target) == fold(options.columns.get("state", "state"))
    ]
    gaps = {mark for mark in MISSING if not mark.isalpha()} | set(options.notation.missing)
    unseen = np.all(
        [table.marked(target, gaps.__contains__) for target in states or targets], axis=0
    )
    note = f"{plural(unseen.sum(), 'wave')} with no {(states or targets)[0]} left out, as not seen"
    return table.keep(~unseen).noted(note) if unseen.any() else table
