"""The model of model.toml in plain PyMC, on bd.ctmc. Run it: python model.py"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesdemog as bd

STATES = bd.States(["Paraná", "São Paulo", "Rest of Brazil"])
WINDOW, FRACTION = 10, 0.25


def build() -> pm.Model:
    table = pd.read_csv(Path(__file__).parent / "last-moves.csv")
    # An answer is a pair (previous, state). The pairs form a Markov chain of their own, in which
    # a move from j to k takes (i, j) to (j, k). Everyone starts in a pair (j, j).
    answers = [(previous, state) for previous in STATES.names for state in STATES.names]
    counts = table.pivot(index=["sex", "age"], columns=["previous", "state"], values="count")
    groups = table.set_index(["sex", "age"]).index.unique()
    counts = counts.loc[groups, answers] * FRACTION
    steps = [(i, j, k) for j, k in STATES.pairs for i in STATES.names]
    moves = [(answers.index((i, j)), answers.index((j, k))) for i, j, k in steps]
    move_of_step = [STATES.pairs.index((j, k)) for _, j, k in steps]
    unmoved = [answers.index((j, j)) for j in STATES.names]

    coords = {
        "group": [f"{sex} {age}" for sex, age in counts.index],
        "move": [f"{origin} → {destination}" for origin, destination in STATES.pairs],
        "state": STATES.names,
    }
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", np.log(0.05), 3, dims=("move", "group"))
        rate = pm.Deterministic("rate", pt.exp(level.T), dims=("group", "move"))
        start = pm.Dirichlet("start", np.full((len(counts), 3), 0.5), dims=("group", "state"))
        P = bd.ctmc.transition_matrix(bd.ctmc.generator(rate[:, move_of_step], moves), WINDOW)
        p = (start[:, :, None] * P[:, unmoved]).sum(axis=1)
        # The multinomial, for counts that the sampling fraction has made fractional.
        pm.Potential("census", (counts.to_numpy() * pt.log(p)).sum())
    return model


if __name__ == "__main__":
    draws = pm.sample(model=build(), nuts_sampler="nutpie", random_seed=1)
    print(draws["posterior"]["rate"].median(["chain", "draw"]).to_pandas().round(6).to_string())
