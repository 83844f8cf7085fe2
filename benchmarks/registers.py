"""Two real registers that do not add up. Their files belong to their publishers, and are not here.

    python -m benchmarks.registers FOLDER [greenland] [iceland]

FOLDER holds ``greenland/`` (Statistics Greenland) and ``downloads/`` (Statistics Iceland).
"""

import sys
from pathlib import Path

import pandas as pd

import bayesdemog as bd

MOTHERS = {"sex": "female", "age": "15-49"}
# The two Icelandic tables spell some regions differently.
REGIONS = {"capital area": "Capital region", "Suðurnes": "Southwest", "Norrheast": "Northeast"}
OLDEST = 80  # the moves table's open age


def greenland(folder: Path) -> tuple[bd.Model, dict[str, int]]:
    """Births and deaths are taken as exact, and the stocks and migration as nearly so."""
    states = bd.States(
        exits=["dead", "emigration"], births=True, mothers={"sex": "female"}, arrivals="immigration"
    )
    terms = {"sex": bd.Fixed(by="sex", on=["dead", "births", "emigration", "immigration"])}
    # Many ages have no events at all. There a spline is free to plunge, and a walk is not.
    terms["age"] = bd.Walk("age", on=["births", "emigration", "immigration"])
    terms["dead_age"] = bd.Smooth("age", on="dead", size=8)
    terms["infant"] = bd.Fixed(on="dead", by="triangle", where={"age": 0})
    terms["trend"] = bd.Walk("time", on=["emigration", "immigration"])
    noisy = {"model": "poisson-binomial", "coverage": 0.98}
    settings = {
        "population": {"measures": "population", "model": "student-t", "sd": 0.6},
        "births": {"measures": "births"},
        "deaths": {"measures": "dead"},
        "immigration": {"measures": "immigration", **noisy},
        "emigration": {"measures": "emigration", **noisy},
    }
    sources = {
        k: bd.Source(folder / "greenland" / f"{k}.csv", **options)
        for k, options in settings.items()
    }
    return bd.Model(bd.Rates(states, terms), {"greenland": bd.Account(sources)}), {
        "draws": 250,
        "tune": 60,
        "thin": 3,
    }


def _tidy(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    first = table["age"].str.extract(r"^(\d+) y")[0].fillna("0").astype(int)
    table = table.assign(
        age=first.astype(str).where(first < OLDEST, f"{OLDEST}+"),
        sex=table["sex"].str.lower().str.rstrip("s"),
        time=table["time"].astype(int),
    )
    return (
        table.replace(REGIONS).groupby([*keys, "sex", "age", "time"], as_index=False)["count"].sum()
    )


def iceland_tables(folder: Path) -> dict[str, pd.DataFrame]:
    def read(pattern: str, **options: str) -> pd.DataFrame:
        return pd.read_csv(
            next((folder / "downloads").glob(pattern)), skiprows=2, encoding="latin-1", **options
        )

    people = read("MAN02005.csv").melt(["Municipality", "Age"], value_name="count")
    people[["time", "sex"]] = people["variable"].str.split(expand=True)
    people = people.rename(columns={"Municipality": "state", "Age": "age"})
    moves = read("MAN01001-5.csv").melt(["Sex", "Year", "Region migrated from"], value_name="count")
    moves[["age", "destination"]] = moves["variable"].str.split(" To ", expand=True)
    moves["origin"] = moves["Region migrated from"].str.removeprefix("From ")
    moves = _tidy(moves.rename(columns={"Sex": "sex", "Year": "time"}), ["origin", "destination"])
    known = ~(moves["origin"] + moves["destination"]).str.contains("unknown")
    print(f"{moves['count'].sum():,} moves, of which {moves['count'][~known].sum()} lack a region")
    deaths = read("MAN05221*.csv", sep=";").melt(
        ["Year", "Age"], ["Males", "Females"], "sex", "count"
    )
    return {
        "population": _tidy(people, ["state"]),
        "moves": moves[known & (moves["origin"] != moves["destination"])],
        "deaths": _tidy(deaths.rename(columns={"Year": "time", "Age": "age"}), []),
    }


def iceland(folder: Path) -> tuple[bd.Model, dict[str, int]]:
    """Deaths are known only for the nation. Births and external migration are not observed."""
    tables = iceland_tables(folder)
    names = list(tables["population"]["state"].unique())
    states = bd.States(names, exits="dead", births=True, mothers=MOTHERS, net="external")
    young = {"age": {"from": 20, "to": 39}}
    terms = {
        "dead_age": bd.Smooth("age", on="dead", per="all", size=8),
        # Those already in the open group are far older than those who have just joined it.
        "dead_open": bd.Fixed(
            on="dead", per="all", where={"age": f"{OLDEST}+", "triangle": "upper"}
        ),
        "dead_sex": bd.Fixed(by="sex", on="dead", per="all"),
        "dead_level": bd.Fixed(on="dead", per="all"),
        "moves_age": bd.Smooth("age", on="moves", per="all", size=20),
        "moves_level": bd.Fixed(on="moves"),
        "births_level": bd.Fixed(on="births", per="all"),
        "external_level": bd.Fixed(on="external"),
        "external_young": bd.Fixed(on="external", where=young),
    }
    sources = {
        "register": bd.Source(tables["population"], measures="population"),
        "moves": bd.Source(
            tables["moves"], measures="moves", model="poisson-binomial", coverage=0.95
        ),
        "deaths": bd.Source(tables["deaths"], measures="dead"),
    }
    # The variance of net migration goes with a region's size. A curve over age would fall to its
    # floor among the old, where one person's move then pins several cells.
    sizes = tables["population"].query("time == 2015").groupby("state", as_index=False)["count"]
    weights = sizes.sum().eval("weight = 10_000 / count").drop(columns="count")
    spread = {"level": bd.Fixed(per="all"), "young": bd.Fixed(per="all", where=young)}
    account = bd.Account(
        sources, start=2015, end=2018, spread=spread, weights={"external": weights}
    )
    return bd.Model(bd.Rates(states, terms), {"iceland": account}), {
        "draws": 350,
        "tune": 45,
        "thin": 2,
    }


if __name__ == "__main__":
    for name in sys.argv[2:] or ["greenland", "iceland"]:
        model, settings = {"greenland": greenland, "iceland": iceland}[name](Path(sys.argv[1]))
        fit = model.fit(seed=1, progress=False, **settings)
        print(f"{fit}, {fit.settings['seconds']} s\n{fit.diagnose()}")
        effects = fit.effects().groupby(["term", "parameter"], sort=False)
        print(effects.agg({"median": "median", "ess": "min", "r_hat": "max"}).round(3))
        print(fit.table("coverage").round(4).to_string(index=False))
        print(fit.account(by=[]).round(2).to_string(index=False), flush=True)
