"""Choosing the kind of data for each table, and putting the draft together."""

import os
from collections.abc import Sequence
from pathlib import Path

from bayesdemog.drafting import accounts, censuses, people, registers
from bayesdemog.drafting.document import Document
from bayesdemog.drafting.inputs import PEOPLE_AT_RISK, open_tables
from bayesdemog.drafting.states import StateSpace
from bayesdemog.drafting.table import DraftTable, of_part
from bayesdemog.drafting.vocabulary import says
from bayesdemog.errors import InputError, listing
from bayesdemog.tables.words import fold

FLOWS = (
    *("deaths", "births", "events", "immigration", "emigration", "net migration"),
    *registers.BETWEEN_STATES,
)
ON_THEIR_OWN = {
    "visits": people.add_visits,
    "stays": people.add_stays,
    "transitions": censuses.add_transitions,
    "last moves": censuses.add_last_moves,
}
LARGE = {"registration": 5000, "other": 20_000}  # rows, above which chains take long


def draft(files: Sequence[Path], recipe: Path, kind: str | None = None) -> Document:
    """The recipe for some files, whose paths are written relative to the ``recipe``'s folder."""
    tables, document = open_tables(files), Document()
    states = StateSpace(document.section("states"))
    document.section("rates").set(
        'The terms are chosen from the columns. "bayesdemog check --terms" prints them, to edit.',
        auto=True,
    )
    _read_origins_and_destinations(tables, kind)
    if kind in ("histories", "last-move", "durations"):
        tables = _without_populations(tables, kind)
    for table in tables:
        table.section.keys = ("tables", table.name)
        document.sections[table.section.keys] = table.section
        table.section.values = {("file",): "", **table.section.values}
        table.section.set(
            f"This table is read as {table.part}. If it is not, put a word for what it holds in "
            "the name of the file, and draft again.",
            file=_relative(table.path, recipe.parent),
        )
    _add_counts(document, states, tables, kind)
    registered = set(states.exits), len(states.living)
    for table in of_part(tables, *ON_THEIR_OWN):
        ON_THEIR_OWN[table.part](document, states, table)
    kinds = kinds_of_data(document)
    if kind and kind not in kinds:
        held = ", and ".join(f"{table.path} holds {table.part}" for table in tables)
        raise InputError(f'--kind cannot be "{kind}" for these tables: {held}.')
    if of_part(tables, *FLOWS) and registered != (set(states.exits), len(states.living)):
        raise of_part(tables, *FLOWS)[0].error(
            "the other tables have states or exits that its counts lack, and those would be taken "
            "as zeros. Draft the two sets of files apart."
        )
    for table in of_part(tables, "visits", "transitions"):
        labels = {*map(fold, table.labels("state", "destination"))}
        if lacking := [name for key, name in states.exits.items() if key not in labels]:
            states.section.ask(
                f"{table.path.name} has no row of {listing(lacking)}, which is taken to mean that "
                "nobody in it left that way. If it covers only survivors, draft it on its own."
            )
    states.closed &= not of_part(tables, *ON_THEIR_OWN)
    states.write()
    fit, rows = document.section("fit"), max(len(table.table) for table in tables)
    fit.set("The seed makes the fit repeatable.", seed=1)
    if rows > LARGE["registration" if kinds == ["registration"] else "other"]:
        fit.set(
            f"With {rows:,} rows the model is large, so it is fitted by an approximation that "
            "checks itself. For exact chains, which take far longer, delete this line.",
            method="laplace",
        )
    return document


def kinds_of_data(document: Document) -> list[str]:
    entries = (section for keys, section in document.sections.items() if keys[0] == "data")
    return [*dict.fromkeys(entry.values[("kind",)] for entry in entries if len(entry.keys) == 2)]


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.parent.resolve(), folder.resolve()), file.name).as_posix()
    except ValueError:  # they are on different drives
        return file.resolve().as_posix()


def _read_origins_and_destinations(tables: list[DraftTable], kind: str | None) -> None:
    """Choose between moves, transitions and last moves. Only moves need the people at risk."""
    matrices = of_part(tables, "moves")
    diagonal = [
        table
        for table in matrices
        if (table.table.frame["origin"] == table.table.frame["destination"]).any()
    ]
    at_risk, both_ends = of_part(tables, *PEOPLE_AT_RISK), of_part(tables, "sent", "received")
    for table in both_ends if len(both_ends) == 1 and kind != "reports" else ():
        table.part = "moves"
    for table in matrices:
        if kind in ("histories", "last-move"):
            table.part = "transitions" if kind == "histories" else "last moves"
        elif kind == "reports":
            table.part = "received" if of_part(tables, "sent") else "sent"
        elif table in diagonal and (len(diagonal) < len(matrices) or not (at_risk or kind)):
            table.part = "last moves" if says(table.path.name, "last") else "transitions"
    for table in of_part(tables, "last moves"):
        header = table.section.values.get(("columns", "previous"), "")
        fixed = says(f"{table.path.name} {header}", "ago|transitions?") and not kind
        if (fixed or kind == "histories") and "duration" not in table:
            table.part = "transitions"


def _without_populations(tables: list[DraftTable], kind: str) -> list[DraftTable]:
    """A column of populations can go, since the other table of its file lists it as ignored."""
    kept = of_part(tables, *ON_THEIR_OWN)
    for table in tables:
        if table.path not in [other.path for other in kept]:
            raise table.error(f"it holds {table.part}, which --kind {kind} cannot use.")
    return kept


def _add_counts(
    document: Document, states: StateSpace, tables: list[DraftTable], kind: str | None
) -> None:
    """Make a register, an account or stocks of the flows and the people at risk."""
    flows, at_risk = of_part(tables, *FLOWS), of_part(tables, *PEOPLE_AT_RISK)
    standards = of_part(tables, "standard")
    if standards and (flows or not at_risk):
        raise standards[0].error(
            "it holds rates, which a draft uses only as a standard for stocks."
        )
    if flows and not at_risk:
        raise flows[0].error(
            f"it is read as {flows[0].part}, but no file holds the people at risk. Give a table "
            "of population or person-years too, with one of those words in its name."
        )
    obstacle = _why_no_register(flows, at_risk)
    dated = at_risk and all("time" in table for table in (*flows, *at_risk))
    if at_risk and (kind == "account" or (flows and obstacle and dated and not kind)):
        accounts.add_account(document, states, flows, at_risk)
    elif flows and obstacle:
        raise InputError(f"{obstacle} An account can, if every table has a time: --kind account.")
    elif flows:
        registers.add_register(document, states, flows, at_risk[0])
        if at_risk[0].part == "population" and len(at_risk[0].times()) > 1 and not kind:
            at_risk[0].section.set(
                "The counts are trusted as they stand. To reconcile them with each other and "
                "estimate net migration, draft again with --kind account."
            )
    else:
        for table in at_risk:
            censuses.add_stocks(document, states, table, standards)


def _why_no_register(flows: list[DraftTable], at_risk: list[DraftTable]) -> str | None:
    """A register takes every flow that its table lacks as zero, unless that flow is births."""
    events = [table for table in flows if table.part != "births"]
    if len(at_risk) > 1:
        return f"{listing(k.path for k in at_risk)} all count people, and a register takes one."
    for table in of_part(flows, "immigration", "net migration"):
        return f"{table.path}: a drafted register cannot take {table.part} as a table of its own."
    if len(events) > 1 and sorted(table.part for table in flows) != ["received", "sent"]:
        return (
            f"{listing(table.path for table in events)}: a register needs these flows in one "
            "table, with an origin and a destination, and cannot take them apart."
        )
    return None
