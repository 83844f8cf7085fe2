"""The Danish account against what it was not told.

python -m benchmarks.denmark [withheld] [forecast]
"""

import sys

import pandas as pd

import bayesdemog as bd
from bayesdemog.examples import folder

DATA = folder() / "denmark"
SETTINGS = {"seed": 1, "draws": 250, "tune": 40, "thin": 4, "chains": 2, "progress": False}
WITHHELD = [2006, 2007, 2008, 2009]


def fit(end: int, without: list[int]) -> bd.Fit:
    model = bd.read_recipe(DATA)
    where = {"time": {"not": without}} if without else None
    register = bd.Source(DATA / "population.csv", measures="population", where=where)
    sources = model.data["denmark"].sources | {"register": register}
    account = bd.Account(sources, start=2003, end=end)
    found = bd.Model(model.rates, {"denmark": account}).fit(**SETTINGS)
    print(found.diagnose())
    return found


def score(result: bd.Fit | bd.Forecast, times: list[int]) -> None:
    real = pd.read_csv(DATA / "population.csv", dtype={"age": str})
    real = real[real["time"].isin(times)]
    for level in (0.95, 0.5):
        cells = result.account(interval=level).query("series == 'population'").merge(real)
        inside = cells["count"].between(cells["lower"], cells["upper"])
        ages = cells["age"].str.rstrip("+").astype(int) // 20 * 20
        by_age = inside.groupby(ages).mean().round(2).to_dict()
        print(f"{level:.0%} intervals hold {inside.mean():.1%} of {len(cells)}; {by_age}")
    error = (cells["median"] - cells["count"]).abs()
    print(f"mean absolute error {error.mean():.0f}, or {error.sum() / cells['count'].sum():.2%}")
    totals = result.account(by="time").query("series == 'population'")
    totals = totals.merge(real.groupby("time", as_index=False)["count"].sum())
    print(totals[["time", "count", "median", "lower", "upper"]].round().to_string(index=False))


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["withheld", "forecast"]
    if "withheld" in chosen:
        score(fit(2013, WITHHELD), WITHHELD)
    if "forecast" in chosen:
        score(fit(2008, []).forecast(2013), list(range(2009, 2014)))
