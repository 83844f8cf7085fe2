"""Write the simulated tables beside this file. They describe no real place.

The rates follow formulas, and not the package's terms. Nothing here imports the package.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SIZES = 1000 * np.array([3, 5, 8, 12, 20, 30, 45, 70, 110, 170, 260, 400])
AREAS = [f"area {letter}" for letter in "ABCDEFGHIJKL"]
SEXES = ["female", "male"]
STARTS = np.array([0, 1, *range(5, 95, 5)])
WIDTHS = np.diff(STARTS, append=np.inf)
AGES = ["0", "1-4", *(f"{age}-{age + 4}" for age in STARTS[2:-1]), "90+"]
MIDDLES = STARTS + np.minimum(WIDTHS, 7) / 2
MOTHERS = slice(4, 11)  # the groups from 15 to 49
YEARS, COUNTED = np.arange(2005, 2030), 15  # the tables stop after 2019, and the truth goes on


def walks(rng: np.random.Generator, count: int, step: float) -> np.ndarray:
    return rng.normal(0, step, (count, len(YEARS))).cumsum(axis=1)


def death_rates(rng: np.random.Generator) -> np.ndarray:
    """Over (area, sex, age, year). Mortality falls fastest among the young."""
    male, age = np.array([[0.0], [1.0]]), MIDDLES
    child = 4e-4 * np.exp(-0.35 * age) + 3.5e-3 * (age < 1) + 7e-5
    hump = (1.5e-4 + 4.5e-4 * male) * np.exp(-4 * np.log(age / 23) ** 2)
    ageing = np.exp(-11.7 + 0.75 * male + (0.111 - 0.004 * male) * age)
    national = np.log(child + hump + ageing)[..., None]
    national = national + np.outer(age / 4000 - 0.032, YEARS - YEARS[0]) + walks(rng, 1, 0.012)
    # An area's disadvantage fades with age.
    poverty = rng.normal(0, 0.2, (len(AREAS), 1, 1, 1)) * (1 - age / 130)[:, None]
    return np.exp(national + poverty + walks(rng, len(AREAS), 0.006)[:, None, None])


def birth_rates(rng: np.random.Generator) -> np.ndarray:
    """Over (area, age, year). Mothers grow older by a month each year."""
    total = 1.75 * np.exp(rng.normal(0, 0.08, (len(AREAS), 1)) + walks(rng, len(AREAS), 0.008))
    total = total * np.exp(walks(rng, 1, 0.025))
    peak = rng.normal(29.5, 0.8, (len(AREAS), 1, 1)) + (YEARS - YEARS[0]) / 12
    shape = np.exp(-(((MIDDLES[MOTHERS, None] - peak) / 5.3) ** 2) / 2)
    return total[:, None] * shape / (5 * shape.sum(axis=1, keepdims=True))


def life_expectancy(rates: np.ndarray) -> np.ndarray:
    """At birth, over (area, sex, year). A rate is constant within its age group."""
    rates = np.moveaxis(rates, 2, -1)
    hazard = rates * WIDTHS
    reaching = np.exp(-np.insert(hazard[..., :-1].cumsum(axis=-1), 0, 0, axis=-1))
    return (reaching * -np.expm1(-hazard) / rates).sum(axis=-1)


def table(values: np.ndarray, name: str, **labels: list) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    return pd.DataFrame({name: values.ravel()}, rows).reset_index()


if __name__ == "__main__":
    rng, here = np.random.default_rng(1), Path(__file__).parent
    dying, bearing = death_rates(rng), birth_rates(rng)
    shares = np.minimum(WIDTHS, 5) * np.exp(-((MIDDLES / np.array([[84], [79]])) ** 7))
    expected = SIZES[:, None, None, None] * (shares / shares.sum())[..., None]
    people = rng.poisson(np.repeat(expected, COUNTED, axis=-1))
    deaths = rng.poisson(people * dying[..., :COUNTED] * rng.gamma(900, 1 / 900, people.shape))
    births = rng.poisson(people[:, 0, MOTHERS] * bearing[..., :COUNTED])

    cells = {"area": AREAS, "sex": SEXES, "age": AGES, "time": list(YEARS[:COUNTED])}
    mothers = {"area": AREAS, "age": AGES[MOTHERS], "time": cells["time"]}
    later = {"time": list(YEARS)}
    tables = {
        "person-years": table(people, "count", **cells),
        "deaths": table(deaths, "count", **cells).query("count > 0"),
        "births": table(births, "count", **mothers),
        "true-life-expectancy": table(
            life_expectancy(dying), "true", area=AREAS, sex=SEXES, **later
        ),
        "true-total-fertility": table(5 * bearing.sum(axis=1), "true", area=AREAS, **later),
    }
    for name, rows in tables.items():
        rows.round(3).to_csv(here / f"{name}.csv", index=False)
