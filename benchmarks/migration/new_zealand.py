"""Address changes beside a census: python -m benchmarks.migration.new_zealand [all | withheld]...

The tables are read from ../shared, or from BAYESDEMOG_SHARED. The census's people are by their age
in 2013, and those with no stated origin are left out. The changes are those of 2009 to 2013.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.migration.europe import interval_score
from tests.support import SHARED

FOLDER, OUTSIDE = SHARED / "data/outside/new-zealand", "Area Outside Region"
ENDS = ["origin", "destination"]
AGES = [5, 20, 30, 45, 65]
MEMORIES = {
    "plain": {},
    "classes": {"mobility": bd.Classes(2)},
    "stayers": {"mobility": bd.Classes(stayers=True)},
}


def _read(name: str, headers: dict[str, str]) -> pd.DataFrame:
    table = pd.read_csv(FOLDER / f"{name}.csv.gz", encoding="cp1252", dtype={"count": str})
    table = table.rename(columns=headers).dropna(subset=list(headers.values()))
    table = table[~(table == OUTSIDE).any(axis=1)]
    if "age_grp" in table:
        age = table["age_grp"].str.extract(r"(\d+)")[0].astype(int)
        table = table.assign(aged=np.digitize(age, AGES))[age >= AGES[0]]
        table["aged"] = np.array([f"from {start}" for start in AGES])[table["aged"] - 1]
    return table


def tables() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    headers = {"ur5_rc13desc": "origin", "rc13desc": "destination"}
    census = _read("migr_transitions_rc13_9613_rr3", headers).query("census_year == 2013")
    headers = {"prev_rcdesc": "origin", "new_rcdesc": "destination"}
    changes = _read("rc_movements_07_17_v2", headers).query("2009 <= year <= 2013")
    people = _read("rc13_pop9616_rnd", {"rc13desc": "state"})
    people = people.assign(count=people["count"].astype(float)).query("year == 2011")
    return census[[*ENDS, "aged", "sex", "age_grp", "count"]], changes, people


def model_of(
    census: pd.DataFrame, changes: pd.DataFrame, people: pd.DataFrame, memory: str
) -> bd.Model:
    read = bd.read_table(census, censored={"..C": [0, 5]}, sum_over=["sex", "age_grp"])
    moves = (
        changes.assign(count=changes["count"].astype(float))
        .groupby(ENDS, as_index=False)["count"]
        .sum()
    )
    by_age = people.groupby(["state", "aged"], as_index=False)["count"].sum()
    years = people.groupby("state", as_index=False)["count"].sum().eval("count = 5 * count")
    terms = {
        "origin": bd.Pooled(per="origin"),
        "destination": bd.Pooled(per="destination"),
        "pair": bd.Pooled(per="pair"),
        "direction": bd.Pooled(),
        "age": bd.Fixed(by="aged", per="all"),
        "age_by_move": bd.Pooled(by="aged", mean=0),
        "overcount": bd.Fixed(per="all", source="addresses"),
        "scatter": bd.Dispersion(per="all", source="addresses"),
    }
    data = {
        "census": bd.Histories.from_counts(read, 5),
        "addresses": bd.Registration(flows=moves, exposure=years, length=5),
    }
    rates = bd.Rates(bd.States(sorted(set(people["state"]))), terms | MEMORIES[memory])
    with warnings.catch_warnings(action="ignore", category=bd.DataWarning):
        return bd.Model(rates, data, composition={"addresses": by_age})


def fitted(model: bd.Model) -> bd.Fit:
    began = time.process_time()
    fit = model.fit(seed=1, draws=500, cores=1, progress=False)
    effects = fit.effects()
    shown = effects[effects.groupby(["term", "parameter"])["mean"].transform("size") < 3]
    print(fit.diagnose(), shown.dropna(axis=1, how="all").round(3).to_string(), sep="\n")
    print(f"{time.process_time() - began:.0f} CPU seconds", flush=True)
    return fit


def everything() -> None:
    fit = fitted(model_of(*tables(), "classes"))
    for definition in ({}, {"min_stay": 1}, {"span": 1}, {"span": 5}):
        print(fit.moves("census", by=[], **definition).sum("origin", "destination"))


def withheld() -> None:
    """Each fifth of the pairs in turn, by the Laplace approximation."""
    census, changes, people = tables()
    middles = census.assign(count=census["count"].replace("..C", "2.5").astype(float))
    pairs = middles.query("origin != destination").groupby(ENDS, as_index=False)["count"].sum()
    rng, counts = np.random.default_rng(1), pairs["count"].to_numpy()
    fifth = rng.permutation(len(pairs)) % 5
    for memory in MEMORIES:
        predicted = np.empty((3, len(pairs)))
        for held in (pairs[fifth == k] for k in range(5)):
            hidden = census[ENDS].merge(held, "left")["count"].notna().to_numpy()
            model = model_of(
                census.assign(count=census["count"].mask(hidden)), changes, people, memory
            )
            fit = model.fit(method="laplace", seed=1, draws=250, progress=False)
            moves = fit.moves("census", by=[], span=5)
            rows = held.merge(moves.labels.reset_index())["index"]
            expected = np.asarray(moves.draws).reshape(-1, len(moves.labels))[:, rows]
            predicted[:, held.index] = np.quantile(
                rng.poisson(expected), [0.025, 0.5, 0.975], axis=0
            )
        lower, median, upper = predicted
        print(
            f"{memory}: {len(counts)} pairs; root mean square log error "
            f"{np.sqrt(np.mean(np.log(median / counts) ** 2)):.3f}; "
            f"{np.mean((lower <= counts) & (counts <= upper)):.0%} covered; interval score "
            f"{interval_score(counts, lower, upper):,.0f} in people, and "
            f"{interval_score(*np.log1p([counts, lower, upper])):.2f} in logs",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["all", "withheld"]:
        {"all": everything, "withheld": withheld}[part]()
