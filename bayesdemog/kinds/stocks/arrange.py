"""Checking a table of stocks against the states, and following its cohorts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within_memory
from bayesdemog.errors import InputError, choice, listing, plural, warn
from bayesdemog.kinds.stocks.cohorts import Cohorts, strata_of
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.rates.lifelines import PASSAGE_BYTES
from bayesdemog.states import States
from bayesdemog.tables.groups import age_labels, classifications, refuse_overlapping_ages
from bayesdemog.tables.table import Table, as_text, describe_cell, first_rows, group_codes

if TYPE_CHECKING:
    from bayesdemog.kinds.stocks.data import Stocks

MEASURES = ("cv", "sample_size")


def arrange(data: "Stocks", states: States) -> Cohorts:
    """Number the table's nodes, leave out those that cannot be used, and join the rest by legs."""
    table = data.table
    unused = ["origin", "destination", "previous", "duration", "person", "triangle"]
    table.forbid(unused, "has no use in a table of stocks.")
    if not states.pairs:
        raise InputError(f"{table.name}: the states allow no move or exit for it to inform.")
    state = np.zeros(len(table), dtype=int)
    if "state" in table or len(states.names) > 1:
        state = table.codes("state", states.order, "a state")
    counted = np.union1d(np.arange(len(states.names)), state)
    keys, ages, times = _keys(table, data.by)
    spare = [name for name in table.extra_columns if name not in (*keys, *MEASURES)]
    hint = f'If "{spare[0]}" tells them apart, add it to `by`.' if spare else ""
    table.refuse_duplicates(keys.assign(state=np.array(states.order)[state]), hint)

    node = group_codes(keys)
    first = first_rows(node)
    size = len(first) * (PASSAGE_BYTES + 80 * (len(counted) + len(states.pairs)))
    within_memory(size, f"{table.name}: following its cohorts", "Use fewer groups or states.")
    order = np.lexsort((np.nan_to_num(ages[first, 0]), times[first]))
    node, first = np.argsort(order)[node], first[order]
    rows = np.full((len(first), len(counted)), -1)
    rows[node, np.searchsorted(counted, state)] = np.arange(len(table))
    whole, notes = _complete_nodes(table, states, keys.iloc[first], rows)
    first, rows, leading = first[whole], rows[whole], first
    labels = keys.iloc[first].reset_index(drop=True)
    parent, child = _follow(labels, ages[first], times[first])
    used = np.isin(np.arange(len(first)), np.append(parent, child))
    notes += _note_unused(table, labels, ages[first], times[first], rows, used)

    notes += [f"read only if a term names them: {listing(spare)}"] * bool(spare)

    kept, place = first[used], np.cumsum(used) - 1
    counts = np.append(table.counts(blank=True), 0.0)[rows[used]]
    if not counts.any():
        raise InputError(f"{table.name}: it counts nobody.")
    sample = None
    if data.sampling == "independent":
        sizes = _measure(data, "sample_size", np.nan)
        if "sample_size" in table:
            cause = "is not that of the other states at that time. Give the whole sample's size."
            table.refuse(sizes != sizes[leading][node], "sample_size", cause)
        totals = counts.sum(axis=1)
        sizes = np.where(np.isnan(sizes[kept]), totals, sizes[kept])
        sample = sizes * (totals > 0) / data.design_effect
    if missing := int((rows[used] < 0).sum()):
        notes.append(f"{plural(missing, 'count')} with no row: taken as zero")
    if states.births and "age" in labels:
        notes.append("births are not informed: those born between two times start a new cohort")
    natives = data.birthplace if states.births and "age" not in labels else None
    if data.birthplace is not None:
        choice("birthplace", data.birthplace, labels.columns)
    if natives:
        notes.append(f"a birth is to any resident of a state, and has that state as its {natives}")
    return Cohorts(
        states=states,
        names=tuple(states.order[k] for k in counted),
        labels=labels[used].reset_index(drop=True),
        ages=ages[kept],
        times=times[kept],
        counts=counts,
        rows=rows[used],
        cv=np.append(_measure(data, "cv", 0.0), 0.0)[rows[used]],
        sample=sample,
        total_given=data.total == "given",
        parent=place[parent],
        child=place[child],
        notes=tuple(notes),
        natives=natives,
    )


