"""Entries for tables that need no other: transitions, last moves, and stocks."""

import numpy as np

from bayesdemog._utils.roles import role_by_name
from bayesdemog.drafting.document import Document
from bayesdemog.drafting.registers import OTHER_READINGS
from bayesdemog.drafting.states import StateSpace
from bayesdemog.drafting.table import DraftTable, plain
from bayesdemog.drafting.vocabulary import says
from bayesdemog.errors import listing
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.words import fold

SPANS = {"one": 1, "two": 2, "five": 5, "ten": 10}
USUAL_SPAN = 5  # of a census's question on earlier residence, in years


def add_transitions(document: Document, states: StateSpace, table: DraftTable) -> None:
    for old, new in (("previous", "origin"), ("state", "destination")):
        if old in table and new not in table:
            table.rename(old, new, "the table is read as transitions")
    states.add_flows(table, [])
    entry, name = document.section("data", table.name), table.path.name
    entry.ask(
        f"{name} is taken to count transitions, with a row for those who stayed. {OTHER_READINGS}",
        kind="histories",
        table=table.name,
    )
    named = [span for word, span in SPANS.items() if says(name, f"{word} years?")]
    entry.ask(
        f"The two states in a row of {name} are taken to be this many years apart. Any time or age "
        "must be that of the earlier one, and the counts those of the sample, not weighted up.",
        length=named[0] if named else plain(table.step() or USUAL_SPAN),
    )


def add_last_moves(document: Document, states: StateSpace, table: DraftTable) -> None:
    for old, new in (("origin", "previous"), ("destination", "state")):
        if old in table and new not in table:
            table.rename(old, new, "the table is read as last moves")
    states.add(table.known_labels("state"))
    entry, name = document.section("data", table.name), table.path.name
    entry.ask(
        f"{name} is taken to count last moves. {OTHER_READINGS}", kind="last-move", table=table.name
    )
    ends = np.array([parse_age(label) or (0, 0) for label in table.labels("duration")])
    entry.ask(
        f"The question in {name} is taken to look back this many years. If its counts were "
        "weighted up from a sample, add the sampling fraction, as in fraction = 0.1.",
        window=plain(ends[np.isfinite(ends)].max(initial=0) or USUAL_SPAN),
    )
    known = {*states.living, "abroad", "unknown", "within"}
    if outside := [label for label in table.labels("previous") if fold(label) not in known]:
        unknown = [label for label in outside if label not in table.known_labels("previous")]
        abroad = [label for label in outside if label not in unknown]
        entry.ask(
            f"Nobody in {name} lives in {listing(outside)}, so those origins are taken to be "
            "abroad or unknown. If one is a state that is misspelt, mend it with `values`.",
            **{key: labels for key, labels in (("abroad", abroad), ("unknown", unknown)) if labels},
        )
    ends_seen = table.table.frame[["previous", "state"]].astype(str).drop_duplicates()
    states.saw(ends_seen.itertuples(index=False))


def add_stocks(
    document: Document, states: StateSpace, table: DraftTable, standards: list[DraftTable]
) -> None:
    if "state" not in table or ("age" not in table and len(table.times()) < 2):
        raise table.error(
            "a population alone gives rates only if it has a state column, and two times or more. "
            "Give the file of deaths, births or moves as well."
        )
    states.add(table.known_labels("state"))
    entry, name = document.section("data", table.name), table.path.name
    entry.set(kind="stocks", table=table.name)
    entry.ask(
        f"{name} is taken to count the same people, in full, at each time or age. For separate "
        'samples add sampling = "independent", and for counts with errors add a `cv`.'
    )
    if "time" in table and "death" not in map(role_by_name, table.labels("state")):
        entry.ask(
            "People who join or leave are taken to be like the rest, so only the shares in each "
            "state are used. To model deaths, delete this line and add an exit under [states].",
            total="given",
        )
    for standard in standards:
        states.add_flows(standard, table.known_labels("state"))
        document.section("terms", standard.name).set(
            "These rates are taken as the standard, which the stocks adjust.",
            kind="offset",
            table=standard.name,
        )
    if not standards:
        entry.ask(
            "Stocks show only net changes, so the level of opposite moves rests on the priors. To "
            "do better, draft again with a table of standard rates by origin and destination."
        )
