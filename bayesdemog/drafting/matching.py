"""Making tables of counts agree in their columns and labels."""

from collections.abc import Sequence

import numpy as np

from bayesdemog.drafting.columns import other_columns
from bayesdemog.drafting.table import DraftTable
from bayesdemog.errors import listing
from bayesdemog.tables.select import header_of
from bayesdemog.tables.words import fold, is_female, is_sex, is_total


def classifications(table: DraftTable) -> list[str]:
    return [*["sex"] * ("sex" in table), *other_columns(table.table)]


def column_with(table: DraftTable, labels: Sequence[str]) -> str | None:
    """The unreserved column most of whose labels are among these."""
    known = set(map(fold, labels))
    for name in other_columns(table.table):
        if 2 * len(known & set(map(fold, table.labels(name)))) > len(table.labels(name)):
            return name
    return None


def match_columns(tables: list[DraftTable], people: DraftTable) -> None:
    """Name each classification as the table of ``people`` does, and spell the sexes alike."""
    for name in ["state"] * ("state" in people) + other_columns(people.table):
        for table in tables:
            header = header_of(table.table, name) or column_with(table, people.labels(name))
            if header and header != name and header not in people:
                table.rename(header, name, f"{people.path.name} has its labels under that name")
    sexes = [table.labels("sex") for table in tables]
    if len({fold(label) for labels in sexes for label in labels}) > 2:
        for table, labels in zip(tables, sexes, strict=True):
            new = {k: "female" if is_female(k) else "male" for k in labels if is_sex(k)}
            if any(fold(old) != label for old, label in new.items()):
                reason = "The tables spell the sexes differently. Swap these if they are wrong."
                table.section.set(reason, values={"sex": new})
    for table in tables:
        for name in classifications(table):
            labels = table.labels(name)
            shared = all(name in other for other in tables) and not any(map(is_total, labels))
            if len(labels) < 2 and not shared and not (name == "sex" and any(map(is_sex, labels))):
                table.ignore([name], f"its only label is {listing(labels)}")


def sum_over(table: DraftTable, columns: list[str], other: DraftTable) -> None:
    """Add the counts up over columns that the ``other`` table lacks."""
    for name in columns:
        labels = table.labels(name)
        table.section.set(
            f'The counts of {table.path.name} are added up over "{name}" ({listing(labels, 3)}), '
            f"which {other.path.name} lacks. If that file covers other people than these, choose "
            "them with `where`. If it has this column under another name, say so with `columns`.",
            unsettled=True,
            sum_over=[name],
        )


def match_labels(flows: DraftTable, people: DraftTable, names: list[str]) -> None:
    """Leave out the groups that have events but no people, or whose events may lie elsewhere."""
    for name in names:
        ours, theirs = ({fold(k): k for k in table.labels(name)} for table in (flows, people))
        unmatched = [ours[key] for key in ours if key not in theirs]
        eventless = [theirs[key] for key in theirs if key not in ours]
        if len(unmatched) == len(ours) or (name == "sex" and flows.part == "births"):
            continue
        for table, other, labels in ((flows, people, unmatched), (people, flows, eventless)):
            if not labels:
                continue
            rows = table.table.marked(name, set(labels).__contains__)
            count = np.nansum(table.numbers("count")[rows])
            table.section.ask(
                f"The rows of {table.path.name} for {name} {listing(labels)} are left out, because "
                f"{other.path.name} has none. They count {count:,.0f} in all. If they are spelt or "
                "grouped differently there, delete this line and join them with `values`."
                + " If they had no events, just delete it."
                * (table is people),
                where={name: {"not": labels}},
            )
