"""Models at and past the limits, each made from small tables.

`python -m tests.tables.sizes inside` or `past` tries each of that sort, with a cap on the memory
that it may add, and prints what became of them as JSON.
"""

import json
import resource
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build

ALLOWED_BYTES = 2**30
DYING = bd.States(exits="dead")
AGES, LEVEL = range(100), {"level": bd.Fixed()}


def names(count):
    return [f"n{k}" for k in range(count)]


def table(count, **levels):
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    return index.to_frame(index=False).assign(count=count)


def ring(count, reach):
    """States that each lead to the next few."""
    places = names(count)
    moves = {a: [places[(k + 1 + j) % count] for j in range(reach)] for k, a in enumerate(places)}
    return bd.States(places, moves, exits="dead")


def moves_of(states, **columns):
    return pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(**columns)


def deaths(cells):
    return bd.Registration(flows=cells, exposure=cells.assign(count=1000))


def unrelated(rows, *columns):
    """A table in which each column has a hundred labels, and none follows from another."""
    labels = np.random.default_rng(0).choice(names(100), (rows, len(columns)))
    return pd.DataFrame(labels, columns=columns).drop_duplicates().assign(count=1)


def register(states, followed=False, **levels):
    """One move in each group, so that nearly all the cells have no row."""
    origin, destination = states.pairs[0]
    flows = table(1, origin=[origin], destination=[destination], **levels)
    people = table(100, state=states.names, **levels)
    if followed:
        return bd.Registration(people, flows, length=1)
    return bd.Registration(flows=flows, exposure=people)


def visits(states, people, years=1, **columns):
    first = pd.DataFrame(
        {"person": range(people), "time": 0.0, "state": states.names[0], **columns}
    )
    return bd.Histories(pd.concat([first, first.assign(time=years)], ignore_index=True))


def census(states, window=5, **levels):
    stayed = table(100, state=states.names, **levels).assign(previous=lambda rows: rows["state"])
    return bd.LastMove(stayed, window=window, time=100)


def stocks(states, **levels):
    return bd.Stocks(table(100, state=states.names, time=[0, 1], **levels))


def model(states, data, terms=None, breaks=None, **options):
    data = data if isinstance(data, dict) else {"data": data}
    return bd.Model(bd.Rates(states, terms, **breaks or {}), data, **options)


def of_kind(kind, states, terms=None, breaks=None, **options):
    return model(states, kind(states, **options), terms, breaks)


def pooled(*columns):
    return {name: bd.Pooled(by=name) for name in columns}


def offset_by_region():
    known = table(0.01, region=names(20_000), age=range(4)).rename(columns={"count": "rate"})
    cells = known.drop(columns="rate").assign(count=1)
    return model(DYING, deaths(cells), {"known": bd.Offset(known, per="all")} | LEVEL)


def coarse_entry(regions, periods):
    """A national entry beside a regional one, so that its cells are divided among the regions."""
    regional = table(1, region=names(regions), age=AGES)
    data = {"nation": deaths(table(1, age=AGES, time=range(periods))), "regions": deaths(regional)}
    return model(DYING, data, pooled("region", "age"), composition={"nation": regional})


def merged_states(groups):
    """One cell of the entry stands for 10,000 moves."""
    west, east = names(200)[:100], names(200)[100:]
    cells = table(1, origin=["west"], destination=["east"], group=names(groups))
    people = table(100, state=["west"], group=names(groups))
    return model(
        bd.States(west + east, dict.fromkeys(west, east)),
        bd.Registration(flows=cells, exposure=people),
        merged={"data": {"west": west, "east": east}},
        composition=table(1, state=west + east),
    )


def stays(count, bands):
    rows = pd.DataFrame({"lower": np.arange(count) / 10, "upper": np.arange(count) / 10 + 1})
    data = bd.Durations(rows, durations=list(range(bands)))
    return model(DYING, data, {"bands": bd.Fixed(by="duration")})


