"""The model of model.toml, in plain PyMC. The data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import bayesdemog as bd

STATES = ["country", "town", "city"]
MOVES = [(a, b) for a in range(3) for b in range(3) if a != b]


def build() -> pm.Model:
    visits = pd.read_csv(Path(__file__).with_name("visits.csv")).sort_values(["person", "time"])
    state = visits["state"].map(STATES.index).to_numpy()
    opens = np.flatnonzero(visits["person"].duplicated(keep="last"))
    owns = (visits["tenure"] == "owner").to_numpy(dtype=int)[opens]
    lengths, gap = np.unique(np.diff(visits["time"])[opens].round(10), return_inverse=True)

    with pm.Model(coords={"move": [f"{STATES[a]} → {STATES[b]}" for a, b in MOVES]}) as model:
        level = pm.Normal("level", np.log(0.05), 3, dims="move")
        owner = pm.Normal("owner", 0, 3)
        q = bd.ctmc.generator(pm.math.exp(level + owner * np.array([[0.0], [1.0]])), MOVES)
        matrices = bd.ctmc.transition_matrix(q[:, None], lengths)
        chances = matrices[owns, gap, state[opens], state[opens + 1]]
        pm.Potential("likelihood", pm.math.log(chances).sum())
    return model


if __name__ == "__main__":
    import arviz as az

    print(az.summary(pm.sample(model=build(), nuts_sampler="nutpie")))
