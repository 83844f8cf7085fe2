"""A small model of each kind with one further column, and every table that can be had from it."""

from functools import partial

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.support import crossed

LEVELS, VALUES = ["ICU", "ward"], [1.5, 4.0]
PAIR, DYING = bd.States(["a", "b"], exits=["dead"]), bd.States(exits=["dead"])
SHORT = {"seed": 1, "chains": 2, "cores": 1, "draws": 30, "tune": 50, "progress": False}


def registration(split):
    stocks = crossed(state=["a", "b"], age=["0-4", "5+"]).assign(count=500)
    flows = pd.DataFrame(PAIR.pairs, columns=["origin", "destination"])
    flows = flows.merge(crossed(age=["0-4", "5+"]), how="cross").assign(count=40)
    return PAIR, {"one": bd.Registration(split(stocks), split(flows), length=5)}


def joint(split):
    flows, years = (split(pd.DataFrame({"count": [count]})) for count in (50, 1000))
    return DYING, {name: bd.Registration(flows=flows, exposure=years) for name in ("one", "two")}


def last_move(split):
    table = pd.DataFrame({"state": list("aaabbb"), "previous": list("abbbaa")})
    table = table.assign(duration=["", "0-4", "5-9"] * 2, count=[820, 41, 35, 1240, 89, 86])
    return bd.States(["a", "b"]), {"one": bd.LastMove(split(table), window=10)}


def stocks(split):
    table = crossed(time=[2000, 2001], state=["a", "b"]).assign(count=[600, 400, 560, 440])
    return bd.States(["a", "b"]), {"one": bd.Stocks(split(table), cv=0.01)}


def histories(split):
    visits = crossed(person=range(6), time=[0, 1.5, 4]).assign(state=list("aaaaababbbbbbaabba"))
    visits.loc[[2, 11], "state"] = "dead"
    visits = split(visits.assign(count=np.repeat([5, 20, 12, 8, 9, 7], 3)))
    visits["person"] = np.arange(len(visits)) // 3
    return PAIR, {"one": bd.Histories(visits, exact=["dead"], misclassification={"a": ["b"]})}


def durations(split):
    stays = pd.DataFrame({"end_lower": [2, 3, 5, 8, 12], "end_upper": [3, 5, 8, 12, np.nan]})
    stays = stays.assign(start_lower=[0, 1, 0, 1, 0], start_upper=[1, 2, 2, 1, 1])
    stays = split(stays.assign(count=[30, 35, 20, 8, 40]))
    return DYING, {"one": bd.Durations(stays, stayers=True)}


def account(split):
    people = crossed(age=["0", "1+"], time=[2020, 2021]).assign(count=[50, 52, 500, 498])
    flow = pd.DataFrame({"time": [2020], "count": 52})
    sources = {
        "census": bd.Source(split(people), measures="population", cv=0.01),
        "deaths": bd.Source(split(flow), measures="dead", model="poisson", coverage="learnt"),
        "births": bd.Source(split(flow), measures="births"),
    }
    return bd.States(exits=["dead"], births=True, net=["other"]), {"one": bd.Account(sources)}


KINDS = [registration, joint, last_move, stocks, histories, durations, account]


def parts(kind, column, covariate=False):
    """The rates and the data, with ``column`` as a classification or as a covariate."""

    def split(table):
        halves = [table.assign(**{column: level}) for level in (VALUES if covariate else LEVELS)]
        return pd.concat(halves, ignore_index=True)

    states, data = kind(split)
    terms = {"term": bd.Fixed(x=column) if covariate else bd.Fixed(by=column)}
    if kind is stocks:
        standard = pd.DataFrame(states.pairs, columns=["origin", "destination"]).assign(rate=0.1)
        terms["standard"] = bd.Offset(standard)
    return bd.Rates(states, terms), data


def of_rates(source):
    """What can be worked out from a fit, a forecast or an estimate."""
    life = partial(bd.life_table, source, start="a", to=10)
    methods = "survivorship person_years expectancy moves mean_age ever mean_stays"
    quantities = {
        **{k: lambda k=k: getattr(life(), k)() for k in [*methods.split(), "migration_measures"]},
        "starts": lambda: life(start=None).expectancy(by_start=True),
        "cohort": lambda: life(born=2000).expectancy(),
        "projection": lambda: bd.project(
            source, source.model.data["one"].stocks.frame, 1, length=5
        ),
        "probabilities": partial(bd.transition_probabilities, source, 1),
        "long_run": partial(bd.long_run, source),
        "rate_draws": partial(bd.rate_draws, source),
        "difference": lambda: life().expectancy().difference("state"),
    }
    found = {name: lambda make=make: make().table() for name, make in quantities.items()}
    return found | {"life table": lambda: life().table()}


def of_fit(fit):
    """Each result by name, as a function that makes its table."""
    found = {"rates": fit.rates, "expected": partial(fit.rates, expected=True)}
    found |= {"effects": fit.effects, "replicates": lambda: fit.replicate(3).table()}
    found |= {f"table {name}": partial(fit.table, name) for name in fit.tables}
    if len(fit.model.data) > 1:
        found["contributions"] = lambda: fit.diagnose().contributions
    if fit._sample.has_account:
        future = partial(fit.forecast, 2022)
        found |= {"account": fit.account, "forecast": lambda: future().account()}
        found |= {"future rates": lambda: future().rates()}
    if fit.model.rates.states is PAIR and fit.model.data["one"].kind == "registration":
        found |= of_rates(fit)
    return found


def of_classical(rates, data):
    """Each method by name, as a function that makes its estimate."""
    entry = data["one"]
    methods = entry.validate(rates.states).estimators()
    options = {"npmle": {"resamples": 0}} if entry.kind == "durations" else {}
    methods = ["mle"] if entry.kind == "histories" else methods
    return {k: partial(bd.classical, rates, entry, k, **options.get(k, {})) for k in methods}
