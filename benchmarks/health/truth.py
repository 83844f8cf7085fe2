"""Memory against lives simulated one by one: python -m benchmarks.health.truth [REPLICATES]

Each replicate has 500 people with up to eight visits. Each fit is one chain of 500 draws.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.kinds.histories import lives

MOVES = {("well", "ill"): 0.25, ("well", "dead"): 0.03, ("ill", "well"): 0.5, ("ill", "dead"): 0.15}
PLAIN = bd.States(["well", "ill"], exits="dead")
MODELS = {
    "plain": bd.Rates(PLAIN),
    "stays": bd.Rates(
        bd.States(PLAIN.names, exits="dead", stays=dict.fromkeys(PLAIN.names, "weibull"))
    ),
    "frailty": bd.Rates(PLAIN, {"frailty": bd.Frailty()}),
    "classes": bd.Rates(PLAIN, {"classes": bd.Classes(2)}),
}
# The truth, and the true values of its model's table "memory".
TRUTHS = {
    "stays": (lives.Truth(MOVES, {"well": ("weibull", 0.7), "ill": ("weibull", 1.8)}), [0.7, 1.8]),
    "frailty": (lives.Truth(MOVES, frailty=0.7), [0.7]),
}
YEARS, LIVES = 30, 100_000


def fits(truth: lives.Truth, seed: int, names: list[str]) -> dict[str, bd.Fit]:
    table = lives.panel(truth, 500, np.random.default_rng(seed), visits=8)
    data = {"visits": bd.Histories(table, exact="dead", new_stay=True)}
    settings: dict[str, Any] = {"chains": 1, "cores": 1, "draws": 500, "progress": False}
    return {name: bd.Model(MODELS[name], data).fit(seed=seed, **settings) for name in names}


def lead(fit: bd.Fit, plain: bd.Fit) -> float:
    """By how many standard errors a comparison prefers the fit."""
    table = bd.compare({"fit": fit, "plain": plain}).set_index("model")
    gap = table.loc["fit", "elpd"] - table.loc["plain", "elpd"]
    return float(gap / table["difference_se"].max())


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def with_memory(name: str, replicates: int) -> None:
    truth, values = TRUTHS[name]
    years = lives.years_lived(truth, LIVES, np.random.default_rng(0), to=YEARS).mean().to_numpy()
    found: dict[str, list[Any]] = {}
    for seed in range(1, replicates + 1):
        both = fits(truth, seed, [name, "plain"])
        row = {
            "parameters covered": covers(both[name].table("memory"), values),
            "preferred": lead(both[name], both["plain"]) > np.array([0, 2]),
        }
        for key, fit in both.items():
            table = bd.life_table(fit, to=YEARS).expectancy().table()
            row[f"{key}: rates covered"] = covers(fit.rates(), list(MOVES.values()))
            row[f"{key}: years covered"] = covers(table, years)
            row[f"{key}: years over the truth"] = table["median"].to_numpy() / years
        for key, value in row.items():
            found.setdefault(key, []).append(value)
    print(f"{name}: the true years well and ill are {years.round(2)}")
    for key, rows in found.items():
        print(f"  {key}: {np.mean(rows, axis=0).round(3)}", flush=True)


def without_memory(replicates: int) -> None:
    includes, leads = [], []
    for seed in range(1, replicates + 1):
        every = fits(lives.Truth(MOVES), seed, list(MODELS))
        includes.append(covers(every["stays"].table("memory"), 1))
        leads.append([lead(every[name], every["plain"]) for name in ("frailty", "classes")])
    print(f"Markov: the shapes' intervals include 1 in {np.mean(includes, axis=0)}")
    print(f"  frailty and classes lead by at most {np.max(leads, axis=0).round(2)} standard errors")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    for each in TRUTHS:
        with_memory(each, count)
    without_memory(count // 2)
