"""Speed and memory of the panel model: python -m benchmarks.histories [CASE ...]

Each case runs in a process of its own, after the kernels have been compiled. `heart` also times
msm, so it needs R with that package. The exit status is 1 if a target is missed.
"""

import resource
import shutil
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd

HEART = Path(__file__).parents[1] / "models" / "heart-transplant"
STATES = bd.States(
    ["well", "mild", "severe"],
    {"well": ["mild"], "mild": ["well", "severe"], "severe": ["mild"]},
    exits=["dead"],
)
RATES = np.array([0.128, 0.042, 0.225, 0.343, 0.040, 0.131, 0.306])
MSM = """
library(msm)
d <- read.csv(commandArgs(TRUE)[1])
d$s <- match(d$state, c("well", "mild", "severe", "dead"))
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
run <- function() msm(s ~ time, person, d, q, deathexact = 4)
cat(min(replicate(5, sum(system.time(run())[1:2]))), sum(run()$opt$counts))
"""


def heart() -> bool:
    import pytensor

    from bayesdemog.inference.pymc_model import build

    model = bd.read_recipe(HEART)
    built, start = build(model._bound)
    (raw,), logp = built.value_vars, built.logp()
    function = pytensor.function([raw], [logp, pytensor.grad(logp, raw)], mode="NUMBA")
    function.trust_input, kernel = True, model.data["visits"]._bound
    # The point that the sampler starts from, which is close to the maximum.
    point = start[raw.name]
    calls = {
        "log-likelihood and gradient": lambda: kernel.gradient(RATES, np.empty(0)),
        "PyMC's log-density and gradient": lambda: function(point),
    }
    seconds = {}
    for name, call in calls.items():
        call()
        seconds[name] = min(timeit.repeat(call, timer=time.process_time, number=2000)) / 2000
        print(f"heart: {name}, {seconds[name] * 1e6:.0f} µs")
    bd.classical(model.rates, model.data)
    whole = min(timeit.repeat(lambda: bd.classical(model.rates, model.data), number=1))
    print(f"heart: maximum likelihood with standard errors, {whole:.3f} s")
    if not shutil.which("Rscript"):
        print("heart: R is not installed, so msm was not timed")
        return True
    command = ["Rscript", "-e", MSM.strip().replace("\n", "; "), str(HEART / "visits.csv")]
    fit, count = map(float, subprocess.check_output(command, text=True).split())
    ratio = fit / count / seconds["log-likelihood and gradient"]
    print(f"heart: msm, {fit:.2f} s over {count:.0f} evaluations = {fit / count * 1e3:.1f} ms")
    print(f"heart: {ratio:.0f} times faster (target 100)")
    return ratio >= 100


def panel(people: pd.DataFrame, risk: np.ndarray, gaps: np.ndarray) -> pd.DataFrame:
    """Simulate visits, with dated deaths. ``gaps`` is over (visit, person), NaN for no visit."""
    rng, count = np.random.default_rng(1), len(people)
    origin, destination = (
        np.array([STATES.order.index(s) for s in side]) for side in zip(*STATES.pairs, strict=True)
    )
    state, now = rng.choice(3, count, p=[0.7, 0.2, 0.1]), np.zeros(count)
    frames = [people.assign(time=now, state=state)]
    for gap in gaps:
        seen, due = (state < 3) & ~np.isnan(gap), now + gap
        live = np.flatnonzero(seen)
        while len(live):
            waits = rng.exponential(1 / (risk[live, None] * RATES))
            waits[origin != state[live, None]] = np.inf
            now[live] = np.minimum(now[live] + waits.min(axis=1), due[live])
            moved = now[live] < due[live]
            state[live[moved]] = destination[waits.argmin(axis=1)[moved]]
            live = live[moved & (state[live] < 3)]
        frames.append(people.assign(time=now, state=state)[seen])
    visits = pd.concat(frames, ignore_index=True)
    return visits.assign(state=np.array(STATES.order, dtype=object)[visits["state"]])


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def maximum(
    name: str, visits: pd.DataFrame, terms: dict[str, bd.Fixed]
) -> tuple[bd.Estimate, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    estimate = bd.classical(bd.Rates(STATES, terms), bd.Histories(visits, exact="dead"))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    people = visits["person"].nunique()
    print(
        f"{name}: {people:,} people, {len(visits):,} visits, {len(visits) - people:,} gaps; "
        f"maximum likelihood in {wall:.0f} s ({cpu:.0f} s of CPU); peak {peak_gb():.2f} GB"
    )
    return estimate, cpu


def classified(count: int) -> tuple[pd.DataFrame, np.ndarray, dict[str, bd.Fixed]]:
    rng, levels = np.random.default_rng(2), {"sex": "fm", "region": "abcde", "school": "xyz"}
    people = pd.DataFrame(
        {key: rng.choice(list(letters), count) for key, letters in levels.items()}
    )
    risk = np.where(people["sex"] == "m", 0.6, 0.4)
    return people.assign(person=range(count)), risk, {key: bd.Fixed(by=key) for key in levels}


def million() -> bool:
    """Every gap has its own length, so nothing collapses."""
    people, risk, terms = classified(220_000)
    gaps = np.random.default_rng(3).uniform(0.5, 1.5, (5, len(people)))
    maximum("million", panel(people, risk, gaps), terms)
    return peak_gb() < 2


def million_sampled() -> bool:
    """Yearly waves, with deaths found at the next wave, and the default Bayesian fit."""
    people, risk, terms = classified(220_000)
    visits = panel(people, risk, np.ones((5, len(people))))
    data = bd.Histories(visits.assign(time=np.ceil(visits["time"])))
    fit = bd.Model(bd.Rates(STATES, terms), {"waves": data}).fit(seed=1, cores=1, progress=False)
    converged = fit.diagnose().converged
    print(
        f"million_sampled: {len(visits) - len(people):,} gaps; {fit.settings['seconds']:.0f} s "
        f"({time.process_time():.0f} s of CPU in all); converged {converged}; "
        f"peak {peak_gb():.2f} GB"
    )
    return converged and peak_gb() < 2


def biobank() -> bool:
    rng, count = np.random.default_rng(4), 130_000
    covariates = {"age": (57, 8, 0.03), "bmi": (27, 4.5, 0.04), "pressure": (138, 19, 0.01)}
    people, logs = pd.DataFrame({"person": range(count)}), np.log(0.3)
    for name, (mean, sd, slope) in covariates.items():
        people[name] = rng.normal(mean, sd, count)
        logs += slope * (people[name].to_numpy() - mean)
    gaps = rng.uniform(2, 8, (2, count))
    gaps[1, rng.random(count) > 0.36] = np.nan
    terms = {name: bd.Fixed(x=name) for name in covariates}
    estimate, seconds = maximum("biobank", panel(people, np.exp(logs), gaps), terms)
    slopes = estimate.table("effects").query("term != 'level'")
    truth = slopes["term"].map({name: covariate[2] for name, covariate in covariates.items()})
    worst = ((slopes["effect"] - truth) / slopes["se"]).abs().max()
    print(f"biobank: the worst of {len(slopes)} slopes is {worst:.1f} standard errors out")
    return seconds < 75


CASES = {case.__name__: case for case in (heart, million, million_sampled, biobank)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(not CASES[sys.argv[2]]())
    bd.classical(STATES, bd.Histories(HEART / "visits.csv"))
    names = sys.argv[1:] or CASES
    sys.exit(max(subprocess.call([sys.executable, __file__, "--one", name]) for name in names))
