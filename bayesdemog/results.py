"""The files that the commands write."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from bayesdemog.analysis.groups import GroupFits, folder_of
from bayesdemog.files import staged
from bayesdemog.fit import Fit, load
from bayesdemog.kind import DataKind
from bayesdemog.reporting.page import report
from bayesdemog.tables.table import Table
from bayesdemog.tables.write import to_csv

OF_A_FIT = ("fit.nc", "rates.csv", "account.csv", "report.html")
OF_GROUPS = ("rates.csv", "account.csv", "failed.csv")


def write_fit(fit: Fit, out: Path, data: bool = True) -> list[Path]:
    tables = {"rates.csv": fit.rates()}
    if fit.approximate:
        tables["rates.csv"]["approximate"] = True
    if fit._has_account:
        tables["account.csv"] = fit.account()
    with staged(out, replaces=OF_A_FIT) as scratch:
        fit.save(scratch / "fit.nc", data=data)
        # The report would repeat warnings that name people.
        report(fit if data else load(scratch / "fit.nc"), scratch / "report.html")
        _write(tables, scratch)
    return [out / name for name in OF_A_FIT if (out / name).exists()]


def write_groups(groups: GroupFits, by: str, out: Path) -> list[Path]:
    """A folder for each group, and beside them the tables of all. Returns those tables' files."""
    for label, fit in groups.fits.items():
        folder = folder_of(out, by, label)
        saved, page = folder / "fit.nc", folder / "report.html"
        if not page.exists() or page.stat().st_mtime < saved.stat().st_mtime:
            write_fit(fit, folder)
    tables = {}
    if groups.fits:
        tables["rates.csv"] = groups.rates()
    if groups.fits and all(fit._has_account for fit in groups.fits.values()):
        tables["account.csv"] = groups._joined(Fit.account)
    if groups.failed:
        tables["failed.csv"] = pd.DataFrame(groups.failed.items(), columns=[by, "reason"])
    return write_tables(tables, out, OF_GROUPS + OF_A_FIT)


def write_data(data: Mapping[str, DataKind], out: Path) -> list[Path]:
    """Each table of each entry, in a file that is named after both."""

    def named(name: str, spec: Any) -> Iterator[tuple[str, pd.DataFrame]]:
        if isinstance(spec, Table):
            yield f"{quote(name, safe=' ')}.csv", spec.frame
        for key, own in spec.items() if isinstance(spec, Mapping) else ():
            yield from named(name if key in ("table", "sources") else f"{name}-{key}", own)

    tables = dict(pair for name, entry in data.items() for pair in named(name, entry.to_spec()))
    return write_tables(tables, out)


def write_tables(
    tables: Mapping[str, pd.DataFrame], out: Path, replaces: tuple[str, ...] = ()
) -> list[Path]:
    with staged(out, replaces=replaces) as scratch:
        _write(tables, scratch)
    return [out / name for name in tables]


def _write(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        (folder / name).write_text(to_csv(table), encoding="utf-8")
