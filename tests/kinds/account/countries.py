"""Simulated countries, each with its true account, its noisy sources, and a model to fit them."""

from typing import NamedTuple

import numpy as np

import bayesdemog as bd
from tests.kinds.account.people import live, tables

START = 2000
DISPERSION = 0.05
MOTHERS = {"sex": "female", "age": {"from": 15, "to": 49}}


class Country(NamedTuple):
    truth: dict
    coverage: dict
    rates: bd.Rates
    sources: dict
    options: dict

    def model(self, **options):
        return bd.Model(
            self.rates, {"country": bd.Account(self.sources, **self.options, **options)}
        )


def grow(rng, people, regions, ages, periods, length, migration=0.01):
    """Let a population live through smooth rates, which scatter from cell to cell."""
    age = (np.arange(ages)[:, None, None] + 0.5) * length
    size, sex = (regions, 2, ages, 2, periods), np.array([0.8, 1.25])[:, None, None, None]

    def scattered(rate, *lead):
        return rate * length * rng.gamma(DISPERSION**-2, DISPERSION**2, (*lead, *size))

    young = 0.3 + 2.5 * np.exp(-(((age - 26) / 12) ** 2))
    weight = np.linspace(0.4, 1.6, regions + 2)[1:-1]
    pyramid = np.exp(-((age[:, 0, 0] / 78) ** 5))
    opening = np.multiply.outer(np.outer(weight, [0.5, 0.5]), pyramid / pyramid.sum())
    opening = rng.poisson(opening * people / regions)
    exits = {
        "dead": scattered(sex * (2e-4 + 3e-5 * np.exp(0.095 * age))),
        "left": scattered(migration * young),
    }
    arrivals = scattered(
        1.2 * migration * young * (opening.mean(axis=1, keepdims=True) + 1)[..., None, None] / 2
    )
    pull = (weight[:, None] * (1 - np.eye(regions)) / regions)[..., None, None, None, None]
    moves = scattered(0.015 * pull * young, regions) if regions > 1 else None
    fertility = scattered(0.13 * np.exp(-(((age - 30) / 8) ** 2)) * (age > 15) * (age < 50))
    truth = live(opening, exits, rng, moves, fertility, arrivals)
    names = ["alive"] if regions == 1 else [f"R{k + 1}" for k in range(regions)]
    truth = tables(truth, names, START, length)
    truth["births"] = (
        truth["births"].groupby(["state", "sex", "time"], as_index=False)["count"].sum()
    )
    return truth, bd.States(
        names, exits=["dead", "left"], births=True, mothers=MOTHERS, arrivals=["arrived"]
    )


def blurred(rng, table, cv):
    noise = cv * np.maximum(table["count"], 1) * rng.standard_normal(len(table))
    return table.assign(count=(table["count"] + noise).clip(0).round(2))


def counted(rng, table, coverage=1.0):
    return table.assign(count=rng.poisson(table["count"] * coverage))


def smooth_terms(size, per="move"):
    flows = ["dead", "left", "arrived"]
    terms = {f"{name}_age": bd.Smooth("age", size=size, on=name, per=per) for name in flows}
    return terms | {"sex": bd.Fixed(by="sex", on=["dead", "births"], per=per)}


def nation(rng, people=5_000_000, ages=91, periods=10, length=1, census_cv=0.02):
    """Noisy censuses, a register of unknown coverage, and arrivals and departures at cv 15%."""
    truth, states = grow(rng, people, 1, ages, periods, length)
    stock, coverage = (
        truth["population"],
        dict(zip(["female", "male"], rng.uniform(0.9, 1.05, 2), strict=True)),
    )
    census = stock[stock.time.isin(START + length * np.linspace(0, periods, 3).round())]
    register = counted(rng, stock, stock.sex.map(coverage))
    sources = {
        "census": bd.Source(blurred(rng, census, census_cv), measures="population", cv=census_cv),
        "register": bd.Source(
            register, measures="population", model="poisson", coverage={"sex": bd.Fixed(by="sex")}
        ),
        **{
            name: bd.Source(counted(rng, truth[name]), measures=name, model="poisson")
            for name in ("births", "dead")
        },
        **{
            name: bd.Source(blurred(rng, truth[name], 0.15), measures=name, cv=0.15)
            for name in ("arrived", "left")
        },
    }
    return Country(
        truth, coverage, bd.Rates(states, smooth_terms(min(ages, 15))), sources, {"length": length}
    )


