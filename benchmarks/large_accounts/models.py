"""The accounts that are timed, each under `auto=True`."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.large_accounts.simulate import START, Country
from benchmarks.small_areas.processes import OUTSIDE

CENSUS_CV = 0.02


def simulated(country: Country, rng: np.random.Generator, format: str = "pool") -> bd.Model:
    """Two noisy censuses, a register of unknown coverage, and moves that are counted roughly.

    Births and deaths are exact. In the net format, nothing counts the moves.
    """
    true, table = country.counts, country.table
    people = true["population"]
    census = table(people + CENSUS_CV * np.maximum(people, 1) * rng.standard_normal(people.shape))
    census = census[census["time"].isin([START, START + people.shape[-1] - 1])]
    coverage = 0.97 * rng.lognormal(0, 0.03, (len(people), 1, 1, 1))
    sources = {
        "census": bd.Source(
            census.assign(count=census["count"].clip(0)), measures="population", cv=CENSUS_CV
        ),
        "register": bd.Source(
            table(rng.poisson(coverage * people)),
            measures="population",
            model="poisson",
            coverage={"level": bd.Fixed(per="all"), "area": bd.Pooled(per="origin")},
        ),
        "births": bd.Source(table(true["births"]), measures="births"),
        "deaths": bd.Source(table(true["dead"]), measures="dead"),
    }
    moves = {}
    if format == "pool":
        sides = {"moves_out": "origin", "moves_in": "destination"}
        moves = {name: table(rng.poisson(true[name]), side) for name, side in sides.items()}
    elif format != "net":
        pairs = table(rng.poisson(country.moves))
        moves = {"moves": pairs[pairs["origin"] != pairs["destination"]]}
    sources |= {k: bd.Source(rows, measures="moves", model="poisson") for k, rows in moves.items()}
    mothers = {"sex": "female", "age": "15-49"}
    states = bd.States(country.areas, exits=["dead"], births=True, mothers=mothers, format=format)
    return bd.Model(bd.Rates(states, auto=True), {"country": bd.Account(sources)})


def swedish_tables() -> dict[str, pd.DataFrame]:
    """By county. A population is dated 1 January, which is the day after the file's."""
    tables = {}
    for name in ("population", "deaths", "births"):
        rows = pd.read_csv(OUTSIDE / "sweden" / f"{name}.csv.gz", dtype={"age": str})
        rows = rows.rename(columns={"region": "state", "year": "time"})
        tables[name] = rows.assign(time=rows["time"] + (name == "population"))
    keys = ["state", "sex", "time"]
    tables["births"] = tables["births"].groupby(keys, as_index=False, sort=False)["count"].sum()
    return tables


def sweden(start: int = 1996, end: int = 2006) -> bd.Model:
    """Exact populations, births and deaths. Nothing counts migration, from abroad or within."""
    measures = {"population": "population", "deaths": "dead", "births": "births"}
    tables = swedish_tables()
    sources = {
        name: bd.Source(rows[rows["time"].between(start, end)], measures=measures[name])
        for name, rows in tables.items()
    }
    states = bd.States(
        list(tables["population"]["state"].unique()),
        moves={},
        exits=["dead"],
        births=True,
        mothers={"sex": "Females", "age": "15-49"},
        net=["migration"],
    )
    account = bd.Account(sources, start=start, end=end)
    return bd.Model(bd.Rates(states, auto=True), {"sweden": account})
