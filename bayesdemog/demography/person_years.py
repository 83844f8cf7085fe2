"""The person-years behind each rate of a schedule, found among a fit's data entries."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.kind import BIRTHS
from bayesdemog.states import MOTHER
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import as_text, describe_cell, group_codes

AXES = ("age", "time")
BEFORE = 1e6  # the distance of an age or a period that comes before all of a table's


def shares(schedule: Schedule, columns: Sequence[str], whole: np.ndarray, fit: Fit) -> np.ndarray:
    """Each rate's share of the person-years of the rates that have the same code in ``whole``.

    Those rates differ in ``columns``. They all take their person-years from one table: of those
    that have them, the nearest in age and period.
    """
    sizes = np.bincount(whole)
    found, nearest = np.ones(len(whole)), np.where(sizes > 1, np.inf, 0)
    for born, table in _tables(fit):
        years, distance = _years_and_distances(schedule, whole, born, table)
        totals = np.bincount(whole, years)
        # Where no area has anybody at risk, as at the highest ages, the areas count equally.
        years = np.where(totals[whole] > 0, years, 1)
        distance = np.bincount(whole, distance) / sizes + 3 * BEFORE * (totals == 0)
        nearer = ~np.isnan(totals) & (distance < nearest)
        found, nearest = np.where(nearer[whole], years, found), np.where(nearer, distance, nearest)
    if np.isinf(nearest).any():
        row = int(np.isinf(nearest)[whole].argmax())
        cell = schedule.labels.iloc[row].drop(list(columns), errors="ignore")
        within = f" for {describe_cell(cell[cell != ''])}" * bool((cell != "").any())
        raise InputError(
            f'combine needs the person-years behind "{schedule.flows[schedule.flow[row]].label}"'
            f"{within}, in every level of {' and '.join(columns)}. They come from accounts or from "
            "registrations with `exposure`, in the same age groups and periods. For other data, "
            "take the `mean` of a result, with your own weights."
        )
    return found / np.bincount(whole, found)[whole]


def _tables(fit: Fit) -> Iterator[tuple[bool, pd.DataFrame]]:
    """The entries' person-years, each with whether they are the mothers'.

    Entries with the same columns, ages and periods, such as one for each county, make one table.
    """
    posterior, alike = fit._sample.checked, dict[tuple[bool, frozenset], list[pd.DataFrame]]()
    for name, entry in fit._sample.model.entries.items():
        for table in entry._person_years(name, posterior):
            for born, rows in table.groupby(BIRTHS):
                labels = rows.drop(columns=[BIRTHS, "count"]).apply(as_text)
                labels = labels.loc[:, (labels != "").any()]
                layout = frozenset((k, frozenset(labels[k] if k in AXES else ())) for k in labels)
                if rows["count"].any():
                    alike.setdefault((born, layout), []).append(labels.assign(count=rows["count"]))
    for (born, _), parts in alike.items():
        stacked = pd.concat(parts, keys=range(len(parts)), names=["part", None])
        keys = [name for name in stacked if name != "count"]
        # Two entries that have the same cell describe the same people.
        cells = stacked.groupby(["part", *keys], sort=False)["count"].sum()
        yield born, cells.groupby(keys, sort=False).first().reset_index()


def _years_and_distances(
    schedule: Schedule, whole: np.ndarray, born: bool, table: pd.DataFrame
) -> np.ndarray:
    """Both for each rate, from one table. They are NaN for a rate that it knows nothing of."""
    found = np.full((2, len(schedule.flow)), np.nan)
    of_state = dict(iter(table.groupby("state")))
    lacking = [name for name in schedule.labels if name not in table]
    for k, rows in pd.Series(schedule.flow).groupby(schedule.flow).indices.items():
        flow, labels = schedule.flows[k], schedule.labels.iloc[rows]
        at_risk = flow.destination if born else flow.origin
        if (flow.role == "birth") != born or flow.counted or at_risk not in of_state:
            continue
        for name in (name for name in lacking if born and name.startswith(MOTHER)):
            raise InputError(f'combine cannot weight births that are divided by "{name}".')
        # A table by county serves for regions too, but not the other way round.
        held = labels.drop(columns=lacking).assign(_=whole[rows])
        if group_codes(held).max() == group_codes(labels).max():
            found[:, rows] = _matched(labels, of_state[at_risk].drop(columns="state"))
    return found


def _matched(labels: pd.DataFrame, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """A table's ``count`` for each row of labels, summed over the columns that those lack.

    Ages and periods are matched in the coarser groups of the two. So a future period has the
    weights of the last that was observed. How far each row is from its match comes second.
    """
    ours, theirs = pd.DataFrame({"_": 0}, labels.index), pd.DataFrame({"_": 0}, table.index)
    distance, known = np.zeros(len(labels)), np.ones(len(labels), dtype=bool)
    for name in labels.columns.intersection(table.columns):
        mine, given = as_text(labels[name]), as_text(table[name])
        if (mine == "").all():
            continue
        if name in AXES:
            starts, given = _starts(mine), _starts(given)
            within = given >= starts.min()
            given = np.where(within, _floor(given, starts), np.nan) if within.any() else given
            mine = _floor(starts, given[~np.isnan(given)])
            distance += np.where(starts < mine, BEFORE, starts - mine)
        else:
            known &= pd.Series(mine).isin(given).to_numpy()
        ours[name], theirs[name] = mine, given
    keys = list(ours)
    totals = theirs.assign(count=table["count"]).groupby(keys, as_index=False)["count"].sum()
    counts = ours.merge(totals, how="left", on=keys)["count"].fillna(0).to_numpy()
    return np.where(known, counts, np.nan), distance


def _starts(labels: np.ndarray) -> np.ndarray:
    codes, levels = pd.factorize(labels)
    return np.array([leading_number(level) for level in levels], dtype=float)[codes]


def _floor(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The last break that is no greater than each value, or else the first."""
    breaks = np.unique(breaks)
    return breaks[(np.searchsorted(breaks, values, side="right") - 1).clip(0)]
