"""Models with a planted fault, and sound ones. No data come from the package's own simulators."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.kind import DataKind
from tests.kinds.last_move import people
from tests.support import crossed, follow

Rng = np.random.Generator
DYING, PAIR = bd.States(exits=["dead"]), bd.States(["a", "b"])
ILLNESS = bd.States(["well", "ill"], exits=["dead"])
HEALTH = {("well", "ill"): 0.15, ("ill", "well"): 0.2, ("well", "dead"): 0.03, ("ill", "dead"): 0.1}
AREAS = ["north", "south", "east", "west"]


class Case(NamedTuple):
    """``topic`` should fail, with ``words`` in its finding. A sound one has none."""

    kind: str
    name: str
    model: Callable[[Rng], bd.Model]
    topic: str | None = None
    words: str = ""


def one(states: bd.States, data: DataKind, **terms: Any) -> bd.Model:
    return bd.Model(bd.Rates(states, terms), {"data": data})


def deaths(rng: Rng, cells: pd.DataFrame, rate: Any, years: Any) -> bd.Registration:
    counts = rng.poisson(np.broadcast_to(rate * years, len(cells)))
    return bd.Registration(flows=cells.assign(count=counts), exposure=cells.assign(count=years))


def by_age_and_area(rng: Rng, shift: float = 1, cv: float = 0, **terms: Any) -> bd.Model:
    cells = crossed(area=range(20), age=range(50, 90))
    rate = 0.005 * np.exp(0.09 * (cells["age"] - 50) + cv * rng.normal(size=len(cells)))
    rate *= np.where(cells["area"] == 7, shift, 1)
    return one(DYING, deaths(rng, cells, rate, 2000), age=bd.Smooth("age", size=6), **terms)


def broken_series(rng: Rng) -> bd.Model:
    """One area falls by 10% halfway, and the terms have only its level."""
    cells = crossed(area=range(30), time=range(2000, 2020))
    rate = 0.01 * np.where((cells["area"] == 7) & (cells["time"] >= 2010), 0.9, 1)
    return one(DYING, deaths(rng, cells, rate, 200_000), area=bd.Pooled(by="area"))


def twin_dummies(rng: Rng) -> bd.Model:
    cells = pd.DataFrame({"area": AREAS, "coast": list("yynn"), "urban": list("yynn")})
    terms = {name: bd.Fixed(where={name: "y"}) for name in ("coast", "urban")}
    return one(DYING, deaths(rng, cells, 0.01, 50_000), **terms)


def small_areas(rng: Rng) -> bd.Model:
    cells = crossed(area=range(60), sex=["female", "male"])
    rate = 0.01 * rng.lognormal(0, 0.4, 60)[cells["area"]]
    data = deaths(rng, cells, rate, 100)
    return one(DYING, data, area=bd.Pooled(by="area"), sex=bd.Fixed(by="sex"))


def small_cohorts(rng: Rng) -> bd.Model:
    stocks, flows = crossed(area=AREAS, batch=range(3), state=ILLNESS.names).assign(count=6), []
    for area, batch, state, count in stocks.itertuples(index=False):
        spells = [spell for _ in range(count) for spell in follow(rng, state, HEALTH, 0, 5)]
        flows += [(area, batch, origin, end) for origin, _, end in spells if end]
    flows = pd.DataFrame(flows, columns=["area", "batch", "origin", "destination"])
    return one(ILLNESS, bd.Registration(stocks, flows.value_counts().reset_index(), length=5))


def two_registers(rng: Rng, second: str = "x", share: float = 1, **bias: float) -> bd.Model:
    """The second sees one area, and may have a bias: free, or with an ``sd``."""
    first = deaths(rng, pd.DataFrame({"area": ["x", "y"]}), 0.01, 50_000)
    other = deaths(rng, pd.DataFrame({"area": [second]}), 0.01 * share, 50_000)
    terms = {"area": bd.Fixed(by="area")}
    if second != "x":
        terms["bias"] = bd.Fixed(source="other", **bias)
    return bd.Model(bd.Rates(DYING, terms), {"data": first, "other": other})


def two_covariates(rng: Rng, apart: float) -> bd.Model:
    cells = pd.DataFrame({"group": range(12), "u": rng.normal(size=12)})
    cells["v"] = 2 * cells["u"] + apart * rng.normal(size=12)
    data = deaths(rng, cells, 0.01 * np.exp(0.2 * cells["u"]), 50_000)
    return one(DYING, data, u=bd.Fixed(x="u"), v=bd.Fixed(x="v"))


def rare_events(rng: Rng, events: int, term: Any) -> bd.Model:
    cells = crossed(area=AREAS, sex=["female", "male"])
    counts = np.where(cells["area"] == "west", [events, 0] * 4, rng.poisson(50, 8))
    cells["coastal"] = 1.0 * (cells["area"] == "west")
    data = bd.Registration(flows=cells.assign(count=counts), exposure=cells.assign(count=5000))
    return one(DYING, data, sex=bd.Fixed(by="sex"), area=term)


def panel(
    rng: Rng,
    even: bool = False,
    west: float = 1,
    mistakes: float = 0,
    frailty: float = 0,
    recalled: float = 0,
    **options: Any,
) -> bd.Model:
    """800 people at five waves, with dated deaths. A share of the newly ill are ``recalled``."""
    rows, other = [], {"well": "ill", "ill": "well"}
    for person in range(800):
        area, state, time = AREAS[person % 4], "well", 0.0
        factor = (west if area == "west" else 1) * rng.lognormal(0, frailty)
        rates = {move: rate * (1 if "dead" in move else factor) for move, rate in HEALTH.items()}
        weight = rng.uniform(0.5, 3)
        rows.append((person, time, state, area, weight))
        for _ in range(4):
            end = time + (2 if even else rng.uniform(0.5, 3.5))
            spells = list(follow(rng, state, rates, time, end))
            if recalled and spells[0][2] == "ill" and rng.random() < recalled:
                spells, end = [("ill", 0, None)], time + spells[0][1]
            state = spells[-1][0]
            time = time + sum(spell[1] for spell in spells[:-1]) if state == "dead" else end
            wrong = state != "dead" and rng.random() < mistakes
            rows.append((person, time, other[state] if wrong else state, area, weight))
            if state == "dead":
                break
    table = pd.DataFrame(rows, columns=["person", "time", "state", "area", "weight"])
    table = table if "weights" in options else table.drop(columns="weight")
    return one(ILLNESS, bd.Histories(table, exact=["dead"], **options))


def swapping(rng: Rng, chance: float) -> bd.Model:
    """With a chance of a half, nothing of the last state is left at the next wave."""
    states = np.cumsum(rng.random((200, 3)) < chance, axis=1) % 2
    table = crossed(person=range(200), time=range(3))
    return one(PAIR, bd.Histories(table.assign(state=np.array(["a", "b"])[states.ravel()])))


def stays(
    rng: Rng, west: float = 1, shape: float = 1, stayers: float = 0, censuses: bool = False
) -> pd.DataFrame:
    """1,500 Weibull stays, followed for up to 20 years, or seen only every 4."""
    table = crossed(area=AREAS, number=range(375)).drop(columns="number")
    with np.errstate(divide="ignore"):
        length = 8 * rng.weibull(shape, len(table)) / np.where(table["area"] == "west", west, 1)
    length[rng.random(len(table)) < stayers] = np.inf
    if not censuses:
        seen = np.minimum(length, rng.uniform(5, 20, len(table)))
        return table.assign(lower=seen, upper=np.where(seen < length, np.nan, seen))
    start = rng.uniform(0, 12, len(table))
    first, last = 4 * (start // 4), 4 * (np.minimum(start + length, 32) // 4)
    ends = {"end_lower": last, "end_upper": np.where(last < 32, last + 4, np.nan)}
    return table.assign(start_lower=first, start_upper=first + 4, **ends)


def durations(rng: Rng, terms: Any = None, modelled: bool = False, **truth: Any) -> bd.Model:
    return one(DYING, bd.Durations(stays(rng, **truth), stayers=modelled), **terms or {})


def census(
    rng: Rng, west: float = 1, stayers: float = 0, recent: float = 1, **options: Any
) -> bd.Model:
    """20 areas of 3,000 people. ``recent`` multiplies the rates of the last year."""
    parts = []
    for area in range(20):
        rates = 2 * people.PAPER * (west if area == 7 else 1)

        def hazards(_: Any, before: np.ndarray, rates: np.ndarray = rates) -> np.ndarray:
            return rates * np.where(before < 1, recent, 1)[:, None, None]

        asked = people.take_census(rng, 3000, hazards, 10, [1, 1, 1], stayers=stayers, top=0.2)
        parts.append(people.as_counts(people.as_rows(asked), [0, 1, 3, 6, 10]).assign(area=area))
    if options.pop("learnt", False):
        options["stayers"] = True
    return one(people.STATES, bd.LastMove(pd.concat(parts), window=10, **options))


def stocks(
    rng: Rng, west: float = 1, error: float = 0, back: float = 0, waves: int = 6, **options: Any
) -> bd.Model:
    """20 areas of 5,000 people, who go from a to b."""
    rows = []
    for area in range(20):
        rate = 0.1 * (west if area == 7 else 1)
        chances, now = expm(np.array([[-rate, rate], [back, -back]])), np.array([4000, 1000])
        for time in range(waves):
            seen = np.round(now * rng.normal(1, error, 2))
            if options.get("sampling"):
                share = 0.8 * np.exp(-rate * time)
                seen = rng.multinomial(1000, [share, 1 - share])
            elif error and not options:
                seen[1] = 5000 - seen[0]
            rows += [(area, time, state, count) for state, count in zip("ab", seen, strict=True)]
            now = rng.multinomial(now, chances).sum(axis=0)
    table = pd.DataFrame(rows, columns=["area", "time", "state", "count"])
    states = PAIR if back else bd.States(["a", "b"], {"a": ["b"]})
    return one(states, bd.Stocks(table, **options))


def pool(rng: Rng, undercount: float = 0) -> bd.Model:
    """Five regions in balance, counted exactly. Their ins and outs have Poisson errors."""
    names, outs = np.array(list("ABCDE")), np.array([1500, 1200, 900, 600, 500])
    shares = np.outer(outs, outs) * (1.0 - np.eye(5))
    for _ in range(50):
        shares *= (outs / shares.sum(axis=1))[:, None]
        shares *= outs / shares.sum(axis=0)
    now, rows = 15 * outs, []
    for time in range(2010, 2021):
        moves = rng.poisson(shares * (now / 15 / outs)[:, None])
        rows += zip(names, [time] * 5, now, moves.sum(axis=1), moves.sum(axis=0), strict=True)
        now = now + moves.sum(axis=0) - moves.sum(axis=1)
    table = pd.DataFrame(rows, columns=["state", "time", "count", "origin", "destination"])
    sources = {"people": bd.Source(table[["state", "time", "count"]], measures="population")}
    table = table[table["time"] < 2020]
    for side, share in (("origin", 1), ("destination", 1 - undercount * (table["state"] == "E"))):
        counts = {side: table["state"], "time": table["time"]}
        counts["count"] = rng.poisson(table[side] * share)
        sources[side] = bd.Source(pd.DataFrame(counts), measures="moves", model="poisson")
    return one(bd.States(list(names), format="pool"), bd.Account(sources))


def dying_areas(rng: Rng, west: float = 1, epidemic: float = 1, **terms: Any) -> bd.Model:
    """20 areas over ten years, with censuses that have errors and exact deaths."""
    table, now, counts = crossed(time=range(2010, 2021), area=range(20)), np.full(20, 20_000), []
    for time in range(2010, 2021):
        rate = 0.02 * np.where(np.arange(20) == 7, west, 1) * (epidemic if time == 2014 else 1)
        counts.append([now, rng.binomial(now, -np.expm1(-rate))])
        now = now - counts[-1][1]
    alive, dead = np.hstack(counts)
    census = table.assign(count=np.round(alive * rng.normal(1, 0.01, len(alive))))
    sources = {
        "census": bd.Source(census[table["time"] % 5 == 0], measures="population", cv=0.01),
        "deaths": bd.Source(table.assign(count=dead)[table["time"] < 2020], measures="dead"),
    }
    return one(DYING, bd.Account(sources), **terms)


def unseen_turnover(rng: Rng) -> bd.Model:
    """Departures are counted with a free coverage, and arrivals are not counted."""
    table = pd.DataFrame({"time": range(2010, 2016)})
    left = table[:-1].assign(count=rng.poisson(200, 5))
    sources = {
        "people": bd.Source(table.assign(count=10_000), measures="population", cv=0.01),
        "left": bd.Source(left, measures="left", model="poisson", coverage={"c": bd.Fixed()}),
    }
    return one(bd.States(exits=["left"], arrivals=["came"]), bd.Account(sources))


FIT, IDENTIFIED = "fit", "identification"
AREA, BY_AREA = {"area": bd.Fixed(by="area")}, "area 7"
MISTAKES = {"misclassification": {"well": ["ill"], "ill": ["well"]}, "initial": "well"}
CASES = [
    Case("registration", "ages and areas", by_age_and_area),
    Case("registration", "small areas, pooled", small_areas),
    Case("registration", "cohorts of twelve", small_cohorts),
    Case("registration", "correlated covariates", partial(two_covariates, apart=0.5)),
    Case(
        "registration", "an area with two events", partial(rare_events, events=2, term=AREA["area"])
    ),
    Case("registration", "one area 12% high", partial(by_age_and_area, shift=1.12), FIT, BY_AREA),
    Case(
        "registration",
        "cells that vary by 12%",
        partial(by_age_and_area, cv=0.12),
        FIT,
        "vary more",
    ),
    Case(
        "registration",
        "collinear covariates",
        partial(two_covariates, apart=0),
        IDENTIFIED,
        '"u", "v"',
    ),
    Case(
        "registration",
        "an area with no events",
        partial(rare_events, events=0, term=AREA["area"]),
        IDENTIFIED,
        "only an upper limit",
    ),
    Case(
        "registration",
        "no events at one end of a covariate",
        partial(rare_events, events=0, term=bd.Fixed(x="coastal")),
        IDENTIFIED,
        "one side only",
    ),
    Case("registration", "one area 10% low for ten years", broken_series, FIT, BY_AREA),
    Case("registration", "two dummies that are the same", twin_dummies, IDENTIFIED, "collinear"),
    Case("histories", "uneven gaps", panel),
    Case("histories", "equal gaps, and weights", partial(panel, even=True, weights="weight")),
    Case("histories", "mistakes that are modelled", partial(panel, mistakes=0.1, **MISTAKES)),
    Case("histories", "one area moves twice as fast", partial(panel, west=2), FIT, "area west"),
    Case("histories", "mistakes, with equal gaps", partial(panel, even=True, mistakes=0.15), FIT),
    Case("histories", "people who differ", partial(panel, even=True, frailty=2), FIT),
    Case(
        "histories", "moves bring visits about", partial(panel, recalled=0.3), FIT, "bring visits"
    ),
    Case(
        "histories",
        "everybody always swaps",
        partial(swapping, chance=1),
        IDENTIFIED,
        "lower limit",
    ),
    Case("durations", "exact ends", durations),
    Case("durations", "starts between censuses", partial(durations, censuses=True)),
    Case("durations", "stayers that are modelled", partial(durations, stayers=0.3, modelled=True)),
    Case(
        "durations",
        "a smooth hazard",
        partial(durations, shape=1.5, terms={"d": bd.Smooth("duration", size=8)}),
    ),
    Case(
        "durations", "one area leaves twice as fast", partial(durations, west=2), FIT, "area west"
    ),
    Case("durations", "a hazard that rises", partial(durations, shape=1.3), FIT, "duration"),
    Case(
        "durations",
        "stayers, between censuses",
        partial(durations, stayers=0.3, censuses=True),
        FIT,
        "duration",
    ),
    Case(
        "durations",
        "an area that nobody leaves",
        partial(durations, west=0, terms=AREA),
        IDENTIFIED,
        "upper limit",
    ),
    Case("last-move", "twenty areas", census),
    Case("last-move", "stayers that are modelled", partial(census, stayers=0.5, learnt=True)),
    Case("last-move", "one area 25% high", partial(census, west=1.25), FIT, BY_AREA),
    Case("last-move", "stayers", partial(census, stayers=0.6), FIT),
    Case(
        "last-move", "a last year 20% high", partial(census, recent=1.2), FIT, "most recent moves"
    ),
    Case("stocks", "exact counts", stocks),
    Case("stocks", "errors that are declared", partial(stocks, error=0.02, cv=0.02)),
    Case("stocks", "samples", partial(stocks, sampling="independent")),
    Case("stocks", "one area 18% high", partial(stocks, west=1.18), FIT, BY_AREA),
    Case(
        "stocks",
        "errors of 1% that are not declared",
        partial(stocks, error=0.01),
        FIT,
        "vary more",
    ),
    Case(
        "stocks",
        "moves both ways, in balance",
        partial(stocks, back=0.4, waves=2, cv=0.02, error=0.02),
        IDENTIFIED,
    ),
    Case("account", "a pool", pool),
    Case("account", "deaths and censuses", dying_areas),
    Case("account", "one region's ins cut by 20%", partial(pool, undercount=0.2), FIT, " E)"),
    Case("account", "one area's deaths 12% high", partial(dying_areas, west=1.12), FIT, BY_AREA),
    Case("account", "an epidemic year", partial(dying_areas, epidemic=1.1), FIT, "time 2014"),
    Case("account", "a flow seen only with a free coverage", unseen_turnover, IDENTIFIED),
    Case("joint", "two registers", two_registers),
    Case("joint", "an area seen with a stated bias", partial(two_registers, second="z", sd=0.1)),
    Case("joint", "one register 35% short", partial(two_registers, share=0.65), "agreement"),
    Case(
        "joint",
        "an area seen only with a free bias",
        partial(two_registers, second="z"),
        IDENTIFIED,
        "area z",
    ),
]
