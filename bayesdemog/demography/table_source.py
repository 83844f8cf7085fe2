"""Reading a table of rates into a ``Schedule``, whose states are those that its labels name."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.binding.entries import warn_of
from bayesdemog.demography.old_ages import close_old_ages
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, listing
from bayesdemog.estimation.estimate import without_covariates
from bayesdemog.memory import WHOSE
from bayesdemog.posterior.quantities.quantity import age_bounds
from bayesdemog.rates.grid import AXES
from bayesdemog.states import Flow
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table, as_text, first_rows, group_codes
from bayesdemog.tables.units import is_scaled, people_per_rate, time_unit

_NOT_LABELS = (
    "component",
    "origin",
    "destination",
    "unit",
    "rate",
    "se",
    "variance_ratio",
    *COLUMNS,
)


def from_table(source: TableLike, columns: Mapping[str, str] | None, closing: bool) -> Schedule:
    """The rates in a user's table, for each person and unit of time."""
    table = read_tables({"rates": source}, columns)["rates"]
    warn_of(table)
    table = replace(table, frame=without_covariates(table.frame))
    table.forbid(["state"], 'is for stocks. A rate has an "origin" and a "destination".')
    if "unit" in table:
        own = [any(words in unit for words in WHOSE) for unit in table.labels("unit", blank=True)]
        cause = "says that the model has memory, which a table of its rates lacks. Give the fit."
        table.refuse(np.array(own), "unit", cause)
    rates = table.numbers("rate", blank=True) / people_per_rate(table)
    # Tables of rates often come with the deaths and the exposure that they were made from.
    extra = [
        name
        for name, column in table.frame.items()
        if name not in (*_NOT_LABELS, *AXES, "cohort", "duration")
        if pd.to_numeric(column, errors="coerce").notna().all()
    ]
    if extra and "age" in table and table.frame["age"].nunique() > 1:
        ages = table.frame["age"].groupby(group_codes(table.frame[extra])).transform("nunique")
        if (ages == 1).mean() > 0.5:
            raise InputError(
                f"{table.name}: {listing(extra)} would be taken as classifications, and leave "
                "groups with one age each. Drop the columns that are not classifications."
            )
    schedule = known_schedule(table, rates, closing)
    table.refuse(np.isnan(schedule.known_rates()), "rate", "")
    return schedule if "unit" in table or is_scaled(table) else replace(schedule, unitless=table)


def known_schedule(table: Table, rates: np.ndarray, closing: bool) -> Schedule:
    """The schedule of a table's rows, whose states are those that its labels name."""
    flows, flow = flows_in(table)
    table.refuse(
        (rates < 0) & (np.array([f.role for f in flows])[flow] != "net"), "rate", "is negative."
    )
    labels = table.frame.drop(columns=list(_NOT_LABELS), errors="ignore").reset_index(drop=True)
    for name, column in labels.items():
        if column.dtype.kind != "f" or name in AXES:
            labels[name] = pd.Series(as_text(column), dtype=object)
    if "time" in table:
        labels["time"] = pd.Series(map(text, table.numbers("time", blank=True)), dtype=object)
    if "age" in table:
        ages = labels["age"].to_numpy()
        odd = [label for label in set(ages) - {""} if np.isnan(age_bounds(label)[0])]
        table.refuse(np.isin(ages, odd), "age", 'is not an age such as "7", "5-9" or "99+".')
        if not any(" to <" in label for label in set(ages)):
            table.keep(ages != "").refuse_age_starts()
    table.refuse_duplicates(labels.assign(flow=[flows[k].label for k in flow]))

    living = [flow.origin for flow in flows] + [f.destination for f in flows if f.role != "exit"]
    names = tuple(dict.fromkeys(name for name in living if name))
    exits = tuple(dict.fromkeys(flow.destination for flow in flows if flow.role == "exit"))

    schedule = Schedule(
        names,
        exits,
        flows,
        labels,
        flow,
        lambda rows, batch: rates[None, None, rows],
        unit=time_unit(table),
    )
    return close_old_ages(schedule) if closing else schedule


def flows_in(table: Table) -> tuple[tuple[Flow, ...], np.ndarray]:
    """A table's distinct flows, and each row's place among them.

    Without ``component``, a destination that is never an origin is an exit.
    """
    columns = {
        name: table.labels(name, blank=True) if name in table else np.full(len(table), "", object)
        for name in ("component", "origin", "destination", "unit")
    }
    component, origin, destination, unit = columns.values()
    if "origin" in table or "destination" in table:
        table.require("origin", "destination")
        table.refuse(destination == "", "destination", "")
        table.refuse((origin == "") & (component == ""), "origin", "")
        table.refuse(origin == destination, "destination", "is the row's own origin.")
    else:
        born = component == "births"
        origin[~born] = "alive"
        destination[:] = np.where(born, "alive", np.where(component == "", "dead", component))
    code = group_codes(pd.DataFrame(columns).drop(columns="unit"))
    flows, origins = [], set(origin)
    for row in first_rows(code):
        name, start, end = component[row], origin[row], destination[row]
        exposed = not unit[row].startswith("people") if unit[row] else None
        if name in ("moves_out", "moves_in"):
            flows.append(Flow("out", name, start, end))
        elif start and (name == "moves" or end in origins):
            flows.append(Flow("move", "moves", start, end, exposed))
        elif start:
            flows.append(Flow("exit", end, start, end, exposed))
        else:
            # A table cannot tell arrivals from a net flow, and they are projected alike.
            flows.append(Flow("birth" if name == "births" else "net", name, "", end, exposed))
    return tuple(flows), code