def regions(rng, people=2_000_000, count=10, periods=4):
    """A register that is right to a few people, with flows between regions counted roughly."""
    truth, states = grow(rng, people, count, 18, periods, 5, migration=0.004)
    stock = truth["population"]
    stock = stock.assign(count=(stock["count"] + rng.normal(0, 3, len(stock))).clip(0).round())
    sources = {"register": bd.Source(stock, measures="population", sd=3)}
    for name in ("births", "dead", "arrived", "left", "moves"):
        sources[name] = bd.Source(counted(rng, truth[name]), measures=name, model="poisson")
    terms = smooth_terms(12, "all") | {
        "sex": bd.Fixed(by="sex", on="dead", per="all"),
        "sex_ratio": bd.Fixed(by="sex", on="births", per="all"),
        "moves_age": bd.Smooth("age", size=12, on="moves", per="all"),
        "moves_origin": bd.Fixed(on="moves", per="origin"),
        "moves_destination": bd.Fixed(on="moves", per="destination"),
    }
    return Country(truth, {}, bd.Rates(states, terms), sources, {"length": 5})


def town(rng):
    return nation(rng, people=500, ages=17, periods=4, length=5, census_cv=0.1)


def unequal_regions(rng, sizes=(2_000, 20_000, 200_000), periods=4):
    """Exact registers of regions that differ a hundredfold, between which nobody counts the moves.

    The young are drawn to the largest, and each region has good periods and bad ones. Mortality
    rises within each age group, and most infants who die do so in the period of their birth.
    """
    count, ages, length = len(sizes), 18, 5
    age = (np.arange(ages)[:, None, None] + np.array([[1 / 3], [2 / 3]])) * length
    age[-1, 1] += length
    size, sex = (count, 2, ages, 2, periods), np.array([0.8, 1.25])[:, None, None, None]

    def scattered(rate, *lead):
        return rate * length * rng.gamma(DISPERSION**-2, DISPERSION**2, (*lead, *size))

    pyramid = np.exp(-((age[:, 0, 0] / 78) ** 5))
    opening = rng.poisson(np.multiply.outer(np.outer(sizes, [0.5, 0.5]), pyramid / pyramid.sum()))
    dying = (
        sex * (2e-4 + 3e-5 * np.exp(0.095 * age) + 2e-3 * (age < 2)) * 0.92 ** np.arange(periods)
    )
    young = np.exp(-(((age - 23) / 8) ** 2))
    pull = (np.array(sizes) / sum(sizes))[:, None] * (1 - np.eye(count))
    capital = (np.arange(count) == np.argmax(sizes)).reshape(-1, 1, 1, 1, 1, 1)
    shocks = rng.lognormal(0, 0.3, (count, 1, 1, 1, 1, periods))
    moving = 0.02 * pull[..., None, None, None, None] * shocks * (0.3 + young * (2 + capital))
    fertility = scattered(0.13 * np.exp(-(((age - 30) / 8) ** 2)) * (age > 15) * (age < 50))
    truth = live(opening, {"dead": scattered(dying)}, rng, scattered(moving, count), fertility)
    names = [f"R{k + 1}" for k in range(count)]
    truth = tables(truth, names, START, length)
    births = truth["births"].groupby(["state", "sex", "time"], as_index=False)["count"].sum()
    counts = {"population": truth["population"], "dead": truth["dead"], "births": births}
    states = bd.States(names, exits=["dead"], births=True, mothers=MOTHERS, format="net")
    sources = {name: bd.Source(table, measures=name) for name, table in counts.items()}
    return Country(truth, {}, bd.Rates(states, auto=True), sources, {"length": length})
