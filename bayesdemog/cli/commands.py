"""The ``bayesdemog`` command. Each subcommand imports what it needs, so that it starts quickly."""

import errno
import gc
import io
import os
import sys
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import click

from bayesdemog import __version__
from bayesdemog._utils.files import NO_ROOM, locked, staged
from bayesdemog.errors import DataWarning, InputError, choice, listing
from bayesdemog.inference.cluster import WorkerLost, connected

STOPPED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3
CANNOT_WRITE = (*NO_ROOM, errno.EACCES, errno.EROFS)
CHECKPOINT = "checkpoint"
PATH = click.Path(path_type=Path)
POSITIVE = click.IntRange(min=1)
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Spread the work over Dask.")


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        # Output that is sent to a file is UTF-8, like the files that we write.
        if isinstance(sys.stdout, io.TextIOWrapper):
            encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        return super().main(*arguments, **options)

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
                _fail(str(error), error, BAD_INPUT)
            except WorkerLost as error:
                _fail(str(error), error, STOPPED)
            except OSError as error:
                if error.errno not in CANNOT_WRITE:
                    raise
                place = f"{error.filename}: " if error.filename else ""
                _fail(f"{place}{error.strerror}.", error, BAD_INPUT)
            except KeyboardInterrupt as error:
                click.echo(" ".join(getattr(error, "__notes__", ())), err=True, nl=False)
                raise


def _fail(message: str, error: BaseException, status: int) -> NoReturn:
    """A line for each problem. The error's notes, on what was kept, end the last."""
    lines = " ".join([message, *getattr(error, "__notes__", ())]).split("\n")
    with suppress(OSError):  # standard error may be on the full disk too
        _print("\n".join(f"Error: {line}" for line in lines), sys.stderr)
    click.get_current_context().exit(status)


def _print(text: object, stream: Any = None) -> None:
    """``print`` writes the line's end apart, and so finds a disk that took only part of a text."""
    stream = stream or sys.stdout
    try:
        print(str(text).removesuffix("\n"), file=stream, flush=True)
    except OSError as error:
        # Python would try to write the rest as it exits, and fail aloud.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bayesdemog")
