"""Checking a last-move table against the states, and adding it up by group."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._kernels.arrays import conform
from bayesdemog._utils.limits import within
from bayesdemog.errors import InputError, listing, plural, warn, warn_each
from bayesdemog.kinds.last_move.answers import (
    ABROAD,
    LABELS,
    NONE,
    UNKNOWN,
    Answers,
    ReportedDurations,
    allowed_moves,
    band_label,
    read_answers,
    read_durations,
)
from bayesdemog.kinds.last_move.censored import range_widths, with_censoring
from bayesdemog.kinds.last_move.census import Census, ratio
from bayesdemog.kinds.last_move.kernel import ExactDurations
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States
from bayesdemog.tables.censoring import whole_ranges
from bayesdemog.tables.groups import age_labels, classifications, refuse_overlapping_ages
from bayesdemog.tables.omissions import stayers_doubt, suppression_doubt
from bayesdemog.tables.table import RANGE, Table, as_text, first_rows, group_codes

if TYPE_CHECKING:
    from bayesdemog.kinds.last_move.data import LastMove

# A move's variance may exceed what Kish's effective size implies by this factor.
UNEVEN = 1.5


def arrange(data: "LastMove", states: States) -> Census:
    """The table as effective counts by group, with a warning of anything doubtful in it."""
    table, size, window = data.table, len(states.names), data.window
    table.forbid(["origin", "destination"], "has no use here. Give `state` and `previous`.")
    table.forbid(["triangle"], "has no use in a last-move table.")
    if all(to in states.exits for _, to in states.pairs):
        raise InputError(f"{table.name}: the states allow no move for it to count.")
    keys, ages, times = _keys(table, data.by, data.time)
    count, most = whole_ranges(table) if "count" in table else np.ones((2, len(table)))
    weight = table.numbers("weight") if "weight" in table else np.ones(len(table))
    table.refuse(weight < 0, "weight", "is negative.")
    people = count * weight
    if not people.any():
        raise InputError(f"{table.name}: it counts nobody.")
    durations = read_durations(table, data.exact)
    labels = {key: getattr(data, key) for key in LABELS}
    answers = read_answers(table, states, labels, durations, ages, people > 0, window, data.recode)
    _refuse_repeats(table, keys, durations)
    state, origin, moved, _, edges = answers
    width = range_widths(data, states, answers, durations, ages, (count, most))

    group = group_codes(keys)
    first = first_rows(group)
    # The effective sample size (Σw)²/Σw² of Kish (1965) allows for unequal weights.
    kish = ratio(np.bincount(group, people), np.bincount(group, people * weight))
    scale = np.where(kish > 0, kish, 1.0) * data.fraction / data.design_effect
    amount = people * scale[group]

    cells = len(first) * len(edges) * (size + 2) * size
    within("rate cells", cells, table.name, "Use fewer groups, by giving `by`.")
    undated = np.isnan(durations.lower)
    share = np.where(moved & undated, _recent_share(answers, people * ~undated), moved)
    recent = amount * share
    still = np.zeros((len(first), size))
    np.add.at(still, (group, state), amount - recent)
    # When people came from abroad says nothing about the rates.
    undated |= origin == size + ABROAD
    exact = moved & ~undated & (durations.form == "exact")
    band = np.where(undated, len(edges), np.digitize(durations.lower, edges)) - 1
    counts, rows = np.zeros((len(first), len(edges), size + 2, size)), moved & ~exact
    np.add.at(counts, (group[rows], band[rows], origin[rows], state[rows]), recent[rows])
    rows = np.flatnonzero(exact & (amount > 0))
    rows = rows[np.lexsort((durations.lower[rows], group[rows]))]

    census = Census(
        states=states,
        window=window,
        form=durations.form,
        edges=edges,
        groups=keys.iloc[first].reset_index(drop=True),
        group=group,
        ages=_closed(ages[first], window),
        times=times[first],
        moved=counts,
        still=still,
        points=conform(
            ExactDurations(
                group[rows], origin[rows], state[rows], durations.lower[rows], amount[rows]
            )
        ),
        scale=scale,
    )
    if width.any():
        cell = (band * (size + 2) + origin) * size + state
        census = with_censoring(census, data, width, cell, share)
    possible_doubts = (
        _stayers_doubt(table, keys, states, answers, count, width),
        suppression_doubt(table, moved & ((width > 0) | (count > 0) | (most == 0))),
    )
    doubts = tuple(filter(None, possible_doubts))
    warn_each(doubts)
    notes = [*census.notes, *_assumptions(census, answers, durations, people, ages)]
    if spare := [name for name in table.extra_columns if name not in (*keys, "weight")]:
        notes.append(f"read only if a term names them: {listing(spare)}")
    if "count" in table and "weight" not in table and durations.form == "banded":
        _warn_of_gaps(table, edges, durations, ages)
    if table.counted and durations.form == "none":
        cells = len(first) * (size + int(allowed_moves(states).sum()))
        if (absent := cells - int(((origin < size) | ~moved).sum())) > 0:
            notes.append(f"{plural(absent, 'cell')} with no row, taken as zero")
    if "weight" in table:
        _warn_of_weights(table, states, answers, count, weight * kish[group])
    return replace(census, notes=tuple(notes), doubts=doubts)


def _keys(
    table: Table, by: tuple[str, ...] | None, time: float | None
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Each row's group, the bounds of its age, and the date of its census."""
    keys = pd.DataFrame(index=range(len(table)))
    for column in classifications(table, by, ["weight"]) + ["cohort"] * ("cohort" in table):
        if column in ("state", "previous", "duration", "count", "weight"):
            raise InputError(f'by: "{column}" is not a classification.')
        keys[column] = table.classification(column)
    ages, times = np.full((len(table), 2), np.nan), np.full(len(table), np.nan)
    if "time" in table and time is not None:
        raise InputError(f"{table.name} has a time column, so leave out `time`.")
    if "time" in table:
        times = table.numbers("time").round(ROUNDING)
        keys["time"] = as_text(pd.Series(times))
    elif time is not None:
        times[:] = time
    if "age" in table:
        ages = np.stack(table.ages(), axis=1)
        # An exact age is read as completed years.
        ages = np.where(np.isclose(np.diff(ages), 1), np.floor(ages[:, :1]) + np.arange(2), ages)
        if "count" in table and "weight" not in table:
            table.refuse_age_starts()
        keys = keys.drop(columns="age", errors="ignore")
        refuse_overlapping_ages(table, keys, *ages.T)
        keys.insert(keys.shape[1] - ("time" in keys), "age", age_labels(*ages.T))
    return keys, ages, times


