"""The rates of several areas or groups together, such as a nation's from its counties'.

On each draw, the combined rate is Σ E·μ / Σ E over the areas, where E is an area's person-years in
that cell. A flow that is a count of people, such as immigration, is added up.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.summary import batches
from bayesdemog.demography.following import ALIVE, with_flows
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, choice
from bayesdemog.fit import Fit
from bayesdemog.kind import BIRTHS
from bayesdemog.posterior.children import children_in
from bayesdemog.states import Flow
from bayesdemog.tables.labels import leading_number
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
    weights = _weights(schedule, _exposures(fit))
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
    child = group_codes(schedule.labels[of_child]) * births
    mean = group_codes(pd.DataFrame({"cell": cell, "child": child}))
    # Where no area has anybody at risk, as at the highest ages, the areas count equally.
    weights = np.where(np.bincount(mean, weights)[mean] > 0, weights, 1)
    shares = np.where(counted, 1, weights / np.bincount(mean, weights)[mean])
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


def _exposures(fit: Fit) -> list[pd.DataFrame]:
    """Each entry's person-years."""
    posterior, entries = fit._sample.checked, fit._sample.model.entries.items()
    return [table for name, entry in entries for table in entry._person_years(name, posterior)]


def _weights(schedule: Schedule, exposures: Sequence[pd.DataFrame]) -> np.ndarray:
    """The person-years behind each rate, from the first table that has them for its flow."""
    weights = np.ones(len(schedule.flow))
    for k, rows in pd.Series(range(len(weights))).groupby(schedule.flow).indices.items():
        if (flow := schedule.flows[k]).counted:
            continue
        births, labels = flow.role == "birth", schedule.labels.iloc[rows]
        at_risk = flow.destination if births else flow.origin
        chosen = (each[(each[BIRTHS] == births) & (each[STATE] == at_risk)] for each in exposures)
        if (table := next((each for each in chosen if len(each)), None)) is None:
            raise InputError(
                f'combine needs the person-years behind "{flow.label}", from an account or from '
                "a registration with `exposure`. For other data, take the `mean` of a result, "
                "with your own weights."
            )
        weights[rows] = _matched(labels, table.drop(columns=[BIRTHS, STATE]))
    return weights


def _matched(labels: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    """A table's ``count`` for each row of labels, summed over the columns that those lack.

    Ages and periods are matched in the coarser groups of the two. So a future period has the
    weights of the last that was observed.
    """
    ours, theirs = pd.DataFrame({"_": 0}, labels.index), pd.DataFrame({"_": 0}, table.index)
    for name in labels.columns.intersection(table.columns):
        mine, given = as_text(labels[name]), as_text(table[name])
        if (mine == "").all() or (given == "").all():
            continue
        if name in ("age", "time"):
            mine, given = _starts(mine), _starts(given)
            within = given >= mine.min()
            given = np.where(within, _floor(given, mine), np.nan) if within.any() else given
            mine = _floor(mine, given[~np.isnan(given)])
        ours[name], theirs[name] = mine, given
    keys = list(ours)
    totals = theirs.assign(count=table["count"]).groupby(keys, as_index=False)["count"].sum()
    return ours.merge(totals, how="left", on=keys)["count"].fillna(0).to_numpy()


def _starts(labels: np.ndarray) -> np.ndarray:
    codes, levels = pd.factorize(labels)
    return np.array([leading_number(level) for level in levels], dtype=float)[codes]


def _floor(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The last break that is no greater than each value, or else the first."""
    breaks = np.unique(breaks)
    return breaks[(np.searchsorted(breaks, values, side="right") - 1).clip(0)]
