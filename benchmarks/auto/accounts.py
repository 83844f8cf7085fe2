"""The verdicts on accounts under `auto=True`, with no term written by hand.

python -m benchmarks.auto.accounts [denmark] [greenland] [regional] [unequal]

Greenland's tables are read from ../shared, or from BAYESDEMOG_SHARED.
"""

import sys
import time

import numpy as np

import bayesdemog as bd
from bayesdemog.examples import folder
from benchmarks import registers
from benchmarks.small_areas.processes import OUTSIDE
from tests.kinds.account import countries

CASES = "denmark", "greenland", "regional", "unequal"


def automatic(case: str) -> bd.Model:
    if case == "denmark":
        return bd.read_recipe(folder() / "denmark")
    if case == "unequal":
        return countries.unequal_regions(np.random.default_rng(1)).model()
    by_hand = (
        registers.greenland(OUTSIDE)[0]
        if case == "greenland"
        else bd.read_recipe(folder() / "regional-account")
    )
    return bd.Model(bd.Rates(by_hand.rates.states, auto=True), by_hand.data)


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        if case == "greenland" and not (OUTSIDE / case).is_dir():
            print(f"== {case}: its tables are not in {OUTSIDE}")
            continue
        began, model = time.process_time(), automatic(case)
        fit = model.fit(seed=1, cores=1, progress=False)
        seconds = time.process_time() - began
        print(f"== {case}: {len(model.terms)} terms, {seconds:.0f} CPU seconds\n{fit.diagnose()}")
        slowest = fit.effects().nsmallest(5, "ess").drop(columns=["mean", "lower", "upper"])
        print(slowest.round(3).to_string(index=False), flush=True)
