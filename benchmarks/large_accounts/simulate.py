"""A country of many areas, in whole people. No code of the package is used.

Each Lexis triangle lasts half a year, in short steps. In each step people die, leave their area or
stay, and each who leaves draws another area. Arrays are over (area, sex, age, triangle, year), with
the lower triangle first.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

SEXES, START = ["female", "male"], 2010
STEPS = 4  # in a triangle
BOYS, DISPERSION = 0.512, 0.08
LOWER, UPPER = 0, 1


class Country(NamedTuple):
    """The true counts, by Lexis square. ``moves`` has those of each pair, if they were kept."""

    areas: list[str]
    counts: dict[str, np.ndarray]  # "population", "births", "dead", "moves_out" and "moves_in"
    moves: np.ndarray | None  # over (origin, destination, sex, age, year)

    def table(self, counts: np.ndarray, side: str = "state") -> pd.DataFrame:
        """An array over (area, sex, age, time) as a long frame. Births have no age."""
        axes: dict[str, object] = {side: self.areas, "sex": SEXES}
        if counts.ndim == 5:
            axes = {"origin": self.areas, "destination": self.areas, "sex": SEXES}
        if counts.ndim > 3:
            ages = counts.shape[-2]
            axes["age"] = [*map(str, range(ages - 1)), f"{ages - 1}+"]
        axes["time"] = START + np.arange(counts.shape[-1])
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({"count": counts.ravel()}, index).reset_index()


def grow(
    areas: int, rng: np.random.Generator, ages: int = 101, years: int = 10, pairs: bool = False
) -> Country:
    """Areas of about 150,000 people, which differ in size, health and appeal to the young."""
    age = np.arange(ages)[:, None, None] + np.array([[1 / 3], [2 / 3]])
    shape, trend = (areas, 2, ages, 2, years), np.arange(years)

    def by_area(sd: float) -> np.ndarray:
        return rng.lognormal(0, sd, (areas, 1, 1, 1, 1))

    def scattered(rate: np.ndarray) -> np.ndarray:
        return rate * rng.gamma(DISPERSION**-2, DISPERSION**2, shape)

    size, sex = 150_000 * by_area(0.5), np.array([0.8, 1.25])[:, None, None, None]
    young = np.exp(-(((age - 25) / 9) ** 2))
    dying = sex * (1.5e-4 + 2e-5 * np.exp(0.097 * age)) * 0.985**trend * by_area(0.1)
    dying[:, :, 0] = np.array([[0.0066], [0.0009]]) * by_area(0.1)[..., 0]
    dying = scattered(dying)
    leaving = scattered((0.015 + 0.1 * young * by_area(0.2)) * by_area(0.2) * 1.01**trend)
    appeal = scattered(size * by_area(0.2) * by_area(0.3) ** young)
    bearing = 0.12 * np.exp(-(((age[:, 0, 0] - 30) / 8) ** 2)) * by_area(0.1)[:, 0, 0, 0]
    bearing = bearing * (age[:, 0, 0] > 15) * (age[:, 0, 0] < 50)

    pyramid = np.exp(-((age[:, 0, 0] / 82) ** 7))
    people = rng.poisson(size[..., 0, 0] * np.array([[0.5], [0.5]]) * pyramid / pyramid.sum())
    flows = {name: np.zeros((areas, 2, ages, years), int) for name in ("dead", "out", "in")}
    moves = np.zeros((areas, areas, 2, ages, years), np.int32) if pairs else None
    stocks, births = [people], np.zeros((areas, 2, years), int)

    def live(people: np.ndarray, triangle: int, year: int, first_age: int = 0) -> np.ndarray:
        """Half a year for the ages from ``first_age``."""
        cell = np.s_[:, :, first_age:, triangle, year]
        square, total = np.s_[:, :, first_age:, year], dying[cell] + leaving[cell]
        for _ in range(STEPS):
            gone = rng.binomial(people, -np.expm1(-total / STEPS / 2))
            dead = rng.binomial(gone, dying[cell] / total)
            origin, destination, *group = _destinations(gone - dead, appeal[cell], rng)
            places = np.ravel_multi_index((destination, *group), people.shape)
            arrived = np.bincount(places, minlength=people.size).reshape(people.shape)
            for name, counts in zip(flows, (dead, gone - dead, arrived), strict=True):
                flows[name][square] += counts
            if moves is not None:
                np.add.at(moves, (origin, destination, group[0], first_age + group[1], year), 1)
            people = people - gone + arrived
        return people

    for year in range(years):
        before = live(stocks[-1], UPPER, year)
        mothers = (stocks[-1][:, 0] + before[:, 0] + np.roll(before[:, 0], 1, axis=1)) / 3
        born = rng.poisson((mothers * bearing).sum(axis=1) * rng.gamma(2500, 1 / 2500, areas))
        boys = rng.binomial(born, BOYS)
        births[..., year] = np.column_stack([born - boys, boys])
        after = live(np.dstack([births[..., year], before[..., :-1]]), LOWER, year)
        # Those who began the year in the open group stay in its upper triangle throughout.
        after[..., -1:] += live(before[..., -1:], UPPER, year, ages - 1)
        stocks.append(after)
    counts = {"population": np.stack(stocks, axis=-1), "births": births, "dead": flows["dead"]}
    counts |= {"moves_out": flows["out"], "moves_in": flows["in"]}
    return Country([f"A{k + 1:03}" for k in range(areas)], counts, moves)


def _destinations(
    leavers: np.ndarray, appeal: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Each mover's origin, destination, sex and age. Nobody moves to the area that they left."""
    areas = len(leavers)
    origin, group = np.divmod(np.repeat(np.arange(leavers.size), leavers.ravel()), leavers[0].size)
    shares = (appeal / appeal.sum(axis=0)).reshape(areas, -1).T
    edges = (np.arange(len(shares))[:, None] + shares.cumsum(axis=1)).ravel()
    destination = origin.copy()
    while len(who := np.flatnonzero(destination == origin)):
        drawn = np.searchsorted(edges, group[who] + rng.random(len(who)))
        destination[who] = (drawn - areas * group[who]).clip(0, areas - 1)
    return origin, destination, *np.unravel_index(group, leavers.shape[1:])
