"""The time and memory of the counts' sampler, at fixed parameters, as the areas grow.

    python -m benchmarks.large_accounts.sweeps [pool] [net] [34] [336]

Times are CPU seconds. Memory is what the lattice and the directions add to the resident size of the
process, as Linux gives it.
"""

import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.kinds.account.density.factors import SHARE
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.sampler.follow import follow
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, Lattice
from bayesdemog.kinds.account.sampler.sweep import Sweeper
from benchmarks.large_accounts import models, simulate

SWEEPS = 3


def crude_parameters(estimate: InitialEstimate) -> tuple[np.ndarray, np.ndarray]:
    """The factors' a and b, with each rate at its estimate over all triangles and periods."""
    system, cells, density = estimate.system, estimate.cells, estimate.system.density
    a, b = np.ones(system.factor_count), np.zeros(system.factor_count)
    first = 0
    for component in system.components:
        series = component.series
        if component.group is not None:
            size = component.group.max() + 1
            own = slice(first, first + size)
            a[own] = (cells[density.cell[own]] + 0.5) / cells[density.other[own]].clip(0.5)
            b[own] = simulate.DISPERSION**2
            first += size + (size + len(component.edges)) * (size < len(component.edges))
            continue
        own = slice(first, first := first + len(component.edges))
        kept = [axis for axis in series.axes if axis not in ("triangle", "time")]
        codes = [series.codes[axis][component.rows] for axis in kept]
        group = np.ravel_multi_index(codes, [len(series.axes[axis]) for axis in kept])
        events, exposure = (
            np.bincount(group, values)[group]
            for values in (cells[component.edges], component.exposure_in(cells))
        )
        net = series.role == "net"
        a[own] = (events + 0.5 * (not net)) / exposure
        b[own] = estimate.spread(component) if net else simulate.DISPERSION**2
    a[density.kind == SHARE] = 0.5
    for observed in system.noisy:
        a[observed.factors] = estimate.coverage[observed.measurement.name]
    return a, b


def resident() -> np.ndarray:
    """The present and the peak resident size, in GB."""
    status = Path("/proc/self/status").read_text()
    return (
        np.array([int(re.findall(rf"{key}:\s*(\d+)", status)[0]) for key in ("VmRSS", "VmHWM")])
        * 1024e-9
    )


def costs(areas: int, format: str, years: int = 10) -> dict[str, object]:
    rng = np.random.default_rng(1)
    plan = (
        models.simulated(simulate.grow(areas, rng, years=years), rng, format).data["country"]._plan
    )
    counts, estimate = plan.first_account, plan.estimate
    a, b = crude_parameters(estimate)
    row: dict[str, object] = {"format": format, "areas": areas, "edges": len(counts)}

    def timed(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        began = time.process_time()
        result = function(*arguments)
        row[name] = time.process_time() - began
        return result

    Path("/proc/self/clear_refs").write_text("5")  # the peak starts afresh
    before = resident()[0]
    lattice = timed("lattice", Lattice, estimate)
    sweeper = timed("directions", Sweeper, lattice, FAMILIES)
    row["held GB"], row["peak GB"] = resident() - before
    row["pieces"], row["colours"] = sum(map(len, sweeper.colours)), len(sweeper.colours)
    start, seconds = counts, []
    for _ in range(SWEEPS):
        counts = timed("sweep", sweeper.run, counts, a, b, estimate.cells, 1, rng)[0]
        seconds.append(row["sweep"])
    row["sweep"] = np.median(seconds)
    change = 1.5 * (counts - start)
    timed("coordinates", lattice.coordinates, change[:, None])
    timed("follow", follow, lattice, start, change, rng)
    return row


if __name__ == "__main__":
    formats = [word for word in sys.argv[1:] if not word.isdigit()] or ["pool", "net"]
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()] or [34, 336]
    costs(3, "net", years=1)  # so that no time below includes compiling
    for format in formats:
        rows = [costs(areas, format) for areas in sizes]
        print(pd.DataFrame(rows).round(3).to_string(index=False), flush=True)
