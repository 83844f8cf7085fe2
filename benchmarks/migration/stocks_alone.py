"""Large stocks with no flows: python -m benchmarks.migration.stocks_alone [CASE]...

New England's table is read from ../shared, or from BAYESDEMOG_SHARED.
"""

import sys
import time
import warnings
from collections.abc import Callable
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesdemog as bd
from tests.support import SHARED

NEW_ENGLAND = SHARED / "data/outside/us-birthplace/new-england.csv"


def new_england(total: str) -> bd.Model:
    states = bd.States(["NE", "rest"], exits=["dead"] * (total == "modelled"))
    rates = bd.Rates(states, {"level": bd.Fixed(by="birthplace")})
    return bd.Model(rates, {"stocks": bd.Stocks(NEW_ENGLAND, total=total)})


def four_states(times: int, terms: dict[str, bd.Attraction | bd.Walk]) -> bd.Model:
    """10⁸ people, whose true rates are a standard's times attractions and small deviations."""
    rng, names = np.random.default_rng(1), list("abcd")
    origin, destination = np.array(list(permutations(range(4), 2))).T
    standard, stocks = rng.uniform(0.005, 0.03, 12), [np.array([4, 3, 2, 1]) * 10**7]
    for _ in range(times - 1):
        kappa, q = rng.normal(0, 0.2, 4), np.zeros((4, 4))
        changes = kappa[destination] - kappa[origin] + rng.normal(0, 0.1, 12)
        q[origin, destination] = standard * np.exp(changes)
        stocks.append(
            rng.multinomial(stocks[-1], expm(5 * (q - np.diag(q.sum(axis=1))))).sum(axis=0)
        )
    table = pd.MultiIndex.from_product([range(0, 5 * times, 5), names], names=["time", "state"])
    pairs = pd.DataFrame(permutations(names, 2), columns=["origin", "destination"])
    rates = bd.Rates(
        bd.States(names), {"standard": bd.Offset(pairs.assign(rate=standard)), **terms}
    )
    return bd.Model(
        rates, {"stocks": bd.Stocks(table.to_frame(index=False).assign(count=np.ravel(stocks)))}
    )


CASES: dict[str, Callable[[], bd.Model]] = {
    "exit": lambda: new_england("modelled"),
    "given": lambda: new_england("given"),
    "attraction": lambda: four_states(2, {"k": bd.Attraction()}),
    "by-time": lambda: four_states(5, {"k": bd.Attraction(by="time")}),
    "walk": lambda: four_states(5, {"walk": bd.Walk("time"), "level": bd.Fixed(sd=0.5)}),
}


def run(case: str, seed: int = 1) -> None:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=bd.DataWarning):
        fit = CASES[case]().fit(seed=seed, cores=1, progress=False)
    verdict, rates, stats = fit.diagnose(), fit.rates(), fit.draws["sample_stats"]
    print(
        f"{case}: {time.process_time() - began:.1f} CPU seconds; converged {verdict.converged}; "
        f"largest R-hat {rates['r_hat'].max():.3f}; least ESS {rates['ess'].min():.0f}; "
        f"{stats['diverging'].sum().item()} divergences; "
        f"{stats['n_steps'].mean().item():.0f} steps a draw"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        run(name)
