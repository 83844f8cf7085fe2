"""Accounts of several small areas, tied together in each of the ways that areas can be."""

import numpy as np

import bayesdemog as bd
from benchmarks.large_accounts.simulate import grow

LAYOUTS = (
    "pooled areas",
    "exact pool",
    "exact moves, pooled",
    "net areas",
    "exact net areas",
    "pairs of areas",
    "exact pairs",
    "pairs known in total",
    "national totals",
    "areas as a classification",
    "children elsewhere",
)


def country_tables(areas=4, ages=3, years=2, seed=0):
    """The true counts by Lexis square. Nobody is old enough to bear, so births are added."""
    country = grow(areas, np.random.default_rng(seed), ages, years, pairs=True)
    true, pairs = country.counts, country.table(country.moves)
    babies = 400 + np.arange(true["births"].size).reshape(true["births"].shape)
    for year in range(years):
        true["births"][..., year] += babies[..., year]
        for later in range(year + 1, years + 1):
            true["population"][:, :, min(later - year - 1, ages - 1), later] += babies[..., year]
    sides = {"moves_out": "origin", "moves_in": "destination"}
    tables = {
        name: country.table(counts, sides.get(name, "state")) for name, counts in true.items()
    }
    return country.areas, tables | {"moves": pairs[pairs["origin"] != pairs["destination"]]}


def total(rows, *without):
    keys = [name for name in rows if name not in ("count", *without)]
    return rows.groupby(keys, as_index=False, sort=False)["count"].sum()


def small_country(layout, edit=lambda tables: None, **sizes):
    """A model of one of the ``LAYOUTS``. ``edit`` may change the tables first."""
    areas, tables = country_tables(**sizes)
    edit(tables)
    noise = {} if layout.startswith("exact") and "moves" not in layout else {"cv": 0.02}
    settings = {"exits": ["dead"], "births": True, "mothers": {"sex": "female"}}
    if layout == "areas as a classification":
        tables = {name: rows.rename(columns={"state": "area"}) for name, rows in tables.items()}
    sources = {
        "people": bd.Source(tables["population"], measures="population", **noise),
        "births": bd.Source(tables["births"], measures="births"),
        "deaths": bd.Source(tables["dead"], measures="dead"),
    }
    moves, options = [], {}
    if "pool" in layout:
        settings["format"], moves = "pool", ["moves_out", "moves_in"]
    elif "net" in layout:
        settings["format"] = "net"
    elif "pairs" in layout:
        moves = ["moves_out", "moves_in"] if "total" in layout else ["moves"]
    else:
        settings |= {"moves": {}, "net": ["migration"]}
    noise = {"model": "poisson"} if not layout.startswith("exact") else {}
    sources |= {name: bd.Source(tables[name], measures="moves", **noise) for name in moves}
    if layout in ("national totals", "areas as a classification"):
        nation = total(tables["population"], "state", "area")
        sources["nation"] = bd.Source(total(nation, "age"), measures="population")
        sources["survey"] = bd.Source(nation, measures="population", cv=0.001)
    if layout == "children elsewhere":
        options["births_by"] = ["state"]
    names = [] if layout == "areas as a classification" else [areas]
    rates = bd.Rates(bd.States(*names, **settings), {"level": bd.Fixed()})
    return bd.Model(rates, {"country": bd.Account(sources, **options)})
