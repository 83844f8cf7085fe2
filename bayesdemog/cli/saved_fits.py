"""The commands on saved fits: ``forecast``, ``compare`` and ``report``."""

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
)
from bayesdemog.errors import InputError
from bayesdemog.inference.cluster import connected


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
def forecast(
    saved: Path, to: float, by: tuple[str, ...], fix: tuple[str, ...], seed: int | None
) -> None:
    """Print the future of the account in FIT, as CSV."""
    future = _load(saved).forecast(to, fix=dict(map(key_and_value, fix)), seed=seed)
    print_csv(future.account(by or None))


@click.command()
@click.argument("saved", metavar="FIT FIT...", type=PATH, nargs=-1, required=True)
@click.option("--method", default="auto", show_default=True, help="auto, loo, kfold or time.")
@click.option("--folds", type=int, default=5, show_default=True, help="The most refits of each.")
@click.option("--after", type=float, help="For --method time, the last date to fit.")
@click.option("--seed", type=SEED, help="By default, the first fit's.")
@click.option("--draws", type=POSITIVE, help="For the refits. By default, each fit's own.")
@click.option("--tune", type=POSITIVE, help="The same.")
@click.option("--thin", type=POSITIVE, help="The same.")
@click.option("--chains", type=POSITIVE, help="The same.")
@CORES
@click.option("--checkpoint", type=PATH, help="A folder in which finished refits are kept.")
@SCHEDULER
def compare(saved: tuple[Path, ...], scheduler: str | None, **options: Any) -> None:
    """Rank fits to the same data by cross-validation, as CSV."""
    if len(set(saved)) < max(len(saved), 2):
        raise InputError("compare takes two or more different fits.")
    fits = {str(path): _load(path) for path in saved}
    with connected(scheduler) as client:
        print_csv(bd.compare(fits, client=client, **given(options)))


@click.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--out", type=PATH, required=True, help="The HTML file to write.")
def report(saved: Path, out: Path) -> None:
    """Write the report on FIT again."""
    bd.report(_load(saved), out)
    print_text(f"Wrote {out}")


def _load(path: Path) -> "bd.Fit":
    """A saved fit, from its file or from the folder that `fit` wrote."""
    return bd.load(path / "fit.nc" if path.is_dir() else path)
