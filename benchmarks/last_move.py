"""Last-move data: Brazil, the experiment of Schmertmann (1999), and 27 regions.

Run from the repository: ``python -m benchmarks.last_move [PART ...]``.
"""

import argparse
import resource
import time
import timeit
import warnings

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.kinds.last_move import kernel
from tests.kinds.last_move.people import OFF, PAPER, STATES, as_counts, paper_sample
from tests.support import ROOT

RECOMPUTED = [0.0134677, 0.0079988, 0.0005363, 0.0030953, 0.0004838, 0.0057447]
WINDOWS = (5, 10, 50, 100, 150)
# Large-sample biases at 50 years, in per cent.
LIMITS = {
    "duration": [51.5, 26.9, -25.4, -10.9, -17.7, 14.1],
    "naive": [-25.1, -46.8, -53.3, -39.5, -57.9, -25.4],
}


def row(values: np.ndarray, digits: int = 1) -> str:
    return " ".join(f"{value:7.{digits}f}" for value in values)


def brazil(options: argparse.Namespace) -> None:
    model = bd.read_recipe(ROOT / "models" / "brazil-migration")
    began = time.process_time()
    estimate = bd.classical(model.rates, model.data).rates()
    print(
        f"{estimate['rate'].count()} rates by backprojection: {time.process_time() - began:.2f} s"
    )
    men = estimate.query("sex == 'male' and age == '20-24'")["rate"].to_numpy()
    print("men 20-24, backprojection, % off:", row(100 * (men / RECOMPUTED - 1), 4))
    fit = model.fit(seed=1, cores=options.cores, progress=False)
    rates = fit.rates()
    men = rates.query("sex == 'male' and cohort == '1955-1959'")["median"].to_numpy()
    print("men 20-24, posterior medians, % off:", row(100 * (men / RECOMPUTED - 1), 3))
    paired = estimate["rate"].to_numpy().reshape(-1, 6).T.ravel()
    print(f"all {len(rates)} medians: within {np.abs(rates['median'] / paired - 1).max():.2%}")
    print(f"{fit.settings['seconds']} s\n{fit.diagnose()}")


def samples(window: int, count: int) -> list[pd.DataFrame]:
    rng = np.random.default_rng(window)
    return [paper_sample(rng, window) for _ in range(count)]


