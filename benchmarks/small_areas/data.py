"""The real tables, and the models. A table of cells has labels, `events` and `exposure`."""

import pandas as pd

import bayesdemog as bd
from benchmarks.small_areas.processes import OUTSIDE

SWEDEN, ENGLAND_WALES = OUTSIDE / "sweden", OUTSIDE / "england-wales"
CELL = ["region", "sex", "age", "time"]
MORTALITY = bd.States(exits=["dead"])


def sweden(first: int = 1996, last: int = 2005, counties: int = 21) -> pd.DataFrame:
    """Deaths by county. Exposure is the mean of the populations at the two ends of the year."""

    def read(name: str) -> pd.Series:
        table = pd.read_csv(SWEDEN / f"{name}.csv.gz", dtype={"age": str})
        return table.rename(columns={"year": "time"}).set_index(CELL)["count"]

    closing = read("population")
    opening = closing.rename(lambda year: year + 1, level="time")
    cells = read("deaths").to_frame("events").assign(exposure=(opening + closing) / 2).reset_index()
    chosen = cells["region"].isin(cells["region"].unique()[:counties])
    return cells[chosen & cells["time"].between(first, last)].reset_index(drop=True)


def mortality_model(cells: pd.DataFrame, dispersion: bool = True) -> bd.Model:
    """For `sweden`, and for `simulate.deaths`."""
    terms = {
        "age": bd.Walk("age"),
        "age_sex": bd.Walk("age", by="sex"),
        "time": bd.Walk("time"),
        "time_age": bd.Walk("time", by="age"),
        "region": bd.Pooled(by="region"),
        "age_region": bd.Walk("age", by="region"),
        "time_region": bd.Walk("time", by="region"),
    }
    deaths = bd.Registration(
        flows=cells[CELL].assign(count=cells["events"]),
        exposure=cells[CELL].assign(count=cells["exposure"]),
    )
    return _model(MORTALITY, terms, deaths, dispersion)


def migration_model(cells: pd.DataFrame, dispersion: bool = True) -> bd.Model:
    """For `simulate.moves`."""
    terms = {
        "level": bd.Fixed(per="all"),
        "leaving": bd.Pooled(per="origin"),
        "entering": bd.Pooled(per="destination"),
        "pair": bd.Pooled(per="move"),
        "age": bd.Walk("age", per="all"),
        "age_origin": bd.Walk("age", per="origin"),
        "age_destination": bd.Walk("age", per="destination"),
    }
    people = cells.drop_duplicates(["origin", "age"]).rename(columns={"origin": "state"})
    moves = bd.Registration(
        flows=cells[["origin", "destination", "age"]].assign(count=cells["events"]),
        exposure=people[["state", "age"]].assign(count=people["exposure"]),
    )
    return _model(bd.States(list(people["state"].unique())), terms, moves, dispersion)


def england_wales() -> bd.Registration:
    """Deaths in 2014 in 347 districts, over the population at the middle of the year."""
    abroad = {"region": {"not": ["Usual residence outside England and Wales"]}}
    joined = {"region": {"Cornwall and Isles of Scilly": ["Cornwall", "Isles of Scilly"]}}
    return bd.Registration(
        flows=bd.read_table(ENGLAND_WALES / "deaths.csv.gz", where=abroad),
        exposure=bd.read_table(ENGLAND_WALES / "population.csv.gz", values=joined),
    )


def england_wales_model(dispersion: bool = True) -> bd.Model:
    terms = {
        "age": bd.Walk("age"),
        "age_sex": bd.Walk("age", by="sex"),
        "region": bd.Pooled(by="region"),
        "region_sex": bd.Pooled(by=["region", "sex"]),
        "age_region": bd.Walk("age", by="region"),
    }
    return _model(MORTALITY, terms, england_wales(), dispersion)


def _model(states: bd.States, terms: dict, data: bd.Registration, dispersion: bool) -> bd.Model:
    if dispersion:
        terms = terms | {"dispersion": bd.Dispersion()}
    return bd.Model(bd.Rates(states, terms), {"register": data})
