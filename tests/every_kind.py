"""A small model of every kind of data, and of each form that a kind's likelihood takes."""

from functools import partial

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.fixtures import make
from tests.kinds.censored import suppressed, table_of
from tests.support import crossed


def censored_register():
    people = crossed(state=["a", "b"], area=["x", "y"]).assign(count=[500, 9, 300, 7])
    flows = people.rename(columns={"state": "origin"})
    flows = flows.assign(destination=list("bbaa"), count=[60, 2, 25, 3])
    return bd.Rates(make.PAIR), bd.Registration(people, suppressed(flows, 1, 4), length=1)


def censored_last_move():
    table = pd.DataFrame({"state": list("aabb"), "previous": list("abba"), "count": [80, 3, 90, 9]})
    return bd.Rates(make.PAIR), bd.LastMove(suppressed(table, 1, 4), window=5, overdispersion=True)


def censored_transitions():
    rows = [("a", "a", 40), ("a", "b", (1, 4)), ("b", "a", 9), ("b", "b", 25)]
    table = table_of(rows, "origin destination")
    return bd.Rates(make.PAIR), bd.Histories.from_counts(table, length=5)


def censored_account():
    rates, account = make.account()
    deaths = suppressed(pd.DataFrame({"time": [2020, 2021], "count": [9, 12]}), 5, 9)
    source = bd.Source(deaths, measures="dead", model="poisson")
    return rates, bd.Account({**account.sources, "deaths": source})


def misclassified():
    rates, data = make.histories()
    return rates, data.from_spec(data.to_spec() | {"misclassification": True})


def single(kind):
    rates, data = kind()
    return bd.Model(rates, {"d": data})


def joint():
    return bd.Model(
        bd.Rates(make.PAIR), {"moves": make.last_move()[1], "panel": censored_transitions()[1]}
    )


KINDS = "registration", "last_move", "stocks", "histories", "durations", "account", "reports"
MODELS = {name: partial(single, getattr(make, name)) for name in (*KINDS, "censored")}
MODELS |= {
    kind.__name__: partial(single, kind)
    for kind in (
        *(censored_register, censored_last_move, censored_transitions),
        *(censored_account, misclassified),
    )
}
MODELS["joint"] = joint


def sampled_stocks():
    table = crossed(time=[2000, 2001, 2002], state=["a", "b"])
    table["count"] = [120, 80, 105, 95, 96, 104]
    return make.stocks()[0], bd.Stocks(table, sampling="independent")


def counted_stocks():
    table = crossed(time=[2000, 2001, 2002], state=["a", "b"])
    return make.stocks()[0], bd.Stocks(table.assign(count=[60, 40, 56, 44, 55, 45]))


def open_census():
    """With arrivals, moves within states, stayers and overdispersion."""
    movers = crossed(sex=["f", "m"], state=["a", "b"], previous=["other", "abroad", "within"])
    movers = movers.merge(pd.DataFrame({"duration": ["0-4", "5-9"]}), how="cross")
    other = movers["state"].map({"a": "b", "b": "a"})
    movers["previous"] = movers["previous"].mask(movers["previous"] == "other", other)
    movers["duration"] = movers["duration"].mask(movers["previous"] == "abroad", "0-4")
    movers = movers.drop_duplicates().assign(count=lambda rows: 10 + np.arange(len(rows)) % 7)
    still = crossed(sex=["f", "m"], state=["a", "b"]).assign(previous="", duration="", count=200)
    data = bd.LastMove(pd.concat([movers, still]), window=10, stayers=True, overdispersion=True)
    return bd.Rates(make.PAIR), data


def exact_durations():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"state": list("ab") * 20, "previous": list("ba") * 6 + list("ab") * 14})
    people["duration"] = np.append(rng.uniform(0, 5, 12), np.full(28, np.nan))
    return bd.Rates(make.PAIR), bd.LastMove(people, window=5)


def panel():
    """People with a covariate and different numbers of visits, whom nothing takes away."""
    rng, visits = np.random.default_rng(0), crossed(person=range(30), time=[0, 1, 2, 3])
    visits["state"] = np.where(np.cumsum(rng.random(len(visits)) < 0.25) % 2, "a", "b")
    visits["income"] = 10 + visits["person"] % 5
    terms = {"level": bd.Fixed(), "income": bd.Fixed(x="income", per="all")}
    return bd.Rates(make.PAIR, terms), bd.Histories(visits.drop(index=[3, 7, 6]))


def transitions():
    rows = [("a", "a", 40), ("a", "b", 7), ("b", "a", 9), ("b", "b", 25)]
    return bd.Rates(make.PAIR), bd.Histories.from_counts(table_of(rows, "origin destination"), 5)


def stays():
    lengths = np.random.default_rng(0).exponential(4, 30).round(2) + 0.01
    table = pd.DataFrame(
        {"lower": lengths.clip(max=8), "upper": np.where(lengths < 8, lengths, np.nan)}
    )
    return bd.Rates(make.DYING), bd.Durations(table)


def mortality():
    """One flow, with a term of each kind that learns its scale."""
    cells = crossed(area=list("wxyz"), age=["50-59", "60-69", "70-79", "80-89"], time=[1, 2, 3])
    mean = 8 * 2.2 ** pd.factorize(cells["age"])[0]
    flows = cells.assign(count=np.random.default_rng(0).poisson(mean))
    terms = {"age": bd.Smooth("age"), "area": bd.Pooled(by="area"), "trend": bd.Walk("time")}
    data = bd.Registration(flows=flows, exposure=cells.assign(count=1000))
    return bd.Rates(make.DYING, terms), data


def regions():
    """An account with net moves that balance, an exact source and a coverage to learn."""
    cells = crossed(state=["a", "b"], time=[2020, 2021, 2022])
    people = cells.assign(count=[500, 492, 478, 300, 301, 305])
    deaths = cells[cells["time"] < 2022].assign(count=[9, 12, 4, 5])
    sources = {
        "census": bd.Source(people, measures="population", cv=0.005),
        "deaths": bd.Source(deaths, measures="dead"),
        "register": bd.Source(people, measures="population", model="poisson"),
    }
    return bd.Rates(bd.States(["a", "b"], exits=["dead"], format="net")), bd.Account(sources)


def exact_account():
    sources = make.account()[1].sources
    exact = {key: bd.Source(each.table, measures=each.measures) for key, each in sources.items()}
    return bd.Rates(bd.States(exits=["dead"], net=["migration"])), bd.Account(exact)


def biased():
    """An account beside a register that misses some deaths."""
    rates, account = make.account()
    years = pd.DataFrame({"time": [2020, 2021]})
    register = bd.Registration(
        flows=years.assign(count=[70, 85]), exposure=years.assign(count=5000)
    )
    terms = {"level": bd.Fixed(), "missed": bd.Fixed(source="register", sd=0.2)}
    return bd.Model(bd.Rates(rates.states, terms), {"town": account, "register": register})


MORE = (
    *(sampled_stocks, counted_stocks, open_census, exact_durations, panel, transitions, stays),
    *(mortality, regions, exact_account, make.families, make.natives, make.selected),
)
EVERY_FORM = MODELS | {kind.__name__: partial(single, kind) for kind in MORE} | {"biased": biased}
