"""Tiny accounts that between them use every format, data model and option."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from tests.kinds.account.enumeration import DISPERSION, SPREAD
from tests.kinds.censored import table_of


@dataclass
class Case:
    states: bd.States
    rates: dict
    sources: list
    options: dict = field(default_factory=dict)
    weights: dict = field(default_factory=dict)
    most: int = 9
    paper: bool = True  # whether the paper's move can reach every account

    def empty(self, state, age):
        return {"measures": "population", "state": state, "age": age} in self.options.get(
            "zeros", []
        )

    def model(self):
        terms = {
            name: bd.Fixed(on=name, mean=rate if self.is_net(name) else math.log(rate))
            for name, rate in self.rates.items()
        }
        sources = {f"s{k}": bd.Source(table(r), **s) for k, (r, s) in enumerate(self.sources)}
        options = dict(self.options)
        if any(map(self.is_net, self.rates)):
            options["spread"] = {"level": bd.Fixed(mean=math.log(SPREAD))}
        if self.weights:
            options["weights"] = {
                "net": pd.DataFrame(self.weights.items(), columns=["time", "weight"])
            }
        if options.get("population_prior"):
            options["population_prior"] = {"level": bd.Fixed(mean=math.log(3))}
        return bd.Model(bd.Rates(self.states, terms), {"town": bd.Account(sources, **options)})

    def is_net(self, name):
        return name in self.states.net or (name == "moves" and self.states.format == "net")


def table(records):
    frame = pd.DataFrame(records)
    if frame["count"].dtype != object:
        return frame
    return table_of(frame.to_numpy().tolist(), " ".join(frame.columns[:-1]))


def source(measures, columns, rows, **settings):
    if "sd" in settings or "cv" in settings:
        settings.setdefault("model", "normal")
    records = [
        dict(zip([*columns.split(), "count"], [*map(str, row[:-1]), row[-1]], strict=True))
        for row in rows
    ]
    return records, {"measures": measures, **settings}


def people(columns, rows, **settings):
    return source("population", columns, rows, **settings)


OPEN = bd.States(exits=["dead"], arrivals=["arrived"])
OPEN_RATES = {"dead": 0.25, "arrived": 0.5}
BORN = bd.States(exits=["dead"], births=True)
BORN_RATES = {"dead": 0.3, "births": 0.2}
AGED = people("age time", [("0", 0, 2), ("1+", 0, 2)], sd=0.5)
EXACT_AGED = people("age time", [("0", 0, 2), ("1+", 0, 2)])
LATER = people("age time", [("0", 1, 1), ("1+", 1, 3)], sd=1.0)
THREE = people("state time", [("a", 0, 2), ("b", 0, 1), ("c", 0, 1)])
THREE_LATER = people("state time", [("a", 1, 1), ("b", 1, 2)], sd=1.0)


def seen_by(**settings):
    """A source of each data model, on both a stock and a flow."""
    count = 3 if settings["model"] == "rounded" else 1
    sources = [people("time", [(0, 3)], sd=0.8), people("time", [(1, 3), (2, 3)], **settings)]
    return Case(OPEN, OPEN_RATES, [*sources, source("dead", "time", [(0, count)], **settings)])


CASES = {
    "normal sd": seen_by(model="normal", sd=1.2, coverage=0.8),
    "normal cv": seen_by(model="normal", cv=0.3, coverage=0.9),
    "student-t": seen_by(model="student-t", sd=0.6, df=3),
    "poisson": seen_by(model="poisson", coverage=1.3),
    "negative binomial": seen_by(model="negative-binomial", cv=0.5, coverage=0.9),
    "binomial": seen_by(model="binomial", coverage=0.7),
    "poisson-binomial": seen_by(model="poisson-binomial", coverage=0.6),
    "rounded": seen_by(model="rounded"),
    "censored, exact": Case(
        OPEN,
        OPEN_RATES,
        [
            people("time", [(0, 4), (1, (1, 3)), (2, (1, 3))]),
            source("dead", "time", [(0, (1, 2)), (1, 0)]),
            source("arrived", "time", [(0, (0, 2))], model="rounded"),
        ],
    ),
    "censored sum": Case(
        BORN, BORN_RATES, [EXACT_AGED, LATER, source("dead", "time", [(0, (1, 2))])]
    ),
    "censored, noisy": Case(
        OPEN,
        OPEN_RATES,
        [
            people("time", [(0, (2, 3)), (2, (0, 2))], cv=0.15, coverage=0.9),
            people("time", [(1, (2, np.inf))], model="binomial", coverage=0.7),
            source("dead", "time", [(0, (1, 2))], model="negative-binomial", cv=0.5),
        ],
    ),
    "triangles": Case(BORN, BORN_RATES, [AGED, LATER]),
    "paper's exposure": Case(BORN, BORN_RATES, [AGED, LATER], {"exposure_rule": "paper"}),
    "paper's prior": Case(
        OPEN, OPEN_RATES, [people("time", [(0, 4), (2, 2)], sd=1.5)], {"population_prior": True}
    ),
    "five years": Case(
        BORN,
        {"dead": 0.06, "births": 0.04},
        [
            people("age time", [("0-4", 0, 2), ("5+", 0, 2)], sd=0.5),
            people("time", [(5, 4)], sd=1.0),
        ],
        {"length": 5},
    ),
    "two periods, three ages": Case(
        bd.States(exits=["dead"]),
        {"dead": 0.4},
        [
            people("age time", [("0", 0, 1), ("1", 0, 2), ("2+", 0, 1)]),
            people("time", [(2, 2)], sd=0.7),
        ],
    ),
    "mid-year and mean": Case(
        BORN,
        BORN_RATES,
        [
            EXACT_AGED,
            people("age time", [("0", 0.5, 1), ("1+", 0.5, 3)], sd=0.5),
            people("age time", [("0", 0, 2), ("1+", 0, 2)], sd=0.5, mean=True),
        ],
    ),
    "mothers' ages and sex": Case(
        bd.States(exits=["dead"], births=True, mothers={"sex": "f", "age": "1+"}),
        {"dead": 0.1, "births": 0.2},
        [
            people(
                "sex age time",
                [("f", "0", 0, 1), ("f", "1+", 0, 2), ("m", "0", 0, 0), ("m", "1+", 0, 0)],
            ),
            source("births", "age time", [("1+", 0, 2)], sd=1.0),
        ],
        {"end": 1},
    ),
    "parent and child": Case(
        bd.States(["a", "b"], moves={}, exits=["dead"], births=True),
        {"dead": 0.2, "births": 0.25},
        [
            people("state time", [("a", 0, 2), ("b", 0, 1)]),
            people("state time", [("a", 1, 2), ("b", 1, 2)], sd=1.0),
        ],
        {
            "births_by": "state",
            "zeros": [{"measures": "births", "mother_state": "b", "state": "a"}],
        },
    ),
    "exposure reversed": Case(
        bd.States(exits=["dead"], arrivals=["arrived"], exposure={"dead": False, "arrived": True}),
        {"dead": 0.7, "arrived": 0.2},
        [people("time", [(0, 3), (2, 3)], sd=0.8)],
    ),
    "weighted net flow": Case(
        bd.States(exits=["dead"], net=["net"]),
        {"dead": 0.2, "net": 0.4},
        [people("time", [(0, 2), (2, 3)], sd=1.0), source("net", "time", [(0, -1)], sd=1.0)],
        weights={"0": 4.0, "1": 0.7},
    ),
    "origin-destination": Case(
        bd.States(["a", "b", "c"]),
        {"moves": 0.25},
        [
            THREE,
            THREE_LATER,
            source("moves", "origin time", [("a", 0, 1)], model="poisson"),
            source("moves", "state time", [("c", 0, -1)], sd=1.0),
        ],
    ),
    "pool": Case(
        bd.States(["a", "b", "c"], format="pool"),
        {"moves_out": 0.5, "moves_in": 0.6},
        [
            THREE,
            THREE_LATER,
            source("moves", "destination time", [("a", 0, 1), ("c", 0, 1)], sd=1.0),
        ],
    ),
    "pool of five": Case(
        bd.States(list("abcde"), format="pool"),
        {"moves_out": 0.3, "moves_in": 0.4},
        [
            people("state time", [("a", 0, 3), *((name, 0, 1) for name in "bcde")]),
            THREE_LATER,
            source("moves", "time", [(0, 2)], sd=0.5),
        ],
        most=3,
    ),
    "two areas apart": Case(
        bd.States(["a", "b"], moves={}, exits=["dead"], arrivals=["arrived"]),
        OPEN_RATES,
        [people("state time", [("a", 0, 2), ("b", 0, 1)]), THREE_LATER],
    ),
    "wide counts": Case(
        OPEN,
        {"dead": 0.3, "arrived": 20.0},
        [
            people("time", [(0, 70)]),
            people("time", [(1, 60)], model="poisson", coverage=0.9),
            source("arrived", "time", [(0, 25)], sd=4.0),
        ],
        most=110,
    ),
    "net moves": Case(
        bd.States(["a", "b", "c"], format="net", exits=["dead"]),
        {"moves": 0.2, "dead": 0.2},
        [THREE, THREE_LATER],
    ),
    "structural zeros": Case(
        bd.States(["single", "wed"], moves={"single": ["wed"]}, births=True),
        {"moves": 0.5, "births": 0.3},
        [
            people(
                "state age time",
                [("single", "0", 0, 2), ("single", "1+", 0, 1), ("wed", "1+", 0, 1)],
                sd=0.5,
            )
        ],
        {"end": 1, "zeros": [{"measures": "population", "state": "wed", "age": "0"}]},
    ),
    "exact squares and a net flow": Case(
        bd.States(exits=["dead"], births=True, net=["net"]),
        {"dead": 0.4, "births": 0.3, "net": 0.2},
        [
            people("age time", [("0", 0, 3), ("1+", 0, 3), ("0", 1, 1), ("1+", 1, 4)]),
            source("dead", "age time", [("0", 0, 2), ("1+", 0, 2)]),
            source("births", "time", [(0, 2)]),
        ],
        paper=False,
    ),
    "exact total, no free flow": Case(
        BORN,
        BORN_RATES,
        [
            people("time", [(0, 4), (1, 3)]),
            source("dead", "time", [(0, 2)]),
            people("age time", [("0", 0, 2), ("1+", 0, 2)], sd=2.0),
        ],
        paper=False,
    ),
    "exact deaths between exact counts": Case(
        bd.States(exits=["dead"], net=["net"]),
        {"dead": 0.3, "net": 0.1},
        [
            people(
                "age time",
                [("0", 0, 3), ("1", 0, 0), ("2+", 0, 0), ("0", 2, 0), ("1", 2, 0), ("2+", 2, 1)],
            ),
            source("dead", "time", [(0, 2)], length=2),
        ],
        {"zeros": [{"measures": "net", "triangle": "lower"}, {"measures": "net", "time": "1"}]},
        paper=False,
    ),
    "crossing margins": Case(
        bd.States(["a", "b", "c"]),
        {"moves": 0.4},
        [
            people("state time", [("a", 0, 3), ("b", 0, 3), ("c", 0, 3)]),
            source("moves", "origin time", [("a", 0, 2), ("b", 0, 3), ("c", 0, 2)]),
            source("moves", "destination time", [("a", 0, 3), ("b", 0, 2), ("c", 0, 2)]),
        ],
        {"end": 1},
        paper=False,
    ),
    "nearly exact sum over periods": Case(
        OPEN,
        OPEN_RATES,
        [
            people("time", [(0, 4)]),
            people("time", [(2, 3)], sd=1.0),
            source("dead", "time", [(0, 3)], sd=0.35, length=2),
        ],
    ),
}


def account_block(built, **options):
    with get_backend("tape").in_use():
        return bd.AccountStep(model=built, **options)._gibbs_block


def factor_parameters(built, point):
    block = account_block(built)
    return block.evaluate(block.raveled(point).data)[:2]


@cache
def prepared(name):
    """The plan, the PyMC model, a point at the case's parameters, and the factors' (a, b) there."""
    model = CASES[name].model()
    built, plan = model.to_pymc(), model.data["town"]._plan
    point = {
        value.name: np.full(
            value.type.shape,
            math.log(DISPERSION) * ("dispersion" in value.name),
        )
        for value in built.continuous_value_vars
    }
    return plan, built, point, factor_parameters(built, point)
