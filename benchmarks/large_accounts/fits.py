"""How long accounts take to fit, and how right the approximation is.

    python -m benchmarks.large_accounts.fits sweden FOLDER
    python -m benchmarks.large_accounts.fits areas [--areas N] [--draws N] [--cores N]

`sweden` keeps its exact fit in FOLDER, and uses it again. Times are CPU time over all processes,
from the tables to the verdict.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import bayesdemog as bd
from benchmarks.large_accounts import models, simulate
from benchmarks.small_areas.processes import peak_megabytes

BATCH = 8  # areas that are read at once
EXACT = {"tune": 40, "draws": 300}  # Sweden's chains
# Of (draw, area, sex, age, triangle, time). Sweden's exact sources fix an area's yearly totals.
SUMMED = {
    "cells": (),
    "totals by area, age and year": (2, 4),
    "totals by area, triangle and year": (2, 3),
}


def timed(make: Callable[[], bd.Model], **settings: Any) -> bd.Fit:
    began, clock = sum(os.times()[:4]), time.perf_counter()
    fit = make().fit(seed=1, progress=False, **settings)
    verdict, seconds = fit.diagnose(), sum(os.times()[:4]) - began
    print(f"{fit}\n{seconds / 60:.1f} CPU minutes in {(time.perf_counter() - clock) / 60:.1f}")
    print(f"{peak_megabytes() / 1000:.1f} GB in the main process\n{verdict}", flush=True)
    return fit


def by_area(fit: bd.Fit, series: str) -> Iterator[tuple[slice, np.ndarray]]:
    """A few areas at a time, a series' draws over (draw, area, …)."""
    (name,) = fit.model.data
    counts = fit.draws.posterior[f"{name}__{series}"]
    for first in range(0, counts.shape[2], BATCH):
        values = counts[:, :, first : first + BATCH].values
        yield slice(first, first + BATCH), values.reshape(-1, *values.shape[2:])


def area_totals(counts: np.ndarray) -> np.ndarray:
    """Over (draw, area, time)."""
    return counts.sum(axis=tuple(range(2, counts.ndim - 1)))


def closeness(exact: np.ndarray, approximate: np.ndarray) -> np.ndarray:
    """For each count that varies: whether the median is within 0.25 sd, and the width within 15%.

    One person's difference is allowed.
    """
    sd = exact.std(axis=0)
    (low, middle, high), (other_low, other_middle, other_high) = (
        np.quantile(draws[:, sd > 0], [0.025, 0.5, 0.975], axis=0) for draws in (exact, approximate)
    )
    near = np.abs(other_middle - middle) - 1 <= 0.25 * sd[sd > 0]
    return np.array([near, np.abs(other_high - other_low - high + low) - 1 <= 0.15 * (high - low)])


def covers(draws: np.ndarray, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each count that no source fixes: whether the truth's rank is in the middle 95%.

    Ties are broken at random.
    """
    below, equal = (draws < true).sum(axis=0), (draws == true).sum(axis=0)
    rank = (below + rng.random(true.shape) * (equal + 1)) / (len(draws) + 1)
    return (np.abs(rank - 0.5) <= 0.475).ravel()


def sweden(folder: Path) -> None:
    if not (file := folder / "sweden.nc").exists():
        folder.mkdir(parents=True, exist_ok=True)
        timed(models.sweden, cores=1, **EXACT).save(file)
    exact, approximate = bd.load(file), timed(models.sweden, cores=1, method="laplace")
    for series in ("dead", "migration"):
        found: dict[str, list[np.ndarray]] = {what: [] for what in SUMMED}
        pairs = zip(by_area(exact, series), by_area(approximate, series), strict=True)
        for (_, one), (_, other) in pairs:
            for what, axes in SUMMED.items():
                found[what].append(closeness(one.sum(axis=axes), other.sum(axis=axes)))
        for what, parts in found.items():
            if (close := np.hstack(parts)).size:
                medians, widths = close.mean(axis=1)
                print(f"{series}, {close.shape[1]:,} {what}: {medians:.1%} of medians", end=" ")
                print(f"and {widths:.1%} of widths are close")


def areas(count: int, draws: int | None, cores: int) -> None:
    rng = np.random.default_rng(1)
    country = simulate.grow(count, rng)
    fit = timed(lambda: models.simulated(country, rng), method="laplace", draws=draws, cores=cores)
    for series in ("population", "moves_out", "moves_in"):
        cells, totals = [], []
        for chosen, counts in by_area(fit, series):
            counts = counts if series == "population" else counts.sum(axis=-2)
            true = country.counts[series][chosen]
            cells.append(covers(counts, true, rng))
            totals.append(covers(area_totals(counts), area_totals(true[None])[0], rng))
        shares = [np.concatenate(each).mean() for each in (cells, totals)]
        print(
            f"{series}: {shares[0]:.1%} of cells and {shares[1]:.1%} of totals by area are covered"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["sweden", "areas"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("results"))
    for option, default in {"areas": 336, "draws": None, "cores": 1}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    given = parser.parse_args()
    if given.part == "sweden":
        sweden(given.folder)
    else:
        areas(given.areas, given.draws, given.cores)
