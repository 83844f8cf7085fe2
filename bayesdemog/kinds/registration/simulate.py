"""Drawing a register's flows from known rates."""

import numpy as np
import pandas as pd
import scipy

from bayesdemog.ctmc.uniformization import MOST_JUMPS
from bayesdemog.errors import InputError
from bayesdemog.kinds.registration.register import Register
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.censoring import middle, with_ranges

MOST_COUNT = 1e15


def simulate_counts(register: Register, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New counts over (group, flow), from rates over (group, modelled flow).

    Births, arrivals and moves with known person-years are Poisson. A cohort's people are followed
    through the period. Unnamed arrivals have no rate, and are kept.
    """
    h, moves, modelled = register.length, len(register.origin), register.modelled
    counts = register.counts.round()
    if not rates.max() * max(h, register.people.max()) < MOST_COUNT:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    means, first = rates * register.exposure(), np.count_nonzero(modelled < moves)
    counts[:, modelled[first:]] = rng.poisson(means[:, first:])
    if register.followed:
        people = np.stack([register.people.round(), register.arriving(counts)])
        counts[:, :moves] = _follow(register, people.astype(np.int64), rates[:, :moves] * h, rng)
    else:
        counts[:, :first] = rng.poisson(means[:, :first])
    return counts


def shown_counts(register: Register, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same as the office would publish them, with the middle of a range in its place."""
    counts = simulate_counts(register, rates, rng)
    return middle(*register.censoring.publish(counts, rng)) if register.censoring else counts


def simulate_tables(
    register: Register, rates: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stocks or exposure that open a period, and new flows, censored as the old were."""
    people, flows = register.people_table, register.flows_table
    counts, listed = simulate_counts(register, rates, rng), register.counts_row >= 0
    listed[:, register.modelled] = register.exists
    group, flow = np.nonzero(listed)
    table = register.groups.iloc[group].reset_index(drop=True)
    table[["origin", "destination"]] = register.sides[flow]
    for name in flows.extra_columns:
        if name not in table:
            labels = np.append(flows.labels(name, blank=True), "")
            table[name] = labels[register.counts_row[group, flow]]
    opening = people.frame.iloc[np.sort(register.people_row[register.people_row >= 0])]
    if register.given is not None:
        opening = register.given.frame
        if "time" in opening:
            opening = opening[
                np.isin(register.given.numbers("time").round(ROUNDING), register.times())
            ]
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

    This is simulation by uniformization (Jensen 1953). Everybody gets a Poisson(Λ) number of turns,
    and at each one moves or stays by R = I + Q/Λ. All who have had as many turns are alike, so the
    work does not grow with their number.
    """
    q = register.generators(rates)
    pace = (rates @ register.leaving).max(axis=1).clip(1e-9)
    if pace.max() > MOST_JUMPS:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    jump = (np.eye(q.shape[1]) + q / pace[:, None, None]).clip(0)
    jump /= jump.sum(axis=2, keepdims=True)

    # The chance of at least k turns, for those there throughout and for those who come evenly.
    turns = np.arange(-1, pace.max() + 12 * np.sqrt(pace.max()) + 40)
    whole = scipy.stats.poisson.sf(turns[:, None], pace)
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
