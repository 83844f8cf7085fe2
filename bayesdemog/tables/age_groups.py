"""Age groups that only the rest of their table can explain: open, wider, or known by a start."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesdemog.errors import listing, plural
from bayesdemog.tables.axes import age_bounds
from bayesdemog.tables.groups import first_overlap
from bayesdemog.tables.labels import age_label, any_overlap, open_starts, parse_age
from bayesdemog.tables.problems import flagged
from bayesdemog.tables.sums import GroupedCounts, Sums, peers, report
from bayesdemog.tables.table import Table, as_text, map_labels
from bayesdemog.tables.words import is_total, may_be_total

ENDLESS = 1e6  # stands for the end of an open age group
OLD = 60  # a last group that starts here or later is open
FEWEST_UNUSED = 5  # ages with no count, below an open group, that are taken to be inside it


def groups_from_starts(table: Table) -> dict[str, str]:
    """The group that each label stands for, if ages such as 0, 1, 5, 10 are lower bounds."""
    stays = "duration" in table and "previous" not in table and "rate" not in table
    if "age" not in table or not table.tabulated or stays:
        return {}
    spans = {label: span for label in table.levels("age") if (span := parse_age(label))}
    starts = sorted({lower for lower, _ in spans.values()})
    plain = [label for label in spans if re.fullmatch(r"\d+(\.0+)?", label)]
    if len(starts) < 3 or len(plain) < 2:
        return {}
    # Only the first two can be out of step, as in 0, 1, 5 or 16, 20, 25.
    odd = [start for start in starts if start % 5]
    if odd and not (starts[:2] == [0, *odd] == [0, 1] or (odd == starts[:1] and len(starts) > 4)):
        return {}
    # A few events may happen to fall at such ages, but not evenly.
    if starts[0] > 0 and len(starts) < 5 and np.ptp(np.diff(starts)) > 0:
        return {}
    following = dict(pairwise(starts))
    if any(following.get(spans[k][0], spans[k][1]) != spans[k][1] for k in spans if k not in plain):
        return {}
    # One cohort, seen every five years, rightly has single ages five years apart.
    if np.bincount(peers(table, "age")).max() < 2:
        return {}
    is_open = starts[0] == 0 or starts[-1] >= OLD
    following[starts[-1]] = np.inf if is_open else 2 * starts[-1] - starts[-2]
    return {label: age_label(spans[label][0], following[spans[label][0]]) for label in plain}


def widened(table: Table, groups: dict[str, str]) -> Table:
    """Relabel ages that are the starts of groups, by a result of :func:`groups_from_starts`."""
    if not groups:
        return table
    labels = map_labels(table.frame["age"], lambda label: groups.get(label, label))
    first, *_, last = sorted(groups, key=float)
    table = table.assign("age", labels).noted(
        "ages are read as the starts of groups: "
        f"{first} as {groups[first]}, {last} as {groups[last]}"
    )
    if table.counted and "time" in table and groups[last].endswith("+"):
        oldest = pd.Series(age_bounds(table)[1]).groupby(table.labels("time", blank=True)).max()
        if np.isinf(oldest).any() and np.isfinite(oldest).any():
            table = table.doubted(
                f"{table.name}: its ages are read as the starts of groups, but those of time "
                f"{oldest.idxmin()} stop short of {groups[last]}, so its last group is taken to be "
                'closed. If it is open, write it so, as in "85+".'
            )
    return table


def closed_ends(table: Table) -> np.ndarray:
    """The distinct ages at which the closed groups end."""
    return np.unique([upper for _, upper in _spans(table) if upper < np.inf])


def _spans(table: Table) -> list[tuple[float, float]]:
    """The bounds of each distinct label that is an age, if the ages are text."""
    return [*filter(None, map(parse_age, table.levels("age")))] if table.holds_text("age") else []


def with_open_groups(table: Table, ends: np.ndarray) -> Table:
    """Say where each group such as "Over 85" starts. ``ends`` are from before any `where`."""
    for label in table.levels("age") if table.holds_text("age") else ():
        if (starts := open_starts(label)) is not None:
            table = _with_open_group(table, label, starts, ends)
    return table


def _with_open_group(
    table: Table, label: str, starts: tuple[float, ...], ends: np.ndarray
) -> Table:
    """Relabel one open group, separately in each set of rows that differ only in age.

    It starts at the last of the ``ends`` that its ``starts`` allow, or earlier in a set whose
    closed groups stop sooner. Rows with no count that then lie inside it are left out.
    """
    (lower, upper), rows = age_bounds(table), table.marked("age", label.__eq__)
    group = peers(table, "age") if table.counted else np.zeros(len(table), dtype=int)
    known = ~np.isnan(table.ranges()[0]) if table.counted else np.ones(len(table), dtype=bool)
    possible = ends[np.isin(ends, starts)] if starts else ends
    if len(possible) == 0:
        cause = 'does not say where it starts. Give it a label such as "85+" with `values`.'
        return flagged(table, rows & known, "age", cause).keep(~rows | known)
    reached = np.full(group.max() + 1, -np.inf)
    closed = np.isin(upper, possible) & (known | bool(starts))
    np.maximum.at(reached, group[closed], upper[closed])
    start, reached = np.full(len(table), possible[-1]), reached[group]
    short = np.isfinite(reached) & (reached < start)
    if starts:
        # "Over 85" follows "80-84" in some tables, but never "84" in one that has an age "85".
        start = np.where(short & ~((lower == starts[0]) & np.isfinite(upper)).any(), reached, start)
    elif table.counted and (rows & short).any():
        table, wider = _holds_the_missing_ages(table, rows, short, reached, ends)
        start = np.where(np.isin(group, group[wider]), reached, start)
    labels = table.labels("age", blank=True)
    labels[rows] = [age_label(age, np.inf) for age in start[rows]]
    table = table.assign("age", labels)
    table = table.noted(f'age "{label}" is read as {listing(pd.unique(labels[rows]))}')
    return table.keep(rows | ~(np.isin(group, group[rows]) & ~known & (lower >= start)))


def _holds_the_missing_ages(
    table: Table, rows: np.ndarray, short: np.ndarray, reached: np.ndarray, ends: np.ndarray
) -> tuple[Table, np.ndarray]:
    """Mark the ``rows`` of an open group that also hold the empty ages below it.

    Eurostat leaves empty the ages that a country puts in its open group, and a gap in the data
    looks the same. The total tells them apart: it is the sum of the known counts only if nobody is
    missing. ``short`` marks the rows whose known ages stop early, and ``reached`` has the age where
    they do.
    """
    grouped = GroupedCounts(table, "age")
    totals = table.marked("age", lambda label: is_total(label) or may_be_total(label))
    sums = Sums(grouped, totals, ~totals & ~grouped.missing)
    proved, disproved = (np.isin(grouped.group, sums.group[k]) for k in (sums.equal, sums.wrong))
    many = len(ends) - np.searchsorted(ends, reached, side="right") >= FEWEST_UNUSED
    proved |= many & np.isin(grouped.group, sums.group[sums.fits])
    wider = rows & short & (proved | (many & ~disproved))
    unsure = rows & short & ~grouped.missing & ~proved & ~(disproved & ~many)
    for row in np.flatnonzero(unsure)[:1]:
        taken, other = (reached[row], ends[-1])[:: 1 if wider[row] else -1]
        table = table.doubted(
            f"{table.place(int(row))}: the ages from {reached[row]:g} to {ends[-1] - 1:g} have no "
            f"count, and no total says whether the open group holds them. It is read as {taken:g}+ "
            f"and not {other:g}+ ({plural(unsure.sum(), 'row')} in all). To settle this, give it "
            "its label with `values`."
        )
    return table, wider


def without_overlaps(table: Table) -> Table:
    """Where a group and finer ones count the same people, keep only the one or the others.

    Groups are taken from the narrowest up. In each set of rows that differ only in age, a wide
    group gives way to finer ones that account for it, and replaces finer ones that lack counts.
    """
    spans = sorted({(start, min(end, ENDLESS)) for start, end in _spans(table)})
    if not (table.counted and any_overlap(spans)):
        return table
    lower, upper = age_bounds(table)
    upper = np.minimum(upper, ENDLESS)
    grouped, kept = GroupedCounts(table, "age"), np.ones(len(table), dtype=bool)
    checks, labels, coarser = [], as_text(table.frame["age"]), np.zeros(len(table), dtype=bool)
    for start, end in sorted(spans, key=lambda span: span[1] - span[0]):
        wholes = kept & (lower == start) & (upper == end)
        parts = kept & ~wholes & (lower >= start) & (upper <= end)
        if not (parts.any() and wholes.any()):
            continue
        sums = Sums(grouped, wholes, parts)
        covered = grouped.added(parts, upper - lower)[sums.group] == end - start
        top = grouped.added(parts & ~grouped.missing & (upper == end))[sums.group] > 0
        lacking = (
            (2 * sums.gaps >= sums.parts) | ~top if end == ENDLESS else sums.gaps == sums.parts
        )
        # Parts that are absent from some rows may be zeros, but not if the table never has them.
        tiled = _tiled((start, end), spans)
        complete = sums.equal & tiled
        replaces = sums.known & (sums.parts > 0) & ~complete
        replaces &= np.where(covered, lacking, (sums.gaps == sums.parts) | tiled)
        redundant = (sums.parts > 0) & ~replaces & (covered | complete | ~sums.known)
        label = labels[sums.rows[0]]
        if redundant.any():
            kept[sums.rows[redundant]] = False
            checks.append((sums, redundant))
            rows = plural(redundant.sum(), "row")
            table = table.noted(f'{rows} of age "{label}" left out: finer groups cover it')
        if replaces.any():
            inside = parts & np.isin(grouped.group, sums.group[replaces])
            kept &= ~inside
            coarser |= inside & ~grouped.missing
            rows = plural(inside.sum(), "row")
            table = table.noted(f'{rows} inside age "{label}" left out: some have no count')
    table = report(table, checks)
    for row in np.flatnonzero(coarser)[:1]:
        table = table.doubted(
            f'{table.place(int(row))}: age "{labels[row]}" is left out for a wider group, some of '
            f"whose other parts have no count ({plural(coarser.sum(), 'row')} in all). To use the "
            "finer groups instead, leave out the wider one with `where`."
        )
    return table.keep(kept)


def _tiled(whole: tuple[float, float], spans: list[tuple[float, float]]) -> bool:
    """Whether some of the other spans, laid end to end, make up the whole exactly."""
    reached = {whole[0]}
    for span in spans:
        if span != whole and span[0] in reached:
            reached.add(span[1])
    return whole[1] in reached


def overlap(table: Table) -> str | None:
    """A message about the first two rows of counts whose ages overlap, if there are any."""
    if not (table.counted and any_overlap(_spans(table))):
        return None
    return first_overlap(table, peers(table, "age"), *age_bounds(table))
