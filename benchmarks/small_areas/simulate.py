"""Counts with known true rates. Nothing here uses the package.

Each table has a row for each cell, with its `events`, its `exposure` in person-years, the `rate`
that made the events, and the `expected` rate, which is that before the cell's own gamma noise.
"""

import numpy as np
import pandas as pd

AGES = [*map(str, range(100)), "100+"]
AGE_GROUPS = [*(f"{age}-{age + 4}" for age in range(0, 85, 5)), "85+"]
SEXES = ["Females", "Males"]
FIRST_YEAR = 1996


def deaths(areas: int, periods: int = 10, seed: int = 1) -> pd.DataFrame:
    """Deaths by area, sex, single age and year, in areas about the size of English districts.

    The nation follows a formula for each sex, and improves fastest at young ages. An area departs
    from it by a level, and by random walks over age and over time.
    """
    rng = np.random.default_rng(seed)
    age, male = np.arange(101) + 0.5, np.array([[0.0], [1.0]])
    child = 4e-4 * np.exp(-0.35 * age) + 3.2e-3 * (age < 1) + 7e-5
    hump = (1.5e-4 + 4.5e-4 * male) * np.exp(-4 * np.log(age / 23) ** 2)
    ageing = np.exp(-11.9 + 0.75 * male + (0.112 - 0.004 * male) * age)
    national = child * (1 + 0.2 * male) + hump + ageing / (1 + 0.5 * ageing)
    trend = np.outer(age / 4000 - 0.03, np.arange(periods) - (periods - 1) / 2)
    log_rate = (
        np.log(national)[:, :, None]
        + trend
        + _walks(rng, 1, periods, 0.015)
        + rng.normal(0, 0.1, areas)[:, None, None, None]
        + _walks(rng, areas, 101, 0.015)[:, None, :, None]
        + _walks(rng, areas, periods, 0.01)[:, None, None, :]
    )
    alive = np.exp(national / 2 - national.cumsum(axis=1) - 0.004 * age)
    shares = alive * np.exp(rng.normal(0, 0.005, areas)[:, None, None] * age)
    shares /= shares.sum(axis=(1, 2), keepdims=True)
    people = rng.lognormal(np.log(130_000), 0.65, areas)[:, None, None] * shares
    exposure = rng.poisson(2 * people[..., None], log_rate.shape) / 2
    years = range(FIRST_YEAR, FIRST_YEAR + periods)
    labels = {"region": _names(areas), "sex": SEXES, "age": AGES, "time": years}
    return _counts(rng, labels, log_rate, exposure, noise=0.05)


def moves(regions: int, seed: int = 1) -> pd.DataFrame:
    """Moves by origin, destination and age, which are commonest to large and near regions."""
    rng = np.random.default_rng(seed)
    age = np.arange(18) * 5 + 2.5
    labour = np.exp(-0.1 * (age - 20) - np.exp(-0.35 * (age - 20)))
    schedule = 0.02 * np.exp(-0.1 * age) + 0.12 * labour + 0.006
    people = rng.lognormal(np.log(400_000), 0.7, regions)
    places = rng.random((regions, 2))
    pull = people / (0.05 + np.linalg.norm(places[:, None] - places, axis=2))
    pull *= rng.lognormal(0, 0.3, pull.shape)
    log_rate = (
        np.log(pull / pull.sum(axis=1, keepdims=True))[:, :, None]
        + np.log(schedule)
        + rng.normal(0, 0.25, regions)[:, None, None]
        + _walks(rng, regions, 18, 0.06)[:, None, :]
        + _walks(rng, regions, 18, 0.08)[None, :, :]
    )
    shares = np.exp(-((age / 80) ** 5))
    exposure = rng.poisson(people[:, None, None] * shares / shares.sum())
    labels = {"origin": _names(regions), "destination": _names(regions), "age": AGE_GROUPS}
    cells = _counts(rng, labels, log_rate, exposure, noise=0.15)
    return cells[cells["origin"] != cells["destination"]].reset_index(drop=True)


def life_expectancy(cells: pd.DataFrame) -> pd.DataFrame:
    """At birth, from the true rates of `deaths`. A rate is constant within its age group."""
    keys = ["region", "sex", "time"]
    rates = cells.pivot(index=keys, columns="age", values="rate")[AGES]
    rate = rates.to_numpy()
    reaching = np.exp(rate - rate.cumsum(axis=1))
    dying = np.where(np.arange(len(AGES)) < len(AGES) - 1, -np.expm1(-rate), 1)
    return rates.index.to_frame(index=False).assign(years=(reaching * dying / rate).sum(axis=1))


def _names(count: int) -> list[str]:
    return [f"area {number:04}" for number in range(1, count + 1)]


def _walks(rng: np.random.Generator, count: int, length: int, step: float) -> np.ndarray:
    paths = rng.normal(0, step, (count, length)).cumsum(axis=1)
    return paths - paths.mean(axis=1, keepdims=True)


def _counts(
    rng: np.random.Generator, labels: dict, log_rate: np.ndarray, exposure: np.ndarray, noise: float
) -> pd.DataFrame:
    """``noise`` is the coefficient of variation of a cell's rate around the expected one."""
    cells = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
    expected = np.exp(log_rate).ravel()
    rate = expected * rng.gamma(noise**-2, noise**2, expected.size)
    exposure = np.broadcast_to(exposure, log_rate.shape).ravel()
    events = rng.poisson(rate * exposure)
    return cells.assign(events=events, exposure=exposure, rate=rate, expected=expected)
