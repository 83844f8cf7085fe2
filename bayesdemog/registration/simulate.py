"""Drawing a register's flows from known rates."""

import numpy as np
import pandas as pd
from numba import njit

from bayesdemog.errors import InputError
from bayesdemog.registration.register import Register
from bayesdemog.tables.table import Table

MOST_EVENTS = 2e9


def simulate_tables(
    register: Register, people: Table, flows: Table, rates: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of ``people`` that open a period, and new flows. Unnamed arrivals are kept."""
    h, moves, modelled = register.length, len(register.origin), register.modelled
    rates = rates.reshape(len(register.groups), len(modelled))
    counts = register.counts.round()
    counts[:, modelled[moves:]] = rng.poisson(rates[:, moves:] * h)
    if register.followed:
        stock, arriving = register.people.round(), counts[:, moves:] @ register.landing
        fastest = (rates[:, :moves] @ register.leaving).max(axis=1)
        returns = (register.leaving.any(axis=0) & register.entering.any(axis=0)).sum() > 1
        if returns and (stock + arriving).sum(axis=1) @ fastest * h > MOST_EVENTS:
            raise InputError("these rates give too many moves to simulate. Give lower ones.")
        edges = register.origin, register.destination
        counts[:, :moves] = _follow(stock, arriving, rates[:, :moves] * h, *edges, rng)
    else:
        counts[:, :moves] = rng.poisson(rates[:, :moves] * register.people[:, register.origin])

    listed = register.counts_row >= 0
    listed[:, modelled] = True
    group, flow = np.nonzero(listed)
    names = register.states.names
    sides = [(own.origin or own.component, own.destination) for own in register.flows]
    sides += [("", name) for name in names]
    table = register.groups.iloc[group].reset_index(drop=True)
    table[["origin", "destination"]] = np.array(sides, dtype=object)[flow]
    for name in flows.extra_columns:
        if name not in table:
            own = np.append(flows.labels(name, blank=True), "")
            table[name] = own[register.counts_row[group, flow]]
    opening = people.frame.iloc[np.sort(register.people_row[register.people_row >= 0])]
    if register.followed:
        opening = opening.assign(count=opening["count"].astype(float).round())
    return opening, table.assign(count=counts[group, flow].astype(np.int64))


@njit(cache=True)
def _follow(
    stock: np.ndarray,
    arriving: np.ndarray,
    rates: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Count the moves that each person makes in a period of length one."""
    counts = np.zeros(rates.shape)
    for g, first in np.ndindex(stock.shape):
        for person in range(int(stock[g, first] + arriving[g, first])):
            state, time = first, 0.0 if person < stock[g, first] else rng.random()
            while time < 1:
                wait, move = np.inf, 0
                for m in range(len(origin)):
                    if origin[m] == state and rates[g, m] > 0:
                        own = rng.standard_exponential() / rates[g, m]
                        if own < wait:
                            wait, move = own, m
                time += wait
                if time < 1:
                    counts[g, move] += 1
                    state = destination[move]
    return counts
