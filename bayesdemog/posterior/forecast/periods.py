"""The reported cells in periods after the last fitted one, and the terms carried on to them.

A later period has the cells of the last fitted one, which is the jump-off. Its covariates keep
their values, and its cohorts were born as much later as it starts.
"""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError
from bayesdemog.posterior.own_rates import Later
from bayesdemog.rates.design import Design, SavedCells
from bayesdemog.rates.extend import extend, grid_until
from bayesdemog.rates.grid import AXES, ROUNDING, Cells, Grid
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.reported import FLOW, LEXIS, nestings
from bayesdemog.tables.table import group_codes, map_labels

_YEAR = re.compile(r"(?<![\d.])-?\d+(?:\.\d+)?")


def is_dated(design: Design) -> bool:
    """Whether a term of the shared rates varies from period to period."""
    read = (effect.layout.term._columns for effect in design.active(None))
    return "time" in design.grid.breaks and any("time" in columns for columns in read)


def moving_terms(design: Design) -> list[Layout]:
    """The learnt terms of the shared rates that a forecast changes: those over time or cohort."""
    layouts = (effect.layout for effect in design.active(None) if effect.subspaces)
    return [layout for layout in layouts if {"time", "cohort"} & set(layout.term._columns)]


def require_dated(design: Design) -> None:
    if is_dated(design):
        return
    if "time" in design.grid.numeric:
        raise InputError(
            "Time is a covariate of this model, so there are no periods to forecast. Give "
            '`Rates(times=)`, or ask for the rates at a later date with at={"time": ...}.'
        )
    cause = "No term varies over time, so a forecast could only repeat the fitted rates."
    if "cohort" in design.grid.labelled:
        cause = "A term over cohorts does not say in which period a rate holds."
    raise InputError(
        f'{cause} Add a term over time, such as bd.Walk("time"), with drift=True to keep a trend, '
        "and fit again."
    )


class Periods:
    """A design's reported cells, in any period. Each frame of them has a column ``FLOW``.

    ``grid`` reaches the date ``to``, and ``starts`` has the start of each of its periods. The first
    ``fitted`` of them are the design's own.
    """

    def __init__(self, design: Design, to: float) -> None:
        breaks = design.grid.breaks["time"]
        count = len(breaks) + (to - breaks[-1]) / (breaks[-1] - breaks[-2])
        within("breaks on an axis", count, "The forecast's times", "Give an earlier `to`.")
        self.design, self.grid = design, grid_until(design.grid, to)
        self.starts, self.fitted = self.grid.breaks["time"][:-1], len(breaks) - 1
        frame, flow = design.report_cells()
        self._reported = frame.assign(**{FLOW: flow})
        self.jump_off = self._fitted_cells(self.fitted - 1)
        self.new_cohorts = "cohort" in frame and self._repeats(shifted=True)

    def _fitted_cells(self, period: int) -> pd.DataFrame:
        """The cells of a fitted period, with those of any flow that has no term over time."""
        label = text(self.starts[period])
        return self._reported[self._reported["time"].isin([label, ""])].assign(time=label)

    def cells(self, period: int, like: pd.DataFrame | None = None) -> pd.DataFrame:
        """The jump-off's cells, or those of them that are ``like``, in another period."""
        cells = (self.jump_off if like is None else like).assign(time=text(self.starts[period]))
        gap = self.starts[period] - self.starts[self.fitted - 1]
        return _born_later(cells, gap) if self.new_cohorts else cells

    @cached_property
    def past(self) -> pd.DataFrame:
        """The cells of all the fitted periods."""
        undated = self._reported["time"] == ""
        repeated = (
            self._reported[undated].assign(time=text(k)) for k in self.starts[: self.fitted]
        )
        return pd.concat([self._reported[~undated], *(repeated if undated.any() else ())])

    @cached_property
    def future(self) -> pd.DataFrame:
        """The cells of all the later ones."""
        return pd.concat(map(self.cells, range(self.fitted, len(self.starts))))

    def _repeats(self, shifted: bool) -> bool:
        """Whether the last two periods have the same cohorts, or ``shifted`` ones, at each age."""
        before = self._fitted_cells(max(self.fitted - 2, 0))
        if shifted:
            before = _born_later(before, np.ptp(self.starts[: self.fitted][-2:]))
        columns = [name for name in LEXIS if name in before and name != "time"]
        first, second = (
            set(cells[columns].itertuples(index=False)) for cells in (before, self.jump_off)
        )
        return first == second

    @cached_property
    def series_columns(self) -> list[str]:
        """The columns that, with age and flow, tell apart the series of rates over time."""
        labels = [name for name in self.grid.labelled if name in self._reported]
        implied = {name for _, name in nestings(self._reported, [*labels, *AXES], finer=AXES)}
        moving = LEXIS if self.new_cohorts or "age" in self._reported else ("triangle",)
        return [name for name in labels if name not in (*implied, *moving)]

    def carried(self, posterior: xr.Dataset, rng: np.random.Generator) -> Later:
        """A design that reports every period's cells, and its terms on each draw."""
        if "cohort" in self.jump_off and not (self.new_cohorts or self._repeats(shifted=False)):
            raise InputError(
                "The cohorts of a later period are not known, because those of the last period "
                "are neither those of the one before, nor the same ones born a period later. Give "
                "cohorts that are as wide as a period, or drop the terms over cohort."
            )
        size = len(self.jump_off) * len(self.starts)
        within("rate cells", size, "The forecast", "Give an earlier `to`.")
        design, draws = carry_on(self.design, posterior, self.grid, self.future, rng)
        cells = pd.concat([self.past, self.future], ignore_index=True)
        series = group_codes(cells[[*self.series_columns, *["age"] * ("age" in cells)]])
        cells = cells.iloc[np.lexsort([series, cells[FLOW]])].reset_index(drop=True)
        return replace(design, saved_cells=SavedCells(*without_flow(cells), ())), draws


def carry_on(
    design: Design, draws: xr.Dataset, grid: Grid, cells: pd.DataFrame, rng: np.random.Generator
) -> Later:
    """The shared terms, carried on to some later cells."""
    ones = np.ones(len(cells))
    asked = Cells(*without_flow(cells), np.arange(len(cells)), ones, ones, ones)
    return extend(design, draws, "", grid, asked, rng)


def without_flow(cells: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame and the flows, as a ``Design`` takes them."""
    return cells.drop(columns=FLOW).reset_index(drop=True), cells[FLOW].to_numpy()


def _born_later(cells: pd.DataFrame, gap: float) -> pd.DataFrame:
    def later(label: str) -> str:
        return _YEAR.sub(lambda year: text(round(float(year[0]) + gap, ROUNDING)), label)

    return cells.assign(cohort=map_labels(cells["cohort"], later))


def starts_of(labels: pd.DataFrame) -> np.ndarray:
    """When each cell's period starts."""
    codes, levels = pd.factorize(labels["time"])
    return np.array([float(text(level) or "nan") for level in levels])[codes]
