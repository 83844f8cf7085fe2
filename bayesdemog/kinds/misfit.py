"""Tests of fit that every kind of data shares.

The total deviance is held to a chi-squared limit. That total hides a small shift in one region, so
the residuals are also summed at each level of each classification. The sum that is furthest from
its mean is judged by a Bonferroni limit, over all the sums that were looked at.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, log_ndtr, ndtri, xlogy

from bayesdemog._utils.spec import text
from bayesdemog.kind import UNCHECKED, Discrepancy, Finding, Misfit
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.table import as_text, describe_cell, first_rows

FALSE_ALARM = 0.005  # over all the sums of one data entry
# A column of numbers is a classification if it has so few values, or so many rows for each code.
MOST_LEVELS, RECURRING = 20, 2
MOST_LISTED = 2000  # of the sums in one grouping that are past their limit
DRAWS = 10  # over which a cell's mean is taken, where each draw costs a pass over the data
# The columns that are added to the labels: thirds of each axis, and whether a move is an exit.
SPANS = {"age": "ages", "time": "times"}
SIDES, ONWARD = ("origin", "destination"), "going to"


class Residuals(NamedTuple):
    """Cells whose errors are independent, or at least not positively correlated.

    ``errors`` is for cells that are near normal, and are no counts of events: each one's
    deviation, on the scale of ``variance``. ``cv2`` is for counts whose own rates are gamma: the
    squared coefficient of variation of those, which ``variance`` leaves out.
    """

    labels: pd.DataFrame
    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    errors: np.ndarray | None = None
    cv2: np.ndarray | None = None


class Margin(NamedTuple):
    """A sum of cells, and how many standard deviations it lies from its mean."""

    cell: pd.Series
    observed: float
    expected: float
    z: float
    among: int  # it is judged as one of so many, since each grouping has an equal share of risk
    beyond: tuple[Discrepancy, ...] = ()  # every sum that is past its limit, on the furthest


def deviance_limit(counts: float, censored: bool = False) -> float:
    """The deviance that so many counts pass, by chance, less than once in a thousand.

    It is a chi-squared quantile, with each count's degree of freedom raised to the most that its
    deviance can be expected to be. That is 1.16 for a small Poisson count, and 2·log 2 for a
    ``censored`` one, which may be a choice between two ranges.
    """
    return float(chdtri((1.39 if censored else 1.16) * counts, 0.001))


def furthest(
    residuals: Residuals,
    kept: Sequence[str] = (),
    more: Sequence[Sequence[str]] = (),
    cushion: float = 0,
    checks: int = 1,
) -> Margin:
    """Sum the cells in the usual ways, and by ``more``, and find the sum that is furthest out.

    Columns in ``kept`` are never summed over. ``cushion`` is added to the variance of a sum of
    ``errors``, if small ones have long tails. The risk of a false alarm is shared among so many
    ``checks``.
    """
    labels, observed, expected, variance, errors, cv2 = residuals
    spans = {
        span: _thirds_of(labels[axis])
        for axis, span in SPANS.items()
        if axis in labels and span not in labels and labels[axis].nunique() > 3
    }
    labels = labels.assign(**spans)
    if set(SIDES) <= set(labels):
        onward = labels["destination"].isin(labels["origin"].unique())
        labels[ONWARD] = np.where(onward, "a living state", "an exit")
    groupings = [*_groupings(labels, kept), *more]
    codes = {name: pd.factorize(labels[name], use_na_sentinel=False)[0] for name in labels}
    margins, beyond = [], list[Discrepancy]()
    for columns in groupings:
        group = np.zeros(len(labels), dtype=np.int64)
        for name in columns:
            group = pd.factorize(group * (codes[name].max() + 1) + codes[name])[0]
        count, mean, spread = (np.bincount(group, part) for part in (observed, expected, variance))
        if cv2 is not None:
            z = dispersed_scores(group, observed, expected, variance, cv2)
        elif errors is None:
            z = count_scores(count, mean, spread)
        else:
            z = np.bincount(group, errors) / np.sqrt(spread + cushion + 1e-300)
        k = int(np.abs(z).argmax())
        cell = labels.iloc[(group == k).argmax()][list(columns)]
        margins.append(Margin(cell, count[k], mean[k], z[k], len(z) * len(groupings) * checks))
        if len(far := np.flatnonzero(np.abs(z) > limit(margins[-1].among))):
            far = far[np.argsort(-np.abs(z[far]))[:MOST_LISTED]]
            rows = labels.iloc[first_rows(group)[far]]
            cells = [{name: text(row[name]) for name in columns} for row in rows.to_dict("records")]
            beyond += map(Discrepancy, cells, count[far], mean[far], z[far])
    # Of sums that are as surprising, the one with the fewest labels says it best.
    worst = min(
        margins, key=lambda m: (round(log_ndtr(-abs(m.z)) + np.log(m.among), 6), len(m.cell))
    )
    return worst._replace(beyond=tuple(beyond))


def count_scores(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Normal scores that stay right, or cautious, for small counts.

    With y the count, m its mean, v its variance and c = max(v/m, 1), the square of the score is the
    larger of

        2·(y·log(y/m) − y + m) / c                  the Poisson deviance, over any excess dispersion
        2·(v/c²)·((1 + u)·log(1 + u) − u)           with u = c·|y − m| / v

    The second is from Bennett's (1962) inequality, and has more power where a count varies less
    than a Poisson one.
    """
    mean, variance = np.maximum(mean, 1e-12), np.maximum(variance, 1e-12)
    jump, gap = np.maximum(variance / mean, 1), np.abs(count - mean)
    deviance = 2 * (xlogy(count, count.clip(1e-300) / mean) - count + mean) / jump
    u = jump * gap / variance
    bennett = 2 * variance / jump**2 * ((1 + u) * np.log1p(u) - u)
    return np.sign(count - mean) * np.sqrt(np.maximum(deviance, bennett).clip(0))


