"""Reading the table of schedules of an ``SVD`` term."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import read_table
from bayesdemog.tables.table import Table, describe_cell, first_rows, group_codes

SHIPPED = Path(__file__).parent / "shipped"


class Schedules(NamedTuple):
    labels: pd.DataFrame  # a row for each schedule
    edges: np.ndarray  # of the age groups, of which the last may be open
    rates: np.ndarray  # over (schedule, age group)


def shipped_table(name: str) -> Table:
    return replace(read_table(SHIPPED / f"{name}.csv"), name=name)


def read_schedules(table: Table) -> Schedules:
    """Every schedule must have a rate above zero in each of the same age groups, with no gap."""
    table.require("age", "rate")
    table.refuse(table.numbers("rate") <= 0, "rate", "must be above zero, since its log is used.")
    table.refuse_age_starts()
    lower, upper = table.ages()
    keys = pd.DataFrame({column: table.labels(column) for column in table.label_columns})
    table.refuse_duplicates(keys.assign(age=lower))
    edges = np.append(np.unique(lower), upper.max())
    group = np.searchsorted(edges, lower)
    table.refuse(upper != edges[group + 1], "age", "does not end where the next group starts.")
    labels = keys.drop(columns="age")
    schedule = group_codes(labels)
    rates = np.full((schedule.max() + 1, len(edges) - 1), np.nan)
    rates[schedule, group] = table.numbers("rate")
    first = first_rows(schedule)
    for k, gap in np.argwhere(np.isnan(rates))[:1]:
        which, ages = describe_cell(labels.iloc[first[k]]), age_label(*edges[gap : gap + 2])
        raise table.error(first[k], f"the schedule for {which} has no rate at age {ages}.")
    return Schedules(labels.iloc[first].reset_index(drop=True), edges, rates)
