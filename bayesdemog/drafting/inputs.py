"""Opening the user's files, and working out what part each table plays."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np

from bayesdemog.drafting import columns
from bayesdemog.drafting.table import DraftTable, of_part
from bayesdemog.drafting.vocabulary import PEOPLE, part_named, says, spaced
from bayesdemog.errors import InputError, listing
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.table import BOUNDS

PEOPLE_AT_RISK = ("population", "person-years")
BY_HAND = (
    "If the file needs such keys, give them in a [tables.NAME] section of a recipe, save the "
    "output of `bayesdemog check RECIPE --table NAME`, and draft from that."
)


def open_tables(files: Sequence[Path]) -> list[DraftTable]:
    """A table for each file, or for each column of counts in it, with its part and its name."""
    tables: list[DraftTable] = []
    problems = []
    for file in {file.resolve(): file for file in files}.values():
        try:
            tables += _tables_in(file)
        except InputError as error:
            keyed = "`" in str(error) or " = " in str(error)
            problems.append(f"{error} {BY_HAND}" if keyed else str(error))
    if problems:
        raise InputError("\n".join(problems))
    _place_by_size(tables)
    for table in tables:
        alone = len(of_part(tables, table.part)) == 1
        words = table.part if alone else spaced(table.path.name.partition(".")[0])
        name = "_".join(spaced(words if words.isascii() and words else table.part).split())
        taken = [other.name for other in tables]
        names = (name, *(f"{name}_{k + 2}" for k in range(len(tables))))
        table.name = next(name for name in names if name not in taken)
    return tables


def _tables_in(file: Path) -> Iterator[DraftTable]:
    draft = DraftTable(file)
    columns.name_columns(draft)
    columns.lengthen(draft)
    table = draft.table
    if any(bound in table for bound in BOUNDS):
        draft.part = "stays"
    elif "person" in table and "previous" not in table:
        draft.part = "visits"
        _require_visits(draft)
    elif "rate" in table and "origin" in table and "count" not in table:
        draft.part = "standard"
    else:
        yield from _counts_in(draft)
        return
    yield draft


def _require_visits(draft: DraftTable) -> None:
    if "state" not in draft:
        columns.name_the_state(draft)
    repeated = len(draft.labels("person")) < len(draft.table)
    if not draft.labels("state") or ("time" not in draft and "age" not in draft) or not repeated:
        raise draft.error(
            f"its rows are about people, with the columns {listing(draft.table.frame.columns)}. "
            'Visits need several rows for a person, with a "state", and a "time" or an "age". '
            'Stays need a "lower" and an "upper" bound, with no upper one if they go on. Give the '
            "file such columns, or leave it out."
        )


def _counts_in(draft: DraftTable) -> Iterator[DraftTable]:
    """A file may hold several series side by side, such as deaths and population."""
    headers = columns.count_columns(draft.table)
    if "count" in draft:
        if beside := [*filter(columns.counts_people, headers)]:
            raise draft.error(
                f'it has both "count" and "{beside[0]}". Name the first for what it counts, such '
                'as "deaths", so that the two can be read apart.'
            )
        headers = ["count"]
    if "previous" in draft and "state" in draft and not headers:
        draft.part = "last moves"  # a row for each person
        yield draft
    elif "rate" in draft and not headers:
        raise draft.error("it holds rates. A model needs the counts and the people behind them.")
    elif not headers:
        raise draft.error(
            f"no column seems to hold counts, among {listing(draft.table.frame.columns)}. Call "
            'that column "count", or say what runs `across` the top.'
        )
    for header in headers:
        series = deepcopy(draft) if len(headers) > 1 else draft
        series.ignore(
            [k for k in headers if k != header], "each series of counts is a table of its own"
        )
        if header != "count":
            series.rename(header, "count", "it seems to hold the counts")
        series.part = _part(series, header)
        if series.part in PEOPLE_AT_RISK and "destination" in series:
            if says(header, "receiving|dest|destination"):
                continue  # the same people as at the origins
            _one_row_for_each_origin(series)
        columns.drop_spare_columns(series)
        yield series


def _part(draft: DraftTable, header: str) -> str:
    """By its columns, or else by the first to tell of its header, file name, title and labels."""
    table = draft.table
    titles = [note.partition(":")[2] for note in table.notes if "as a title" in note]
    lone = [k[0] for name in columns.other_columns(table) if len(k := table.levels(name)) == 1]
    names = [header, draft.path.name.partition(".")[0], *titles, *lone]
    parts = [*map(part_named, names)]
    if "previous" in table and "state" in table:
        return "last moves"
    if "origin" in table and "destination" in table:
        if columns.counts_people(header) and ("ignore",) in draft.section.values:
            return str(parts[0])
        sides = {"emigration": "sent", "immigration": "received"}
        return sides.get(parts[0] or parts[1] or "", "moves")
    vaguely = "population" if any(says(name, PEOPLE) for name in names) else ""
    return next(filter(None, parts), vaguely)


def _one_row_for_each_origin(draft: DraftTable) -> None:
    """A table of moves repeats the origin's population beside each destination."""
    frame, others = draft.table.frame, columns.other_columns(draft.table)
    dividing = dividing_columns(draft.table, others)
    draft.ignore(
        [name for name in others if name not in dividing], "only the people at risk are read here"
    )
    origins = frame.groupby("destination")["origin"].nunique()
    draft.rename("origin", "state", "these counts are of the people at the origin")
    why = "The file repeats each origin's population beside every destination, so "
    if origins.max() == frame["origin"].nunique():
        first = str(origins.idxmax())
        draft.section.set(f"{why}one of them is read.", where={"destination": first})
        draft.section.set(sum_over=["destination"])
    else:
        repeats = int(np.median(frame.groupby("origin")["destination"].nunique()))
        why += f"the mean of its {repeats} rows is taken. Every origin must have that many."
        draft.section.set(why, sum_over=["destination"], scale=1 / repeats)


def _place_by_size(tables: list[DraftTable]) -> None:
    """Of counts that nothing names, the largest are the people, and smaller ones their events."""
    for table in sorted(of_part(tables, ""), key=DraftTable.total, reverse=True):
        others = [other for other in tables if other is not table and other.table.counted]
        at_risk = of_part(tables, *PEOPLE_AT_RISK)
        if not at_risk and (others or "state" in table):
            largest = all(table.total() > other.total() for other in others)
            table.part = "population" if largest or "state" in table else ""
        elif at_risk and 2 * table.total() < at_risk[0].total():
            table.part = "events"
        if not table.part:
            raise table.error(
                "nothing says what it counts. Put a word such as deaths, births, immigration, "
                "emigration, population or person-years in the name of the file, or in the header "
                "of its counts."
            )
        table.section.ask(
            f"Nothing says what {table.path.name} counts. From its size, it is taken to count "
            f"{'people' if table.part == 'population' else 'events that end a stay'}. If not, put "
            "a word such as deaths, births or population in its name, and draft again."
        )
