"""Following a slope on age or on duration, which has no breaks, by cutting it into narrow groups.

Each group has the rate of its middle. With a slope b and a width h, its mean rate is then out by a
share of about (b·h)² / 24, which is 0.04% for human mortality in single years.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import thinned
from bayesdemog.errors import warn
from bayesdemog.kind import Beginning
from bayesdemog.rates.design import Design
from bayesdemog.rates.rates import YEARS
from bayesdemog.tables.labels import age_label

OLDEST = 120  # years, from which the last rates hold
# A stay is followed for about so many times its typical length, in at most so many groups.
TYPICAL_STAYS, DURATION_GROUPS = 10, 200
BIAS = 0.05  # in a log rate, above which there is a warning


def axis_of(design: Design, beginning: Beginning | None, held: Collection[str]) -> str | None:
    """The covariate along which people move, if any. The age at which a stay began is not one."""
    free = set(design.grid.numeric) - set(held)
    return "duration" if "duration" in free else "age" if "age" in free and beginning else None


def along(
    axis: str,
    design: Design,
    draws: xr.Dataset,
    beginning: Beginning | None,
    frame: pd.DataFrame,
    labels: pd.DataFrame,
    flow: np.ndarray,
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The cells' covariates, labels and flows, once for each group."""
    if axis == "age" and beginning:
        width = 1 / YEARS[design.grid.unit]
        starts = np.arange(
            beginning.youngest, max(OLDEST * width, beginning.youngest + width), width
        )
        _warn_of_lag(design, draws, frame, flow, beginning.lag)
    else:
        typical = next(k.layout.centre for k in design.effects.values() if k.layout.term.x == axis)
        width = _round_down(TYPICAL_STAYS * typical / DURATION_GROUPS * 2)
        starts = width * np.arange(DURATION_GROUPS)
    starts = starts.round(9)
    names = list(map(age_label, starts, [*starts[1:], np.inf]))
    rows = np.repeat(np.arange(len(flow)), len(starts))
    frame, labels = (table.iloc[rows].reset_index(drop=True) for table in (frame, labels))
    frame[axis], labels[axis] = (
        np.tile(starts + width / 2, len(flow)),
        pd.Series(names * len(flow), dtype=object),
    )
    return frame, labels, flow[rows]


def _round_down(width: float) -> float:
    """To one, two or five times a power of ten."""
    steps = 10 ** np.floor(np.log10(width)) * np.array([1, 2, 5])
    return float(steps[steps <= width * (1 + 1e-9)][-1])


def _warn_of_lag(
    design: Design, draws: xr.Dataset, frame: pd.DataFrame, flow: np.ndarray, lag: float
) -> None:
    few = thinned(draws, 20)
    now, later = (design.predictor(few, frame.assign(age=frame["age"] + k), flow) for k in (0, lag))
    if (bias := np.abs((later - now).mean(axis=(0, 1))).max()) > BIAS:
        warn(
            f"The fit held each person's age at their last visit, which was {lag:.2g} "
            f"{design.grid.unit}s before on average. So its rates at a given age may be out by "
            f"{np.expm1(bias):.0%}. To let people age between visits, give the rates `ages`, and "
            "refit."
        )
