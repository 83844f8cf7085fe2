"""The commands on saved fits: ``forecast``, ``compare``, ``report`` and ``export``."""

from pathlib import Path
from typing import Any

import click

import bayesdemog as bd
from bayesdemog.cli.common import (
    CORES,
    PATH,
    POSITIVE,
    SCHEDULER,
    SEED,
    given,
    key_and_value,
    print_csv,
    print_text,
    saved_fit,
    saved_result,
)
from bayesdemog.errors import InputError
from bayesdemog.inference.cluster import connected

FORECAST = click.option("--to", type=float, help="Add a forecast to this date.")


@click.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--to", type=float, required=True, help="The last date.")
@click.option("--by", multiple=True, help="A column to keep; repeat for more. By default, all.")
@click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    help="A component's total in each period, or a CSV file.",
)
@click.option("--seed", type=SEED, help="By default, the fit's.")
@click.option("--rates", is_flag=True, help="Print the rates, though the model has an account.")
@click.option("--save", type=PATH, help="A file to keep the forecast in, for `report`.")
def forecast(
    saved: Path,
    to: float,
    by: tuple[str, ...],
    fix: tuple[str, ...],
    seed: int | None,
    rates: bool,
    save: Path | None,
) -> None:
    """Print the future of FIT as CSV: its account, or if it has none its rates."""
    fit = saved_fit(saved)
    rates = rates or not fit._sample.has_account
    if rates and by:
        raise InputError("--by sums an account's counts, and rates cannot be summed. Leave it out.")
    future = fit.forecast(to, fix=dict(map(key_and_value, fix)), seed=seed)
    table = future.rates() if rates else future.account(by or None)
    if save:
        future.save(save)
    print_csv(table.assign(approximate=True) if future.approximate else table)


@click.command()
@click.argument("saved", metavar="FIT FIT...", type=PATH, nargs=-1, required=True)
@click.option("--method", default="auto", show_default=True, help="auto, loo, kfold or time.")
@click.option("--folds", type=int, default=5, show_default=True, help="The most refits of each.")
@click.option(
    "--after",
    type=float,
    multiple=True,
    help="For --method time, the last date to fit; repeat for more origins.",
)
@click.option("--horizon", type=float, help="How far past each origin to score.")
@click.option("--by-horizon", is_flag=True, help="Add a ranking for each horizon.")
@click.option("--interval", type=float, help="The probability of the intervals. By default, 0.95.")
@click.option("--refit", metavar="nuts|laplace", help="By default, each fit's own method.")
@click.option("--seed", type=SEED, help="By default, the first fit's.")
@click.option("--draws", type=POSITIVE, help="The draws of each refit. By default, the fit's.")
@click.option("--tune", type=POSITIVE, help="The warm-up of each refit.")
@click.option("--thin", type=POSITIVE, help="The updates in each draw of a refit.")
@click.option("--chains", type=POSITIVE, help="The chains of each refit.")
@CORES
@click.option("--checkpoint", type=PATH, help="A folder in which finished refits are kept.")
@SCHEDULER
def compare(saved: tuple[Path, ...], scheduler: str | None, **options: Any) -> None:
    """Rank fits to the same data by cross-validation, as CSV."""
    if len(set(saved)) < max(len(saved), 1 if options["method"] == "time" else 2):
        raise InputError("compare takes two or more different fits, or with --method time one.")
    fits, options["after"] = (
        {str(path): saved_fit(path) for path in saved},
        options["after"] or None,
    )
    with connected(scheduler) as client:
        print_csv(bd.compare(fits, client=client, **given(options)))


@click.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--out", type=PATH, required=True, help="The HTML file to write.")
@FORECAST
def report(saved: Path, out: Path, to: float | None) -> None:
    """Write the report on FIT, which may be a saved forecast."""
    bd.report(saved_result(saved) if to is None else saved_fit(saved).forecast(to), out)
    print_text(f"Wrote {out}")


@click.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--out", type=PATH, required=True, help="The .xlsx file to write.")
@FORECAST
@click.option("--interval", type=float, help="The probability of the intervals. By default, 0.95.")
def export(saved: Path, out: Path, to: float | None, interval: float | None) -> None:
    """Write the results of FIT, which may be a saved forecast, as an Excel workbook."""
    results: Any = saved_result(saved)
    if to is not None or isinstance(results, bd.Forecast):
        fit = results.fit if isinstance(results, bd.Forecast) else results
        results = [fit, {"forecast": results if to is None else fit.forecast(to)}]
    bd.to_excel(results, out, **given({"interval": interval}))
    print_text(f"Wrote {out}")
