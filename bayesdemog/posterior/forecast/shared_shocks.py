"""Whether areas' net migration rose and fell together, where the forecast has it independent.

The variance of a total over the areas, divided by the sum of their variances, is one if they are
independent. That ratio for the fitted period-to-period changes is set against its distribution in
samples of as many of the forecast's own shocks.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bayesdemog._utils.recording import NotKept
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.tables.table import as_text
from bayesdemog.tables.words import is_sex

FEWEST_PERIODS, FALSE_ALARM, SAMPLES = 6, 0.01, 2000
MATTERS = 1.4  # the least factor by which the intervals of totals would be too narrow
Counts = Callable[..., Quantity]


def shared_shock_doubts(
    flows: Iterable[str], columns: list[str], past: Counts, future: Counts
) -> Iterator[str]:
    """For each of some net flows, and the finest of an account's ``columns`` other than sex."""
    for name in flows:
        try:
            found = {column: past(name, [column, "time"]) for column in columns}
        except NotKept:
            continue
        areas = {k: q for k, q in found.items() if not all(map(is_sex, as_text(q.labels[k])))}
        if not areas:
            continue
        column = max(areas, key=lambda key: areas[key].labels[key].nunique())
        fitted = _by_area(areas[column], column).mean(axis=0)
        ahead = _by_area(future(name, [column, "time"]), column)
        if len(fitted) < 2 or (periods := fitted.shape[1]) < FEWEST_PERIODS:
            continue
        # Among the draws, the first future period varies by one period's new shocks.
        shocks, seen = ahead[..., 0], _inflation(np.diff(fitted).T)
        samples = np.random.default_rng(0).choice(shocks, (SAMPLES, periods - 1))
        excess = seen / _inflation(shocks)
        if excess > MATTERS**2 and seen > np.quantile(_inflation(samples), 1 - FALSE_ALARM):
            yield (
                f'In the fitted periods "{name}" rose and fell together in the levels of '
                f'"{column}", and the forecast does not keep that. Its intervals for totals over '
                f"them are too narrow, for that flow by a factor of about {excess**0.5:.1f}. For "
                "those totals, fit an account of the areas added together."
            )


def _by_area(counts: Quantity, column: str) -> np.ndarray:
    """Over (draw, area, period)."""
    draws = counts.sum("data") if "data" in counts.labels else counts
    order = np.lexsort((draws.labels["time"], as_text(draws.labels[column]).astype(str)))
    values = draws._values.whole()[..., order]
    return values.reshape(-1, draws.labels[column].nunique(), draws.labels["time"].nunique())


@np.errstate(invalid="ignore")
def _inflation(values: np.ndarray) -> np.ndarray:
    """For values over (..., replicate, area). It is NaN if they do not vary."""
    return values.sum(axis=-1).var(axis=-1) / values.var(axis=-2).sum(axis=-1)
