"""A census taken person by person. It shares no code with the likelihood."""

from itertools import pairwise

import numpy as np
import pandas as pd

import bayesdemog as bd

NAMES = ["a", "b", "c"]
STATES = bd.States(NAMES)
PAPER = np.array([[0, 0.010, 0.030], [0.003, 0, 0.008], [0.010, 0.015, 0]])
OFF = ~np.eye(3, dtype=bool)


def take_census(rng, n, hazards, window, start, ages=(30, 35), arriving=None, stayers=0.0, top=2):
    """Follow people by thinning. Return the survivors' state, last origin, duration and age.

    ``hazards(age, years before the census)`` gives rates over (person, state, state or dead); its
    diagonal is moves within a state, and ``top`` bounds a row's sum. The last origin is -1 for
    no move, and the number of states for abroad.
    """
    size = len(start)
    shares = np.append(start, np.zeros(size) if arriving is None else arriving)
    entry = rng.choice(2 * size, n, p=shares / shares.sum())
    state, foreign, age = entry % size, entry >= size, rng.uniform(*ages, n)
    clock = np.where(foreign, rng.uniform(0, window, n), np.minimum(window, age))
    origin, duration = np.where(foreign, size, -1), np.where(foreign, clock, np.nan)
    fixed = ~foreign & (rng.random(n) < stayers)
    todo = np.arange(n)
    while len(todo):
        clock[todo] -= rng.exponential(1 / top, len(todo))
        todo = todo[clock[todo] > 0]
        rates = hazards(age[todo] - clock[todo], clock[todo])
        rates = np.broadcast_to(rates, (len(todo), *rates.shape[-2:]))
        rates = rates[np.arange(len(todo)), state[todo]]
        rates[fixed[todo], :size] = 0
        assert (rates.sum(axis=1) <= top).all()
        to = (rng.uniform(0, top, len(todo))[:, None] > rates.cumsum(axis=1)).sum(axis=1)
        who = todo[to < rates.shape[1]]
        origin[who], duration[who], state[who] = state[who], clock[who], to[to < rates.shape[1]]
        todo = todo[state[todo] < size]
    people = pd.DataFrame({"state": state, "origin": origin, "duration": duration, "age": age})
    return people[state < size].reset_index(drop=True)


def as_rows(people, names=NAMES):
    """One row for each person, with exact durations."""
    previous = np.array([*names, "abroad", ""], dtype=object)[people["origin"]]
    previous[people["origin"] == people["state"]] = "within"
    state = np.array(names, dtype=object)[people["state"]]
    return pd.DataFrame({"state": state, "previous": previous, "duration": people["duration"]})


def as_counts(rows, edges=None):
    """Add up the rows, in bands with these whole edges or with no durations."""
    if edges is None:
        rows = rows.drop(columns="duration")
    else:
        labels = [f"{low}-{high - 1}" for low, high in pairwise(edges)]
        band = pd.cut(rows["duration"], edges, right=False, labels=labels)
        rows = rows.assign(duration=band.astype(object).fillna(""))
    return rows.value_counts().rename("count").sort_index().reset_index()


def paper_sample(rng, window, n=5000):
    return as_rows(take_census(rng, n, lambda *_: PAPER, window, np.ones(3), (200, 201), top=0.05))
