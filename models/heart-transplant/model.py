"""The model of model.toml, in plain PyMC."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

STATES = ["well", "mild", "severe", "dead"]
MOVES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]
DEAD = 3


def build() -> pm.Model:
    visits = pd.read_csv(Path(__file__).with_name("visits.csv")).sort_values(["person", "time"])
    state = visits["state"].map(STATES.index).to_numpy()
    opens = np.flatnonzero(visits["person"].duplicated(keep="last"))
    origin, destination = state[opens], state[opens + 1]
    lengths, gap = np.unique(np.diff(visits["time"])[opens].round(10), return_inverse=True)

    with pm.Model(coords={"move": [f"{STATES[a]} → {STATES[b]}" for a, b in MOVES]}) as model:
        level = pm.Normal("level", np.log(0.05), 3, dims="move")
        q = bd.ctmc.generator(pm.Deterministic("rate", pm.math.exp(level), dims="move"), MOVES)
        reached = bd.ctmc.transition_matrix(q, lengths)[gap, origin]
        # A death is dated: the patient was in some living state just before, and died then.
        ends = np.eye(4)[destination] * (destination != DEAD)[:, None]
        ends = ends + (destination == DEAD)[:, None] * q[:, DEAD]
        pm.Potential("likelihood", pm.math.log((reached * ends).sum(axis=1)).sum())
    return model


if __name__ == "__main__":
    import arviz as az

    print(az.summary(pm.sample(model=build(), nuts_sampler="nutpie"), var_names="rate"))
