"""Any result as one kind of frame, with ``_centre``, ``lower``, ``upper`` and ``unit``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesdemog._utils import display
from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.demography.array_source import holds_draws
from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.scenario import RateSource, Scenario
from bayesdemog.demography.schedule import Where
from bayesdemog.errors import InputError, choice, listing
from bayesdemog.estimation.estimate import Estimate, without_covariates
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity, age_bounds
from bayesdemog.tables.filters import matches, period_breaks
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.read import read_tables
from bayesdemog.tables.table import as_text, count_cells, distinct, first_rows, group_codes

Plottable: TypeAlias = RateSource | Quantity

DIFFERENCES = "differences"  # among a frame's attrs, marks one of contrasts by subtraction
TITLE = "title"  # among them too, a label for its axis that says more than its unit
SIDES = ["origin", "destination"]
# The columns that can be a horizontal axis, in order of preference.
AXES = ("age", "duration", "cohort", "time", "born", "span")
_CENTRES = ("median", "value", "rate", "probability", "survival", "count")
_FIGURES = (*COLUMNS, *_CENTRES, "_centre", "se", "variance_ratio", "unit", "observed", "p")


def summary_of(source: Plottable, where: Where = None) -> pd.DataFrame:
    """A quantity's or a table's rows, or else the source's rates."""
    source = rate_draws(source) if isinstance(source, Scenario) or holds_draws(source) else source
    if isinstance(source, Quantity):
        source = source.where(where) if where else source
        table, where = source.table().assign(unit=source.unit), None
        table.attrs[DIFFERENCES] = ", difference" in source.name
    elif isinstance(source, Fit | Forecast | Estimate):
        table = source.rates()
    elif isinstance(source, pd.DataFrame):
        table = source
    else:
        table = read_tables({"plotted": source})["plotted"].frame
    centre_column = next((name for name in _CENTRES if name in table), None)
    if centre_column is None:
        raise InputError(f"A table to plot needs one of the columns {listing(_CENTRES)}.")
    table = without_covariates(selected(table, where))
    centre = pd.to_numeric(table[centre_column]).astype(float)
    # A standard error is taken to be that of a positive number, such as a rate.
    spread = (
        np.exp(1.96 * pd.to_numeric(table["se"]) / centre.where(centre > 0))
        if "se" in table
        else np.nan
    )
    unit = {"median": "", "value": "", "count": "people"}.get(centre_column, centre_column)
    return table.assign(
        _centre=centre,
        lower=pd.to_numeric(table.get("lower", centre / spread)),
        upper=pd.to_numeric(table.get("upper", centre * spread)),
        unit=table.get("unit", "people" if "series" in table else unit),
    )


def having(source: Plottable, where: Where, first: str, second: str) -> pd.DataFrame:
    """The rows that have a label in both columns."""
    table = summary_of(source, where)
    if first in table and second in table:
        table = table[(as_text(table[first]) != "") & (as_text(table[second]) != "")]
        if len(table):
            return table
    raise InputError(f'This plot needs values by "{first}" and "{second}".')


def selected(table: pd.DataFrame, where: Where) -> pd.DataFrame:
    """The rows that meet the conditions. An empty label meets none."""
    kept = np.ones(len(table), dtype=bool)
    for name, condition in (where or {}).items():
        labels = as_text(table[choice("A key of where", name, table.columns)])
        has_label = labels != ""
        kept &= has_label
        breaks = _periods(table) if name == "time" else None
        kept[has_label] &= matches(name, labels[has_label], condition, strict=True, breaks=breaks)
    if not kept.any():
        raise InputError("`where` leaves no rows.")
    return table[kept].reset_index(drop=True)


def _periods(table: pd.DataFrame) -> np.ndarray | None:
    """Rates and flows hold over periods. Any other time is a date."""
    flows = "series" in table and set(table["series"]) != {"population"}
    if flows or "component" in table or "rate" in table:
        return period_breaks(pd.to_numeric(table["time"], errors="coerce"))
    return None


def varying(table: pd.DataFrame, besides: Sequence[str] = ()) -> list[str]:
    """The columns that tell a table's rows apart."""
    skipped = (*_FIGURES, "component", *besides)
    return [name for name in table if name not in skipped and len(distinct(table[name])[1]) > 1]


def usual_axis(table: pd.DataFrame, within: Sequence[str] = ()) -> str | None:
    """The first of ``AXES`` that varies among rows that are alike in the columns ``within``."""
    groups = count_cells(table[list(within)])
    axes = (name for name in AXES if name in table)
    return next((name for name in axes if count_cells(table[[*within, name]]) > groups), None)


