"""The ``bayesdemog`` command. Each subcommand imports what it needs, so that it starts quickly."""

import errno
import tomllib
import warnings
from pathlib import Path
from typing import Any

import click

from bayesdemog import __version__
from bayesdemog.errors import DataWarning, InputError, choice, listing

BAD_INPUT, NOT_CONVERGED = 2, 3
RESULTS = ("fit.nc", "rates.csv", "account.csv", "report.html")
CHECKPOINT = "checkpoint"
PATH = click.Path(path_type=Path)
POSITIVE = click.IntRange(min=1)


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
                click.echo(f"Error: {error}", err=True)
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
    chains did not converge.
    """


@main.command()
@click.argument("recipe", type=PATH)
def check(recipe: Path) -> None:
    """Read RECIPE and its tables, and print what was understood."""
    from bayesdemog.recipe import read_recipe

    click.echo(read_recipe(recipe))


@main.command()
@click.argument("recipe", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder for the results.")
@click.option("--seed", type=click.IntRange(min=0), help="Makes the draws repeatable.")
@click.option("--draws", type=POSITIVE, help="The draws that each chain keeps.")
@click.option("--tune", type=POSITIVE, help="The draws that each chain spends on warm-up.")
@click.option("--thin", type=POSITIVE, help="The updates that go into each draw.")
@click.option("--chains", type=POSITIVE, help="The number of chains.")
@click.option("--cores", type=POSITIVE, help="How many chains run at once.")
@click.option("--resume", is_flag=True, help="Go on with an account's run that was stopped.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
def fit(recipe: Path, out: Path, resume: bool, quiet: bool, **options: Any) -> None:
    """Fit the model in RECIPE.

    Writes fit.nc, rates.csv, report.html and, for an account, account.csv.
    """
    from bayesdemog import checkpoint
    from bayesdemog.files import staged
    from bayesdemog.recipe import Recipe
    from bayesdemog.reporting.page import report
    from bayesdemog.tables.write import to_csv

    parts = Recipe(recipe)
    model = parts.model()
    settings = parts.settings | {key: own for key, own in options.items() if own is not None}
    # Find out now, and not after the sampling, whether the results can be written.
    with staged(out):
        pass
    kept = out / CHECKPOINT
    if not resume:
        checkpoint.clear(kept)
    elif run := checkpoint.saved_run(kept):
        settings = {key: run[key] for key in options if key in run} | settings
    else:
        click.echo(f"There is no checkpoint in {out}, so the run starts afresh.", err=True)
    if not quiet:
        click.echo(f"Compiling and sampling {parts.path}", err=True)
    try:
        with parts.blamed():
            result = model.fit(progress=not quiet, checkpoint=kept, **settings)
    except KeyboardInterrupt:
        if checkpoint.saved_run(kept):
            click.echo("\nTo go on, run the same command with --resume.", err=True)
        raise
    tables = {"rates.csv": result.rates()}
    if result._has_account:
        tables["account.csv"] = result.account()
    with staged(out, replaces=RESULTS) as scratch:
        result.save(scratch / "fit.nc")
        report(result, scratch / "report.html")
        for name, table in tables.items():
            (scratch / name).write_text(to_csv(table), encoding="utf-8")
    checkpoint.clear(kept)

    click.echo(f"{result}, {result.settings['seconds']:.0f} s\n{result.diagnose()}\nWrote")
    for name in RESULTS:
        if (out / name).exists():
            click.echo(f"  {out / name}")
    if not result.diagnose().converged:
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
@click.option("--by", multiple=True, help="A column to keep. By default, all but triangle.")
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

    return load(path / RESULTS[0] if path.is_dir() else path)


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
def compare(saved: tuple[Path, ...], **options: Any) -> None:
    """Rank fits to the same data by cross-validation, as CSV."""
    from bayesdemog.analysis.compare import compare as ranking
    from bayesdemog.tables.write import to_csv

    if len(set(saved)) < max(len(saved), 2):
        raise InputError("compare takes two or more different fits.")
    given = {key: own for key, own in options.items() if own is not None}
    click.echo(to_csv(ranking({str(path): _saved(path) for path in saved}, **given)), nl=False)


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
