"""Drawing a register's flows from known rates."""

import numpy as np
import pandas as pd
from scipy.stats import poisson

from bayesdemog.errors import InputError
from bayesdemog.kinds.registration.register import Register
from bayesdemog.tables.censoring import with_ranges
from bayesdemog.tables.table import Table

MOST_MOVES = 2000.0  # by one person in a period
MOST_COUNT = 1e15


def simulate_counts(register: Register, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New counts over (group, flow). Unnamed arrivals are kept."""
    h, moves, modelled = register.length, len(register.origin), register.modelled
    rates, counts = rates.reshape(len(register.groups), len(modelled)), register.counts.round()
    if not rates.max() * max(h, register.people.max()) < MOST_COUNT:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    counts[:, modelled[moves:]] = rng.poisson(rates[:, moves:] * h)
    if register.followed:
        people = np.stack([register.people.round(), counts[:, moves:] @ register.landing])
        counts[:, :moves] = _follow(register, people.astype(np.int64), rates[:, :moves] * h, rng)
    else:
        counts[:, :moves] = rng.poisson(rates[:, :moves] * register.people[:, register.origin])
    return counts


def simulate_tables(
    register: Register, people: Table, flows: Table, rates: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of ``people`` that open a period, and new flows."""
    counts, modelled = simulate_counts(register, rates, rng), register.modelled
    listed = register.counts_row >= 0
    listed[:, modelled] = True
    group, flow = np.nonzero(listed)
    names = register.states.names
    sides = [(flow.origin or flow.component, flow.destination) for flow in register.flows]
    sides += [("", name) for name in names]
    table = register.groups.iloc[group].reset_index(drop=True)
    table[["origin", "destination"]] = np.array(sides, dtype=object)[flow]
    for name in flows.extra_columns:
        if name not in table:
            labels = np.append(flows.labels(name, blank=True), "")
            table[name] = labels[register.counts_row[group, flow]]
    opening = people.frame.iloc[np.sort(register.people_row[register.people_row >= 0])]
    if register.followed:
        opening = opening.assign(count=opening["count"].astype(float).round())
    if register.censoring is None:
        return opening, table.assign(count=counts[group, flow].astype(np.int64))
    lower, upper = register.censoring.publish(counts, rng)
    return opening, with_ranges(table, lower[group, flow], upper[group, flow])


def _follow(
    register: Register, people: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The moves in a period of length one. ``people`` is over (present or arriving, group, state).

    Everybody gets a Poisson number of turns, and at each one moves or stays. All who have had as
    many turns are alike, so the work does not grow with their number.
    """
    (groups, _), size = rates.shape, people.shape[-1]
    jump = np.zeros((groups, size, size))
    jump[:, register.origin, register.destination] = rates
    pace = jump.sum(axis=2).max(axis=1).clip(1e-9)
    if pace.max() > MOST_MOVES:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    jump /= pace[:, None, None]
    jump += np.eye(size) * (1 - jump.sum(axis=2, keepdims=True)).clip(0)
    jump /= jump.sum(axis=2, keepdims=True)

    # The chance of at least k turns, for those there throughout and for those who come evenly.
    turns = np.arange(-1, pace.max() + 12 * np.sqrt(pace.max()) + 40)
    whole = poisson.sf(turns[:, None], pace)
    part = whole[:0:-1].cumsum(axis=0)[::-1] / pace
    reach = np.stack([whole[:-1], part], axis=1)[..., None]
    moves = np.zeros(jump.shape)
    for chance in (reach[1:] / reach[:-1].clip(1e-300)).clip(0, 1):
        people = rng.binomial(people, chance)
        if not people.any():
            break
        moved = rng.multinomial(people, jump)
        moves, people = moves + moved.sum(axis=0), moved.sum(axis=2)
    return moves[:, register.origin, register.destination]
