"""The ratios of docs/evidence/speed.md: python -m benchmarks.speed [PART ...]

Times are CPU seconds on one core. `msm` needs R with that package. The exit status is 1 if a target
is missed.
"""

import os
import shutil
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog._utils.limits import LIMITS
from bayesdemog._utils.spec import is_raw
from bayesdemog._utils.summary import summarise
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.inference import sampling
from bayesdemog.inference.settings import Settings
from benchmarks import gradients
from benchmarks.histories import HEART
from tests.support import ROOT

WANTED = 1000  # effective draws
SEEDS = (1, 2, 3)
MSM = """
library(msm)
d <- read.csv(commandArgs(TRUE)[1])
d$s <- match(d$state, c("well", "mild", "severe", "dead"))
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
"""
MSM_FITS = {
    "heart": "cat(median(replicate(3, sum(system.time(msm(s ~ time, person, d, q, "
    "deathexact = 4))[1:2]))))",
    # Without a scale for its objective, msm overflows.
    "heart, with sex and donor's age": "cat(sum(system.time(msm(s ~ time, person, d, q, "
    "deathexact = 4, covariates = ~ sex + donor_age, "
    "control = list(fnscale = 4000, maxit = 10000)))[1:2]))",
}
FIRST_DRAW = """
import os, sys, time
import bayesdemog as bd
from bayesdemog.inference import nutpie_chains, sampling
def first(*_):
    print(time.process_time(), flush=True)
    os._exit(0)
nutpie_chains.NutpieSampler._kept = sampling.complete = first
bd.read_recipe(sys.argv[1]).fit(seed=1, chains=1, tune=1, draws=1, thin=1, progress=False)
"""


class Row(NamedTuple):
    work: str
    ours: float
    baseline: float
    unit: str
    most: float  # the target for ours ÷ baseline

    @property
    def holds(self) -> bool:
        return self.ours <= self.most * self.baseline

    def __str__(self) -> str:
        ratio, aim = self.ours / self.baseline, f"at most {self.most:g}"
        if self.most < 1:
            ratio, aim = 1 / ratio, f"faster, at least {1 / self.most:g}"
        figures = f"{self.ours:9.3g} {self.baseline:9.3g} {self.unit:3} {ratio:8.2f} times ({aim})"
        return f"{self.work:58} {figures}{'' if self.holds else '  MISSED'}"


def seconds(*calls: Callable[[], object], budget: float = 0.05, rounds: int = 5) -> list[float]:
    """Each call's least time. They take turns, so that all meet the same load."""
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls]
    numbers = [int(budget / (min(timer.repeat(2, 1)) + 1e-6)) + 1 for timer in timers]
    pairs = list(zip(timers, numbers, strict=True))
    return list(
        np.min([[timer.timeit(n) / n for timer, n in pairs] for _ in range(rounds)], axis=0)
    )


def least_ess(fit: bd.Fit) -> float:
    """Over the rates, and the covariates' effects on them."""
    return min(fit.rates()["ess"].min(), fit.effects()["ess"].min())


def sampling_time(model: bd.Model, seed: int, draws: int) -> float:
    """Building, the approximation, warm-up and four chains that are just long enough."""
    while True:
        settings = Settings(seed, draws, None, None, 4, 1, False, False, None)
        began = time.process_time()
        groups, record = sampling.sample(model._bound, settings)
        spent = time.process_time() - began
        groups = {"posterior": groups["posterior"].drop_vars(_raw(groups["posterior"]))}
        ess = least_ess(bd.Fit(model, groups, record))
        print(f"  seed {seed}: 4 × {draws} draws, {ess:,.0f} effective, {spent:.2f} s", flush=True)
        if ess >= WANTED:
            return spent
        draws = int(1.15 * draws * WANTED / ess)


def _raw(posterior: object) -> list[str]:
    return [name for name in posterior if is_raw(name)]


def heart() -> bd.Model:
    model = bd.read_recipe(HEART)
    model.fit(seed=0, chains=1, tune=5, draws=5, progress=False)  # loads the kernels
    return model


def msm() -> Iterator[Row]:
    if not shutil.which("Rscript"):
        print("R is not installed, so msm was not timed.")
        return
    model, terms = heart(), {"sex": bd.Fixed(by="sex"), "donor": bd.Fixed(x="donor_age")}
    richer = bd.Model(bd.Rates(model.rates.states, terms), model.data)
    cases = (model, SEEDS, 240, 1), (richer, SEEDS[:1], 700, 3)
    for (name, call), (fitted, seeds, draws, most) in zip(MSM_FITS.items(), cases, strict=True):
        script = "; ".join([*MSM.strip().splitlines(), call])
        command = ["Rscript", "-e", script, str(HEART / "visits.csv")]
        theirs = float(subprocess.check_output(command, text=True))
        ours = np.median([sampling_time(fitted, seed, draws) for seed in seeds])
        yield Row(f"{name}, against msm", ours, theirs, "s", most)


