"""What memory costs: python -m benchmarks.health.speed [gradients | ageing | paquid]..."""

import sys
import time
import timeit
from functools import partial
from itertools import pairwise

import numpy as np

import bayesdemog as bd
from benchmarks.health.truth import MODELS, MOVES
from tests.kinds.histories import lives, test_paquid

GRADES = ["none", "mild", "moderate", "severe"]
STEPS = list(pairwise(GRADES))
FIVE_STATES = {
    **dict.fromkeys(STEPS, 0.3),
    **{(worse, better): 0.15 for better, worse in STEPS},
    **{(grade, "dead"): 0.03 * (k + 1) for k, grade in enumerate(GRADES)},
}


def gradients() -> None:
    table = lives.panel(lives.Truth(MOVES, frailty=0.7), 1000, np.random.default_rng(1))
    seconds = {}
    for name, rates in MODELS.items():
        likelihood = bd.Model(rates, {"v": bd.Histories(table, exact="dead")}).data["v"]._bound
        call = partial(likelihood.gradient, np.exp(likelihood.cells.crude), likelihood.start)
        seconds[name] = min(timeit.repeat(call, timer=time.process_time, number=300)) / 300
        print(f"{name}: {seconds[name] * 1e3:.2f} ms, {seconds[name] / seconds['plain']:.1f} times")


def timed(model: bd.Model, chains: int, draws: int = 1000) -> None:
    """The second of two fits, since the first may compile."""
    model.fit(seed=1, chains=1, draws=10, tune=10, progress=False)
    began = time.process_time()
    fit = model.fit(seed=1, chains=chains, draws=draws, cores=1, progress=False)
    print(f"{time.process_time() - began:.1f} s of CPU for {chains} chains of {draws}")
    print(fit.diagnose())


def ageing() -> None:
    shapes = {grade: ("weibull", k) for grade, k in zip(GRADES, (1.4, 0.7, 1.6, 1.2), strict=True)}
    table = lives.panel(
        lives.Truth(FIVE_STATES, shapes), 1000, np.random.default_rng(1), first="none", gap=1.2
    )
    moves = {grade: [to for at, to in FIVE_STATES if at == grade] for grade in GRADES}
    states = bd.States(GRADES, moves, "dead", stays=dict.fromkeys(GRADES, "weibull"))
    print(f"1,000 people and {len(table):,} visits")
    data = bd.Histories(table, exact="dead", new_stay=True)
    timed(bd.Model(bd.Rates(states), {"v": data}), 4, 250)


def paquid() -> None:
    timed(bd.Model(test_paquid.BIRTHDAYS, {"paquid": test_paquid.paquid()}), 2)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (gradients, ageing, paquid)}
    for chosen in sys.argv[1:] or cases:
        cases[chosen]()
