"""Finding what a table leaves out: small counts that were suppressed, or the people who stayed."""

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import plural
from bayesdemog.tables.table import Table, describe_cell, first_rows, group_codes

FEWEST_MISSING = 3
# Offices suppress below 3, 5, 10 or 20, and the smallest count shown may be a little above that.
SMALL, HIGHEST_EDGE = 20, 25
# So many counts from the smallest to twice that, and none below, are an edge and no accident.
EDGE = 12
RANK_Z = 3.0
# Among fewer people than this, it may be chance that nobody stayed.
MANY_MOVERS = 20


def suppression_doubt(table: Table, rows: np.ndarray | None = None) -> str | None:
    """A message if the missing counts among some rows gather where counts are small.

    There are two signs. The published counts stop short of 1, where the table has small ones.
    Or the rest of the table implies smaller counts for the missing cells than for the others.
    """
    if "count" not in table or table.frame["count"].notna().all():
        return None
    table = table if rows is None else table.keep(rows)
    counts = table.ranges()[0]
    missing, positive = np.isnan(counts), counts[(counts > 0) & ~table.censored_rows()]
    if missing.sum() < FEWEST_MISSING or missing.all() or (counts < 0).any():
        return None
    implied = _implied(table, counts)
    typical, least = np.median(implied[missing]), positive.min(initial=np.inf)
    # Rounding leaves no count below its base.
    step = np.gcd.reduce(positive.astype(np.int64)) if len(positive) > EDGE else 1
    gap = least > step and not table.censored
    if gap and least <= HIGHEST_EDGE:
        edge = (positive < 2 * least).sum() >= EDGE and least > 2 * step
        if edge or typical < SMALL:
            sign = f"no count lies between 0 and {text(least)}"
            return _doubt(table, missing, sign, text(np.ceil(least) - 1))
    if gap and typical < 1:
        return _doubt(table, missing, "their neighbours are zeros", "9")
    if typical < SMALL and _rank_score(implied, missing) < -RANK_Z:
        return _doubt(table, missing, "they are in cells whose neighbours are small", "4")
    return None


def _doubt(table: Table, missing: np.ndarray, sign: str, most: str) -> str:
    return (
        f"{table.place(int(missing.argmax()))}: {plural(missing.sum(), 'missing count')} in all "
        f"look suppressed for being small, as {sign}. Leaving them out biases the rates. Give "
        f'their mark its range, as in censored = {{ ".." = [1, {most}] }}, or [0, inf] if they '
        "are missing whatever their size."
    )


def _implied(table: Table, counts: np.ndarray) -> np.ndarray:
    """Each row's count under main effects of its labels on log(1 + count).

    The effects are fitted to the known counts by three rounds of backfitting.
    """
    known = ~np.isnan(counts)
    logs = np.log1p(counts[known])
    fitted = np.full(len(counts), logs.mean())
    for codes in [*table.label_codes().to_numpy().T] * 3:
        rows = np.bincount(codes[known], minlength=codes.max() + 1)
        if len(rows) < len(counts) / 2:
            left = np.bincount(codes[known], logs - fitted[known], len(rows))
            fitted += (left / rows.clip(1))[codes]
    return np.expm1(fitted)


def _rank_score(values: np.ndarray, chosen: np.ndarray) -> float:
    """The z of Wilcoxon's (1945) rank-sum test of the chosen values against the rest.

    With W the sum of the ranks of m values among N, z = (W − m(N + 1)/2) / √(m(N − m)(N + 1)/12).
    """
    ranks, some, size = pd.Series(values.round(9)).rank(), float(chosen.sum()), len(values)
    excess = ranks[chosen].sum() - some * (size + 1) / 2
    return float(excess / np.sqrt(some * (size - some) * (size + 1) / 12))


def stayers_doubt(
    name: str, labels: pd.DataFrame, people: np.ndarray, stayed: np.ndarray, elsewhere: np.ndarray
) -> str | None:
    """A message if some state or group has many movers, and nobody who stayed.

    The arrays have an entry for each row of ``labels``, whose first column is the state. A row
    with a count of 0 settles the matter for one state. For every state at once, it is more
    likely to be the empty diagonal of a table of migrants. That test passes over the rows marked
    ``elsewhere``: people who are in no living state now, or whom another row counts.
    """
    state, *others = labels.columns
    finest = group_codes(labels)
    parts = stayed, people, people * stayed, people * ~elsewhere
    labels, sums = labels.iloc[first_rows(finest)], [np.bincount(finest, part) for part in parts]
    choices = dict.fromkeys([(), *((column,) for column in others), tuple(others)])
    for columns in (keys for choice in choices for keys in (list(choice), [state, *choice])):
        cell = group_codes(labels[columns])
        counted = sums[:2] if state in columns else sums[2:]
        stayers, movers = (np.bincount(cell, part) for part in counted)
        if (lacking := (stayers == 0) & (movers >= MANY_MOVERS)).any():
            first = labels[columns].iloc[first_rows(cell)[lacking.argmax()]]
            where = f" for ({describe_cell(first)})" * bool(columns)
            where += f", or for {lacking.sum() - 1:,} more like it" * int(lacking.sum() > 1)
            return (
                f"{name} counts movers but nobody who stayed{where}. The rates depend on those "
                "who did not move, and come out far too high without them. Add their rows"
                + (", with a count of 0 if there were none." if state in columns else ".")
            )
    return None
