"""The verdicts on real data, and Sweden's forecasts against plain ones.

python -m benchmarks.auto verdicts [--method laplace] [CASE ...]
python -m benchmarks.auto forecasts [--method nuts] [deaths] [births]

All but the Brazilian tables are read from ../shared, or from BAYESDEMOG_SHARED.
"""

import argparse
import time
from functools import partial

import pandas as pd

import bayesdemog as bd
from benchmarks.auto import baselines, data

CASES = {
    "sweden-deaths": data.swedish_deaths,
    "sweden-births": data.swedish_births,
    "england-wales": data.english_and_welsh_deaths,
    "iceland": data.icelandic_deaths,
    "korea": data.korean_moves,
    "brazil": data.brazilian_last_moves,
}
BASELINES = {
    "deaths": {
        "Lee-Carter": partial(baselines.lee_carter, baselines.by_singular_vectors),
        "Poisson Lee-Carter": partial(baselines.lee_carter, baselines.by_poisson_likelihood),
    },
    "births": {"random walk": baselines.random_walk},
}
ORIGINS, FITTED, AHEAD = (1987, 1991, 1995), 20, 10
FIRST_YEAR = 1969  # the first that has a population at its start


def verdict(case: str, method: str) -> None:
    began = time.process_time()
    model = CASES[case]()
    found = model.fit(method=method, seed=1, progress=False).diagnose()
    seconds = time.process_time() - began
    print(f"== {case}: {len(model.terms)} terms, {seconds:.0f} CPU seconds\n{found}", flush=True)


def scored(events: str, method: str) -> pd.DataFrame:
    """The scores of each model's intervals, from each origin."""
    deaths, found = events == "deaths", {}
    model_of = data.swedish_deaths if deaths else data.swedish_births
    truth = baselines.observed_life_expectancy() if deaths else baselines.observed_total_fertility()
    for last in ORIGINS:
        first = max(last - FITTED + 1, FIRST_YEAR)
        fit = model_of(first, last).fit(method=method, seed=1, draws=250, progress=False)
        print(f"== {events}, {first} to {last}\n{fit.diagnose()}", flush=True)
        future = fit.forecast(to=last + 1 + AHEAD)
        result = (
            bd.life_table(future, ages=0).expectancy() if deaths else bd.total_fertility(future)
        )
        table = result.table().assign(year=lambda rows: rows["time"].astype(int))
        table = table[table["year"] > last].set_index(truth.index.names)
        found["auto", last] = baselines.scores(table, truth)
        for name, plain in BASELINES[events].items():
            paths = plain(first, last, AHEAD)
            found[name, last] = baselines.scores(baselines.intervals(paths), truth)
    return pd.concat(found, names=["model", "origin"]).astype(float)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["verdicts", "forecasts"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--method", choices=["nuts", "laplace"])
    asked = parser.parse_intermixed_args()
    for name in (asked.cases or CASES) if asked.what != "forecasts" else ():
        verdict(name, asked.method or "nuts")
    for name in (asked.cases or ["deaths", "births"]) if asked.what != "verdicts" else ():
        rows = scored(name, asked.method or "laplace")
        for keys in (["model", "origin"], ["model"]):
            print(rows.groupby(keys).mean().round(3))
