"""How fast accounts mix, with the default moves and with the paper's move alone.

    python -m benchmarks.account [denmark] [nation] [regions] [town] [scaling]

Times are CPU seconds over all processes, from the start of `fit` to its end.
"""

import os
import resource
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog._utils.summary import summarise
from bayesdemog.examples import folder
from bayesdemog.kinds.account.results import labelled
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper
from tests.kinds.account import countries
from tests.kinds.account.cases import factor_parameters

CASES = "denmark", "nation", "regions", "town"
# The default moves have the default length. The paper's move is run only to measure its jumps.
RUNS = {"all": {}, "paper": {"draws": 50, "tune": 20}}


def make(case: str, moves: str) -> bd.Model:
    if case != "denmark":
        return getattr(countries, case)(np.random.default_rng(1)).model(moves=moves)
    model = bd.read_recipe(folder() / "denmark" / "by-hand.toml")
    account = bd.Account(model.data[case].sources, start=2003, end=2013, moves=moves)
    return bd.Model(model.rates, {case: account})


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def free_draws(fit: bd.Fit) -> dict[str, np.ndarray]:
    """The cells that the exact sources leave free, and the learnt coverage ratios."""
    ((name, entry),) = fit.model.data.items()
    network, free = entry._plan.network, entry._checked.moves.lattice.free
    cells = {
        series.name: labelled.flat(name, series, fit._sample.posterior)[..., free[series.edges]]
        for series in (network.series["population"], *network.components)
    }
    found = {"population": cells.pop("population"), "components": np.dstack(list(cells.values()))}
    if entry._plan.coverages:
        ratios = entry.tables()["coverage"](name, fit._sample.posterior, None)
        found["coverage"] = ratios.values[..., ratios.labels["basis"] == "learnt"]
    return {key: values for key, values in found.items() if values.size}


def mixing(case: str) -> pd.DataFrame:
    rows, variances = [], {}
    for moves, settings in RUNS.items():
        model, began = make(case, moves), cpu_seconds()
        fit = model.fit(seed=1, progress=False, **settings)
        seconds = cpu_seconds() - began
        for series, values in free_draws(fit).items():
            table = summarise(values)
            variance = variances.setdefault(series, table["sd"].to_numpy() ** 2)
            ess, varies = table["ess"].fillna(0).to_numpy(), variance > 0
            if moves == "paper":
                # Chains that never meet still get an ESS of about one each. Their jumps, against
                # the variance that the default run found, give an upper bound that can be lower.
                jumps = (np.diff(values.astype(np.float32), axis=1) ** 2).mean(axis=(0, 1))
                loss = (jumps / np.maximum(2 * variance, 1e-300)).clip(0, 1)
                ess = np.minimum(ess, values[..., 0].size * loss / (2 - loss))
            # A cell that is nearly always zero may never move in a short run of either sampler.
            varies &= (variance > 0.05) | (series == "coverage")
            rows.append(
                {
                    "case": case,
                    "moves": moves,
                    "series": series,
                    "cells": varies.sum(),
                    "seconds": seconds,
                    "r_hat<1.05": (table["r_hat"][varies] < 1.05).mean(),
                    "worst ess": ess[varies].min(),
                    "median/s": np.median(ess[varies]) / seconds,
                    "worst/s": ess[varies].min() / seconds,
                }
            )
        if moves == "all":
            peak = [resource.getrusage(who).ru_maxrss / 2**20 for who in (0, -1)]
            print(f"{case}: peak {peak[0]:.2f} GB, and {peak[1]:.2f} GB in a worker")
            print(fit.diagnose(), flush=True)
        del fit
    return pd.DataFrame(rows)


def scaling() -> pd.DataFrame:
    """One sweep's time and memory, at ten times the periods and at ten times the regions' cells."""
    rng, rows = np.random.default_rng(1), []
    sizes = {
        "10 periods": lambda: countries.nation(rng, 100_000, 18, 10, 5),
        "100 periods": lambda: countries.nation(rng, 100_000, 18, 100, 5),
        "3 regions": lambda: countries.regions(rng, 200_000, 3),
        "12 regions": lambda: countries.regions(rng, 800_000, 12),
    }
    for name, country in sizes.items():
        model = country().model()
        plan, built = model.data["country"]._plan, model.to_pymc()
        (a, b), lattice = factor_parameters(built, built.initial_point()), Lattice(plan.estimate)
        given = plan.first_account, a, b, plan.estimate.cells
        Sweeper(lattice, FAMILIES).run(*given, 1, rng)
        tracemalloc.start()
        sweeper = Sweeper(lattice, FAMILIES)
        held = tracemalloc.get_traced_memory()[0] + sum(
            array.nbytes for array in plan.system.density
        )
        tracemalloc.stop()
        began = time.process_time()
        sweeper.run(*given, 20, rng)
        seconds, cells = (time.process_time() - began) / 20, plan.system.n_edges
        rows.append(
            {
                "size": name,
                "cells": cells,
                "ms": seconds * 1e3,
                "µs/cell": seconds * 1e6 / cells,
                "bytes/cell": held / cells,
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    for case in sys.argv[1:] or [*CASES, "scaling"]:
        table = scaling() if case == "scaling" else mixing(case)
        print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)
