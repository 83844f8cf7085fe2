"""Flows from simulated stocks by birthplace: python -m benchmarks.migration.birthplaces [SEED]...

Thirty countries are counted twice, five years apart, and three of them report their arrivals.
"""

import sys
import time
import warnings
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesdemog as bd

YEARS, STEPS, PULL, CV = 5, 1825, 5.0, 0.02
ENDS = ["origin", "destination"]


class World(NamedTuple):
    stocks: pd.DataFrame  # as counted, with error
    pairs: pd.DataFrame  # with the km, the destination's population, and the true count of moves
    years: pd.DataFrame  # the person-years by birthplace and state
    births: pd.DataFrame  # their rates
    deaths: pd.DataFrame


def simulate(size: int, seed: int) -> World:
    """People move, die and are born day by day. The first count follows 25 years of that."""
    rng, names = np.random.default_rng(seed), [f"country {k + 1:02}" for k in range(size)]
    sizes, places = np.exp(rng.normal(16, 1, size)), rng.uniform(0, 3000, (size, 2))
    km = 100 + np.linalg.norm(places[:, None] - places, axis=2)
    shared, own = rng.normal(0, 0.4, (2, size, size))
    effects = rng.normal(0, 0.5, (size, 1)) + rng.normal(0, 0.5, size) + shared + shared.T + own
    gravity = np.exp(effects - 9.5) * (km / 1000) ** -1.0 * (sizes / 1e7) ** 0.7
    moving = gravity * np.exp(PULL * np.eye(size))[:, None] * (1 - np.eye(size))
    births, deaths = rng.uniform(0.008, 0.03, size), rng.uniform(0.006, 0.012, size)
    rates = np.dstack([moving, np.broadcast_to(deaths, (size, size))])

    def live(people: np.ndarray, length: float, steps: int) -> tuple[np.ndarray, ...]:
        """The people over (birthplace, state) at the end, their moves and their person-years."""
        moves, years, step = np.zeros((size, size), int), np.zeros((size, size)), length / steps
        chances = np.dstack([rates * step, 1 - rates.sum(axis=2) * step])
        for _ in range(steps):
            fates, born = (
                rng.multinomial(people, chances),
                rng.poisson(people.sum(0) * births * step),
            )
            moves, years = moves + fates[..., :size].sum(axis=0), years + people * step
            people = fates[..., -1] + fates[..., :size].sum(axis=1) + np.diag(born)
        return people, moves, years

    opening = live(np.diag(sizes.astype(int)), 25, 100)[0]
    closing, moves, years = live(opening, YEARS, STEPS)
    cells = pd.MultiIndex.from_product([[2015, 2020], names, names]).to_frame(
        False, ["time", "birthplace", "state"]
    )
    counts = np.ravel([opening, closing]) * rng.normal(1, CV, len(cells))
    apart = ~np.eye(size, dtype=bool)
    pairs = pd.DataFrame(permutations(names, 2), columns=ENDS).assign(
        km=km[apart], population=opening.sum(axis=0)[apart.nonzero()[1]], count=moves[apart]
    )
    return World(
        cells.assign(count=counts.round()),
        pairs,
        cells[: size**2].assign(count=years.ravel()),
        pd.DataFrame({"destination": names, "rate": births}),
        pd.DataFrame({"origin": names, "rate": deaths}),
    )


def model_of(world: World, receivers: int = 3) -> bd.Model:
    names = list(world.stocks["state"].unique())
    states = bd.States(names, exits=["dead"], births=True)
    arrivals = world.pairs[world.pairs["destination"].isin(names[:receivers])]
    reported = pd.DataFrame(states.pairs, columns=ENDS).merge(arrivals[[*ENDS, "count"]], "left")
    terms = {
        "births": bd.Offset(world.births, per="destination", on="births"),
        "deaths": bd.Offset(world.deaths, per="origin", on="dead"),
        "distance": bd.Covariate(world.pairs, "km", log=True),
        "population": bd.Covariate(world.pairs, "population", log=True),
        "origin": bd.Pooled(per="origin", on="moves"),
        "destination": bd.Pooled(per="destination", on="moves"),
        "pair": bd.Pooled(per="pair", on="moves"),
        "direction": bd.Pooled(on="moves"),
        "home": bd.Home("birthplace", sd=3),
    }
    exposure = world.years.groupby(["time", "state"], as_index=False)["count"].sum()
    data = {
        "stocks": bd.Stocks(world.stocks, birthplace="birthplace", cv=CV),
        "flows": bd.Registration(flows=reported.assign(time=2015), exposure=exposure, length=YEARS),
    }
    with warnings.catch_warnings(action="ignore", category=bd.DataWarning):  # of the empty counts
        return bd.Model(bd.Rates(states, terms), data, composition={"flows": world.years})


def run(seed: int, size: int = 30) -> None:
    world, began = simulate(size, seed), time.process_time()
    fit = model_of(world).fit(seed=1, tune=100, draws=400, cores=1, progress=False)
    found = world.pairs.merge(fit.moves("stocks", by=[]).table(), on=ENDS)
    covered = found["count"].between(found["lower"], found["upper"])
    errors = np.log((found["median"] + 0.5) / (found["count"] + 0.5))
    print(
        fit.diagnose(), fit.effects().query("term == 'home'").dropna(axis=1).to_string(), sep="\n"
    )
    print(
        f"seed {seed}: {covered.mean():.1%} of {len(found)} true flows covered; median error "
        f"{errors.abs().median():.1%}; {time.process_time() - began:.0f} CPU seconds"
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or [1]:
        run(int(each))
