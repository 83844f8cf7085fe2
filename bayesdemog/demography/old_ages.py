"""Closing known rates at the oldest ages, where the data have nobody, or nobody who died."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.demography.schedule import Schedule
from bayesdemog.tables.table import describe_cell, group_codes

# From this age, a zero after a rate of exit as high as this is chance, and not the end of a risk.
OLD_AGE, OLD_RATE = 85, 0.1


def close_old_ages(schedule: Schedule) -> Schedule:
    """Let the rates of the last age that has people hold at older ages that have none.

    That is done only beyond the age by which half of those in the state have exited, where the
    cumulative hazard of exit passes log 2. Before it, the results would rest mostly on rates that
    nobody observed. An open age group with no exits is closed likewise: see ``OLD_AGE``.
    """
    if "age" not in schedule.labels:
        return schedule
    rates = schedule.known_rates()
    flows = pd.DataFrame(schedule.flows)
    others = schedule.labels.drop(columns="age")
    cells = pd.DataFrame(schedule.age_spans, columns=["x", "end"]).assign(
        state=group_codes(others.assign(origin=flows["origin"].to_numpy()[schedule.flow])),
        flow=schedule.flow,
        rate=rates,
        exit=np.where(flows["role"].to_numpy()[schedule.flow] == "exit", np.nan_to_num(rates), 0),
        row=np.arange(len(rates)),
    )
    followed = np.array([flow.in_generator for flow in schedule.flows])[schedule.flow]
    cells = cells[followed & cells["x"].notna()].sort_values("x", kind="stable")
    series = [cells["state"], cells["flow"]]

    exits = cells.groupby(["state", "x"])["exit"].transform("sum")
    hazard = (exits * (cells["end"] - cells["x"]).replace(np.inf, 0)).groupby(series).cumsum()
    deathless = (exits == 0) & (cells["x"] >= OLD_AGE) & (schedule.unit == "year")
    deathless &= exits.where(exits > 0).groupby(series).ffill() >= OLD_RATE
    donor = cells["row"].where(cells["rate"].notna() & ~deathless).groupby(series).ffill()
    lacking = cells["rate"].isna() & (hazard > np.log(2))
    lacking |= deathless & np.isinf(cells["end"]) & (cells["rate"] == 0)
    donor = donor[lacking].dropna().astype(int)
    if donor.empty:
        return schedule

    source = np.arange(len(rates))
    source[donor.index] = donor
    first, ages = donor.index[0], schedule.texts["age"]
    within = f" for {describe_cell(others.iloc[first])}" if others.shape[1] else ""
    why = "has no estimate" if np.isnan(rates[first]) else "is zero, so that nobody would ever exit"
    more = f" The same is done for {len(donor) - 1:,} more." * (len(donor) > 1)
    schedule.warn(
        f'The rate of "{schedule.flows[schedule.flow[first]].label}" at age {ages[first]}{within} '
        f"{why}. That at age {ages[source[first]]} is taken to hold.{more} To avoid this, join "
        "the oldest ages into one open group."
    )
    return replace(schedule, read=lambda rows, batch: schedule.read(source[rows], batch))
