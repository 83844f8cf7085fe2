"""Sweden's raw indicators, and plain forecasts of them. Nothing here imports the package."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.small_areas.processes import OUTSIDE

ABRIDGED = np.array([0, 1, *range(5, 95, 5)])
PATHS = 4000

LeeCarter = tuple[np.ndarray, np.ndarray, np.ndarray]  # the level and pattern by age, and the index


def _read(name: str) -> pd.Series:
    """Counts by county, sex, year and age in years. Those of no known age are left out."""
    table = pd.read_csv(OUTSIDE / "sweden" / f"{name}.csv.gz", dtype={"age": str})
    table["age"] = pd.to_numeric(table["age"].str.strip("<+"), errors="coerce")
    return table.groupby(["region", "sex", "year", "age"])["count"].sum()


def _person_years() -> pd.Series:
    closing = _read("population")
    return ((closing + closing.rename(lambda year: year + 1, level="year")) / 2).dropna()


def deaths_and_exposure(starts: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Over (county, sex and year) and the age groups with these starts."""

    def grouped(counts: pd.Series) -> pd.DataFrame:
        wide = counts.unstack("age")
        return wide.T.groupby(starts[np.searchsorted(starts, wide.columns, "right") - 1]).sum().T

    exposure = grouped(_person_years())
    return grouped(_read("deaths")).loc[exposure.index], exposure


def life_expectancy(rates: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """At birth, for rates over (..., age group). Those who die live half a group, infants less."""
    widths, closed = np.diff(starts), rates[..., :-1]
    lived = np.append(0.1, widths[1:] / 2)
    dying = np.minimum(widths * closed / (1 + (widths - lived) * closed), 1)
    alive = np.cumprod(np.insert(1 - dying, 0, 1, axis=-1), axis=-1)
    years = alive[..., :-1] * (widths - dying * (widths - lived))
    return years.sum(axis=-1) + alive[..., -1] / rates[..., -1]


def observed_life_expectancy() -> pd.Series:
    starts = np.arange(91)
    deaths, exposure = deaths_and_exposure(starts)
    return pd.Series(life_expectancy((deaths / exposure).to_numpy(), starts), deaths.index)


def observed_total_fertility() -> pd.Series:
    births = _read("births").groupby(["region", "year", "age"]).sum()
    rates = births / _person_years().xs("Females", level="sex")
    return rates.dropna().groupby(["region", "year"]).sum()


def by_singular_vectors(counts: np.ndarray, people: np.ndarray) -> LeeCarter:
    """As Lee and Carter (1992) fit it. Half a death where there was none keeps the logs finite."""
    logs = np.log(np.maximum(counts, 0.5) / people)
    left, sizes, right = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    return logs.mean(axis=0), right[0], left[:, 0] * sizes[0]


def by_poisson_likelihood(counts: np.ndarray, people: np.ndarray) -> LeeCarter:
    """As Brouhns, Denuit and Vermunt (2002) do, with Newton's step for each part in turn."""
    level = by_singular_vectors(counts, people)[0]
    pattern, index = np.full(len(level), 1 / len(level)), np.linspace(3, -3, len(counts))

    def expected() -> np.ndarray:
        return people * np.exp(level + np.outer(index, pattern))

    for _ in range(100):
        level += np.log(counts.sum(axis=0).clip(0.5) / expected().sum(axis=0))
        index += ((counts - expected()) @ pattern / (expected() @ pattern**2)).clip(-1, 1)
        pattern += (index @ (counts - expected()) / (index**2 @ expected())).clip(-0.1, 0.1)
    return level, pattern, index


def lee_carter(
    fit: Callable[[np.ndarray, np.ndarray], LeeCarter], first: int, last: int, horizon: int
) -> pd.DataFrame:
    """Paths of life expectancy for each county and sex, from abridged ages.

    The index walks on with a drift, whose error is included.
    """
    paths, (deaths, exposure) = {}, deaths_and_exposure(ABRIDGED)
    rng = np.random.default_rng(1)
    for key, rows in deaths.groupby(["region", "sex"]):
        fitted = rows.index[rows.index.get_level_values("year").isin(range(first, last + 1))]
        level, pattern, index = fit(deaths.loc[fitted].to_numpy(), exposure.loc[fitted].to_numpy())
        steps = np.diff(index)
        sd = steps.std(ddof=1)
        drift = rng.normal(steps.mean(), sd / np.sqrt(len(steps)), (PATHS, 1))
        future = index[-1] + rng.normal(drift, sd, (PATHS, horizon)).cumsum(axis=1)
        years = life_expectancy(np.exp(level + future[..., None] * pattern), ABRIDGED)
        paths |= {(*key, last + 1 + ahead): years[:, ahead] for ahead in range(horizon)}
    return pd.DataFrame(paths).T.rename_axis(["region", "sex", "year"])


def random_walk(first: int, last: int, horizon: int) -> pd.DataFrame:
    """Paths of each county's total fertility, whose steps are as large as they have been."""
    paths, rng = {}, np.random.default_rng(1)
    for county, series in observed_total_fertility().unstack("region").loc[first:last].items():
        sd = np.sqrt((series.diff() ** 2).mean())
        future = series.iloc[-1] + rng.normal(0, sd, (PATHS, horizon)).cumsum(axis=1)
        paths |= {(county, last + 1 + ahead): future[:, ahead] for ahead in range(horizon)}
    return pd.DataFrame(paths).T.rename_axis(["region", "year"])


def intervals(paths: pd.DataFrame) -> pd.DataFrame:
    found = np.quantile(paths, [0.025, 0.5, 0.975], axis=1).T
    return pd.DataFrame(found, paths.index, ["lower", "median", "upper"])


def scores(forecast: pd.DataFrame, observed: pd.Series) -> pd.DataFrame:
    """For each 95% interval: whether it covers, and its score (Gneiting and Raftery, 2007)."""
    truth, (lower, upper) = observed.loc[forecast.index], (forecast[k] for k in ("lower", "upper"))
    missed = (lower - truth).clip(lower=0) + (truth - upper).clip(lower=0)
    error = forecast["median"] - truth
    columns = {"covered": missed == 0, "score": upper - lower + 2 / 0.05 * missed}
    return pd.DataFrame(columns | {"width": upper - lower, "bias": error, "error": error.abs()})
