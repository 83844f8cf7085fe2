"""Summing one of a register's tables into the other's wider age groups."""

import numpy as np
import pandas as pd

from bayesdemog.errors import plural
from bayesdemog.tables.groups import age_labels, refuse_overlapping_ages
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import SIDES, Table, distinct, first_rows, group_codes


def in_common_ages(
    people: Table, flows: Table, peers: np.ndarray
) -> tuple[Table, Table, list[str]]:
    """Both tables, with any ages that nest in a group of the other summed into it, and notes.

    ``peers`` numbers the combinations of the other group columns, for the rows of both tables.
    """
    tables, codes, notes = [people, flows], np.split(peers, [len(people)]), []
    spans = [
        pd.DataFrame(dict(zip(("peer", "lower", "upper"), (peer, *table.ages()), strict=True)))
        for table, peer in zip(tables, codes, strict=True)
    ]
    if len(spans[1].merge(spans[0].drop_duplicates())) == len(flows):
        return people, flows, []
    for k, table in enumerate(tables):
        refuse_overlapping_ages(table, spans[k][["peer"]], *table.ages())
    for k, table in enumerate(tables):
        lower, upper = _holders(spans[k], spans[1 - k])
        if (wider := (lower < spans[k]["lower"]) | (upper > spans[k]["upper"])).any():
            tables[k] = summed_into(table, spans[k], lower, upper, complete=table is people)
            other = (flows, people)[k].name
            notes.append(
                f"{table.name}: {plural(wider.sum(), 'row')} summed into the ages of {other}."
            )
    return tables[0], tables[1], notes


def _holders(spans: pd.DataFrame, others: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the other table's age group that holds each row, or else the row's bounds.

    Both frames have ``peer``, ``lower`` and ``upper``.
    """
    others = others.drop_duplicates().rename(columns={"lower": "start", "upper": "end"})
    matched = pd.merge_asof(
        spans.reset_index().sort_values("lower"),
        others.sort_values("start"),
        left_on="lower",
        right_on="start",
        by="peer",
    ).sort_values("index")
    held = (matched["upper"] <= matched["end"]).to_numpy()
    return np.where(held, matched["start"], matched["lower"]), np.where(
        held, matched["end"], matched["upper"]
    )


def summed_into(
    table: Table, spans: pd.DataFrame, lower: np.ndarray, upper: np.ndarray, complete: bool
) -> Table:
    """The table with its rows added up into the age groups from ``lower`` to ``upper``.

    If the parts must be ``complete``, it is an error unless they run from the start of their group
    to its end.
    """
    sides = {name: table.labels(name, blank=True) for name in SIDES if name in table}
    cell = group_codes(pd.DataFrame({"peer": spans["peer"], **sides, "lower": lower}))
    repeated = pd.DataFrame({"cell": cell, "age": spans["lower"]}).duplicated().to_numpy()
    table.refuse(repeated, "age", "repeats a cell in an earlier row.")
    parts = spans.assign(cell=cell).sort_values(["cell", "lower"])
    rows, opens = parts.index.to_numpy(), np.diff(parts["cell"], prepend=-1) != 0
    reached = np.where(opens, lower[rows], np.roll(parts["upper"], 1))
    # An open group ends with the oldest age that has anybody.
    short = np.roll(opens, -1) & (parts["upper"] < upper[rows]) & np.isfinite(upper[rows])
    for k in np.flatnonzero(complete & ((parts["lower"] > reached) | short))[:1]:
        row = rows[k]
        lacking = reached[k] if spans["lower"][row] > reached[k] else spans["upper"][row]
        raise table.error(
            row,
            f'its age is part of the flows\' group "{age_label(lower[row], upper[row])}", but no '
            f"row has age {lacking:g}. Add that row, with a count of 0 if there was nobody.",
        )
    return added_up(table.assign("age", age_labels(lower, upper)), cell)


def added_up(table: Table, cell: np.ndarray) -> Table:
    """The sum of each cell's rows. A column that differs among the parts says nothing of it."""
    varying = [
        name
        for name in table.label_columns
        for codes in [distinct(table.frame[name])[0]]
        if name in table.extra_columns and (codes != codes[first_rows(cell)][cell]).any()
    ]
    return table.without(varying).added_up(cell)
