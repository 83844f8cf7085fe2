"""A cohort that lives person by person, and its tables. It shares no code with the likelihoods."""

from itertools import pairwise

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build

NAMES = np.array(["a", "b", "c", "dead"])
MOVES = np.array([[0, 0.06, 0.03], [0.12, 0, 0.05], [0.08, 0.10, 0]])
DEATHS = np.array([0.01, 0.02, 0.015])
START = 20  # the age at which everybody is in "a"
ENDS = ["origin", "destination"]


def live(rng, size, speed=1.0, shapes=(1, 1, 1), until=60, dying=True, start=START):
    """Everybody's stays, which are gamma. Each person's ``speed`` multiplies all their rates."""
    rates = np.column_stack([MOVES, DEATHS * dying])
    speed, shapes, stays = np.broadcast_to(speed, size), np.array(shapes), []
    person, began = np.arange(size), np.full(size, float(start))
    state = previous = np.zeros(size, dtype=int)
    while len(person):
        total = rates[state].sum(axis=1)
        with np.errstate(divide="ignore"):
            ended = began + rng.gamma(shapes[state]) / shapes[state] / total / speed[person]
        to = (rng.random(len(person)) * total > rates[state].cumsum(axis=1).T).sum(axis=0)
        labels = {"previous": NAMES[previous], "state": NAMES[state], "to": NAMES[to]}
        stays.append(pd.DataFrame(labels | {"person": person, "began": began, "ended": ended}))
        going = (to < 3) & (ended < until)
        person, previous, state, began = person[going], state[going], to[going], ended[going]
    return pd.concat(stays, ignore_index=True)


def at(stays, age):
    return stays[(stays["began"] <= age) & (stays["ended"] > age)].set_index("person")


def tally(rows, *by):
    return rows.groupby(list(by)).size().reset_index(name="count")


def moves(stays, low, high, min_stay=0):
    """Moves and deaths between two ages. A move counts only if its stay lasts."""
    following = (stays["ended"] - stays["began"]).groupby(stays["person"]).shift(-1)
    rows = stays[stays["ended"].between(low, high) & ~(following < min_stay)]
    return tally(rows.assign(origin=rows["state"], destination=rows["to"]), *ENDS)


def years(stays, low, high):
    lived = stays["ended"].clip(low, high) - stays["began"].clip(low, high)
    return lived.groupby(stays["state"]).sum().reset_index(name="count")


def transitions(stays, low, high):
    rows = pd.DataFrame({"origin": at(stays, low)["state"]})
    return tally(rows.assign(destination=at(stays, high)["state"]).fillna("dead"), *ENDS)


def last_moves(stays, age):
    """In a window of ten years."""
    rows = at(stays, age)
    band = np.digitize(age - rows["began"], [1, 3, 6, 10])
    previous = rows["previous"].where(band < 4, rows["state"])
    durations = np.array(["<1", "1-2", "3-5", "6-9", ""])[band]
    return tally(
        rows.assign(previous=previous, duration=durations), "state", "previous", "duration"
    )


def by_age(table, stays, edges, **options):
    """One of the tables above, for each age group."""
    pairs = pairwise(edges)
    return pd.concat(table(stays, a, b, **options).assign(age=f"{a}-{b - 1}") for a, b in pairs)


def true_rates(dying=True):
    rates = pd.DataFrame(np.column_stack([MOVES, DEATHS * dying]), NAMES[:3], NAMES).stack()
    return rates[rates > 0].rename_axis(ENDS).reset_index(name="rate")


def states(dying=True, **options):
    return bd.States(list(NAMES[:3]), exits=["dead"] * dying, **options)


def density_of(model, backend="tape"):
    return PosteriorDensity(*build(model._bound), get_backend(backend))


def assert_gradient(model):
    density, rng = density_of(model), np.random.default_rng(0)
    point = density.start + rng.normal(0, 0.3, len(density.start))
    gradient = density.logp(point)[1].copy()
    for step in 1e-5 * rng.normal(size=(4, len(point))):
        change = (density.logp(point + step)[0] - density.logp(point - step)[0]) / 2
        np.testing.assert_allclose(gradient @ step, change, rtol=1e-4)
