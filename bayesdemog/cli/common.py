"""What the commands share: their common options, what they print, and their exit statuses."""

import errno
import io
import os
import sys
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import click

import bayesdemog as bd
from bayesdemog._utils.files import NO_ROOM
from bayesdemog.errors import DataWarning, InputError
from bayesdemog.inference.cluster import WorkerLost

if TYPE_CHECKING:
    import pandas as pd

STOPPED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3
CANNOT_WRITE = (*NO_ROOM, errno.EACCES, errno.EROFS)
PATH, POSITIVE, SEED = click.Path(path_type=Path), click.IntRange(min=1), click.IntRange(min=0)
RECIPE = click.argument("recipe", type=PATH)
OUT = click.option("--out", type=PATH, required=True, help="The folder for the results.")
CORES = click.option("--cores", type=POSITIVE, help="How many chains run at once.")
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Spread the work over Dask.")


class Commands(click.Group):
    """A group of commands that shows our warnings and errors plainly, with no traceback."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Output that is sent to a file is UTF-8, like the files that we write.
        if isinstance(sys.stdout, io.TextIOWrapper):
            encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        return super().main(*arguments, **options)

    def invoke(self, context: click.Context) -> Any:
        show = warnings.showwarning

        def plainly(
            message: Warning | str, category: type[Warning], *rest: Any, **more: Any
        ) -> None:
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
        print_text("\n".join(f"Error: {line}" for line in lines), sys.stderr)
    click.get_current_context().exit(status)


def print_text(text: object, stream: TextIO | None = None) -> None:
    """``print`` writes the line's end apart, and so finds a disk that took only part of a text."""
    stream = stream or sys.stdout
    try:
        print(str(text).removesuffix("\n"), file=stream, flush=True)
    except OSError as error:
        # Python would try to write the rest as it exits, and fail aloud.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


def print_written(summary: str, files: list[Path]) -> None:
    print_text("\n".join([summary, "Wrote", *(f"  {file}" for file in files)]))


def print_csv(table: "pd.DataFrame") -> None:
    from bayesdemog.io.csv_output import to_csv

    print_text(to_csv(table))


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set. The others keep the defaults of the recipe or the library."""
    return {key: value for key, value in options.items() if value is not None}


def key_and_value(option: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as in a recipe, or else as a word."""
    key, _, value = option.partition("=")
    if key.strip() in ("rates", "data", "method"):
        raise InputError(f'"{key}" is not a setting of a method.')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def saved_fit(path: Path) -> "bd.Fit":
    """A saved fit, or that of a saved forecast."""
    saved = saved_result(path)
    return saved.fit if isinstance(saved, bd.Forecast) else saved


def saved_result(path: Path) -> "bd.Fit | bd.Forecast":
    """A saved fit or forecast, from its file or from the folder that `fit` wrote."""
    return bd.load(path / "fit.nc" if path.is_dir() else path)
