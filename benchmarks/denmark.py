"""The Danish account against what it was not told, with chosen terms and with 13 written by hand.

    python -m benchmarks.denmark [withheld] [forecast] [--terms auto hand] [--starts YEAR ...]

Each account has ten years, and the population counts of four inner years are withheld.
"""

import argparse

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.examples import folder

DATA = folder() / "denmark"
SETTINGS = {"seed": 1, "draws": 200, "tune": 30, "thin": 3, "chains": 1, "progress": False}
STARTS, YEARS, WITHHELD = (1974, 1983, 1993, 2003), 10, (3, 4, 5, 6)
RECIPES = {"auto": "model.toml", "hand": "by-hand.toml"}


def fit(terms: str, start: int, end: int, without: list[int]) -> bd.Fit:
    model = bd.read_recipe(DATA / RECIPES[terms])
    where = {"time": {"not": without}} if without else None
    register = bd.Source(DATA / "population.csv", measures="population", where=where)
    sources = model.data["denmark"].sources | {"register": register}
    rates = bd.Rates(model.rates.states, auto=True) if terms == "auto" else model.rates
    return bd.Model(rates, {"denmark": bd.Account(sources, start=start, end=end)}).fit(**SETTINGS)


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"{name}.csv", dtype={"age": str})


def scored(table: pd.DataFrame, truth: str = "count") -> pd.DataFrame:
    """Add the interval score of 95% intervals (Gneiting and Raftery, 2007). Lower is better."""
    miss = (table[truth] - table[truth].clip(table["lower"], table["upper"])).abs()
    width = table["upper"] - table["lower"]
    return table.assign(inside=miss == 0, width=width, score=width + 40 * miss)


def populations(result: bd.Fit | bd.Forecast, times: list[int]) -> dict[str, pd.DataFrame]:
    """The national totals, and the cells by sex and age, beside the real counts."""
    real = read("population").query("time in @times")
    totals = real.groupby("time", as_index=False)["count"].sum()
    found = {
        "totals": scored(result.account(by="time").query("series == 'population'").merge(totals)),
        "cells": scored(result.account().query("series == 'population'").merge(real)),
    }
    columns = ["time", "count", "median", "lower", "upper", "inside", "score", "ess"]
    print(found["totals"][columns].round().to_string(index=False), flush=True)
    return found


def summarise(found: list[dict[str, pd.DataFrame]]) -> None:
    totals, cells = (pd.concat(each[key] for each in found) for key in ("totals", "cells"))
    for name, rows in {"totals": totals, "cells": cells}.items():
        print(
            f"{name}: {rows['inside'].sum()} of {len(rows)} inside ({rows['inside'].mean():.1%}); "
            f"width {rows['width'].mean():,.0f}; score {rows['score'].mean():,.0f}; "
            f"mean absolute error {(rows['median'] - rows['count']).abs().mean():,.0f}"
        )
    ages = cells["age"].str.rstrip("+").astype(int).to_numpy() // 20 * 20
    print("cells inside, by age:", cells["inside"].groupby(ages).mean().round(2).to_dict())


def withheld(terms: str, starts: list[int]) -> None:
    found = []
    for start in starts:
        times = [start + year for year in WITHHELD]
        found.append(populations(fit(terms, start, start + YEARS, times), times))
    summarise(found)


def real_life_expectancy() -> pd.DataFrame:
    """At birth, from each year's deaths over its mean population, as constant rates."""
    people, deaths = (
        read(name).set_index(["sex", "time", "age"])["count"].unstack()[read(name)["age"].unique()]
        for name in ("population", "deaths")
    )
    rates = (2 * deaths / (people + people.groupby("sex").shift(-1))).dropna().clip(lower=1e-9)
    alive = np.exp(-rates.cumsum(axis=1).shift(1, axis=1, fill_value=0))
    years = (alive - alive.shift(-1, axis=1, fill_value=0)) / rates
    return years.sum(axis=1).rename("real").reset_index()


def forecast(terms: str) -> None:
    """From the ten years before 2003, which leaves ten that are known."""
    future = fit(terms, 1993, 2003, []).forecast(2013)
    summarise([populations(future, list(range(2004, 2014)))])
    table = bd.life_table(future, ages=0).expectancy().table().astype({"time": int})
    table = scored(table.query("time >= 2003").merge(real_life_expectancy()), "real")
    columns = ["sex", "time", "real", "median", "lower", "upper", "inside"]
    print(table[columns].round(2).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["withheld", "forecast"])
    parser.add_argument("--terms", nargs="+", choices=RECIPES, default=RECIPES)
    parser.add_argument("--starts", nargs="+", type=int, default=STARTS)
    asked = parser.parse_args()
    if unknown := set(asked.parts) - {"withheld", "forecast"}:
        parser.error(f"there is no part {unknown.pop()!r}")
    for part in asked.parts:
        for terms in asked.terms:
            print(f"== {part}, {terms}", flush=True)
            if part == "withheld":
                withheld(terms, asked.starts)
            else:
                forecast(terms)
