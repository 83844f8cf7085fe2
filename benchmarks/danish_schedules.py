"""python -m benchmarks.danish_schedules [FOLDER]

Makes the schedules that come with the package, from Statistics Denmark's deaths and populations in
FOLDER. Few children die in a year, and the components of raw schedules would be their noise. So
three years are added up, and the ages from 1 to 98 are smoothed by Whittaker's method for Poisson
counts. Infants and the open group keep their own rates.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
SOURCE = ROOT.parent / "shared" / "data" / "denmark"
TARGET = ROOT / "bayesdemog" / "rates" / "terms" / "shipped" / "denmark-mortality.csv"
FIRST, YEARS = 1974, 3
AGES = [*map(str, range(99)), "99+"]
# On second differences of the log rate. It is lighter in youth, where the curve turns sharply.
PENALTY = np.interp(np.arange(2, 98), [2, 25, 40], [100, 300, 10_000])


def graduated(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The rates at the peak of the penalised likelihood, by Newton's method."""
    bends = np.diff(np.eye(len(deaths)), 2, axis=0)
    precision, logs = bends.T * PENALTY @ bends, np.log((deaths + 0.5) / exposure)
    for _ in range(30):
        expected = exposure * np.exp(logs)
        logs += np.linalg.solve(precision + np.diag(expected), deaths - expected - precision @ logs)
    return np.exp(logs)


def schedules(folder: Path) -> pd.DataFrame:
    deaths, people = (
        pd.read_csv(folder / name, dtype={"age": str}).set_index(["sex", "time", "age"])["count"]
        for name in ("deaths.csv", "population.csv")
    )
    exposure = (people + people.rename(lambda year: year - 1, level="time")) / 2
    cells = pd.DataFrame({"deaths": deaths, "exposure": exposure}).dropna().reset_index()
    cells["time"] -= (cells["time"] - FIRST) % YEARS
    tables = []
    for (sex, time), rows in cells.groupby(["sex", "time"]):
        died, lived = rows.groupby("age")[["deaths", "exposure"]].sum().loc[AGES].to_numpy().T
        rates = died / lived
        rates[1:-1] = graduated(died[1:-1], lived[1:-1])
        tables.append(pd.DataFrame({"sex": sex, "time": time, "age": AGES, "rate": rates}))
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    table = schedules(Path(sys.argv[1]) if sys.argv[1:] else SOURCE)
    table.to_csv(TARGET, index=False, float_format="%.4g", lineterminator="\n")
