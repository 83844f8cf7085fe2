"""Where the normal likelihood of stocks stops being right: python -m benchmarks.validation.limits

In each replicate 25 cohorts share one unknown rate, so that their errors add up. The posterior is
summed on a grid, and the counts come from their exact distributions.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

import bayesdemog as bd
from bayesdemog.evaluation.uniformity import p_value
from bayesdemog.kinds.stocks import checks
from benchmarks.validation.report import markdown

REPLICATES, COHORTS, CHECKED, SD = 200, 25, 10, 0.2
GRID = np.linspace(-4 * SD, 4 * SD, 121)
# The way of counting, the people in a cohort, the rate times the gap, and the cv.
CASES = [
    ("deaths", 3, 0.5, 0.03),
    ("deaths", 10, 0.5, 0.03),
    ("deaths", 1000, 1.0, 0.05),
    ("deaths", 1000, 1.0, 0.2),
    ("total given", 3, 0.5, 0.0),
    ("total given", 10, 0.5, 0.0),
    ("births", 20, 1.0, 0.0),
    ("births", 20, 3.0, 0.0),
]


def simulate(
    case: str, people: int, rate: float, cv: float, truth: np.ndarray, rng: np.random.Generator
) -> bd.Model:
    """A cohort for each log rate in ``truth``, counted twice."""
    # The likelihood gives the first true stock a flat prior.
    first = rng.integers(0.7 * people, 1.3 * people + 1, len(truth))
    stayed, options = rng.binomial(first, np.exp(-np.exp(truth))), {"cv": cv or None}
    on = "births" if case == "births" else None
    terms: dict[str, Any] = {"level": bd.Fixed(mean=np.log(rate), sd=SD, on=on)}
    if case == "births":
        # Each person's line dies out, or has a geometric number of people.
        states, birth, death = bd.States(exits=["dead"], births=True), np.exp(truth), rate / 2
        share = np.expm1(birth - death) / (birth * np.exp(birth - death) - death)
        lines = rng.binomial(first, 1 - death * share)
        born = rng.negative_binomial(lines.clip(1), 1 - birth * share) * (lines > 0)
        counts = np.array([[first], [lines + born]])
        terms["deaths"] = bd.Offset(pd.DataFrame({"rate": [death]}), per="all", on="dead")
    elif case == "deaths":
        states, counts = bd.States(exits=["dead"]), np.array([[first], [stayed]])
    else:
        states, options = bd.States(["a", "b"], {"a": ["b"]}), {"total": "given"}
        kept = np.round(0.9 * first).astype(int)
        stayed = rng.hypergeometric(stayed, first - stayed, kept)
        counts = np.array([[first, 0 * first], [stayed, kept - stayed]])
    counts = np.round(counts * rng.normal(1, cv, counts.shape))
    time, state, sample = np.indices(counts.shape).reshape(3, -1)
    table = {"state": np.array(states.names)[state], "time": time, "sample": sample}
    data = bd.Stocks(pd.DataFrame(table).assign(count=counts.ravel()), **options)
    return bd.Model(bd.Rates(states, terms), {"data": data})


def at_levels(model: bd.Model, levels: np.ndarray) -> tuple[str, xr.Dataset, Any]:
    """What the entry's methods take, for draws with these log rates."""
    level = model._bound.design.draw_prior(np.random.default_rng(0), 1, len(levels))["level"]
    draws = xr.Dataset({"level": level.copy(data=levels.reshape(level.shape))})
    return "data", draws, model._bound.rates_of("data")


def measure(case: str, people: int, rate: float, cv: float) -> list[Any]:
    rng, grid = np.random.default_rng(0), np.log(rate) + GRID
    truth = rng.normal(np.log(rate), SD, REPLICATES)
    model = simulate(case, people, rate, cv, truth.repeat(COHORTS), rng)
    pointwise = model.data["data"].log_likelihood(*at_levels(model, grid))["data"][0]
    cohort = pointwise["data__stock"].str.extract(r"sample (\d+)", None).astype(int).values
    total = pointwise.values[:, np.argsort(cohort)].T.reshape(REPLICATES, COHORTS, -1).sum(axis=1)
    mass = softmax(total - GRID**2 / SD**2 / 2, axis=1)
    below = mass.cumsum(axis=1) - mass / 2
    ranks = np.array([np.interp(a, grid, b) for a, b in zip(truth, below, strict=True)])
    held = [f"{(np.abs(ranks - 0.5) <= level / 2).mean():.1%}" for level in (0.5, 0.95)]

    warned = 0
    for level in truth[:CHECKED]:
        one = simulate(case, people, rate, cv, np.full(COHORTS, level), rng)
        given = at_levels(one, level + np.array([-0.01, 0.01]))
        warned += len(checks.normality(one.data["data"]._bound, *given))
    return [case, people, rate, cv or "", *held, f"{p_value(ranks):.1g}", f"{warned} of {CHECKED}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    header = ["case", "people", "rate × gap", "cv", "50%", "95%", "p", "warned"]
    print(markdown(header, (measure(*case) for case in CASES)))
