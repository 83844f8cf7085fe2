"""A table of transitions as cells: who shares an origin and a class, and which counts are known."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.routes import adjacency, reachable
from bayesdemog.kinds.histories.visits import Visits, sides_of
from bayesdemog.states import States
from bayesdemog.tables.censoring import Censoring, warn_of_missing, whole_ranges
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.omissions import stayers_doubt, suppression_doubt
from bayesdemog.tables.table import Table, group_codes


@dataclass(frozen=True, eq=False)
class Transitions:
    """A group is the people of one class who start in one state. A cell is one destination."""

    group: np.ndarray  # of each row of the table
    destination: np.ndarray
    censoring: Censoring  # over (group, destination)

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """Values over (group, destination), rearranged to have one for each row of the table."""
        return values[self.group, self.destination]

    def likely_counts(self) -> np.ndarray:
        """A count for each row. It guides the sampler, and is never a result."""
        censoring = self.censoring
        return self.of_rows(censoring.pooled_guess(censoring.shown.sum(axis=1, keepdims=True)))


def group_labels(table: Table, weights: str | None) -> pd.DataFrame:
    """Each row's origin, and then the columns that divide people.

    One that only tells movers from stayers, such as the type of move, does not.
    """
    before, after = sides_of(table)
    stayed = table.labels(before) == table.labels(after)
    extra = [k for k in table.label_columns if k in table.extra_columns and k != weights]
    labels = {name: table.labels(name, blank=True) for name in dividing_columns(table, extra)}
    labels = {name: row for name, row in labels.items() if set(row[stayed]) & set(row[~stayed])}
    axes = [name for name in ("cohort", "age", "time") if name in table]
    fixed = {name: table.labels(name, blank=True) for name in (before, *axes)}
    return pd.DataFrame(fixed | labels)[[before, *labels, *axes]]


def table_doubts(
    visits: Visits, states: States, sets: Collection[str], weights: str | None
) -> list[str]:
    """Messages about stayers who are left out, and missing counts that look suppressed.

    A state that has no row at all for those who stayed is refused.
    """
    table, (before, after) = visits.table, visits.state.reshape(-1, 2).T
    (lower, upper), stayed = whole_ranges(table), before == after
    for name in pd.unique(before[lower > 0]):
        if name in states.names and not stayed[before == name].any():
            raise InputError(
                f'{table.name}: no row counts those who were in "{name}" at both dates. '
                "The rates depend on them: add the row, with a count of 0 if there were none."
            )
    stayed |= np.isin(before, list(sets)) | np.isin(after, list(sets))
    people = np.where(stayed, upper.clip(max=1), lower)
    labels = group_labels(table, weights)
    doubts = [
        stayers_doubt(table.name, labels, people, stayed, np.isin(after, states.exits)),
        suppression_doubt(
            table, ~stayed & (_possible(table, states) if np.isinf(upper).any() else True)
        ),
    ]
    return [doubt for doubt in doubts if doubt]


def _possible(table: Table, states: States) -> np.ndarray:
    """The rows that some run of the allowed moves explains."""
    origin, destination = (table.codes(side, states.order, "a state") for side in sides_of(table))
    return reachable(adjacency(states))[origin, destination] & (origin < len(states.names))


def read_transitions(table: Table, states: States) -> Transitions:
    """Group the rows of a table in which some counts are censored or missing.

    A cell that no run of allowed moves reaches is zero, whatever range it was published as, unless
    that range rules zero out.
    """
    (lower, upper), size = whole_ranges(table), len(states.order)
    sides, labels = sides_of(table), group_labels(table, None)
    origin, destination = (table.codes(side, states.order, "a state") for side in sides)
    table.refuse_duplicates(labels.assign(**{sides[1]: table.labels(sides[1])}))
    possible = _possible(table, states)
    upper = np.where(possible | (lower > 0), upper, 0)

    unreported = (lower == 0) & (upper == np.inf)
    for row in np.flatnonzero(unreported & (origin == destination))[:1]:
        raise table.error(
            row,
            "count is empty or missing, but the rates depend on those who stayed. Give their "
            "count, or its range under `censored`, or leave the group out with `where`.",
        )
    warn_of_missing(table, unreported)
    group = group_codes(labels)
    least, most, has_row, allowed = cells = np.zeros((4, group.max() + 1, size))
    cells[:3, group, destination] = lower, upper, np.ones(len(table))
    allowed[group] = adjacency(states)[origin]
    censoring = Censoring(least, most, has_row > 0)
    # A cell that nobody could be in says nothing of what the office hides.
    censoring.listed[group[~possible], destination[~possible]] = False
    censoring.warn_of_overlap(table.name, int((allowed > has_row).sum()))
    return Transitions(group, destination, censoring)
