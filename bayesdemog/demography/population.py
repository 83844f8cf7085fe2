"""The population that a projection starts from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.binding.entries import warn_of
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, number
from bayesdemog.rates.reported import nestings
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.steps import with_parts
from bayesdemog.tables.table import RESERVED, first_rows, group_codes


class Population(NamedTuple):
    """The base population of a projection. ``groups`` has a row of labels for each group."""

    groups: pd.DataFrame
    ages: np.ndarray | None  # the breaks of its age groups
    counts: np.ndarray  # over (group, age, state)
    time: float | None


def read_population(
    start: TableLike | Mapping[str, float] | float,
    schedule: Schedule,
    columns: Mapping[str, str] | None,
    whole: bool,
) -> Population:
    """Read a number, numbers by state, or a table, in which a cell with no row is empty."""
    if isinstance(start, Mapping):
        start = pd.DataFrame({"state": list(map(text, start)), "count": list(start.values())})
    elif isinstance(start, int | float):
        start = pd.DataFrame({"count": [number("start", start)]})
    table = read_tables({"start": start}, columns)["start"]
    table = with_parts(table, {"state": frozenset(schedule.names)})
    warn_of(table)
    table.forbid(["origin", "destination"], "is for flows, and the start is a stock.")
    counts = table.counts()
    if whole:
        table.refuse(counts % 1 != 0, "count", "is a fraction, but chance acts on whole people.")
    state = np.zeros(len(table), dtype=int)
    if "state" in table or len(schedule.names) > 1:
        state = table.codes("state", schedule.names, "a living state")
    time = None
    if "time" in table:
        times = table.numbers("time")
        table.refuse(times != times[0], "time", "is a second date. Keep the rows of one.")
        time = float(times[0])

    names = [name for name in table.extra_columns if name not in COLUMNS]
    names += ["cohort"] * ("cohort" in table and "age" not in table)
    keys = pd.DataFrame(
        {name: table.classification(name) for name in names}, index=range(len(table))
    )
    # A district brings its region along.
    for finer, coarser in nestings(schedule.labels, list(schedule.labels)):
        if finer in keys and coarser not in (*keys, *RESERVED):
            known = dict(zip(schedule.texts[finer], schedule.texts[coarser], strict=True))
            keys[coarser] = keys[finer].map(known).fillna("")
    group, age, edges = group_codes(keys), np.zeros(len(table), dtype=int), None
    cells = keys.assign(state=np.array(schedule.names)[state])
    if "age" in table:
        table.refuse_age_starts()
        lower, upper = table.ages()
        edges = np.union1d(lower, upper)
        age = np.searchsorted(edges, lower)
        table.refuse(edges[age + 1] != upper, "age", "overlaps another age group.")
        cells["age"] = list(map(age_label, lower, upper))
    table.refuse_duplicates(cells)
    shape = group.max() + 1, 1 if edges is None else len(edges) - 1, len(schedule.names)
    people = np.zeros(shape)
    people[group, age, state] = counts
    if not people.any():
        raise InputError(f"{table.name}: there is nobody in it.")
    return Population(keys.iloc[first_rows(group)].reset_index(drop=True), edges, people, time)
