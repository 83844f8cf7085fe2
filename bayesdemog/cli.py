"""The ``bayesdemog`` command. Each subcommand imports what it needs, so that it starts quickly."""

import errno
import gc
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from bayesdemog import __version__
from bayesdemog.errors import DataWarning, InputError, choice, listing

BAD_INPUT, NOT_CONVERGED = 2, 3
CHECKPOINT = "checkpoint"
PATH = click.Path(path_type=Path)
POSITIVE = click.IntRange(min=1)
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Spread the work over Dask.")


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        show = warnings.showwarning

        def plainly(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, DataWarning):
                click.echo(f"Warning: {message}", err=True)
            else:
                show(message, category, *rest, **more)

        with warnings.catch_warnings():
            warnings.showwarning = plainly
            try:
                return super().invoke(context)
            except InputError as error:
                click.echo("\n".join(f"Error: {own}" for own in str(error).split("\n")), err=True)
                context.exit(BAD_INPUT)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS):
                    raise
                click.echo(f"Error: {error}. Earlier results are unchanged.", err=True)
                context.exit(BAD_INPUT)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bayesdemog")
def main() -> None:
    """Estimate the rates at which people move between states.

    The exit status is 0 on success, 2 for bad input, and 3 if results were written but the
    chains did not converge, or some group or a calibration failed.
    """


@contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make many objects and no garbage, so looking for it only takes time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@main.command()
@click.argument("recipe", type=PATH)
@click.option("--table", metavar="NAME", help="Print [tables.NAME] as it was read, as CSV.")
def check(recipe: Path, table: str | None) -> None:
    """Read RECIPE and its tables, and print what was understood."""
    with _uncollected():
        from bayesdemog.recipe import Recipe
        from bayesdemog.tables.write import to_csv

        parts = Recipe(recipe, tables_suffice=True)
    if table is not None:
        click.echo(to_csv(parts.tables[choice("--table", table, parts.tables)].frame), nl=False)
    elif parts.has_model:
        click.echo(parts.model())
    else:
        click.echo("\n".join(f'Table "{name}", {own}' for name, own in parts.tables.items()))


