"""Data, and a simulator and likelihood that share no code with the package."""

import importlib.util
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesdemog as bd
from tests.support import ROOT, follow

DATA = Path(__file__).with_name("data")
REFERENCE = json.loads((DATA / "reference.json").read_text())
GRADES = ["well", "mild", "severe"]
BOTH_WAYS = bd.States(
    GRADES, {"well": ["mild"], "mild": ["well", "severe"], "severe": ["mild"]}, exits=["dead"]
)
ONE_WAY = bd.States(GRADES, {"well": ["mild"], "mild": ["severe"]}, exits=["dead"])
EVERY_MOVE = bd.States(GRADES, exits=["dead"])
MISTAKES = {"well": ["mild"], "mild": ["well", "severe"], "severe": ["mild"]}
LEAVING = bd.States(exits=["moved"])
# msm 1.7, with deaths dated exactly: rate, lower, upper.
PUBLISHED = np.array(
    [
        [0.127874, 0.1114, 0.1468],
        [0.042485, 0.0341, 0.0529],
        [0.225101, 0.1675, 0.3024],
        [0.342594, 0.2732, 0.4297],
        [0.040268, 0.0113, 0.1431],
        [0.130624, 0.0795, 0.2146],
        [0.306458, 0.2382, 0.3943],
    ]
)


def heart():
    return pd.read_csv(ROOT / "models" / "heart-transplant" / "visits.csv")


def after_first_visit():
    """The heart data from each patient's first examination, whose grade may be wrong."""
    visits = heart()
    visits = visits[visits["person"].duplicated()]
    return visits[visits["person"].duplicated(keep=False)]


def two_clinics():
    """The heart data, with a clinic in which nobody ever returns to "well"."""
    visits = heart()
    returns = visits["state"].eq("well") & visits.groupby("person")["state"].shift().isin(
        GRADES[1:]
    )
    north = ~visits["person"].isin(visits.loc[returns, "person"]) & (visits["person"] % 4 == 0)
    return visits.assign(clinic=np.where(north, "north", "south"))


def shipped(model, file):
    spec = importlib.util.spec_from_file_location(file, ROOT / "models" / model / f"{file}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def rows(*visits, extra=()):
    return pd.DataFrame(visits, columns=["person", "time", "state", *extra])


def complete_histories(rng, people, rates, first, end):
    """A row at time zero, at every move, and at the end for those who can still move."""
    found = []
    for person in range(people):
        time, state = 0.0, rng.choice(first)
        found.append((person, time, state))
        for now, spent, following in follow(rng, state, rates, 0.0, end):
            time += spent
            if following is not None:
                found.append((person, time, following))
            elif any(origin == now for origin, _ in rates):
                found.append((person, end, now))
    return rows(*found)


def forward(visits, generator, emission, opening, breaks=()):
    """One person's log-likelihood. ``visits`` has (time, label, timing)."""
    vector, total = opening * emission(visits[0][1]), 0.0
    for (start, _, _), (end, label, timing) in itertools.pairwise(visits):
        cuts = [start, *(cut for cut in sorted(breaks) if start < cut < end), end]
        for a, b in itertools.pairwise(cuts):
            q = generator((a + b) / 2)
            vector = vector @ expm(q * (b - a))
        if timing == "entry":
            vector = vector @ (q - np.diag(np.diag(q)))
        vector = vector * emission(label)
        total, vector = total + np.log(vector.sum()), vector / vector.sum()
    return total


def check_gradient(likelihood, rates, logits, rng):
    """Compare the gradient with central differences, along a few random directions."""
    _, by_rate, by_logit = likelihood.gradient(rates, logits)
    for _ in range(3):
        a, b = 1e-5 * rng.normal(size=len(rates)), 1e-5 * rng.normal(size=len(logits))
        up, down = (likelihood.gradient(rates * np.exp(s * a), logits + s * b)[0] for s in (1, -1))
        np.testing.assert_allclose(
            (by_rate * rates) @ a + by_logit @ b, (up - down) / 2, rtol=1e-5, atol=1e-10
        )