def dispersed_scores(
    group: np.ndarray, count: np.ndarray, mean: np.ndarray, variance: np.ndarray, cv2: np.ndarray
) -> np.ndarray:
    """Normal scores for sums of negative binomial counts, by ``group``.

    A count has the weight w = m / (variance + cv²·m²) that the likelihood gives it, so no large
    cell rules a sum, whose variance is then its mean M. With Y the weighted sum, the square of the
    score is the deviance

        2·(Y·log(Y/M) − (Y + (1 − φ)·M/φ)·log(1 + φ·(Y − M)/M)) / (1 − φ),

    which runs from the Poisson's at φ = 0 to the gamma's at φ = 1. Above the mean, φ is the largest
    share cv²·m·w of a variance that is due to the own rate. Below it φ is zero. Each is the longest
    tail that the sum can have.
    """
    weight = mean / np.maximum(variance + cv2 * mean**2, 1e-300)
    total, expected = (np.bincount(group, weight * part) for part in (count, mean))
    expected, share = expected.clip(1e-12), np.clip((cv2 * mean * weight).max(), 1e-6, 1 - 1e-6)
    share = np.where(total > expected, share, 1e-6)
    rest = (total + (1 - share) * expected / share) * np.log1p(share * (total / expected - 1))
    deviance = 2 * (xlogy(total, total.clip(1e-300) / expected) - rest) / (1 - share)
    return np.sign(total - expected) * np.sqrt(deviance.clip(0))


def limit(sums: int) -> float:
    """The two-sided Bonferroni limit on z for so many sums, at the level ``FALSE_ALARM``."""
    return float(-ndtri(FALSE_ALARM / 2 / max(sums, 1)))


def _groupings(labels: pd.DataFrame, kept: Sequence[str]) -> list[list[str]]:
    """By no column, by each, and by each within stretches of age and of time.

    Each of those is for each move, origin and destination, for all moves, all exits, and both.
    """
    varied = [name for name in labels if name not in kept and labels[name].nunique() > 1]
    sides = [name for name in SIDES if name in varied]
    kinds = [ONWARD] * (ONWARD in varied)
    moves = [[], *([name] for name in (*sides, *kinds)), *([sides] * (len(sides) == 2))]
    columns = [name for name in varied if name not in (*sides, *kinds)]
    axes = {
        axis: span if span in labels else axis for axis, span in SPANS.items() if axis in varied
    }
    classes = [name for name in columns if name not in (*axes, *axes.values())]
    others = [[], *([name] for name in columns)]
    others += [[name, span] for span in axes.values() for name in classes]
    others += [[*axes.values()]] * (len(axes) == 2)
    return [[*kept, *move, *other] for move in moves for other in others]


