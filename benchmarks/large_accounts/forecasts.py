"""Sweden's counties, fitted to 1986-1996 and forecast to 2006, against their real populations.

Run ``python -m benchmarks.large_accounts.forecasts``, with ``--method laplace`` for the
approximation.
"""

import argparse
import os
import resource
import sys

import pandas as pd

import bayesdemog as bd
from benchmarks.large_accounts import models

START, END, HORIZON = 1986, 1996, 2006


def compared(forecast: bd.Forecast) -> pd.DataFrame:
    """Each county's total at each future date, beside its ``real`` count."""
    people = models.swedish_tables()["population"]
    real = people.groupby(["state", "time"])["count"].sum().rename("real")
    table = forecast.counts("population", "state").where(time={"from": END + 1}).table()
    table = table.join(real, on=["state", "time"], validate="1:1")
    return table.assign(
        error=100 * (table["median"] / table["real"] - 1),
        width=100 * (table["upper"] - table["lower"]) / table["real"],
        covered=table["real"].between(table["lower"], table["upper"]),
    )


def show(table: pd.DataFrame) -> None:
    last = table[table["time"] == HORIZON].set_index("state")
    last["years covered"] = table.groupby("state")["covered"].mean()
    counts = ["real", "median", "lower", "upper"]
    last[counts] = last[counts].round().astype(int)
    print(f"Populations in {HORIZON}. The error and the 95% interval's width are in per cent.")
    print(last[[*counts, "error", "width", "covered", "years covered"]].round(2).to_string())
    errors = last["error"]
    print(
        f"In {HORIZON}: mean error {errors.mean():+.2f}%, mean absolute error "
        f"{errors.abs().mean():.2f}%, worst {errors.abs().max():.2f}%; "
        f"{last['covered'].sum()} of {len(last)} counties covered.\n"
        f"In all years: {table['covered'].mean():.1%} of {len(table)} totals covered."
    )


def cpu_seconds() -> float:
    """Of this process, and of the chains' processes that have ended."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["nuts", "laplace"], default="nuts")
    parser.add_argument("--seed", type=int, default=1)
    for name in ("draws", "tune", "thin", "chains", "cores"):
        parser.add_argument(f"--{name}", type=int, help="as in Model.fit")
    settings = {key: value for key, value in vars(parser.parse_args()).items() if value is not None}
    if not (models.OUTSIDE / "sweden").is_dir():
        print("Skipped: Sweden's data are not here.")
        return
    fit = models.sweden(START, END).fit(**settings)
    print(fit, fit.diagnose(), sep="\n")
    fitted = cpu_seconds()
    forecast = fit.forecast(HORIZON)
    print(forecast)
    show(compared(forecast))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"CPU: {fitted:.0f} s to fit and check, and {cpu_seconds() - fitted:.0f} s to forecast. "
        f"Peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.1f} GB."
    )


if __name__ == "__main__":
    main()
