"""Fit the coefficients in `bayesdemog/ctmc/phases.py`, and measure how close its stays are.

    python -m benchmarks.phases [fit]

The fit is by least squares on the distribution functions, at quantiles that are even in their log
odds, for all shapes at once. Fast phases would lengthen every series, so they are penalised.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import expit

from bayesdemog.ctmc import phases
from bayesdemog.ctmc.exponential import exponential

LEVELS = expit(np.linspace(-3.5, 6, 30))
FASTEST = 16.0  # in units of one over the mean stay
SHOWN = {"weibull": [0.5, 0.7, 0.9, 1.2, 1.5, 2, 2.2], "gamma": [0.35, 0.5, 0.8, 1.5, 2, 3]}


def quantiles(family: str, shape: float, levels: np.ndarray) -> np.ndarray:
    """Of a stay whose mean is one."""
    stay = (stats.weibull_min if family == "weibull" else stats.gamma)(shape)
    return stay.ppf(levels) / stay.mean()


def ended_by(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The distribution function of the stay with these rows of ``phases.coxian``."""
    advance, leave = rates[phases.ADVANCE], rates[phases.LEAVE]
    q = np.diag(advance[:-1], 1) - np.diag(advance + leave)
    return 1 - exponential(q, times)[:, 0].sum(axis=-1)


def fitted(family: str) -> np.ndarray:
    places, widest = np.sin(np.linspace(-1.4, 1.4, 20)), phases.WIDEST[family]
    times = [quantiles(family, widest**place, LEVELS) for place in places]
    start = np.zeros(phases.COEFFICIENTS.shape[1:])
    start[phases.ADVANCE, :-1, 0] = np.log([9, 4, 2, 1])
    start[phases.LEAVE, :, 0] = np.linspace(-2, 1, phases.PHASES)

    def residuals(flat: np.ndarray) -> np.ndarray:
        parts = [1e-3 * (flat - start.ravel())]
        for place, time in zip(places, times, strict=True):
            rates = phases.coxian(flat.reshape(start.shape), place)
            gaps = (ended_by(rates, time) - LEVELS) / (LEVELS * (1 - LEVELS)) ** 0.25
            speeds = rates[phases.ADVANCE] + rates[phases.LEAVE]
            parts += [gaps / (0.2 + abs(place)), 0.03 * (speeds / FASTEST) ** 4]
        return np.concatenate(parts)

    return least_squares(residuals, start.ravel(), max_nfev=150).x.reshape(start.shape)


def distances() -> pd.DataFrame:
    """The largest gap between the distribution functions, beyond a twentieth of the mean stay."""
    rows, levels = [], np.linspace(0.001, 0.999, 500)
    for number, (family, shapes) in enumerate(SHOWN.items()):
        for shape in shapes:
            place, times = (
                np.log(shape) / np.log(phases.WIDEST[family]),
                quantiles(family, shape, levels),
            )
            gaps = np.abs(
                ended_by(phases.coxian(phases.COEFFICIENTS[number], place), times) - levels
            )
            rows.append((family, shape, gaps[times > 0.05].max(), gaps.max()))
    return pd.DataFrame(rows, columns=["family", "shape", "distance", "from zero"])


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        phases.COEFFICIENTS = np.array([fitted(family) for family in phases.WIDEST]).round(3)
        print((phases.COEFFICIENTS + 0.0).tolist())
    print(distances().round(4).to_string(index=False))
