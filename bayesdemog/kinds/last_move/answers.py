"""What each row of a last-move table says happened inside the window."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, suggest
from bayesdemog.kinds.last_move.durations import ReportedDurations, band_edges
from bayesdemog.states import States, edges_of
from bayesdemog.tables.table import Table

# Origins that are not states, as steps past the last state.
ABROAD, UNKNOWN, NONE, WITHIN = range(4)
LABELS = {"abroad": ABROAD, "unknown": UNKNOWN, "within": WITHIN}


class Answers(NamedTuple):
    """Each array but ``edges`` has an entry for each row of the table."""

    state: np.ndarray
    origin: np.ndarray  # of the last move, which is the state itself for a move within it
    moved: np.ndarray  # inside the window
    older: np.ndarray  # moved before the window
    edges: np.ndarray  # of the duration bands


def read_answers(
    table: Table,
    states: States,
    labels: Mapping[str, tuple[str, ...] | None],
    durations: ReportedDurations,
    ages: np.ndarray,
    counted: np.ndarray,
    window: float,
    recode: bool,
) -> Answers:
    """Read ``state`` and ``previous``, and refuse a row that contradicts itself or the states.

    ``ages`` has the bounds of each row's age, and ``counted`` marks the rows with people.
    """
    size, lower, upper = len(states.names), durations.lower, durations.upper
    state = table.codes("state", states.names, "a living state")
    origin = _origins(table, states, labels)
    beyond = lower >= window
    inside = (upper <= window) & ~beyond
    # A child who never moved may give the time since birth.
    too_recent = inside & counted & ~(upper > ages[:, 0])
    table.refuse(
        too_recent & (origin == size + NONE),
        "duration",
        "is inside the window, but `previous` is empty, which means no move. Write "
        '"unknown" for a mover whose origin is not stated.',
    )
    same = origin == state
    origin = np.where(same & ~(inside & (too_recent & same).any()), size + NONE, origin)
    origin = np.where(origin == size + WITHIN, state, origin)
    mover = origin != size + NONE
    if (same & mover).any() and not (counted & (~mover | beyond)).any():
        cause = "makes this a move within the state, and so nobody in the table has stayed put."
        table.refuse(same & too_recent, "duration", f"{cause} Leave it empty for no move.")

    edges = band_edges(table, durations, mover, window)
    if not recode:
        table.refuse(
            mover & beyond & np.isfinite(upper),
            "duration",
            f"is beyond the window of {window:g}. To count older moves as none, set recode = true.",
        )
    table.refuse(
        mover & ~beyond & (upper > window),
        "duration",
        f"lies on both sides of the window of {window:g}. End the window where a band ends.",
    )
    table.refuse(mover & counted & (lower >= ages[:, 1]), "duration", "is longer than the age.")
    _refuse_impossible(table, states, np.where(counted, origin, size + NONE), state)
    return Answers(state, origin, mover & ~beyond, mover & beyond, edges)


def allowed_moves(states: States) -> np.ndarray:
    """Whether each move is allowed, over (origin, destination), among the living states."""
    allowed = np.zeros((len(states.order),) * 2, dtype=bool)
    allowed[edges_of(states)] = True
    return allowed[: len(states.names), : len(states.names)]


def _origins(
    table: Table, states: States, labels: Mapping[str, tuple[str, ...] | None]
) -> np.ndarray:
    """Each row's ``previous``, as a state's number or as a step past the last state."""
    size = len(states.names)
    meaning = {"": size + NONE} | {name: k for k, name in enumerate(states.names)}
    for key, step in LABELS.items():
        for label in labels[key] or ():
            if label in meaning:
                raise InputError(f'{key}: "{label}" already means something else in `previous`.')
            meaning[label] = size + step
    usual = {key: size + step for key, step in LABELS.items()}
    usual |= {name.casefold(): size + ABROAD for name in states.arrivals}
    codes, written = pd.factorize(table.labels("previous", blank=True))
    origin = np.array([meaning.get(k, usual.get(k.casefold(), -1)) for k in written])[codes]
    if (origin < 0).any():
        hint = suggest(written[codes[np.argmax(origin < 0)]], states.names)
        advice = "If it is no state, list it under `abroad`, `unknown` or `within`."
        table.refuse(origin < 0, "previous", f"is not a state. {hint} {advice}")
    return origin


def _refuse_impossible(table: Table, states: States, origin: np.ndarray, state: np.ndarray) -> None:
    size, names = len(states.names), states.names
    possible = np.ones((size + WITHIN, size), dtype=bool)
    possible[:size] = allowed_moves(states) | np.eye(size, dtype=bool)
    possible[size + UNKNOWN] = allowed_moves(states).any(axis=0)
    possible[size + UNKNOWN, state[(origin == state) | (origin == size + ABROAD)]] = True
    for row in np.flatnonzero(~possible[origin, state])[:1]:
        source = f'from "{names[origin[row]]}" to' if origin[row] < size else "into"
        raise table.error(
            row,
            f'the states allow no move {source} "{names[state[row]]}". '
            "Add it to `moves`, or correct the row.",
        )
