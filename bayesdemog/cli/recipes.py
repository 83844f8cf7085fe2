"""The commands on a recipe other than ``fit``: to get one, check it, simulate it or estimate."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

import bayesdemog as bd
from bayesdemog.cli.common import (
    NOT_CONVERGED,
    OUT,
    PATH,
    POSITIVE,
    RECIPE,
    SCHEDULER,
    SEED,
    given,
    key_and_value,
    print_csv,
    print_text,
    print_written,
)
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.inference.cluster import connected


@click.command()
@click.argument("name", required=False)
@click.argument("folder", type=PATH, required=False)
def example(name: str | None, folder: Path | None) -> None:
    """Copy the shipped model NAME into FOLDER. With no NAME, list the models."""
    if name is None:
        print_text("\n".join(bd.examples.names()))
        return
    folder = folder or Path(name)
    bd.examples.copy(name, folder)
    print_text(f"Next: bayesdemog fit {folder / 'model.toml'} --out {folder / 'results'}")


@contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make many objects and no garbage, so looking for it only takes time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@click.command()
@RECIPE
@click.option("--table", metavar="NAME", help="Print [tables.NAME] as it was read, as CSV.")
@click.option("--terms", is_flag=True, help="Print the model's terms as TOML, to edit.")
def check(recipe: Path, table: str | None, terms: bool) -> None:
    """Read RECIPE and its tables, and print what was understood."""
    if terms and table is not None:
        raise InputError("--terms prints TOML and --table prints CSV, so give only one of them.")
    with _uncollected():
        from bayesdemog.recipe import Recipe

        parts = Recipe(recipe, tables_suffice=not terms)
    if terms:
        from bayesdemog.cli.terms_toml import terms_as_toml

        print_text(terms_as_toml(parts))
    elif table is not None:
        print_csv(parts.tables[choice("--table", table, parts.tables)].frame)
    elif parts.has_model:
        print_text(parts.model())
    else:
        print_text(
            "\n".join(f'Table "{name}", {contents}' for name, contents in parts.tables.items())
        )


@click.command()
@RECIPE
@OUT
@click.option("--rates", type=PATH, help="A table of true rates. By default, a draw of the prior.")
@click.option("--calibrate", type=POSITIVE, metavar="N", help="Simulate and fit N times.")
@click.option("--seed", type=SEED, help="Makes the data repeatable.")
@SCHEDULER
def simulate(
    recipe: Path,
    out: Path,
    rates: Path | None,
    calibrate: int | None,
    seed: int | None,
    scheduler: str | None,
) -> None:
    """Write data like those of RECIPE.

    With --calibrate, fit such data instead, and test whether the intervals hold the truth.
    """
    from bayesdemog.io.csv_output import write_data, write_tables
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    if out.resolve() == parts.path.parent.resolve():
        raise InputError(f"{out} holds the recipe, and perhaps its data. Choose another folder.")
    if calibrate is None:
        with parts.blamed():
            data = parts.model().simulate(rates, seed=seed)
        return print_written(f"Simulated {listing(data)}", write_data(data, out))
    if rates is not None:
        raise InputError("--calibrate draws the rates from the prior, so it takes no --rates.")
    with connected(scheduler) as client, parts.blamed():
        settings = parts.settings | given({"seed": seed})
        outcome = bd.calibrate(
            parts.model(), calibrate, out=out / "replicates", client=client, **settings
        )
    tables = {
        "coverage.csv": outcome.table(),
        "ranks.csv": outcome.ranks,
        "fits.csv": outcome.replicates,
    }
    print_written(repr(outcome), write_tables(tables, out))
    if not outcome.passed:
        click.get_current_context().exit(NOT_CONVERGED)


@click.command()
@RECIPE
@click.option("--method", help="The estimator. Each kind of data has a default.")
@click.option("--table", default="rates", show_default=True, help="Which result to print.")
@click.option("--data", "entry", help="Which data entry to use, if there are several.")
@click.option("--option", multiple=True, metavar="KEY=VALUE", help="A setting of the method.")
def classical(
    recipe: Path, method: str | None, table: str, entry: str | None, option: tuple[str, ...]
) -> None:
    """Print point estimates for RECIPE, as CSV."""
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    if entry is None and len(parts.data) > 1:
        raise InputError(f"{parts.path}: choose one of {listing(parts.data)} with --data.")
    entry = next(iter(parts.data)) if entry is None else choice("--data", entry, parts.data)
    with parts.blamed():
        estimate = bd.classical(
            parts.rates, parts.data[entry], method, **dict(map(key_and_value, option))
        )
    print_csv(estimate.table(table))