def _thirds_of(column: pd.Series) -> np.ndarray:
    """Three stretches of an axis, each named by its first and last labels."""
    levels = sorted(column.unique(), key=lambda label: leading_number(text(label)) or 0)
    parts = np.array_split(np.array(levels, dtype=object), 3)
    names = {label: f"{text(part[0])} to {text(part[-1])}" for part in parts for label in part}
    return column.map(names).to_numpy(dtype=object)


def levels_of(column: pd.Series, covariate: bool) -> np.ndarray:
    """A column's labels, or for a covariate of many values the third in which each lies."""
    if not covariate or column.nunique() <= MOST_LEVELS or _numbers(column).isna().mean() > 0.5:
        return as_text(column)
    numbers = _numbers(column)
    thirds = pd.qcut(numbers, 3, labels=False, duplicates="drop").to_numpy()
    ends = numbers.groupby(thirds).agg(["min", "max"])
    names = {k: f"{low:.6g} to {high:.6g}" for k, (low, high) in ends.iterrows()}
    return pd.Series(thirds).map(names).fillna("").to_numpy(dtype=object)


def by_classification(
    name: str, residuals: Residuals, noun: str, advice: Mapping[str, str] | None = None
) -> Finding:
    """The finding on whether any sum of the residuals is too far from its mean.

    ``noun`` is what the cells count, such as "moves". ``advice`` replaces the usual advice for a
    misfit by one of its columns.
    """
    if not len(residuals.labels):
        return Finding("fit", True, f'{UNCHECKED}"{name}" has no {noun} to compare.')
    worst = furthest(residuals)
    if abs(worst.z) <= limit(worst.among):
        columns = residuals.labels.columns[residuals.labels.nunique() > 1].tolist()
        by = f"by {', '.join(columns)}" if columns else "in all"
        return Finding("fit", True, f'The {noun} in "{name}" are as the rates imply, {by}.')
    where = f" for ({describe_cell(worst.cell)})" * bool(len(worst.cell))
    columns = [key for key in worst.cell.index if key not in (*SIDES, ONWARD)]
    return Misfit.of(
        f'"{name}" has {worst.observed:,.0f} {noun}{where}, and the rates imply '
        f"{worst.expected:,.0f}: {abs(worst.z):.1f} standard deviations away. "
        + (advice or {}).get(next(iter(columns), ""), usual_advice(*columns)),
        f'{noun.rstrip(",")} in "{name}"',
        worst.beyond,
    )


def usual_advice(*columns: str) -> str:
    """What to do about a misfit by these columns."""
    if not columns:
        return "Check those data, and that the terms give each move a level of its own."
    axes = {span: axis for axis, span in SPANS.items()}
    names = " and ".join(f'"{axes.get(column, column)}"' for column in columns)
    return f"Check those data, or add a term that varies with {names}."


def person_advice(column: str) -> str:
    """The same for a column of people's records, which may hold an outcome."""
    outcome = "If that column records what happened later, leave it out of the table."
    return f"{usual_advice(column)} {outcome}"


def person_columns(
    frame: pd.DataFrame, names: Iterable[str], profiles: pd.DataFrame
) -> dict[str, np.ndarray]:
    """The labels of a table's classifications, ages, times, and the covariates that terms read.

    ``profiles`` has the columns that terms read, with real numbers for the covariates.
    """
    covariates = {*SPANS, *(name for name in profiles if profiles[name].dtype.kind == "f")}
    read = {*covariates, *profiles}
    chosen = [name for name in names if name in read or is_classification(frame[name])]
    return {name: levels_of(frame[name], name in covariates) for name in chosen}


def is_classification(column: pd.Series) -> bool:
    """Words, a few numbers, or whole numbers that recur as the codes of areas do."""
    if column.dtype.kind in "Mm":
        return False
    numbers, levels = _numbers(column), column.nunique()
    codes = not (numbers % 1 > 0).any() and len(column) >= RECURRING * levels
    return levels <= MOST_LEVELS or codes or numbers.isna().mean() > 0.5


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.replace("", np.nan), errors="coerce").astype(float)
