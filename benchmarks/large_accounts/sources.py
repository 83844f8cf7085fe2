"""The processor time and memory that a large account's sources take, apart from any solving.

Run as ``python -m benchmarks.large_accounts.sources AREAS [FORMAT [DRAWS]]``. Every draw holds the
same account, since only their size matters.
"""

import sys
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from bayesdemog.kinds.account.checks import closure, verdicts
from bayesdemog.kinds.account.results.labelled import labelled_counts
from bayesdemog.kinds.account.structure.measure import measure_all
from benchmarks.large_accounts import models, simulate

CHAINS = 4


@contextmanager
def timed(what: str, memory: bool = False) -> Iterator[None]:
    if memory:
        tracemalloc.start()
    start = time.process_time()
    yield
    peak = f", and {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB more" * memory
    print(f"{what}: {time.process_time() - start:.1f} s{peak}", flush=True)
    tracemalloc.stop()


def main(areas: str = "336", format: str = "pool", draws: str = "200") -> None:
    rng, length = np.random.default_rng(0), int(draws) // CHAINS
    country = simulate.grow(int(areas), rng, pairs=format == "origin-destination")
    account = models.simulated(country, rng, format).data["country"]
    plan, network = account._plan, account._plan.network
    with timed("placing the rows"):
        measurements = measure_all(account.sources, network)
    with timed("looking for a shift"):
        print(*closure.shift_doubts(network, measurements), end="")
    with timed("the error of closure"):
        print(*closure.describe(network, measurements), sep="\n")
    counts = labelled_counts("country", network, plan.first_account[None, None]).squeeze(
        ["chain", "draw"]
    )
    posterior = xr.merge(
        [
            counts.expand_dims(chain=range(CHAINS), draw=range(length)),
            *(p.design("country").draw_prior(rng, CHAINS, length) for p in plan.coverages.values()),
        ]
    )
    rows = sum(len(seen.cells) for seen in plan.system.noisy)
    with timed(f"the verdict on {rows:,} rows in {CHAINS * length} draws", memory=True):
        verdicts.findings("country", plan, posterior)


if __name__ == "__main__":
    main(*sys.argv[1:])
