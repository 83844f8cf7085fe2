"""Whether the residuals lean one way at any level of a classification.

A total deviance over many cells hides a small shift in one region. Its cells' sum shows it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, xlogy

from bayesdemog.kind import Finding
from bayesdemog.tables.table import as_text, describe_cell

FALSE_ALARM = 0.005  # over all the sums of one data entry
MOST_LEVELS = 20  # a column of numbers that has more is a covariate, and is cut into thirds
DRAWS = 10  # over which a cell's mean is taken, where each draw costs a pass over the data
SIDES = ("origin", "destination")


class Residuals(NamedTuple):
    """Cells whose errors are independent, or at least not positively correlated.

    ``errors`` is for cells that are near normal, and are no counts of events: each one's
    deviation, on the scale of ``variance``.
    """

    labels: pd.DataFrame
    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    errors: np.ndarray | None = None


class Margin(NamedTuple):
    """A sum of cells, and how many standard deviations it lies from its mean."""

    cell: pd.Series
    observed: float
    expected: float
    z: float
    among: int  # how many sums were looked at


def furthest(
    residuals: Residuals, groupings: Sequence[Sequence[str]], cushion: float = 0
) -> Margin:
    """Sum the cells by each grouping of columns, and find the sum that is furthest out.

    ``cushion`` is added to the variance of a sum of ``errors``, if small ones have long tails.
    """
    labels, observed, expected, variance, errors = residuals
    codes = {name: pd.factorize(labels[name], use_na_sentinel=False)[0] for name in labels}
    found, sums = [], 0
    for columns in groupings:
        group = np.zeros(len(labels), dtype=np.int64)
        for name in columns:
            group = pd.factorize(group * (codes[name].max() + 1) + codes[name])[0]
        count, mean, spread = (np.bincount(group, part) for part in (observed, expected, variance))
        if errors is None:
            z = count_scores(count, mean, spread)
        else:
            z = np.bincount(group, errors) / np.sqrt(spread + cushion + 1e-300)
        k, sums = int(np.abs(z).argmax()), sums + len(z)
        found.append((labels.iloc[(group == k).argmax()][list(columns)], count[k], mean[k], z[k]))
    # Of sums that are as far out, the one with the fewest labels says it best.
    return Margin(*max(found, key=lambda one: (round(abs(one[3]), 6), -len(one[0]))), sums)


def count_scores(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Normal scores that stay right, or cautious, for small counts.

    One is the signed root of the Poisson deviance, over any excess dispersion. The other is from
    Bennett's (1962) inequality, and has more power where a count varies less than a Poisson one.
    """
    mean, variance = np.maximum(mean, 1e-12), np.maximum(variance, 1e-12)
    jump, gap = np.maximum(variance / mean, 1), np.abs(count - mean)
    deviance = 2 * (xlogy(count, count.clip(1e-300) / mean) - count + mean) / jump
    u = jump * gap / variance
    bennett = 2 * variance / jump**2 * ((1 + u) * np.log1p(u) - u)
    return np.sign(count - mean) * np.sqrt(np.maximum(deviance, bennett).clip(0))


def limit(sums: int) -> float:
    """The z that the furthest of so many sums seldom passes."""
    return float(-ndtri(FALSE_ALARM / 2 / max(sums, 1)))


def one_way(labels: pd.DataFrame, kept: Sequence[str] = ()) -> list[list[str]]:
    """By each column and by none; for each move, origin and destination, and for all together.

    Columns in ``kept`` are never summed over.
    """
    varied = [name for name in labels if name not in kept and labels[name].nunique() > 1]
    sides = [name for name in SIDES if name in varied]
    moves = [[], *([name] for name in sides), *([sides] * (len(sides) == 2))]
    others = [[], *([name] for name in varied if name not in sides)]
    return [[*kept, *move, *other] for move in moves for other in others]


def levels_of(column: pd.Series) -> np.ndarray:
    """A column's labels, or for a covariate the third in which each value lies."""
    if is_classification(column):
        return as_text(column)
    numbers = pd.to_numeric(column.replace("", np.nan), errors="coerce").astype(float)
    thirds = pd.qcut(numbers, 3, labels=False, duplicates="drop").to_numpy()
    ends = numbers.groupby(thirds).agg(["min", "max"])
    names = {k: f"{low:.6g} to {high:.6g}" for k, (low, high) in ends.iterrows()}
    return pd.Series(thirds).map(names).fillna("").to_numpy(dtype=object)


def by_classification(
    name: str, residuals: Residuals, noun: str, advice: Mapping[str, str] | None = None
) -> Finding:
    """``noun`` is what the cells count, such as "moves". ``advice`` is for a misfit by a column."""
    if not len(residuals.labels):
        return Finding("fit", True, f'Not checked: "{name}" has no {noun} to compare.')
    groupings = one_way(residuals.labels)
    worst = furthest(residuals, groupings)
    if abs(worst.z) <= limit(worst.among):
        columns = dict.fromkeys(column for grouping in groupings for column in grouping)
        by = f"by {', '.join(columns)}" if columns else "in all"
        return Finding("fit", True, f'The {noun} in "{name}" are as the rates imply, {by}.')
    where = f" for ({describe_cell(worst.cell)})" * bool(len(worst.cell))
    column = next((k for k in worst.cell.index if k not in SIDES), "")
    return Finding(
        "fit",
        False,
        f'"{name}" has {worst.observed:,.0f} {noun}{where}, and the rates imply '
        f"{worst.expected:,.0f}: {abs(worst.z):.1f} standard deviations away. "
        + (advice or {}).get(column, usual_advice(column)),
    )


def usual_advice(column: str) -> str:
    if not column:
        return "Check those data, and that the terms give each move a level of its own."
    return f'Check those data, or add a term that varies with "{column}".'


def person_advice(column: str) -> str:
    outcome = "If that column records what happened later, leave it out of the table."
    return f"{usual_advice(column)} {outcome}"


def person_columns(
    frame: pd.DataFrame, names: Iterable[str], named: Collection[str]
) -> dict[str, np.ndarray]:
    """The labels of a table's classifications, and of the covariates that are ``named``."""
    chosen = [name for name in names if name in named or is_classification(frame[name])]
    return {name: levels_of(frame[name]) for name in chosen}


def is_classification(column: pd.Series) -> bool:
    numbers = pd.to_numeric(column.replace("", np.nan), errors="coerce")
    if column.dtype.kind in "Mm":
        return False
    return column.nunique() <= MOST_LEVELS or numbers.notna().mean() < 0.5