def _closed(ages: np.ndarray, window: float) -> np.ndarray:
    """An open group is spread over the window, or the widest other group if that is longer."""
    widths = ages[:, 1] - ages[:, 0]
    spread = max(window, widths[np.isfinite(widths)].max(initial=0))
    return np.where(np.isinf(ages), ages[:, :1] + spread, ages)


def _refuse_repeats(table: Table, keys: pd.DataFrame, durations: ReportedDurations) -> None:
    if "person" in table:
        table.refuse_duplicates(keys.filter(["time"]).assign(person=table.labels("person")))
    elif "count" in table and "weight" not in table and durations.form != "exact":
        columns = [name for name in table.frame.columns if name not in ("count", *RANGE)]
        table.refuse_duplicates(pd.DataFrame({c: table.labels(c, blank=True) for c in columns}))


def _stayers_doubt(
    table: Table,
    keys: pd.DataFrame,
    states: States,
    answers: Answers,
    count: np.ndarray,
    width: np.ndarray,
) -> str | None:
    """A mover counts towards the state that they left too, whose rates they would inflate."""
    size, names = len(states.names), np.array(states.names, dtype=object)
    stayed = answers.origin == size + NONE
    left = np.flatnonzero((answers.origin < size) & (answers.origin != answers.state))
    rows = np.append(np.arange(len(table)), left)
    labels = keys.iloc[rows].reset_index(drop=True)
    labels.insert(0, "state", names[np.append(answers.state, answers.origin[left])])
    people = np.where(stayed, count + (width > 0), count)[rows]
    return stayers_doubt(
        table.name, labels, people, stayed[rows], np.arange(len(rows)) >= len(table)
    )


