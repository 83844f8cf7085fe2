"""python -m benchmarks.updating [CASE ...]: next year's fit, with and without `start`."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesdemog as bd
from bayesdemog.recipe import Recipe

FOLDER = bd.examples.folder()


def small_areas(years_more: int) -> bd.Model:
    files, years = FOLDER / "small-areas", {"time": {"to": 2018 + years_more}}
    deaths = bd.Registration(
        flows=files / "deaths.csv", exposure=files / "person-years.csv", where=years
    )
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), auto=True), {"deaths": deaths})


def denmark(years_more: int) -> bd.Model:
    recipe = Recipe(FOLDER / "denmark")
    account = bd.Account(recipe.data["denmark"].sources, start=2003, end=2012 + years_more)
    return bd.Model(recipe.rates, {"denmark": account})


CASES: dict[str, tuple[Callable[[int], bd.Model], dict[str, Any]]] = {
    "areas-laplace": (small_areas, {"method": "laplace"}),
    "areas-nuts": (small_areas, {"draws": 300}),
    "denmark": (denmark, {"draws": 400, "thin": 2}),
}


def timed(model: bd.Model, **settings: Any) -> tuple[bd.Fit, float]:
    began = time.process_time()
    return model.fit(cores=1, progress=False, **settings), time.process_time() - began


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", bd.DataWarning)
    for name in names or CASES:
        make, settings = CASES[name]
        earlier, model = timed(make(0), seed=1, **settings)[0], make(1)
        fresh, warm = (
            timed(model, seed=2, **settings),
            timed(model, seed=3, start=earlier, **settings),
        )
        for title, (fit, seconds) in {"fresh": fresh, "with start": warm}.items():
            print(
                f"{name}, {title}: {seconds:.1f} s, warm-up {fit.settings['tune']}, fewest "
                f"effective draws {fit.effects()['ess'].min():.0f}, "
                f"converged {fit.diagnose().converged}"
            )
        gaps = bd.revisions(warm[0].rates(), fresh[0].rates())
        shift, stretch = gaps["revision"].abs(), (gaps["sd"] / gaps["earlier_sd"] - 1).abs()
        print(
            f"{name}: 99% of the rates' medians agree to {np.nanquantile(shift, 0.99):.2f} sd, and "
            f"of their sds to {np.nanquantile(stretch, 0.99):.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
