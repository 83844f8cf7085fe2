"""Each piece of work that is measured. `__main__` runs one in a new process, and reads its figures.

A case first does its work on a tiny table, so that its times leave out imports and the loading of
kernels. bage's script does the same.
"""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.small_areas import data, simulate
from benchmarks.small_areas.processes import peak_megabytes

SETTINGS = {"seed": 1, "cores": 1, "progress": False}


class Figures(dict[str, Any]):
    """What a case reports. `steps` has the CPU seconds of each step, and the peak memory so far."""

    def __init__(self, method: str) -> None:
        cells = simulate.deaths(2, 3)
        tiny = data.mortality_model(cells[cells["age"].isin(simulate.AGES[-12:])])
        fit = tiny.fit(method=method, draws=10, chains=1, **_short(method), **SETTINGS)
        fit.rates(), bd.life_table(fit).expectancy().table()
        super().__init__(steps={}, imports=peak_megabytes())

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        began = time.process_time()
        yield
        self["steps"][name] = time.process_time() - began, peak_megabytes()

    def judge(self, fit: bd.Fit) -> None:
        with self.step("verdict"):
            verdict = fit.diagnose()
        passes = verdict.converged and verdict.identified and verdict.fits
        self.update(passes=bool(passes), verdict=str(verdict))


def _short(method: str) -> dict[str, int]:
    return {"tune": 10} if method == "nuts" else {}


def export(file: str, counties: int, first: int) -> dict[str, Any]:
    """The Swedish cells for bage, which refuses deaths that have no exposure.

    Those get the twelfth of a year that `bd.Registration` gives them.
    """
    cells = data.sweden(first, counties=counties)
    cells.loc[(cells["exposure"] == 0) & (cells["events"] > 0), "exposure"] = 1 / 12
    cells.to_csv(file, index=False)
    return {"cells": len(cells)}


def sweden(counties: int, first: int, method: str, draws: int) -> Figures:
    cells, figures = data.sweden(first, counties=counties), Figures(method)
    with figures.step("model"):
        model = data.mortality_model(cells)
    with figures.step("fit"):
        fit = model.fit(method=method, draws=draws, **SETTINGS)
    with figures.step("rates"):
        fit.rates()
    figures["ess"] = fit.effects()["ess"].min()
    return figures


def accuracy(counties: int, first: int, wanted: int, folder: str) -> dict[str, Any]:
    """For the terms' rates and the cells' own, how far the approximation is from the exact fit."""
    model = data.mortality_model(data.sweden(first, counties=counties))
    file = Path(folder) / f"sweden-{counties}-counties-from-{first}-{wanted}.nc"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        _long_enough(model, "nuts", wanted).save(file)
    fits = bd.load(file), _long_enough(model, "laplace", wanted)
    figures = {}
    for name, expected in (("the terms'", True), ("the cells' own", False)):
        exact, approximate = (fit.rates(expected=expected) for fit in fits)
        shift, stretch = discrepancies(exact, approximate)
        figures[name] = {
            "within": np.mean((shift <= 0.15) & (stretch <= 0.1)),
            "shift": np.quantile(shift, 0.99),
            "stretch": np.quantile(stretch, 0.99),
            "ess": [exact["ess"].min(), approximate["ess"].min()],
        }
    return figures


def discrepancies(exact: pd.DataFrame, other: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """On the log scale: the gap between medians in exact sds, and between widths as a share.

    A log rate's sd is that of the lognormal with the rate's mean and sd.
    """
    sd = np.sqrt(np.log1p((exact["sd"] / exact["mean"]) ** 2))
    widths = [np.log(table["upper"] / table["lower"]) for table in (exact, other)]
    shift = np.log(other["median"] / exact["median"]) / sd
    return shift.abs().to_numpy(), (widths[1] / widths[0] - 1).abs().to_numpy()


def _long_enough(model: bd.Model, method: str, wanted: int) -> bd.Fit:
    """A fit in which 99.9% of the terms' rates have the wanted effective draws.

    The least of tens of thousands of estimated sizes is well below any true one.
    """
    draws = wanted * 3 // 8
    while True:
        fit = model.fit(method=method, draws=draws, **SETTINGS)
        ess = fit.rates(expected=True)["ess"].quantile(0.001)
        print(f"  {method}: 4 × {draws:,} draws, {ess:,.0f} effective", file=sys.stderr)
        if ess >= wanted:
            return fit
        draws = int(1.15 * draws * wanted / ess)
        del fit


def areas(count: int, periods: int, verdict: bool = False) -> Figures:
    cells, figures = simulate.deaths(count, periods), Figures("laplace")
    with figures.step("model"):
        model = data.mortality_model(cells)
    with figures.step("fit"):
        fit = model.fit(method="laplace", **SETTINGS)
    with figures.step("life expectancy"):
        years = bd.life_table(fit, ages=0).expectancy().table()
    with figures.step("rates"):
        rates = fit.rates()
    if verdict:
        figures.judge(fit)
    figures["coverage"] = {
        "rates": coverage(rates, cells, data.CELL, "rate"),
        "life expectancies": coverage(
            years, simulate.life_expectancy(cells), ["region", "sex", "time"], "years"
        ),
    }
    return figures


def moves(regions: int) -> Figures:
    cells, figures = simulate.moves(regions), Figures("laplace")
    with figures.step("model"):
        model = data.migration_model(cells)
    with figures.step("fit"):
        fit = model.fit(method="laplace", **SETTINGS)
    with figures.step("rates"):
        rates = fit.rates()
    figures.judge(fit)
    figures["coverage"] = coverage(rates, cells, ["origin", "destination", "age"], "rate")
    return figures


def england_wales() -> Figures:
    figures = Figures("laplace")
    with figures.step("model"):
        model = data.england_wales_model()
    with figures.step("fit"):
        fit = model.fit(method="laplace", **SETTINGS)
    with figures.step("life expectancy"):
        years = bd.life_table(fit, ages=0).expectancy().table()
    figures.judge(fit)
    figures["years"] = [
        f"{sex}: {len(part)} districts, from {part['median'].min():.1f} to "
        f"{part['median'].max():.1f} years"
        for sex, part in years.groupby("sex")
    ]
    return figures


def coverage(summary: pd.DataFrame, truth: pd.DataFrame, keys: list[str], column: str) -> float:
    """The share of the true values that their intervals hold. One with no interval is missed."""
    both = truth[[*keys, column]].merge(summary[[*keys, "lower", "upper"]], "left", validate="1:1")
    return both[column].between(both["lower"], both["upper"]).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    cases = {
        case.__name__: case for case in (export, sweden, accuracy, areas, moves, england_wales)
    }
    print(json.dumps(cases[sys.argv[1]](**json.loads(sys.argv[2]))))
