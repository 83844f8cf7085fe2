"""Which column of a table is the age, the time, the person and so on, and which are not needed."""

import re

from bayesdemog._utils.roles import role_by_name
from bayesdemog.drafting.table import DraftTable
from bayesdemog.drafting.vocabulary import COLUMNS, MOVES, PEOPLE, names_column, part_named, says
from bayesdemog.errors import listing
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.numbers import is_number, is_value, mostly_numbers
from bayesdemog.tables.table import KNOWN, Table, count_cells
from bayesdemog.tables.words import is_sex, is_total, is_unknown, may_be_total

FEW = 200  # the labels by which a column is judged
MOST_STATES = 12  # in a column whose header does not say that it holds states
RATIOS = "rates?|ratios?|shares?|percent(age)?|density"
ENDS = {  # each needs one of its partners
    "origin": ("destination",),
    "destination": ("origin", "previous"),
    "previous": ("state", "destination"),
}


def other_columns(table: Table) -> list[str]:
    return [name for name in table.frame.columns if name not in (*KNOWN, "sex")]


def numeric_columns(table: Table) -> list[str]:
    """The other columns that could hold counts."""
    labels = {name: [*filter(None, table.levels(name)[:FEW])] for name in other_columns(table)}
    return [
        name
        for name, cells in labels.items()
        if mostly_numbers(cells) or (any(map(is_number, cells)) and all(map(is_value, cells)))
    ]


def lengthen(draft: DraftTable) -> None:
    """Say what runs across the top, if headers of numbers are made of sexes and years."""
    table = draft.table
    if "count" in table or "person" in table:
        return
    templates: dict[str, list[str]] = {}
    for header in numeric_columns(table):
        words = re.split(r"([ _]+)", header)
        templates.setdefault("".join(map(_placeholder, words)), []).append(header)
    template = max(templates, key=lambda each: len(templates[each]), default="")
    rest = [k for k in templates if k != template and not any(map(is_total, re.split("[ _]", k)))]
    if len(templates.get(template, ())) > 1 and not rest:
        draft.section.set(
            f"The headers {listing(templates[template], 3)} are read as labels, with counts below "
            "them. If they are something else, change this template.",
            across=[template],
        )


def _placeholder(word: str) -> str:
    return "{sex}" if is_sex(word) else "{time}" if re.fullmatch(r"[12]\d{3}", word) else word


def name_columns(draft: DraftTable) -> None:
    """Give the reserved names, and "sex", to the columns whose headers or labels suggest them."""
    table = draft.table
    free, chosen = other_columns(table), {}
    for name in (name for name in COLUMNS if name not in table and name != "count"):
        found = [header for header in free if names_column(header, name)]
        if name in ENDS:  # of a code and a name for one place, the name is wanted
            found = [header for header in found if not says(header, "age|date")]
            found.sort(key=lambda header: mostly_numbers(table.levels(header)[:FEW]))
        why = "its header suggests it" if found else "its labels suggest it"
        for header in (found or [k for k in free if _labels_suggest(table, k, name)])[:1]:
            chosen[name] = header, why
            free.remove(header)
    has = {*chosen, *table.frame.columns}
    # One end of a move, such as a country of origin, is only a classification.
    spurious = {name for name in ENDS if has.isdisjoint(ENDS[name])}
    if "state" not in has and any(k == "count" or _names_counts(k) for k in table.frame.columns):
        spurious.add("person")
    for name, (header, why) in chosen.items():
        if name not in spurious:
            draft.rename(header, name, why)
    if "previous" in draft and "destination" in draft and "origin" not in draft:
        draft.rename("previous", "origin", "the table has a destination")


def name_the_state(visits: DraftTable) -> None:
    """The state is the one column of a few labels that changes between a person's rows."""
    table = visits.table
    codes = table.label_codes()
    few = [name for name in other_columns(table) if codes[name].max() < MOST_STATES]
    found = [
        name for name in few if count_cells(codes[["person", name]]) > codes["person"].max() + 1
    ]
    deadly = [name for name in found if "death" in map(role_by_name, table.levels(name))]
    if len(found := deadly or found) == 1:
        visits.rename(found[0], "state", "it changes from visit to visit", unsettled=True)


def _labels_suggest(table: Table, header: str, name: str) -> bool:
    labels = table.levels(header)[:FEW]
    parts = [k for k in labels if k and not (is_total(k) or may_be_total(k) or is_unknown(k))]
    if name == "sex":
        return bool(parts) and all(map(is_sex, parts))
    if name == "age" and "person" not in table and not names_column(header, "duration"):
        spans = [parse_age(label) for label in parts]
        grouped = len(parts) > 3 and all(spans) and not mostly_numbers(parts)
        return grouped and max(span[0] for span in spans if span) < 150
    return False


def count_columns(table: Table) -> list[str]:
    """The columns of counts, in a table that has none called "count"."""
    numeric = numeric_columns(table)
    numeric = [name for name in numeric if not says(name, RATIOS) and "%" not in name]
    named = [name for name in numeric if part_named(name) or says(name, f"{PEOPLE}|{MOVES}")]
    plain = [name for name in numeric if names_column(name, "count")]
    if len(plain) == 1 and all(map(counts_people, named)):
        named = plain + named
    return named or numeric * (len(numeric) == 1)


def counts_people(header: str) -> bool:
    return part_named(header) in ("population", "person-years")


def _names_counts(header: str) -> bool:
    return bool(part_named(header)) or names_column(header, "count")


def drop_spare_columns(draft: DraftTable) -> None:
    """Ignore the columns that divide no counts, and leave out a whole that is beside its parts."""
    table = draft.table
    others, codes = other_columns(table), table.label_codes()
    dividing = dividing_columns(table, [*others, *["sex"] * ("sex" in table)])
    draft.ignore([k for k in others if k not in dividing], "the other columns tell the rows apart")
    kept: list[str] = []
    varying = [name for name in others if name in dividing and codes[name].max() > 0]
    for name in sorted(varying, key=lambda name: mostly_numbers(table.levels(name)[:FEW])):
        sizes = {other: (codes[other].max() + 1, codes[name].max() + 1) for other in kept}
        twins = [k for k in kept if min(sizes[k]) == count_cells(codes[[k, name]])]
        if twins:
            draft.ignore([name], f'it matches "{twins[0]}" label for label')
        else:
            kept.append(name)
    table = draft.table
    for name in table.label_columns:
        for label in table.suspected:
            if f'{name} "{label}" is the sum' in table.objection:
                draft.section.set(
                    f'The rows of {name} "{label}" are left out, because they are the sum of the '
                    "others. To model that total alone, choose it here instead.",
                    where={name: {"not": [label]}},
                )