def main() -> None:
    """Estimate the rates at which people move between states.

    The exit status is 0 on success, 1 if the run was stopped, 2 for bad input or a full disk,
    and 3 if results were written but the chains did not converge, or some group or a calibration
    failed.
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
        from bayesdemog.io.csv_output import to_csv
        from bayesdemog.recipe import Recipe

        parts = Recipe(recipe, tables_suffice=True)
    if table is not None:
        _print(to_csv(parts.tables[choice("--table", table, parts.tables)].frame))
    elif parts.has_model:
        _print(parts.model())
    else:
        _print("\n".join(f'Table "{name}", {contents}' for name, contents in parts.tables.items()))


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
    from bayesdemog.cli import outputs
    from bayesdemog.io.redaction import outline, refuse_small_groups
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    settings = parts.settings | _given(options) | {"progress": not quiet}
    if by is not None:
        if no_data:
            raise InputError("--by knows a finished group by its data, so it takes no --no-data.")
        return _fit_groups(parts, by, out, scheduler, settings)
    model = parts.model()
    if no_data and any(entry.personal for entry in model.data.values()):
        # What cannot be saved so is refused now, and not once the draws are made.
        outline(model._bound.design)
        for name in (name for name, entry in model.data.items() if entry.personal):
            refuse_small_groups(name, model.data[name])
    with (
        _reserved(out),
        connected(scheduler) as client,
        _checkpointed(out / CHECKPOINT, model, settings, resume) as settings,
    ):
        if not quiet:
            click.echo(f"Fitting {parts.path}", err=True)
        with parts.blamed():
            result = model.fit(client=client, **settings)
        written = outputs.write_fit(result, out, data=not no_data)
    _finish(f"{result}, {result.settings['seconds']:.0f} s\n{result.diagnose()}", written)
    if not result.diagnose().converged:
        click.get_current_context().exit(NOT_CONVERGED)


@contextmanager
def _reserved(out: Path) -> Iterator[None]:
    """Keep other runs out, and find out before the sampling whether anything can be written."""
    with locked(out):
        with staged(out) as scratch:
            (scratch / "probe").write_bytes(b"0")
            (scratch / "probe").unlink()
        yield


@contextmanager
def _checkpointed(
    folder: Path, model: Any, settings: dict[str, Any], resume: bool
) -> Iterator[dict[str, Any]]:
    """Yield the settings, with their checkpoint. None is deleted until a run has ended well."""
    from bayesdemog.inference import checkpoint
    from bayesdemog.inference.sampling import RUN_KEYS
    from bayesdemog.io import fingerprints

    used, aside = folder, None
    if resume and checkpoint.runs(folder):
        asked = {key: settings[key] for key in RUN_KEYS if key in settings}
        asked[checkpoint.MODEL] = fingerprints.fingerprint(model._bound)
        used, header = checkpoint.to_resume(folder, asked)
        settings = {key: header[key] for key in RUN_KEYS} | settings
        if used != folder:
            click.echo(f"Going on with the run that was set aside in {used}.", err=True)
    elif resume:
        click.echo(
            f"There is no checkpoint in {folder.parent}, so the run starts afresh.", err=True
        )
    elif folder in checkpoint.runs(folder):
        aside = checkpoint.set_aside(folder)
        click.echo(
            f"The checkpoint of an earlier run is set aside in {aside} until this run ends. To go "
            "on with that run, stop this one, and give the earlier command with --resume.",
            err=True,
        )
    try:
        yield settings | {"checkpoint": used}
    except BaseException as error:
        if not checkpoint.segments_saved(used):
            if aside:
                checkpoint.clear(folder)
                aside.rename(folder)
                error.add_note(f"The earlier checkpoint is back in {folder}.")
        elif not isinstance(error, InputError):
            error.add_note("To go on, run the same command with --resume.")
        raise
    for place in checkpoint.runs(folder):
        checkpoint.clear(place)


def _fit_groups(parts: Any, by: str, out: Path, address: str | None, settings: Any) -> None:
    from bayesdemog.cli import outputs
    from bayesdemog.evaluation.groups import fit_by

    with _reserved(out):
        with connected(address) as client, parts.blamed():
            options = parts.views | settings
            groups = fit_by(parts.rates, parts.data, by, out=out, client=client, **options)
        written = outputs.write_groups(groups, by, out)
    _finish(str(groups), written)
    if groups.failed or not all(
        group_fit.diagnose().converged for group_fit in groups.fits.values()
    ):
        click.get_current_context().exit(NOT_CONVERGED if groups.fits else BAD_INPUT)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _finish(summary: str, files: list[Path]) -> None:
    _print("\n".join([summary, "Wrote", *(f"  {file}" for file in files)]))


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
    from bayesdemog.cli import outputs
    from bayesdemog.evaluation import calibration
    from bayesdemog.recipe import Recipe

    parts, address = Recipe(recipe), options.pop("scheduler")
    if out.resolve() == parts.path.parent.resolve():
        raise InputError(f"{out} holds the recipe, and perhaps its data. Choose another folder.")
    if calibrate is None:
        with parts.blamed():
            data = parts.model().simulate(rates, seed=options["seed"])
        return _finish(f"Simulated {listing(data)}", outputs.write_data(data, out))
    if rates is not None:
        raise InputError("--calibrate draws the rates from the prior, so it takes no --rates.")
    with connected(address) as client, parts.blamed():
        model, settings, kept = parts.model(), parts.settings | _given(options), out / "replicates"
        outcome = calibration.calibrate(model, calibrate, out=kept, client=client, **settings)
    tables = {
        "coverage.csv": outcome.table(),
        "ranks.csv": outcome.ranks,
        "fits.csv": outcome.replicates,
    }
    _finish(repr(outcome), outputs.write_tables(tables, out))
    if not outcome.passed:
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
    from bayesdemog.io.csv_output import to_csv
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    if entry is None and len(parts.data) > 1:
        raise InputError(f"{parts.path}: choose one of {listing(parts.data)} with --data.")
    entry = next(iter(parts.data)) if entry is None else choice("--data", entry, parts.data)
    with parts.blamed():
        estimate = model.classical(
            parts.rates, parts.data[entry], method, **dict(map(_setting, option))
        )
    _print(to_csv(estimate.table(table)))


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
    from bayesdemog.io.csv_output import to_csv

    future = _saved(saved).forecast(to, fix=dict(map(_setting, fix)), seed=seed)
    _print(to_csv(future.account(by or None)))


def _saved(path: Path) -> Any:
    """A saved fit, from its file or from the folder that `fit` wrote."""
    from bayesdemog.model import load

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
    from bayesdemog.evaluation.comparison import compare as ranking
    from bayesdemog.io.csv_output import to_csv

    if len(set(saved)) < max(len(saved), 2):
        raise InputError("compare takes two or more different fits.")
    fits = {str(path): _saved(path) for path in saved}
    with connected(scheduler) as client:
        _print(to_csv(ranking(fits, client=client, **_given(options))))


@main.command()
@click.argument("saved", metavar="FIT", type=PATH)
@click.option("--out", type=PATH, required=True, help="The HTML file to write.")
def report(saved: Path, out: Path) -> None:
    """Write the report on FIT again."""
    from bayesdemog.reporting import page

    page.report(_saved(saved), out)
    _print(f"Wrote {out}")


@main.command()
@click.argument("name", required=False)
@click.argument("folder", type=PATH, required=False)
def example(name: str | None, folder: Path | None) -> None:
    """Copy the shipped model NAME into FOLDER. With no NAME, list the models."""
    from bayesdemog import examples

    if name is None:
        _print("\n".join(examples.names()))
        return
    folder = folder or Path(name)
    examples.copy(name, folder)
    _print(f"Next: bayesdemog fit {folder / 'model.toml'} --out {folder / 'results'}")