def _complete_nodes(
    table: Table, states: States, labels: pd.DataFrame, rows: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Which nodes have a count of every living state, and notes. A cohort passes over the rest.

    ``rows`` is over (node, counted state).
    """
    gaps = np.isnan(np.append(table.counts(blank=True), np.nan)[rows])
    gaps[:, len(states.names) :] &= rows[:, len(states.names) :] >= 0
    # Fits of format 1 took a state with no row for zero.
    whole = ~gaps.any(axis=1) | (table.saved == 1)
    if whole.all():
        return whole, []
    node, state = np.argwhere(gaps)[0]
    name = (*states.names, "an exit")[min(state, len(states.names))]
    note = (
        f"{plural(gaps.sum(), 'count')} missing or with no row, and so unobserved: "
        f"{_rows(rows[~whole])} not used"
    )
    message = (
        f'{table.place(int(rows[node].max()))}: there is no count of "{name}" for '
        f"{describe_cell(labels.iloc[node])}. If there was nobody, give a count of 0. "
        f"In all, {note}."
    )
    if whole.sum() < 2:
        raise InputError(message)
    warn(message)
    return whole, [note]


def _measure(data: "Stocks", name: str, default: float) -> np.ndarray:
    """A number for each row, from its column or from the option."""
    option, table = getattr(data, name), data.table
    if name not in table:
        return np.full(len(table), default if option is None else option)
    values = table.numbers(name)
    table.refuse(values < 0, name, "is negative.")
    if name == "cv":
        table.refuse(values >= 1, name, "is 1 or more. Write 5% as 0.05.")
    return values


def _keys(table: Table, by: tuple[str, ...] | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """For each row: the labels of its node, the bounds of its age, and its time."""
    keys = pd.DataFrame(index=range(len(table)))
    for column in classifications(table, by, MEASURES) + ["cohort"] * ("cohort" in table):
        if column in ("state", "count", *MEASURES):
            raise InputError(f'by: "{column}" is not a classification.')
        if column not in ("age", "time"):
            keys[column] = table.classification(column)
    if "time" not in table and "age" in table:
        ages = pd.to_numeric(table.labels("age"), errors="coerce").astype(float).round(ROUNDING)
        cause = 'is not an exact age, which a life table has. Other tables need a "time" column.'
        table.refuse(~((ages >= 0) & np.isfinite(ages)), "age", cause)
        return keys.assign(age=as_text(pd.Series(ages))), np.stack([ages, ages], axis=1), ages

    times = table.numbers("time").round(ROUNDING)
    keys["time"], bounds = as_text(pd.Series(times)), np.full((len(table), 2), np.nan)
    if "age" in table:
        bounds = np.stack(table.ages(), axis=1)
        if np.unique(np.round(times - bounds[:, 0], ROUNDING)).size > 1 and "cohort" not in table:
            table.refuse_age_starts()
        refuse_overlapping_ages(table, keys, *bounds.T)
        keys.insert(keys.shape[1] - 1, "age", age_labels(*bounds.T))
    return keys, bounds, times


def _follow(labels: pd.DataFrame, ages: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """Join each node to the latest earlier ones that hold exactly its people.

    Return each leg's parent and child, in order of the child.
    """
    strata, grouped = strata_of(labels), bool((np.diff(ages) > 0).any())
    # A cohort keeps its ages at time zero. Without age groups, everyone is one cohort.
    born = (
        np.round(ages - times[:, None], ROUNDING - 1)
        if grouped
        else np.tile([0, 1], (len(ages), 1))
    )
    waiting: dict[int, np.ndarray] = {}
    legs = []
    for node, stratum in enumerate(strata):
        nodes = waiting.get(stratum, np.empty(0, dtype=int))
        inside = nodes[(born[nodes, 0] >= born[node, 0]) & (born[nodes, 1] <= born[node, 1])]
        for time in np.unique(times[inside])[::-1]:
            parents = inside[times[inside] == time]
            starts, ends = born[parents].T
            if (np.append(starts, born[node, 1]) == np.append(born[node, 0], ends)).all():
                legs += [(parent, node) for parent in parents]
                nodes = np.setdiff1d(nodes, parents)
                break
        waiting[stratum] = np.append(nodes, node)
    return tuple(np.array(legs, dtype=np.int64).reshape(-1, 2).T)


def _note_unused(
    table: Table,
    labels: pd.DataFrame,
    ages: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    used: np.ndarray,
) -> list[str]:
    """Notes on the nodes that no leg touches.

    It is natural that the youngest at the last time are seen only once. Age groups that do not line
    up with later ones get a warning.
    """
    strata, born = strata_of(labels), ages - times[:, None]
    for node in np.flatnonzero(~used):
        later = (strata == strata[node]) & (times > times[node])
        later &= (born[:, 0] < born[node, 1] - 1e-6) & (born[:, 1] > born[node, 0] + 1e-6)
        if later.any():
            gap = times[later].min() - times[node]
            cause = (
                f"the people of {describe_cell(labels.iloc[node])} are aged {ages[node, 0] + gap:g}"
                f" to {ages[node, 1] + gap:g} at time {times[node] + gap:g}, which no later age "
                "group matches, so they cannot be followed. Regroup the ages to suit the gap."
            )
            position = int(rows[node][rows[node] >= 0].min())
            if not used.any():
                raise table.error(position, cause)
            warn(f"{table.place(position)}: {cause} In all, {_rows(rows[~used])} not used.")
            break
    if not used.any():
        raise InputError(
            f"{table.name}: no group of people is counted at two times, so nothing can be learnt "
            "about their moves."
        )
    return [] if used.all() else [f"{_rows(rows[~used])} not used: those people are seen only once"]


def _rows(rows: np.ndarray) -> str:
    count = int((rows >= 0).sum())
    return f"{plural(count, 'row')} {'is' if count == 1 else 'are'}"
