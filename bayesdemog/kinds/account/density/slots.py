"""Where each of an account's cells lies in age and time, for the terms."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesdemog.kinds.account.density.system import Component
from bayesdemog.kinds.account.structure.network import UPPER, CountSeries, Network
from bayesdemog.rates.grid import Cells, Grid, Span
from bayesdemog.tables.labels import cohort_label

STRIPS = 10  # into which a triangle is cut, where the rates change within it


def placed(
    network: Network, series: CountSeries, edges: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Span]]:
    """The labels of some of a series' edges, with their cohorts, and their spans of age and time.

    Births that are not divided by the mother's age have a span of NaN.
    """
    shape, rows = network.shape, edges - series.first
    frame = series.frame(rows)
    period = series.codes["time"][rows]
    dates = np.append(shape.dates, shape.dates[-1] + shape.length)
    spans = {"time": (dates[period], dates[period + 1])}
    if shape.ages:
        spans["age"] = np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    if "age" in series.axes:
        age = pd.Index(shape.age_labels).get_indexer(series.axes["age"])[series.codes["age"][rows]]
        breaks = shape.age_breaks
        spans["age"] = breaks[age], breaks[age + 1]
        later = series.codes["triangle"][rows] != UPPER if "triangle" in series.axes else 0
        born = [[cohort_label(d, *ages) for d in dates] for ages in pairwise(breaks[:-1])]
        # All who start a period in the open group count as one cohort, older than any other.
        top = breaks[-2]
        born += [
            [cohort_label(d, top, top + shape.length) for d in dates],
            [cohort_label(shape.founded, top, np.inf)] * len(dates),
        ]
        age = age + ((age == shape.ages - 1) & (later == 0))
        frame["cohort"] = pd.Series(np.array(born, dtype=object)[age, period + later], dtype=object)
    return frame, spans


def rate_slots(
    network: Network, components: list[Component], grid: Grid | None = None
) -> tuple[pd.DataFrame, np.ndarray, dict[str, Span]]:
    """The labels, flow and spans of each rate that the components need, in order.

    With a ``grid``, the labels are only those that `account_cells` will read.
    """
    frames, spans = zip(
        *(placed(network, component.series, component.edges) for component in components),
        strict=True,
    )
    flow = [
        component.series.flows[component.series.lead[component.rows]] for component in components
    ]
    columns = {
        name: np.concatenate([part[name] if name in part else _blank(part) for part in frames])
        for name in dict.fromkeys(name for part in frames for name in part)
        if grid is None or name in (*grid.labelled, *grid.numeric, "triangle")
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(sum(map(len, flow))), dtype=object, copy=False)
    joined = {
        axis: (
            np.concatenate([s[axis][0] for s in spans]),
            np.concatenate([s[axis][1] for s in spans]),
        )
        for axis in spans[0]
    }
    return frame, np.concatenate(flow), joined


def _blank(frame: pd.DataFrame) -> np.ndarray:
    return np.full(len(frame), "", dtype=object)


def account_cells(
    grid: Grid,
    frame: pd.DataFrame,
    flow: np.ndarray,
    crude: np.ndarray,
    information: np.ndarray,
    spans: dict[str, Span],
) -> Cells:
    """The cells of the terms' grid that each slot's rate is a mean over.

    On a grid that is finer than the account, a triangle's rate is the mean over its area, which is
    cut into strips of time. ``crude`` and ``information`` are each slot's rough predictor and its
    precision, which only guide the sampler.
    """
    columns = _term_columns(frame, grid)
    squares = grid.cells(columns, flow, crude, information, spans)
    if len(squares.slot) == len(flow) or "triangle" not in frame or "age" not in spans:
        return squares
    (young, old), (start, end) = (
        [bound[:, None] for bound in spans[axis]] for axis in ("age", "time")
    )
    cuts = np.linspace(0, 1, STRIPS + 1)
    past, closed = (cuts[1:] + cuts[:-1]) / 2, np.isfinite(old)
    upper, lower = ((frame[["triangle"]] == side).to_numpy() for side in ("upper", "lower"))
    border = young + past * (end - start)
    ages = np.where(upper, border, young), np.where(lower, border, old)
    weight = np.where(closed | lower, np.nan_to_num(ages[1] - ages[0], nan=1.0), 1.0)
    times = start + cuts[:-1] * (end - start), start + cuts[1:] * (end - start)
    strips = {
        "age": (ages[0].ravel(), ages[1].ravel()),
        "time": (times[0].ravel(), times[1].ravel()),
    }
    slot = np.repeat(np.arange(len(flow)), STRIPS)
    cells = grid.cells(columns, flow, crude, information, strips, slot, weight.ravel())
    return replace(cells, width=squares.width)


def _term_columns(frame: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """The columns that the terms read. A covariate is a classification whose labels are numbers."""
    frame = frame[[name for name in (*grid.labelled, *grid.numeric) if name in frame]].copy()
    for name in set(grid.numeric) & set(frame):
        frame[name] = pd.to_numeric(frame[name], errors="coerce")
    return frame
