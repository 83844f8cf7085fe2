"""One population that lives a person at a time, seen in five ways. Run it: python simulate.py

No code of the package is used. Everybody belongs to one sample, and children to their mother's.
"""

from pathlib import Path

import numpy as np
import pandas as pd

REGIONS, SEXES = np.array(["Capital", "North", "South", "dead"]), np.array(["female", "male"])
START, END, OLDEST, DEAD = 2010, 2020, 75, 3
SAMPLES = {"register": 4000, "census": 12_000, "counts": 30_000, "panel": 1500, "account": 8000}
# Women's rates of moving, and the log ratios for men and for those aged 20 to 34.
MOVES = np.array([[0, 0.012, 0.018], [0.035, 0, 0.015], [0.025, 0.010, 0]])
MEN, YOUNG = 0.25, 0.6
# Death rates by five-year age group, and the log ratios to them for everybody and for men.
STANDARD = 0.0003 * np.exp(0.35 * np.arange(OLDEST // 5 + 1))
DYING, DYING_MEN = 0.1, 0.4
FERTILITY, REPORTED = 0.055, 0.8


def rates(state: np.ndarray, male: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The rates to each region and to death. They are constant within five-year age groups."""
    moves = MOVES[state] * np.exp(MEN * male + YOUNG * ((age >= 20) & (age < 35)))[:, None]
    deaths = STANDARD[np.minimum(age, OLDEST) // 5] * np.exp(DYING + DYING_MEN * male)
    return np.column_stack([moves, deaths])


def live(rng: np.random.Generator) -> pd.DataFrame:
    """Everybody's life, as stretches that end at a birthday, an event or the last date."""
    sample = np.repeat(list(SAMPLES), list(SAMPLES.values()))
    size, stretches = len(sample), []
    now = pd.DataFrame({"person": range(size), "sample": sample, "time": float(START)})
    now["male"], now["state"] = rng.integers(2, size=size), rng.choice(3, size, p=[0.2, 0.5, 0.3])
    now["born"] = START - 90 * rng.beta(1, 1.4, size)
    while len(now):
        age = np.floor(now["time"] - now["born"] + 1e-9).to_numpy(int)
        fertile = (now["male"] == 0) & (age >= 15) & (age < 50)
        hazards = rates(now["state"].to_numpy(), now["male"].to_numpy(), age)
        hazards = np.column_stack([hazards, FERTILITY * fertile])
        waits = rng.standard_exponential(hazards.shape) / np.maximum(hazards, 1e-300)
        limit = np.minimum(now["born"] + age + 1, END)
        until = np.minimum(now["time"] + waits.min(axis=1), limit)
        event = np.where(until < limit, waits.argmin(axis=1), -1)
        to = np.where((event >= 0) & (event <= DEAD), event, now["state"])
        stretches.append(now.assign(age=age, until=until, to=to))
        now = now.assign(time=until, state=to)
        babies = now[event > DEAD].assign(born=until[event > DEAD])
        babies["person"], size = size + np.arange(len(babies)), size + len(babies)
        babies["male"] = rng.integers(2, size=len(babies))
        now = pd.concat([now[(to != DEAD) & (until < END)], babies], ignore_index=True)
    return pd.concat(stretches).sort_values(["person", "time"], ignore_index=True)


def at(lives: pd.DataFrame, date: float) -> pd.DataFrame:
    """Those who are alive at a date."""
    seen = lives[(lives["time"] <= date) & (lives["until"] >= min(date + 1e-9, END))]
    return seen.assign(time=date, age=date - seen["born"])


def tally(rows: pd.DataFrame, width: int, *by: str, weight: object = 1) -> pd.DataFrame:
    """Counts by age groups of this width and some other columns, with a row for each zero."""
    starts = np.arange(0, OLDEST + 1, width)
    ages = [str(a) if width == 1 else f"{a}-{a + width - 1}" for a in starts[:-1]]
    columns = {
        "age": pd.cut(rows["age"], [*starts, np.inf], right=False, labels=[*ages, f"{OLDEST}+"]),
        "sex": pd.Categorical(SEXES[rows["male"]], SEXES),
        "time": (rows["time"] // 5 * 5).astype(int),
    }
    for name, source in (("state", "state"), ("origin", "state"), ("destination", "to")):
        columns[name] = REGIONS[rows[source]]
    columns["previous"] = REGIONS[rows.get("previous", rows["state"])]
    frame = pd.DataFrame(columns).assign(count=weight)
    table = frame.groupby([*by, "age"], observed=False)["count"].sum().reset_index()
    if "origin" in by:
        table = table[table["origin"] != table["destination"]]
    return table.astype({name: str for name in ("age", "sex") if name in table})


def observe(rng: np.random.Generator, reported: float = REPORTED) -> dict[str, pd.DataFrame]:
    """Every table, by the name of its file."""
    lives, tables = dict(list(live(rng).groupby("sample"))), {}

    sample = lives["register"]
    events = sample[sample["to"] != sample["state"]]
    events = events[(events["to"] == DEAD) | (rng.random(len(events)) < reported)]
    tables["register-flows"] = tally(events, 1, "origin", "destination", "sex").query("count > 0")
    years = sample["until"] - sample["time"]
    tables["register-years"] = tally(sample, 1, "state", "sex", weight=years).round(2)

    sample = lives["census"]
    moves = sample[(sample["to"] != sample["state"]) & (sample["until"] > END - 5)]
    people = at(sample, END).query("age >= 15")
    previous = people["person"].map(moves.groupby("person")["state"].last())
    people = people.assign(previous=previous.fillna(people["state"]).astype(int))
    tables["census"] = tally(people, 15, "previous", "state", "sex").query("age != '0-14'")

    sample = lives["counts"].query("born < @START")
    counts = tally(pd.concat([at(sample, date) for date in (2010, 2015, 2020)]), 5, "time", "state")
    counts = counts[counts.groupby(["time", "age"])["count"].transform("sum") > 0]
    counts = counts.replace({"state": {"North": "Provinces", "South": "Provinces"}})
    tables["counts"] = counts.groupby(["time", "state", "age"], sort=False).sum().reset_index()

    sample = lives["panel"].query("born < @START - 15")
    died = (
        sample[sample["to"] == DEAD]
        .eval("time = until")
        .eval("age = until - born")
        .assign(state=DEAD)
    )
    visits = pd.concat([*(at(sample, date) for date in np.arange(START, END + 1, 2.5)), died])
    visits = visits.assign(state=REGIONS[visits["state"]], sex=SEXES[visits["male"]])
    visits["time"] = np.ceil(visits["time"] * 1000) / 1000
    # The panel records only the year of birth, and takes its middle.
    visits["age"] = (visits["time"] - np.floor(visits["born"]) - 0.5).round(3)
    visits = visits.drop_duplicates(["person", "time"], keep="last").sort_values(["person", "time"])
    tables["panel"] = visits[["person", "time", "age", "sex", "state"]]

    sample = lives["account"]
    people = pd.concat([at(sample, date) for date in (2010, 2015, 2020)])
    people = tally(people, 5, "time", "state", "sex")
    counted = people["count"] * rng.normal(1, 0.02, len(people))
    tables["account-population"] = people.assign(count=counted.round(1))
    events = sample[sample["to"] != sample["state"]].eval("time = until")
    tables["account-deaths"] = tally(events[events["to"] == DEAD], 5, "time", "state", "sex")
    moves = events[events["to"] != DEAD]
    tables["account-moves"] = tally(moves, 5, "time", "origin", "destination", "sex")
    for name in ("account-deaths", "account-moves"):
        tables[name]["count"] = rng.binomial(tables[name]["count"], 0.9)
    return tables | {"standard": pd.DataFrame({"age": people["age"].unique(), "rate": STANDARD})}


if __name__ == "__main__":
    for name, table in observe(np.random.default_rng(1)).items():
        table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
