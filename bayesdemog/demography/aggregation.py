"""The rates of several areas or groups together, such as a nation's from its counties'.

On each draw, the combined rate is Σ E·μ / Σ E over the areas, where E is an area's person-years in
that cell. A flow that is a count of people, such as immigration, is added up.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.summary import batches
from bayesdemog.demography import person_years
from bayesdemog.demography.following import ALIVE, with_flows
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, choice
from bayesdemog.fit import Fit
from bayesdemog.posterior.children import children_in
from bayesdemog.states import Flow
from bayesdemog.tables.table import as_text, first_rows, group_codes

STATE = "state"


def combined(schedule: Schedule, columns: Sequence[str], fit: Fit) -> Schedule:
    """The schedule without some classifications, or with all its living states as one."""
    known = [name for name in schedule.labels if name not in ("age", "time", "duration")]
    for name in columns:
        choice("combine", name, [*known, *[STATE] * (len(schedule.names) > 1)])
    if schedule.memory:
        raise InputError(f"With {schedule.memory.model.parts}, rates cannot be combined.")
    schedule = replace(schedule, population=None)
    if STATE in columns:
        if STATE in (schedule.mothers or {}):
            raise InputError("combine: only some states have births, so they cannot be made one.")
        kept = {flow: flow for flow in schedule.flows if flow.role not in ("move", "out", "in")}
        schedule = with_flows(schedule, list(kept), kept.get)
    apart = schedule
    if STATE in columns:
        merged = list(dict.fromkeys(map(_in_one_state, schedule.flows)))
        schedule = replace(with_flows(schedule, merged, _in_one_state), names=(ALIVE,))
    labels = schedule.labels.drop(columns=list(columns), errors="ignore")
    cell = group_codes(labels.assign(_flow=schedule.flow))
    counted = np.array([flow.counted for flow in schedule.flows])[schedule.flow]
    # Boys and girls are born to the same mothers, so their rates add up.
    births = np.array([flow.role == "birth" for flow in schedule.flows])[schedule.flow]
    summed = children_in(list(schedule.labels), schedule.mothers or (), schedule.children).columns
    of_child = [name for name in summed if name in columns]
    addend = np.where(counted, range(len(cell)), group_codes(schedule.labels[of_child]) * births)
    averaged = group_codes(pd.DataFrame({"cell": cell, "addend": addend}))
    shares = person_years.shares(apart, columns, averaged, fit) * _levels_stood_for(apart, columns)
    mixing = sparse.csr_array((shares, (cell, np.arange(len(cell)))))

    def read(rows: np.ndarray, batch: slice) -> np.ndarray:
        wanted = mixing[rows].tocsc()
        parts = np.flatnonzero(np.diff(wanted.indptr))
        lead = schedule.shape[0], len(range(schedule.shape[1])[batch])
        rates = np.zeros((lead[0] * lead[1], len(rows)))
        for some in batches(len(parts), len(rates), 10_000_000):
            values = schedule.read(parts[some], batch).reshape(len(rates), -1)
            rates += values @ wanted[:, parts[some]].T
        return rates.reshape(*lead, len(rows))

    children = {**schedule.children, **dict.fromkeys(of_child, 1)}
    together = replace(schedule, labels=labels, children=children)
    return replace(together.keep(first_rows(cell)), read=read)


def _in_one_state(flow: Flow) -> Flow:
    return flow._replace(origin=ALIVE) if flow.role == "exit" else flow._replace(destination=ALIVE)


def _levels_stood_for(schedule: Schedule, columns: Sequence[str]) -> np.ndarray:
    """How many levels of the columns each rate stands for, if rates add up over them.

    A rate that does not vary by a column has one row, with no label in it, for all its levels.
    """
    count, flows = np.ones(len(schedule.flow)), schedule.flows
    groups = schedule.groups(np.arange(len(flows)), period=False).apply(as_text)
    for k, flow in enumerate(flows):
        if flow.role != "birth" and not flow.counted:
            continue
        rows = np.flatnonzero(schedule.flow == k)
        labels = pd.DataFrame({name: schedule.texts[name][rows] for name in groups}, rows)
        labels = labels.loc[:, (labels != "").any()].assign(_=0)
        if not (blank := [name for name in columns if name in groups and name not in labels]):
            continue
        if flow.counted:
            sizes = groups.assign(_=0).value_counts([*groups.columns.drop(blank), "_"])
            sizes = sizes.groupby(list(labels)).mean().rename("_size").reset_index()
            count[rows] = labels.merge(sizes, how="left")["_size"]
        else:
            count[rows] = math.prod(schedule.children.get(name, 1) for name in blank)
    return count