def stock_model() -> object:
    """The heart model's posterior, on PyTensor's own exponential of each distinct gap."""
    import pymc as pm
    import pytensor.tensor as pt

    visits = pd.read_csv(HEART / "visits.csv").sort_values(["person", "time"])
    state = visits["state"].map(["well", "mild", "severe", "dead"].index).to_numpy()
    opens = np.flatnonzero(visits["person"].duplicated(keep="last"))
    origin, destination = state[opens], state[opens + 1]
    lengths, gap = np.unique(np.diff(visits["time"])[opens].round(10), return_inverse=True)
    dead = (destination == 3)[:, None]
    with pm.Model() as model:
        rates = pt.exp(pm.Normal("level", np.log(0.05), 3, shape=7))
        q = pt.zeros((4, 4))[[0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]].set(rates)
        q = q - pt.diag(q.sum(axis=1))
        reached = pt.linalg.expm(q * lengths[:, None, None])[gap, origin]
        ends = np.eye(4)[destination] * ~dead + dead * q[:, 3]
        pm.Potential("likelihood", pt.log((reached * ends).sum(axis=1)).sum())
    return model


def stock() -> Iterator[Row]:
    """The baseline's time is that of its gradient, times the gradients that plain NUTS needs.

    A run of its own would be far too long. Only our side is charged for warm-up.
    """
    model, built = heart(), stock_model()
    settings = Settings(1, 1000, None, None, 4, 1, False, False, None)
    began = time.process_time()
    level = sampling.sample(model._bound, settings)[0]["posterior"]["level"].values
    ours = (time.process_time() - began) / summarise(level)["ess"].min()
    with mock.patch.dict(LIMITS, {"numbers in a factorisation": 0}):
        plain = sampling.sample(model._bound, settings._replace(chains=2))[0]
    ess = summarise(plain["posterior"]["level"].values)["ess"].min()
    needed = plain["sample_stats"]["n_steps"].values.sum() / ess
    function, point = built.compile_fn([built.logp(), built.dlogp()]), {"level": level[0, 0]}
    (each,) = seconds(lambda: function(point), rounds=3)
    print(f"  the stock gradient takes {each * 1e3:.0f} ms, and a draw needs {needed:.0f}")
    name = "heart, an effective draw, against the stock expm"
    yield Row(name, ours * 1e3, each * needed * 1e3, "ms", 1 / 30)


def matrices() -> Iterator[Row]:
    """Every move is allowed, and a state is left about once in the interval."""
    for size, most in ((4, 1 / 10), (30, 1 / 2)):
        q = np.random.default_rng(size).exponential(1 / (size - 1), (10_000, size, size))
        q *= 1 - np.eye(size)
        q -= q.sum(axis=2)[..., None] * np.eye(size)
        np.testing.assert_allclose(exponential(q, 1.0), expm(q), rtol=1e-9)
        ours, theirs = seconds(lambda q=q: exponential(q, 1.0), lambda q=q: expm(q), rounds=3)
        yield Row(
            f"10,000 matrices of {size} states, against SciPy", ours * 1e3, theirs * 1e3, "ms", most
        )


def gradient() -> Iterator[Row]:
    for kind, calls in gradients.with_and_without():
        both, value = seconds(*calls)
        yield Row(f"{kind}: value with gradient, against value", both * 1e6, value * 1e6, "µs", 4)


def scaling() -> Iterator[Row]:
    for name, models in gradients.sizes():
        calls, held = zip(*map(gradients.prepared, models), strict=True)
        base, large = seconds(*calls)
        yield Row(f"{name}: a gradient", large * 1e3, base * 1e3, "ms", 12)
        yield Row(f"{name}: memory", held[1] / 1e6, held[0] / 1e6, "MB", 12)


def second_run() -> Iterator[Row]:
    """New processes. The first of each is left out, since it may fill the caches."""

    def run(*arguments: str) -> float:
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-W", "ignore", "-c", *arguments]
        times = [subprocess.check_output(command, env=os.environ | threads) for _ in range(2)]
        return float(times[1])

    baseline = run("import time, pymc; print(time.process_time())")
    without_account = "heart-transplant", "dutch-marriage", "brazil-migration", "us-marriage"
    for name in (*without_account, "regional-account", "denmark"):
        ours = run(FIRST_DRAW, str(ROOT / "models" / name))
        yield Row(f"{name}: second run, against import pymc", ours, baseline, "s", 3)


PARTS = {part.__name__: part for part in (msm, stock, matrices, gradient, scaling, second_run)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    compat.import_arviz()
    missed = False
    with threadpool_limits(1), compat.quiet_compiler():
        for part in sys.argv[1:] or PARTS:
            for row in PARTS[part]():
                print(row, flush=True)
                missed |= not row.holds
    sys.exit(int(missed))