def sides_of(table: pd.DataFrame) -> list[str]:
    return [name for name in SIDES if name in table]


def split(table: pd.DataFrame, columns: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The rows of each combination of some columns, under its name."""
    if not columns:
        return {"": table}
    return {str(name): rows for name, rows in table.groupby(names(table, columns), sort=False)}


def names(table: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """A name for each row. Numbers and ranges say which column they are from."""
    read = [name for name in table if name in columns or name == "component"]
    codes, index, parts = group_codes(table[read]), table.index, []
    table = table.iloc[first_rows(codes)]  # each name is made once
    if "origin" in columns and "destination" in columns:
        parts.append(flow_names(table).tolist())
        columns = [name for name in columns if name not in SIDES]
    for name in columns:
        words = [display.cell(name, value) for value in table[name]]
        bare = {"origin": "from ", "destination": "to ", "start": "starting "}.get(name, "")
        dated = name == "time" and all((leading_number(w) or 0) > 999 for w in words if w)
        lead = "" if dated else f"{name} "
        parts.append(
            [
                word and (bare if bare or leading_number(word) is None else lead) + word
                for word in words
            ]
        )
    rows = [", ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    return pd.Series(np.array(rows, dtype=object)[codes] if rows else "", index, dtype=object)


def flow_names(table: pd.DataFrame) -> pd.Series:
    """Each row's flow, as "origin → destination"."""
    origin, destination = (as_text(table[side]) for side in SIDES)
    arrow = " → " + destination
    if "component" in table:
        # Births and migrants of a population with no states have nowhere else to go.
        arrow = np.where((origin == "") & (destination == "alive"), "", arrow)
        origin = np.where(origin == "", as_text(table["component"]), origin)
    return pd.Series(origin + arrow, index=table.index)


def measure(table: pd.DataFrame) -> str:
    """The unit, and for a contrast what is set against what."""
    if TITLE in table.attrs:
        return str(table.attrs[TITLE])
    parts = [str(table["unit"].iloc[0])]
    for column, following in pairwise(table.columns):
        if following in ("against", f"against_{column}") and table[following].nunique() == 1:
            level = names(table[:1], [column]).iloc[0] * (table[column].nunique() == 1)
            parts.append(
                f"{level} against {display.cell(column, table[following].iloc[0])}".strip()
            )
    return ", ".join(filter(None, parts))


def titled(quantity: Quantity, table: pd.DataFrame) -> str:
    """The unit, after the quantity's name unless the panels' titles give that."""
    name = quantity.name
    unit = measure(table) if " by " in name else quantity.unit  # a contrast says what is compared
    if {"series", *SIDES} & set(table) or not unit or unit in name:
        return unit or name
    if name == "expectancy" and "age" in table and table["age"].nunique() == 1:
        name = f"expectancy at age {text(table['age'].iloc[0])}"
    return f"{name} ({unit})"


def placed(table: pd.DataFrame, along: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows that have a place on an axis, and a note that names the others."""
    kept = as_text(table[choice("along", along, table.columns)]) != ""
    if not kept.any():
        raise InputError(f'None of these values has a "{along}".')
    kinds = [name for name in ("series", "component") if name in table]
    if kept.all() or not kinds:
        return table[kept], []
    lost = listing(table[kinds[0]][~kept].unique())
    return table[kept], [f"Not shown, having no {along}: {lost}. Choose another `along`."]


def bounds(labels: pd.Series) -> np.ndarray:
    """Where each label's interval starts and ends, over (label, 2).

    A number is a point, and an open interval is as wide as the widest other.
    """
    words = as_text(labels)
    by_word = {}
    for word in set(words):
        lower, upper = age_bounds(word)
        if labels.dtype.kind in "iuf" or labels.name == "time" or np.isnan(lower):
            start = leading_number(word)
            if start is None:
                raise InputError(
                    f'{labels.name} "{word}" is no number, so it has no place on an axis.'
                )
            lower = upper = float(word) if labels.dtype.kind == "f" else start
        by_word[word] = lower, upper
    spans = np.array([by_word[word] for word in words])
    widths = spans[:, 1] - spans[:, 0]
    widest = np.max(widths, where=np.isfinite(widths), initial=1)
    spans[np.isinf(widths), 1] = spans[np.isinf(widths), 0] + widest
    return spans
