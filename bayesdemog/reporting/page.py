"""One self-contained HTML page about a fit."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from bayesdemog.diagnosis import TOPICS
from bayesdemog.files import atomic
from bayesdemog.fit import Fit
from bayesdemog.reporting import figures
from bayesdemog.spec import text
from bayesdemog.summary import COLUMNS
from bayesdemog.tables.table import describe_cell

MOST_PANELS, MOST_BARS, MOST_ROWS = 12, 60, 60
AXES = ("age", "cohort", "time")
_NOT_LABELS = (*COLUMNS, "variance_ratio", "unit", "series", "component", "origin", "destination")
_DIGITS = {"ess": "{:,.0f}", "r_hat": "{:.3f}", "variance_ratio": "{:.2f}"}


class Part(NamedTuple):
    """A captioned figure, or a table."""

    caption: str
    image: str = ""
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()


def report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a page with the verdict, the results and the model. It works offline.

    Examples
    --------
    >>> import tempfile
    >>> import bayesdemog as bd
    >>> from bayesdemog.examples import folder
    >>> fit = bd.read_recipe(folder() / "dutch-marriage").fit(seed=1, prior_only=True)
    >>> with tempfile.TemporaryDirectory() as results:
    ...     report(fit, f"{results}/report.html")
    """
    sections = {"Account": list(_account(fit))} if fit._has_account else {}
    sections["Rates"] = list(_rates(fit.rates()))
    for name in fit.tables:
        sections[name.capitalize()] = [_result(name, fit.table(name))]
    sections["Convergence"] = [_table(_convergence(fit), "fit.effects()")]
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesdemog.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = pages.get_template("page.html").render(fit=fit, topics=TOPICS, sections=sections)
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _labels(table: pd.DataFrame) -> list[str]:
    """The columns that tell a table's rows apart."""
    return [name for name in table if name not in _NOT_LABELS and table[name].nunique() > 1]


def _ends(table: pd.DataFrame) -> pd.DataFrame:
    """The first and last times, which is as many as a plot by age can show."""
    if "time" not in _labels(table):
        return table
    return table[table["time"].isin([table["time"].min(), table["time"].max()])]


def _account(fit: Fit) -> Iterator[Part]:
    totals = fit.account(by="time").assign(unit="people")
    panels = dict(list(totals.groupby("series", sort=False)))
    caption = "Totals: the population at each date, and each flow in the period that starts then."
    yield Part(caption, figures.curves(panels, "time", [n for n in _labels(totals) if n != "time"]))
    cells = fit.account()
    if "state" in cells:
        kept = [name for name in _labels(cells) if name not in ("state", "time", "data")]
        cells = fit.account(by=[*kept, "time"])
    cells = cells.assign(unit="people")
    aged = {name: own for name, own in cells.groupby("series", sort=False) if "age" in _labels(own)}
    if aged:
        panels = {
            f"{name}, {text(own['time'].max())}": own[own["time"] == own["time"].max()]
            for name, own in aged.items()
        }
        lines = [name for name in _labels(cells) if name not in ("age", "time")]
        yield Part(
            "By age, over all states, at the latest time.", figures.curves(panels, "age", lines)
        )
    yield _table(totals.drop(columns="unit"), 'fit.account(by="time")')


def _rates(table: pd.DataFrame) -> Iterator[Part]:
    origin = table["origin"].where(table["origin"] != "", table["component"])
    names = origin + " → " + table["destination"]
    by_axis: dict[str, dict[str, pd.DataFrame]] = {axis: {} for axis in (*AXES, "")}
    for name, own in table.groupby(names, sort=False):
        along = next((axis for axis in AXES if axis in _labels(own)), "")
        by_axis[along][name] = _ends(own) if along in ("age", "cohort") else own
    flat = by_axis.pop("")
    for along, panels in by_axis.items():
        if panels:
            shown = dict(list(panels.items())[:MOST_PANELS])
            lines = [name for name in _labels(table) if name not in (along, "age")]
            caption = f"Rates by {along}.{_cut(len(shown), len(panels), 'flows')}"
            yield Part(caption, figures.curves(shown, along, lines))
    for _, own in pd.concat(flat.values()).groupby("unit", sort=False) if flat else ():
        shown, labels = own[:MOST_BARS], _labels(own)
        rows = [
            f"{names[row]}, {describe_cell(cell[labels])}" if labels else names[row]
            for row, cell in shown.iterrows()
        ]
        yield Part(f"Rates.{_cut(len(shown), len(own), 'rows')}", figures.bars(shown, rows))
    if len(table) <= 3 * MOST_ROWS:
        yield _table(table.drop(columns="component"), "fit.rates()", 3 * MOST_ROWS)


def _result(name: str, table: pd.DataFrame) -> Part:
    origin = f'fit.table("{name}")'
    if "duration" in _labels(table) and table["duration"].dtype.kind in "iuf":
        lines = [column for column in _labels(table) if column != "duration"]
        return Part(
            f"From {origin}.", figures.curves({name: table.assign(unit=name)}, "duration", lines)
        )
    if name == "residuals" and len(table) > MOST_ROWS:
        table = table.sort_values("median", key=np.abs, ascending=False)
        return _table(table, f"{origin}, largest first", MOST_ROWS // 3)
    return _table(table, origin)


def _convergence(fit: Fit) -> pd.DataFrame:
    groups = fit.effects().groupby(["term", "parameter"], sort=False)
    table = groups.agg(values=("mean", "size"), ess=("ess", "min"), r_hat=("r_hat", "max"))
    return table.reset_index()


def _cut(shown: int, whole: int, what: str) -> str:
    return f" These are the first {shown:,} of {whole:,} {what}." if shown < whole else ""


def _table(table: pd.DataFrame, origin: str, most: int = MOST_ROWS) -> Part:
    shown = table[:most].drop(columns=["mean", "sd"], errors="ignore")
    cells = [[_cell(name, value) for value in column] for name, column in shown.items()]
    caption = f"From {origin}.{_cut(len(shown), len(table), 'rows')}"
    return Part(caption, header=tuple(shown), rows=tuple(zip(*cells, strict=True)))


def _cell(column: str, value: Any) -> str:
    if column not in (*COLUMNS, *_DIGITS):
        return text(value)
    if np.isnan(value):
        return ""
    return _DIGITS.get(column, "{:,.0f}" if abs(value) >= 1000 else "{:.4g}").format(value)