def classical(options: argparse.Namespace) -> None:
    print("Bias in per cent, over the samples; then its largest standard error")
    for window in WINDOWS:
        parts = [table.assign(sample=k) for k, table in enumerate(samples(window, options.samples))]
        data = bd.LastMove(pd.concat(parts, ignore_index=True), window=window)
        for method in ("duration", "naive", "backprojection"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                rates = bd.classical(STATES, data, method).rates()["rate"]
            errors = 100 * (rates.to_numpy().reshape(-1, 6) / PAPER[OFF] - 1)
            errors = errors[np.isfinite(errors).all(axis=1)]
            bias, se = errors.mean(axis=0), errors.std(axis=0, ddof=1) / len(errors) ** 0.5
            line = f"{window:4} {method:15}{row(bias)}  ±{se.max():.2f}, {len(errors)} solved"
            if window == 50 and method in LIMITS:
                line += (
                    f"; at most {np.abs((bias - LIMITS[method]) / se).max():.1f} se off the limit"
                )
            print(
                line,
                *(
                    f"\n{'':20}{str(warning.message)[:45]}..{str(warning.message)[-36:]}"
                    for warning in caught
                ),
            )


def coverage(options: argparse.Namespace) -> None:
    """Each sample has rates of its own, so one model fits them all, each with the default prior."""
    print("Coverage of 95% intervals in per cent, with durations in five equal bands")
    for window in options.windows:
        edges = list(range(0, window + 1, window // 5))
        parts = [as_counts(rows, edges) for rows in samples(window, options.fitted)]
        table = pd.concat(
            [part.assign(sample=k) for k, part in enumerate(parts)], ignore_index=True
        )
        inside, errors, worst = [], [], 0.0
        for first in range(0, options.fitted, options.batch):
            data = bd.LastMove(
                table[table["sample"].between(first, first + options.batch - 1)], window=window
            )
            model = bd.Model(bd.Rates(STATES, {"level": bd.Fixed(by="sample")}), {"census": data})
            fit = model.fit(
                seed=1, chains=2, draws=400, tune=400, cores=options.cores, progress=False
            )
            rates = fit.rates()
            lower, median, upper = (
                rates[key].to_numpy().reshape(6, -1).T / PAPER[OFF]
                for key in ("lower", "median", "upper")
            )
            inside.append((lower < 1) & (upper > 1))
            errors.append(median - 1)
            worst = max(worst, rates["r_hat"].max())
        covered, error = np.vstack(inside), 100 * np.vstack(errors)
        print(f"{window:4} {row(100 * covered.mean(axis=0))}  all {covered.mean():.1%}", end="; ")
        print(
            f"largest bias {np.abs(error.mean(axis=0)).max():.1f}%, R-hat {worst:.3f}", flush=True
        )


def regions_model() -> tuple[bd.Model, pd.DataFrame]:
    """88 million people in 27 unequal regions, with rates that peak at age 22."""
    rng = np.random.default_rng(27)
    names = [f"R{k:02}" for k in range(27)]
    states, size = bd.States(names), rng.lognormal(0, 1.1, 27)
    size /= size.sum()
    ages = [f"{age}-{age + 4}" for age in range(0, 70, 5)] + ["70+"]
    middle = np.arange(2.5, 75, 5)
    curve = 0.5 * np.exp(-middle / 40) + np.exp(-(((middle - 22) / 9) ** 2)) + 0.15
    people = np.outer(np.exp(-middle[2:] / 22), size)
    cells = pd.MultiIndex.from_product(
        [["female", "male"], ages[2:], names], names=["sex", "age", "state"]
    )
    template = cells.to_frame(index=False).assign(previous="")
    template["count"] = np.tile((44e6 * people / people.sum()).round().ravel(), 2)

    push, pull = rng.normal(0, 0.5, 27), np.log(size) + rng.normal(0, 0.5, 27)
    i, j = np.nonzero(~np.eye(27, dtype=bool))
    pairs = pd.DataFrame(states.pairs, columns=["origin", "destination"])
    schedule = pd.DataFrame({"age": ages * 2, "sex": ["female"] * 15 + ["male"] * 15})
    truth = pairs.merge(schedule, how="cross")
    truth["rate"] = (
        0.008 * np.outer(np.exp(push[i] + pull[j]), np.append(0.9 * curve, curve)).ravel()
    )
    terms = {
        "origin": bd.Fixed(per="origin"),
        "destination": bd.Fixed(per="destination"),
        "age": bd.Smooth("age", by="sex", per="all"),
    }
    rates = bd.Rates(states, terms)
    design = bd.Model(rates, {"census": bd.LastMove(template, window=10, time=1980)})
    return bd.Model(rates, design.simulate(truth, seed=1)), truth


def gradient(options: argparse.Namespace) -> None:
    likelihood = regions_model()[0].data["census"]._bound.likelihood
    rates = np.exp(likelihood.cells().crude)
    arguments = likelihood.arguments(rates, likelihood.crude)

    def cost(backward: bool) -> float:
        def run() -> None:
            kernel.evaluate(*arguments, likelihood.lines, *likelihood.answers, backward)

        return min(timeit.repeat(run, timer=time.process_time, number=50, repeat=9)) / 50

    value, both = cost(False), cost(True)
    print(
        f"value {value * 1e3:.2f} ms, with gradient {both * 1e3:.2f} ms: {both / value:.1f} times"
    )


def regions(options: argparse.Namespace) -> None:
    began = time.perf_counter()
    model, truth = regions_model()
    fit = model.fit(seed=1, chains=options.chains, cores=options.cores, progress=False)
    print(f"fit {fit.settings['seconds']} s")
    print(fit.diagnose())
    rates = fit.rates().merge(truth)
    covered = rates["rate"].between(rates["lower"], rates["upper"]).mean()
    error = np.abs(rates["median"] / rates["rate"] - 1)
    print(f"{len(rates):,} rates: {covered:.1%} covered, median error {error.median():.2%}")
    usage = resource.getrusage(resource.RUSAGE_SELF)
    print(
        f"in all {time.perf_counter() - began:.0f} s, {time.process_time():.0f} s of CPU, "
        f"{usage.ru_maxrss / 2**20:.2f} GB"
    )


PARTS = {part.__name__: part for part in (brazil, classical, coverage, gradient, regions)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--fitted", type=int, default=30, help="samples for the coverage")
    parser.add_argument("--batch", type=int, default=30, help="samples in one fit")
    parser.add_argument("--windows", type=int, nargs="+", default=WINDOWS)
    parser.add_argument("--chains", type=int, default=4, help="for the 27 regions")
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    for name in options.parts or PARTS:
        print(f"## {name}")
        PARTS[name](options)