EVERY_PAIR, MANY_STATES, TWO = ring(110, 109), ring(500, 1), ring(2, 1)
BY_AGE, BY_TIME = {"age": bd.Fixed(by="age", per="all")}, {"time": bd.Fixed(by="time", per="all")}
FINE, WIDE = np.linspace(0, 101, 5000), np.linspace(0, 101, 5)
INSIDE = {
    "a register of every pair": lambda: of_kind(register, EVERY_PAIR, BY_AGE, age=range(18)),
    "a level for all but the exits": lambda: of_kind(
        register, EVERY_PAIR, {"exits": bd.Fixed(on="dead")}
    ),
    "an offset for every pair": lambda: of_kind(
        register, EVERY_PAIR, {"known": bd.Offset(moves_of(EVERY_PAIR, rate=0.01))} | LEVEL
    ),
    "an offset for many regions": offset_by_region,
    "stocks of every pair": lambda: of_kind(stocks, EVERY_PAIR),
    "last moves of every pair": lambda: of_kind(census, EVERY_PAIR),
    "histories of every pair": lambda: of_kind(visits, EVERY_PAIR, people=100),
    "a register of the most states": lambda: of_kind(register, ring(500, 24)),
    "an effect for each region and age": lambda: model(
        DYING,
        deaths(table(1, region=names(330), age=AGES)),
        {"cell": bd.Pooled(by=["region", "age"])},
    ),
    "a composition": lambda: coarse_entry(300, 10),
    "merged states": lambda: merged_states(20),
    # The rest follow the advice in a refusal below.
    "exposure for stocks": lambda: of_kind(
        register, bd.States(exits=names(1000)), group=names(300)
    ),
    "wider times for histories": lambda: of_kind(
        visits, TWO, BY_TIME, {"times": WIDE}, people=20_000, years=100
    ),
    "wider times for last moves": lambda: of_kind(
        census, MANY_STATES, BY_TIME, {"times": WIDE}, window=99
    ),
    "wider times for stocks": lambda: of_kind(
        stocks, ring(250, 1), BY_TIME, {"times": [0, 0.5, 1]}
    ),
    "a rounded covariate": lambda: of_kind(
        visits, EVERY_PAIR, {"slope": bd.Fixed(x="x")}, people=2000, x=np.arange(2000.0).round(-3)
    ),
    "fewer columns": lambda: model(DYING, deaths(unrelated(3000, *"abcd")), pooled(*"ab")),
}
# Each with some words of its refusal.
PAST = {
    "names: 501 states": lambda: bd.States(names(501)),
    "12,210 flows": lambda: bd.States(names(111)),
    "flows among 30,001 states and exits": lambda: bd.States(exits=names(30_000)),
    "5,001 breaks": lambda: model(DYING, deaths(table(1, time=np.arange(5000) / 10)), BY_TIME),
    "the flows table: 20,028,300 rate cells": lambda: of_kind(
        register, ring(100, 99), group=names(1983)
    ),
    "rate cells under these terms": lambda: of_kind(
        register, ring(100, 99), pooled(*"abc"), a=names(10), b=names(10), c=names(14)
    ),
    "its cohorts' transition matrices": lambda: of_kind(
        register, bd.States(exits=names(1000)), followed=True, group=names(300)
    ),
    "followed through 20 steps": lambda: of_kind(
        register, EVERY_PAIR, BY_AGE, followed=True, age=AGES
    ),
    "following its cohorts across the breaks": lambda: of_kind(
        register, bd.States(exits=names(700)), BY_AGE, followed=True, age=AGES
    ),
    "The table of rates: 100,000,000 rate cells": lambda: model(
        DYING, deaths(unrelated(3000, *"abcd")), pooled(*"abcd")
    ),
    "The table of rates: 50,000,000 rate cells": lambda: model(
        bd.States(exits=names(50)),
        deaths(unrelated(3000, *"abc").assign(destination="n0")),
        pooled(*"abc"),
    ),
    "with its 9,000,000 effects": lambda: model(
        DYING,
        deaths(table(1, a=names(3000)).assign(b=names(3000))),
        {"ab": bd.Pooled(by=["a", "b"])},
    ),
    "with its 20,000 effects": lambda: model(
        DYING, deaths(table(1, size=[f"{k} m" for k in range(20_000)])), {"walk": bd.Walk("size")}
    ),
    "cut at every time, its": lambda: of_kind(
        visits, TWO, BY_TIME, {"times": FINE}, people=20_000, years=100
    ),
    "combinations of values: 24,200,000 rate cells": lambda: of_kind(
        visits, EVERY_PAIR, {"slope": bd.Fixed(x="x")}, people=2000, x=np.arange(2000.0)
    ),
    "cut at every duration": lambda: stays(50_000, 4000),
    "following its cohorts would": lambda: of_kind(
        census,
        TWO,
        BY_AGE | BY_TIME,
        {"ages": FINE, "times": FINE * 0.9973},
        window=20,
        age=["20-49", "50-79"],
    ),
    "its matrices of rates": lambda: of_kind(
        census, MANY_STATES, BY_TIME, {"times": FINE}, window=99
    ),
    "along its life lines": lambda: of_kind(
        census, EVERY_PAIR, BY_TIME, {"times": FINE}, window=99
    ),
    "its transition matrices": lambda: of_kind(
        stocks, ring(250, 1), BY_TIME, {"times": np.linspace(0, 1, 5000)}
    ),
    "divided by its composition": lambda: coarse_entry(1000, 300),
    "divided among the states that it merges": lambda: merged_states(2100),
    "Maximum likelihood with 12,100 coefficients": lambda: bd.classical(
        EVERY_PAIR, visits(EVERY_PAIR, 100), "mle"
    ),
    "bytes of draws": lambda: of_kind(register, EVERY_PAIR).fit(draws=100_000),
}


def outcome(make):
    """A refusal, or else whether the model's first gradient is finite."""
    try:
        made = make()
        density = PosteriorDensity(*build(made._bound), get_backend("tape"))
        return bool(np.isfinite(density.logp(density.start)[1]).all() and repr(made))
    except (bd.InputError, MemoryError) as error:
        return f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {"inside": INSIDE, "past": PAST}[sys.argv[1]]
    for data in (
        (register(TWO), visits(TWO, 2), census(TWO), stocks(TWO)) if cases is INSIDE else ()
    ):
        outcome(partial(model, TWO, data))  # which loads the kernels
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + ALLOWED_BYTES,) * 2)
    print(json.dumps({name: outcome(make) for name, make in cases.items()}))
