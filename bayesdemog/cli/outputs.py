"""The folder of results that ``fit`` writes: the draws, then their summaries and the report."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click
import pandas as pd

from bayesdemog._utils.files import move_all, staged
from bayesdemog.errors import InputError
from bayesdemog.evaluation.groups import GroupFits, folder_of
from bayesdemog.evaluation.revisions import revisions
from bayesdemog.fit import Fit
from bayesdemog.io import netcdf
from bayesdemog.io.csv_output import write_tables
from bayesdemog.kind import Finding
from bayesdemog.model import load
from bayesdemog.reporting.page import report
from bayesdemog.reporting.tables import tables_of

OF_A_FIT = ("fit.nc", "rates.csv", "account.csv", "moves.csv", "revisions.csv", "report.html")
OF_GROUPS = ("rates.csv", "account.csv", "failed.csv")
UNFINISHED = "unfinished"


def write_fit(fit: Fit, out: Path, data: bool = True, start: Fit | None = None) -> list[Path]:
    """Write a fit's files, and return their paths. With a ``start``, its revisions are one.

    The draws go first, so that they outlive any failure, or a kill, in what follows. Earlier
    results stay whole until the new ones are. Meanwhile those wait in ``UNFINISHED``.
    """
    earlier = any((out / name).exists() for name in (*OF_A_FIT, UNFINISHED))
    folder = out / UNFINISHED if earlier else out
    saved = folder / "fit.nc"
    try:
        _save_draws(fit, folder, data)
        with _after_saving(saved):
            _write_summaries(fit, folder, data, start)
            names = [name for name in OF_A_FIT if (folder / name).exists()]
            if earlier:
                move_all([folder / name for name in names], out, replaces=OF_A_FIT)
    finally:
        with suppress(OSError):  # it is not there, or it holds draws
            (out / UNFINISHED).rmdir()
    return [out / name for name in names]


def _save_draws(fit: Fit, folder: Path, data: bool) -> None:
    """A fit without its records holds their findings, so there a summary must come first."""
    try:
        if not data:
            fit.diagnose()
    except Exception:
        with staged(folder, replaces=OF_A_FIT) as scratch:
            bare = {"posterior": fit._sample.posterior}
            unchecked = Finding("fit", False, "The checks of these draws could not be made.")
            netcdf.write(
                scratch / "fit.nc", fit.model._bound, bare, fit.settings, False, [unchecked]
            )
        with _after_saving(folder / "fit.nc"):
            raise
    with staged(folder, replaces=OF_A_FIT) as scratch:
        fit.save(scratch / "fit.nc", data=data)


def _write_summaries(fit: Fit, folder: Path, data: bool = True, start: Fit | None = None) -> None:
    tables = {f"{name}.csv": table for name, table in tables_of(fit).items()}
    if start:
        tables |= _revised(fit, start)
    if fit._sample.has_many_cells:
        lacking = "" if fit._sample.only_sums else ", and account.csv is summed over the ages"
        click.echo(
            f"The account has too many cells to list, so there is no rates.csv{lacking}. For more, "
            "use `rates()` or `account()` on the fit that `bd.load` gives.",
            err=True,
        )
    with fit._sample.step("Writing the tables"):
        write_tables(tables, folder, replaces=OF_A_FIT[1:])
    # The report would repeat warnings that name people.
    whole = data or not any(entry.personal for entry in fit.model.data.values())
    report(fit if whole else load(folder / "fit.nc"), folder / "report.html")


def _revised(fit: Fit, start: Fit) -> dict[str, pd.DataFrame]:
    """The account or else the rates, as they are written, beside the earlier fit's."""
    name = "account" if fit._sample.has_account else "rates"
    try:
        table = revisions(tables_of(fit)[name], tables_of(start).get(name, start))
    except InputError as error:
        click.echo(f"There is no revisions.csv. {error}", err=True)
        return {}
    sizes = table["revision"].dropna().abs()
    click.echo(
        f"Of {len(sizes):,} figures that the earlier fit also had, {(sizes > 2).sum():,} are "
        f"revised by more than 2 standard deviations. The largest is {sizes.max():.2g}.",
        err=True,
    )
    return {"revisions.csv": table}


@contextmanager
def _after_saving(draws: Path) -> Iterator[None]:
    """Whatever goes wrong says where the draws are."""
    where = f"The draws are saved in {draws}."
    try:
        yield
    except (InputError, OSError, KeyboardInterrupt) as error:
        error.add_note(where)
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        message = f"The results could not all be made ({cause}). {where}"
        raise click.ClickException(message) from error


def write_groups(groups: GroupFits, by: str, out: Path) -> list[Path]:
    """Summaries beside each group's saved fit, and the tables of all. Returns the latter."""
    with _after_saving(out):
        for label, fit in groups.fits.items():
            folder = folder_of(out, by, label)
            saved, page = folder / "fit.nc", folder / "report.html"
            if not page.exists() or page.stat().st_mtime < saved.stat().st_mtime:
                _write_summaries(fit, folder)
        tables, samples = {}, [fit._sample for fit in groups.fits.values()]
        listed = samples and not any(sample.has_many_cells for sample in samples)
        if listed:
            tables["rates.csv"] = groups.rates()
        if listed and all(sample.has_account for sample in samples):
            tables["account.csv"] = groups._joined(Fit.account)
        if groups.failed:
            tables["failed.csv"] = pd.DataFrame(groups.failed.items(), columns=[by, "reason"])
        return write_tables(tables, out, OF_GROUPS + OF_A_FIT)
