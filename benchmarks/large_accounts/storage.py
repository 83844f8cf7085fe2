"""CPU time and memory of all that follows sampling, on made-up draws of a large account.

    python -m benchmarks.large_accounts.storage sweden --draws 100
    python -m benchmarks.large_accounts.storage 336 --draws 50 --keep state sex

The counts are Poisson noise, and the terms are shrunken draws from their prior. So the verdict is
made, but means nothing.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils.spec import variable
from bayesdemog.inference import derived, gibbs_runner
from bayesdemog.inference.gibbs_chain import STAT, Segment
from bayesdemog.inference.settings import make_settings
from benchmarks.large_accounts import models, simulate

CHAINS, LENGTH = 4, 5


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{what:24} {time.process_time() - start:7.1f} CPU s, peak so far {peak:.2f} GB", flush=True
    )


def made_up(model: bd.Model, draws: int, keep: list[str] | None) -> bd.Fit:
    bound, rng = model._bound, np.random.default_rng(1)
    settings = make_settings(bound, seed=1, draws=draws, tune=LENGTH, progress=False, keep=keep)
    ((name, account),), (counts,) = bound.entries.items(), settings.recordings
    with timed("making up draws"):
        centre = np.where(account._plan.network.home == 0, 700, 20)
        noisy = np.array([rng.poisson(centre).astype(np.int32) for _ in range(2 * LENGTH)])
        terms = xr.Dataset()
        for design in derived.designs_of(bound):
            prior = design.draw_prior(rng, CHAINS, draws)
            terms.update(0.99 * prior.mean(["chain", "draw"]) + 0.01 * prior)
        for component in account._plan.system.counts:
            values = rng.lognormal(-3, 0.1, (CHAINS, draws))
            terms[variable(name, component.series.name, "dispersion")] = ("chain", "draw"), values

    def segments(_: object, count: int, cores: int) -> Generator[Segment, None, None]:
        for chain, number in np.ndindex(CHAINS, count - 1):
            size = min(LENGTH, draws - number * LENGTH)
            values = noisy[rng.integers(len(noisy), size=size)]
            drawn = {counts.variable: values, f"{STAT}diverging": np.zeros(size, bool)}
            yield Segment(chain, number + 1, drawn, {})

    with timed("storing the segments"):
        groups = gibbs_runner.sample_chains(pm.Model(), segments, settings, None, LENGTH)
    groups["posterior"].update(terms.transpose("chain", "draw", ...))
    with timed("completing the draws"):
        groups = derived.complete(bound, groups, rng)
    return bd.Fit(model, groups, settings.record(sampler="pymc", progress=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("account", help='"sweden", or a number of simulated areas')
    parser.add_argument("--draws", type=int, default=100, help="in each of four chains")
    parser.add_argument("--keep", nargs="*")
    parser.add_argument("--cells", action="store_true", help="also summarise every cell")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    with timed("building"):
        swedish = options.account == "sweden"
        country = None if swedish else simulate.grow(int(options.account), rng)
        model = models.simulated(country, rng) if country else models.sweden()
    fit = made_up(model, options.draws, options.keep)
    with timed("the verdict"):
        fit.diagnose()
    with timed("totals by area"):
        fit.account(["state", "time"])
    with tempfile.TemporaryDirectory() as folder:
        with timed("saving"):
            fit.save(file := Path(folder) / "fit.nc")
        print(f"The file has {file.stat().st_size / 1e6:,.0f} MB.")
        del fit, model
        with timed("loading"):
            fit = bd.load(file)
        with timed("totals from the file"):
            fit.account(["state", "time"])
        with timed("fit.draws"):
            _ = fit.draws
        for result in (fit.account, fit.rates) if options.cells else ():
            with timed(f"fit.{result.__name__}()"):
                result()


if __name__ == "__main__":
    main()