@main.command()
@click.argument("recipe", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for the results.")
@click.option("--method", metavar="nuts|laplace", help="laplace is quick, and approximate.")
@click.option("--seed", type=click.IntRange(min=0), help="Makes the draws repeatable.")
@click.option("--draws", type=POSITIVE, help="The draws that each chain keeps.")
@click.option("--tune", type=POSITIVE, help="The draws that each chain spends on warm-up.")
@click.option("--thin", type=POSITIVE, help="The updates that go into each draw.")
@click.option("--chains", type=POSITIVE, help="The number of chains.")
@click.option("--cores", type=POSITIVE, help="How many chains run at once.")
@click.option("--resume", is_flag=True, help="Go on with an account's run that was stopped.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@click.option("--no-data", is_flag=True, help="Leave person-level records out of fit.nc.")
@click.option("--by", help="Fit each level of this column on its own. A rerun skips those done.")
@SCHEDULER
def fit(
    recipe: Path,
    out: Path,
    resume: bool,
    quiet: bool,
    no_data: bool,
    by: str | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Fit the model in RECIPE.

    Writes fit.nc, rates.csv, report.html and, for an account, account.csv.
    """
    from bayesdemog import checkpoint, cluster, results
    from bayesdemog.files import staged
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    settings = parts.settings | _given(options)
    if by is not None:
        if no_data:
            raise InputError("--by knows a finished group by its data, so it takes no --no-data.")
        return _fit_groups(parts, by, out, scheduler, settings | {"progress": not quiet})
    model = parts.model()
    # Find out now, and not after the sampling, whether the results can be written.
    with staged(out):
        pass
    kept = out / CHECKPOINT
    with cluster.connected(scheduler) as client:
        if not resume:
            checkpoint.clear(kept)
        elif run := checkpoint.saved_run(kept):
            settings = {key: run[key] for key in options if key in run} | settings
        else:
            click.echo(f"There is no checkpoint in {out}, so the run starts afresh.", err=True)
        if not quiet:
            click.echo(f"Fitting {parts.path}", err=True)
        try:
            with parts.blamed():
                result = model.fit(progress=not quiet, checkpoint=kept, client=client, **settings)
        except KeyboardInterrupt:
            if checkpoint.saved_run(kept):
                click.echo("\nTo go on, run the same command with --resume.", err=True)
            raise
    written = results.write_fit(result, out, data=not no_data)
    checkpoint.clear(kept)
    _finish(f"{result}, {result.settings['seconds']:.0f} s\n{result.diagnose()}", written)
    if not result.diagnose().converged:
        click.get_current_context().exit(NOT_CONVERGED)


def _fit_groups(parts: Any, by: str, out: Path, address: str | None, settings: Any) -> None:
    from bayesdemog import cluster, results
    from bayesdemog.analysis.groups import fit_by
    from bayesdemog.files import staged

    with staged(out):
        pass
    with cluster.connected(address) as client, parts.blamed():
        given = parts.views | settings
        groups = fit_by(parts.rates, parts.data, by, out=out, client=client, **given)
    _finish(str(groups), results.write_groups(groups, by, out))
    if groups.failed or not all(own.diagnose().converged for own in groups.fits.values()):
        click.get_current_context().exit(NOT_CONVERGED if groups.fits else BAD_INPUT)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: own for key, own in options.items() if own is not None}


def _finish(summary: str, files: list[Path]) -> None:
    click.echo("\n".join([summary, "Wrote", *(f"  {file}" for file in files)]))


@main.command()
@click.argument("recipe", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for the results.")
@click.option("--rates", type=PATH, help="A table of true rates. By default, a draw of the prior.")
@click.option("--calibrate", type=POSITIVE, metavar="N", help="Simulate and fit N times.")
@click.option("--seed", type=click.IntRange(min=0), help="Makes the data repeatable.")
@SCHEDULER
def simulate(
    recipe: Path, out: Path, rates: Path | None, calibrate: int | None, **options: Any
) -> None:
    """Write data like those of RECIPE.

    With --calibrate, fit such data instead, and test whether the intervals hold the truth.
    """
    from bayesdemog import cluster, results
    from bayesdemog.analysis import calibration
    from bayesdemog.recipe import Recipe

    parts, address = Recipe(recipe), options.pop("scheduler")
    if out.resolve() == parts.path.parent.resolve():
        raise InputError(f"{out} holds the recipe, and perhaps its data. Choose another folder.")
    if calibrate is None:
        with parts.blamed():
            data = parts.model().simulate(rates, seed=options["seed"])
        return _finish(f"Simulated {listing(data)}", results.write_data(data, out))
    if rates is not None:
        raise InputError("--calibrate draws the rates from the prior, so it takes no --rates.")
    with cluster.connected(address) as client, parts.blamed():
        model, given, kept = parts.model(), parts.settings | _given(options), out / "replicates"
        found = calibration.calibrate(model, calibrate, out=kept, client=client, **given)
    tables = {"coverage.csv": found.table(), "ranks.csv": found.ranks, "fits.csv": found.replicates}
    _finish(repr(found), results.write_tables(tables, out))
    if not found.passed:
        click.get_current_context().exit(NOT_CONVERGED)


@main.command()
@click.argument("recipe", type=PATH)
@click.option("--method", help="The estimator. Each kind of data has a default.")
@click.option("--table", default="rates", show_default=True, help="Which result to print.")
@click.option("--data", "entry", help="Which data entry to use, if there are several.")
@click.option("--option", multiple=True, metavar="KEY=VALUE", help="A setting of the method.")
def classical(
    recipe: Path, method: str | None, table: str, entry: str | None, option: tuple[str, ...]
) -> None:
    """Print point estimates for RECIPE, as CSV."""
    from bayesdemog import model
    from bayesdemog.recipe import Recipe
    from bayesdemog.tables.write import to_csv

    parts = Recipe(recipe)
    if entry is None and len(parts.data) > 1:
        raise InputError(f"{parts.path}: choose one of {listing(parts.data)} with --data.")
    entry = next(iter(parts.data)) if entry is None else choice("--data", entry, parts.data)
    with parts.blamed():
        estimate = model.classical(
            parts.rates, parts.data[entry], method, **dict(map(_setting, option))
        )
    click.echo(to_csv(estimate.table(table)), nl=False)


def _setting(option: str) -> tuple[str, Any]:
    """The value is read as in a recipe, or else as a word."""
    key, _, value = option.partition("=")
    if key.strip() in ("rates", "data", "method"):
        raise InputError(f'"{key}" is not a setting of a method.')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


@main.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--to", type=float, required=True, help="The last date.")
@click.option("--by", multiple=True, help="A column to keep; repeat for more. By default, all.")
@click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    help="A component's total in each period, or a CSV file.",
)
@click.option("--seed", type=click.IntRange(min=0), help="By default, the fit's.")
def forecast(
    saved: Path, to: float, by: tuple[str, ...], fix: tuple[str, ...], seed: int | None
) -> None:
    """Print the future of the account in FIT, as CSV."""
    from bayesdemog.tables.write import to_csv

    future = _saved(saved).forecast(to, fix=dict(map(_setting, fix)), seed=seed)
    click.echo(to_csv(future.account(by or None)), nl=False)


def _saved(path: Path) -> Any:
    """A saved fit, from its file or from the folder that `fit` wrote."""
    from bayesdemog.fit import load

    return load(path / "fit.nc" if path.is_dir() else path)


@main.command()
@click.argument("saved", metavar="FIT FIT...", type=PATH, nargs=-1, required=True)
@click.option("--method", default="auto", show_default=True, help="auto, loo, kfold or time.")
@click.option("--folds", type=int, default=5, show_default=True, help="The most refits of each.")
@click.option("--after", type=float, help="For --method time, the last date to fit.")
@click.option("--seed", type=click.IntRange(min=0), help="By default, the first fit's.")
@click.option("--draws", type=POSITIVE, help="For the refits. By default, each fit's own.")
@click.option("--tune", type=POSITIVE, help="The same.")
@click.option("--thin", type=POSITIVE, help="The same.")
@click.option("--chains", type=POSITIVE, help="The same.")
@click.option("--cores", type=POSITIVE, help="How many chains run at once.")
@click.option("--checkpoint", type=PATH, help="A folder in which finished refits are kept.")
@SCHEDULER
def compare(saved: tuple[Path, ...], scheduler: str | None, **options: Any) -> None:
    """Rank fits to the same data by cross-validation, as CSV."""
    from bayesdemog import cluster
    from bayesdemog.analysis.compare import compare as ranking
    from bayesdemog.tables.write import to_csv

    if len(set(saved)) < max(len(saved), 2):
        raise InputError("compare takes two or more different fits.")
    fits = {str(path): _saved(path) for path in saved}
    with cluster.connected(scheduler) as client:
        click.echo(to_csv(ranking(fits, client=client, **_given(options))), nl=False)


@main.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--out", type=PATH, required=True, help="The HTML file to write.")
def report(saved: Path, out: Path) -> None:
    """Write the report on FIT again."""
    from bayesdemog.reporting import page

    page.report(_saved(saved), out)
    click.echo(f"Wrote {out}")


@main.command()
@click.argument("name", required=False)
@click.argument("folder", type=PATH, required=False)
def example(name: str | None, folder: Path | None) -> None:
    """Copy the shipped model NAME into FOLDER. With no NAME, list the models."""
    from bayesdemog import examples

    if name is None:
        click.echo("\n".join(examples.names()))
        return
    folder = folder or Path(name)
    examples.copy(name, folder)
    click.echo(f"Next: bayesdemog fit {folder / 'model.toml'} --out {folder / 'results'}")
