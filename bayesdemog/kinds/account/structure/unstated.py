"""People whose area, age or other label a source does not state, and the cells that they may be in.

The source counts each cell under its own data model. Each person whom it counts then falls in the
cell's own row, or in a row that leaves some of the labels unstated. The chance of such a row
depends only on the labels that it does state, so labels are missing at random (Rubin 1976).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog.errors import InputError, listing, warn
from bayesdemog.kinds.account.structure.network import Network, group_sums, selection
from bayesdemog.kinds.account.structure.shape import SLACK
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import Table, group_codes
from bayesdemog.tables.words import fold

if TYPE_CHECKING:
    from bayesdemog.kinds.account.structure.measure import Measurement

TRACE = 1e-6  # of a person in each cell, so that a cell with nobody stated can still have a share
MOST_STEPS, CLOSE = 500, 1e-6


@dataclass(frozen=True, eq=False)
class Allocation:
    """A source's rows inside the account: those with every label stated, and then the others.

    A pattern is a set of columns that some rows leave unstated. Those with fewer come first.
    """

    cells: "Measurement"  # the stated rows, as the source would have them if all were stated
    table: Table
    labels: pd.DataFrame
    counts: np.ndarray
    patterns: np.ndarray  # over (pattern, column of the source's `unstated`)
    owners: np.ndarray  # over (pattern, cell): the row that the cell's people may be in, or -1

    @cached_property
    def members(self) -> sparse.csr_array:
        """Over (row, cell): whether the row's people may belong to the cell."""
        owners = [np.arange(self.owners.shape[1]), *self.owners]
        return sparse.csr_array(sum(selection(rows, len(self.counts)).T for rows in owners))

    @cached_property
    def people(self) -> np.ndarray:
        """Each cell's count with its share of the unstated, by the EM algorithm."""
        size = self.owners.shape[1]
        stated, others, members = (
            self.counts[:size] + TRACE,
            self.counts[size:],
            self.members[size:],
        )
        people = stated
        for _ in range(MOST_STEPS):
            before = people
            people = stated + people * ((others / (members @ people).clip(TRACE)) @ members)
            if np.abs(people - before).max() < CLOSE:
                break
        return people

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the people in each row's cells who fall in that row."""
        size = self.owners.shape[1]
        shares = self.counts / (self.members @ self.people).clip(TRACE)
        shares[:size] = np.maximum(1 - shares[size:] @ self.members[size:], shares[:size] / 2)
        return np.append(shares[:size].clip(TRACE**2), shares[size:])

    def divide(self, counted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the rows, over (…, row), in which the cells' people fall."""
        left, rest = counted.clip(0).round().astype(np.int64), np.ones(counted.shape[-1])
        rows = np.zeros((*counted.shape[:-1], len(self.counts)))
        for owner in self.owners:
            share = np.where(owner < 0, 0, self.shares[owner])
            gone = rng.binomial(left, (share / rest.clip(TRACE**2)).clip(0, 1))
            rows += group_sums(gone, owner, len(self.counts))
            left, rest = left - gone, rest - share
        rows[..., : left.shape[-1]] = left
        return rows


def _blanks(source: Source, table: Table) -> np.ndarray:
    """Over (row, column of ``unstated``): whether the row leaves that column unstated."""
    marks = [
        table.marked(column, lambda level, label=label: fold(level) == fold(label))  # type: ignore[misc]
        for column, label in (source.unstated or {}).items()
    ]
    return np.column_stack(marks)


def set_apart(source: Source) -> Source:
    """The source with only the stated rows in its table, so that no label is taken for a level."""
    if not source.unstated:
        return source
    table, apart = source.table, _blanks(source, source.table).sum(axis=1) > 0
    if apart.all():
        raise InputError(f"{table.name}: every row has an `unstated` label. Leave that column out.")
    if source.unstated.keys() & {"origin", "destination"} and table.without_diagonal:
        warn(
            f"{table.name}: those who stayed are left out, so all whose {listing(source.unstated)} "
            "is unstated are taken to have moved. If most of them stayed, leave them out too."
        )
    rows = table.keep(apart).without(source._error_columns)
    rows.refuse_duplicates(rows.frame[rows.label_columns])
    return source._with(table=table.keep(~apart), _unstated_rows=rows)


def allocate(
    cells: "Measurement",
    network: Network,
    label: Callable[[Table], pd.DataFrame],
    locate: Callable[[Table], sparse.csr_array],
) -> Allocation | None:
    """Match the unstated rows to the stated ones. None means that the account's time has none.

    ``label`` gives a table's labels as the account spells them, and ``locate`` its rows' edges.
    """
    source, rows, shape = cells.source, cells.source._unstated_rows, network.shape
    if rows is None:
        return None
    columns = list(source.unstated or ())
    for column in set(columns) - set(cells.labels):
        raise InputError(f'{rows.name}: `unstated` names "{column}", which divides no cell.')
    if cells.signed:
        raise InputError(f"{rows.name}: a net flow is no count of people, so none is `unstated`.")
    time = rows.numbers("time")
    rows = rows.keep((time > shape.start - SLACK) & (time + cells.span < shape.dates[-1] + SLACK))
    if not len(rows):
        return None
    counts, labels, size = rows.counts(), label(rows), len(cells.counts)
    if source.model not in ("normal", "student-t"):
        rows.refuse(counts % 1 != 0, "count", "is a fraction, but the model counts whole people.")
    patterns, pattern = np.unique(_blanks(source, rows), axis=0, return_inverse=True)
    order = np.argsort(patterns.sum(axis=1), kind="stable")
    every, owners = pd.concat([cells.labels, labels], ignore_index=True), []
    for k in order:
        unstated = [name for name, blank in zip(columns, patterns[k], strict=True) if blank]
        chosen = (pattern.ravel() == k) & (counts > 0)
        code, owner = group_codes(every.drop(columns=unstated)), np.full(len(every), -1)
        owner[code[size:][chosen]] = size + np.flatnonzero(chosen)
        owners.append(owner[code[:size]])
        if chosen.any():
            members = selection(owners[-1], len(every)).T.tocsr()[size:][chosen]
            _refuse_gaps(cells, rows.keep(chosen), unstated, members, network, locate)
    ranged = cells.censoring.ranged & (np.max(owners, axis=0) >= 0)
    for row in np.flatnonzero(ranged)[:1]:
        raise InputError(
            f"{cells.where(row)}: its count is censored, so the `unstated` cannot be shared among "
            "it and the others. Give its mark a number, or leave the unstated out with `where`."
        )
    table = replace(cells.table, frame=pd.concat([cells.table.frame, rows.frame]))
    counts = np.append(cells.counts, counts)
    return Allocation(cells, table, every, counts, patterns[order], np.array(owners))


def _refuse_gaps(
    cells: "Measurement",
    rows: Table,
    unstated: list[str],
    members: sparse.csr_array,
    network: Network,
    locate: Callable[[Table], sparse.csr_array],
) -> None:
    """Refuse rows whose people may belong to a cell that has no count.

    An unstated age is one of the ages that the table spans.
    """
    wide = rows.without(unstated)
    if "age" in unstated:
        lower, upper = cells.table.ages()
        wide = wide.assign("age", np.full(len(rows), age_label(lower.min(), upper.max()), object))
    real = 1.0 * ~network.structural_zeros
    possible, counted = ((edges != 0) @ real for edges in (locate(wide), members @ cells.matrix))
    for row in np.flatnonzero((counted < possible) | (counted == 0))[:1]:
        raise rows.error(
            int(row),
            f"its {listing(unstated)} is unstated, but some cell that its people may belong to has "
            "no count under the same other labels. Give that one, even if it is zero. If rows of "
            'zero are left out, give the source absent = "zero".',
        )