def _recent_share(answers: Answers, dated: np.ndarray) -> np.ndarray:
    """For each row's move, the share of the dated ones that fall inside the window."""
    move = group_codes(pd.DataFrame({"origin": answers.origin, "state": answers.state}))
    recent, older = (np.bincount(move, dated * rows) for rows in (answers.moved, answers.older))
    overall = 1 - ratio(older.sum(), (recent + older).sum())
    return np.where(recent + older > 0, ratio(recent, recent + older), overall)[move]


def _assumptions(
    census: Census,
    answers: Answers,
    durations: ReportedDurations,
    people: np.ndarray,
    ages: np.ndarray,
) -> list[str]:
    """A note on each sort of answer in the table for which the likelihood assumes something."""
    state, origin, moved, older, _ = answers
    undated = moved & np.isnan(durations.lower) & (durations.form != "none")
    open_group = np.isinf(ages[:, 1])
    cases = [
        (older, "last moved before the window, and count as not having moved"),
        (
            moved & (origin == census.size + ABROAD),
            "came from abroad: arrivals are taken to be even over the window, and then to move "
            "as others do",
        ),
        (
            moved & (origin == census.size + UNKNOWN),
            "moved from an unknown origin: taken to be like the others who moved to that state",
        ),
        (
            undated,
            "moved at an unknown time: taken to be like the others who made that move"
            + (", some before the window" if people[older].any() else ""),
        ),
        (
            moved & (origin == state),
            "last moved within their state, which hides any earlier move: such moves are taken "
            "to have one rate in each group and state, for newcomers and others alike",
        ),
        (ages[:, 0] < census.window, "may be younger than the window, and are followed from birth"),
        (
            open_group,
            "are in an open age group, taken to be spread evenly up to age "
            f"{census.ages[census.group[open_group], 1].max(initial=0):g}",
        ),
    ]
    return [f"{people[rows].sum():,.10g} {text}" for rows, text in cases if people[rows].any()]


def _warn_of_gaps(
    table: Table, edges: np.ndarray, durations: ReportedDurations, ages: np.ndarray
) -> None:
    """A band with no row at all is more likely a misread label than an empty band."""
    missing = ~np.isin(edges[:-1], durations.lower) & ~(edges[:-1] >= ages[:, 1].max())
    if missing.any():
        bands = listing(map(band_label, edges[:-1][missing], edges[1:][missing]))
        warn(
            f"{table.name}: no row has duration {bands}, so nobody is taken to have last moved "
            'then. A whole number is one completed year; write a longer band as "6-9".'
        )


def _warn_of_weights(
    table: Table, states: States, answers: Answers, count: np.ndarray, weight: np.ndarray
) -> None:
    """One effective size for a group overstates the precision of its heavily weighted moves."""
    size = len(states.names)
    rows = answers.moved & (answers.origin < size)
    move = (answers.origin * size + answers.state)[rows]
    sums = [np.bincount(move, (count * weight**power)[rows], size**2) for power in range(3)]
    excess = np.where(sums[0] >= 20, ratio(sums[2], sums[1]), 0.0)
    if excess.max() > UNEVEN:
        origin, state = divmod(int(excess.argmax()), size)
        warn(
            f"{table.name}: the people who made {plural((excess > UNEVEN).sum(), 'move')} have "
            f"heavy weights, most of all {states.names[origin]} → {states.names[state]}, whose "
            f"variance is understated {excess.max():.1f} times. A `design_effect` of that size "
            "covers it."
        )
