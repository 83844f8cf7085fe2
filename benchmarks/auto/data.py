"""Real tables, each under `auto=True` with no term written by hand."""

import pandas as pd

import bayesdemog as bd
from bayesdemog.examples import folder
from benchmarks.small_areas.data import england_wales
from benchmarks.small_areas.processes import OUTSIDE

DYING = bd.States(exits=["dead"])
YEAR = {"time": "year"}


def automatic(states: bd.States, data: bd.kind.DataKind) -> bd.Model:
    return bd.Model(bd.Rates(states, auto=True), {"data": data})


def _swedish(events: str, first: int, last: int) -> bd.Registration:
    files = OUTSIDE / "sweden"
    years = {"from": first, "to": last}
    flows = bd.read_table(files / f"{events}.csv.gz", columns=YEAR, where={"time": years})
    people = bd.read_table(
        files / "population.csv.gz",
        columns=YEAR,
        where={"time": years | {"from": first - 1}},
        person_years="year-end",
    )
    return bd.Registration(flows=flows, exposure=people)


def swedish_deaths(first: int = 1996, last: int = 2005) -> bd.Model:
    return automatic(DYING, _swedish("deaths", first, last))


def swedish_births(first: int = 1996, last: int = 2005) -> bd.Model:
    states = bd.States(births=True, mothers={"sex": "Females", "age": "15-49"})
    return automatic(states, _swedish("births", first, last))


def english_and_welsh_deaths() -> bd.Model:
    return automatic(DYING, england_wales())


def icelandic_deaths() -> bd.Model:
    files = OUTSIDE / "downloads"
    deaths = bd.read_table(
        files / "MAN05221_20230712-131721.csv", across="sex", columns={"time": "Year"}
    )
    people = bd.read_table(
        files / "MAN02008_20230712-132130.csv", across="Total {time}", columns={"sex": "Sex"}
    )
    return automatic(DYING, bd.Registration(flows=deaths, exposure=people))


def korean_moves() -> bd.Model:
    rows = pd.read_csv(OUTSIDE / "korea-moves" / "moves.csv.gz")
    rows = rows.rename(columns={"orig": "origin", "dest": "destination", "year": "time"})
    within = rows["origin"] == rows["destination"]
    moves = rows[~within][["origin", "destination", "time"]].assign(count=rows["flow"])
    people = rows[within][["time"]].assign(state=rows["origin"], count=1e6 * rows["orig_pop"])
    states = bd.States(list(people["state"].unique()))
    return automatic(states, bd.Registration(flows=moves, exposure=people))


def brazilian_last_moves() -> bd.Model:
    shipped = bd.read_recipe(folder() / "brazil-migration")
    return automatic(shipped.rates.states, shipped.data["census"])
