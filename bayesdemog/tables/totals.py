"""Labels that stand for the sum of others, and so would count people twice.

A label is known for a total in one of four ways, from the surest to the least sure:

1. By its word, as "Total" is. It is left out.
2. The file declares it a whole, in a hierarchy. It is left out.
3. It is a suspect, as "All" is, and its counts decide.
4. Only its counts reveal it, as with a country among its regions. It is kept, and the table is
   refused or warned of.

A label that the model names is never a total. The *leaves* are the labels not yet known for totals,
as a mask of a column's levels.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.errors import listing, plural
from bayesdemog.tables.labels import parse_age
from bayesdemog.tables.subtotals import side_by_side, subtotals, whole_despite_gaps
from bayesdemog.tables.sums import GroupedCounts, Sums, report
from bayesdemog.tables.table import SIDES, Table, as_text, distinct
from bayesdemog.tables.words import is_sex, is_total, is_unknown, may_be_total, speaks_of_a_total

_NO_HIDDEN_TOTAL = (*SIDES, "age", "time", "duration", "cohort", "triangle")


def marking_columns(table: Table) -> Iterator[str]:
    """Columns that are empty but for a "Total" beside rows which lack another label."""
    blank = {name: table.marked(name, "".__eq__) for name in _columns(table) if table.counted}
    for name in (name for name in blank if blank[name].any() and not blank[name].all()):
        others = [rows for other, rows in blank.items() if other != name and not rows.all()]
        if (blank[name] | table.marked(name, is_total) & np.any(others, axis=0)).all():
            yield name


def marked_as_totals(table: Table, remarks: Collection[str]) -> Table:
    """A remark such as "Total" beside a row makes totals of the labels that the row lacks."""
    marked = np.any([table.marked(name, is_total) for name in remarks if table.counted], axis=0)
    for name in (name for name in table.label_columns if name not in remarks and marked.any()):
        labels = as_text(table.frame[name])
        if (blank := marked & (labels == "")).any() and not (labels == "").all():
            table = table.assign(name, np.where(blank, "Total", labels))
    return table


class _Column:
    """One column's labels, among which some may be the sums of others.

    ``named`` (by the model), ``listed`` (in `where`) and ``sure`` (totals by their word) are masks
    of ``levels``.
    """

    def __init__(self, table: Table, name: str) -> None:
        self.table, self.name, self.roles = table, name, table.roles_in(name)
        self.codes, self.levels = distinct(table.frame[name])
        self.named = self.roles.named_among(self.levels)
        self.listed = np.isin(self.levels, list(self.roles.listed))
        self.sure = np.array([*map(is_total, self.levels)], dtype=bool) & ~self.named

    @cached_property
    def _grouped(self) -> GroupedCounts:
        return GroupedCounts(self.table, self.name)

    def sums(self, wholes: int | np.ndarray, parts: np.ndarray) -> Sums:
        """Compare the rows of one label, or of a mask of labels, with those of a mask of parts."""
        rows = wholes[self.codes] if isinstance(wholes, np.ndarray) else self.codes == wholes
        return Sums(self._grouped, rows, parts[self.codes])

    def declared(self) -> dict[int, np.ndarray]:
        """The parts of each label that the file calls a whole, if any are here."""
        wholes = {
            k: pd.Index(self.levels).isin(self.roles.wholes[label] - {label}) & ~self.sure
            for k, label in enumerate(self.levels)
            # A group of ages is weighed against finer ones by its bounds.
            if label in self.roles.wholes and not (self.name == "age" and parse_age(label))
        }
        return {k: parts for k, parts in wholes.items() if parts.any() and not self.sure[k]}

    def suspects(self, leaves: np.ndarray, blank: bool) -> dict[int, np.ndarray]:
        """The labels that may be totals, each with the parts that suit it best."""
        perhaps = np.array([may_be_total(k) or (blank and not k) for k in self.levels], dtype=bool)
        perhaps &= leaves & ~self.named
        plain = leaves & ~perhaps
        section, best = np.cumsum(~plain), {}
        for k in map(int, np.flatnonzero(perhaps)):
            # All the others, or those written below or above it, as far as the next subtotal.
            options = plain, plain & (section == section[k]), plain & (section == section[k] - 1)
            if candidates := [parts for parts in options if parts.any()]:
                best[k] = max(candidates, key=lambda parts: self.sums(k, parts).proves.sum())
        return best

    def add_up(self, leaves: np.ndarray) -> bool:
        """Whether the leaves add up to a sure total, and so are its parts whatever their names."""
        if not self.sure.any():
            return False
        sums = self.sums(self.sure, leaves)
        return bool((sums.proves & (sums.parts == leaves.sum())).any() and not sums.wrong.any())

    def of_sexes(self, parts: np.ndarray) -> bool:
        labels = [label for label in self.levels[parts] if not is_unknown(label)]
        return bool(labels) and all(map(is_sex, labels))

    def hidden(self, leaves: np.ndarray) -> tuple[int, Sums] | None:
        """The largest leaf and its sums, if it is the sum of the other leaves."""
        if leaves.sum() < 3 or self.name in _NO_HIDDEN_TOTAL:
            return None
        counts = np.nan_to_num(self.table.ranges()[0])
        k = int(np.where(leaves[self.codes], counts, -np.inf).argmax())
        sizes = np.where(leaves, np.bincount(self.codes, counts), -np.inf)
        # Gaps in a total can make one of its parts the largest in all, or the largest cell.
        for largest in dict.fromkeys([int(sizes.argmax()), int(self.codes[k])]):
            sums = self.sums(largest, leaves & (np.arange(len(leaves)) != largest))
            fits = sums.fits & (sums.parts > 1)
            stated, summed = sums.stated[fits].sum(), sums.summed[fits].sum()
            # A sum that lacks some parts can only fall short.
            full = sums.parts >= sums.parts[sums.proves].min(initial=len(leaves))
            against = sums.wrong & (full | (sums.stated < sums.summed))
            large = stated > 1000 and abs(stated / max(summed, 1) - 1) <= 1e-3
            often = (sums.equal & fits & (sums.stated >= 10)).sum() > 2
            if (large or often) and (sums.proves.sum() >= against.sum()):
                return None if self.named[largest] or self.listed[largest] else (largest, sums)
        return None

    def unproven(self, leaves: np.ndarray) -> tuple[dict[int, np.ndarray], int | None]:
        """Leaves that are sums of runs of others, with their parts, or else a whole in gaps.

        The second is a leaf that may be the sum of all the rest, though gaps prevent a check.
        """
        if leaves.sum() < 3 or self.name in _NO_HIDDEN_TOTAL:
            return {}, None
        if (counts := side_by_side(self._grouped, self.codes, leaves)) is None:
            return {}, None
        places, open_to_doubt = np.flatnonzero(leaves), ~(self.named | self.listed)
        wholes = {int(places[k]): places[parts] for k, parts in subtotals(counts).items()}
        whole = None if wholes else whole_despite_gaps(counts)
        return (
            {k: parts for k, parts in wholes.items() if open_to_doubt[k]},
            int(places[whole]) if whole is not None and open_to_doubt[places[whole]] else None,
        )


def _proven(sums: Sums) -> bool:
    return bool(sums.proves.any() and sums.proves.sum() >= sums.wrong.sum())


def _columns(table: Table) -> list[str]:
    """The columns that may hold a total: those of text, and extra ones of whole-number codes."""
    return [
        name
        for name in table.label_columns
        if table.holds_text(name)
        or (name in table.extra_columns and table.frame[name].dtype.kind in "iu")
    ]


def proven_totals(table: Table, name: str) -> dict[str, frozenset[str]]:
    """The labels that the counts prove to be totals, with their parts."""
    column = _Column(table, name)
    leaves = ~column.sure
    leaves[list(column.declared())] = False
    wholes = {
        k: parts
        for k, parts in column.suspects(leaves, blank=False).items()
        if _proven(column.sums(k, parts))
    }
    if not wholes:
        hidden = column.hidden(leaves)
        wholes = {hidden[0]: leaves} if hidden else column.unproven(leaves)[0]
    return {column.levels[k]: frozenset(column.levels[parts]) for k, parts in wholes.items()}


def without_totals(
    table: Table, names: Collection[str], narrowed: Collection[str], summed: Collection[str]
) -> Table:
    """Leave out the totals in some columns of a table of counts.

    In a ``narrowed`` column, `where` may have left out some of their parts. The ``summed`` ones
    are about to be added up, after which no total could be told from its parts.
    """
    for name in (name for name in _columns(table) if name in names):
        column = _Column(table, name)
        if len(column.levels) > 1 and not column.sure.all():
            table = _drop_totals(column, name in narrowed, name in summed)
    return table


def _drop_totals(column: _Column, narrowed: bool, summed: bool) -> Table:
    """The column's table without the rows of its totals, and with doubts of those that remain."""
    levels = column.levels
    table = _suspected(column.table, [label for label in levels if may_be_total(label)])
    table, wholes, leaves = _declared_wholes(column, table, summed)
    checks = [column.sums(k, parts & leaves) for k, parts in wholes.items()]
    dropped = column.sure | np.isin(np.arange(len(levels)), list(wholes))
    if not column.add_up(leaves):
        for k, parts in column.suspects(leaves, blank=summed).items():
            table, dropped[k], sums = _judge_suspect(column, table, k, parts)
            checks += sums
        leaves &= ~dropped
        if hidden := column.hidden(leaves):
            table = _objection(column, table, *hidden, summed)
        else:
            table = _warn_of_unproven(column, table, *column.unproven(leaves))
    if not dropped.any():
        return table
    checks += [column.sums(column.sure, leaves)] if column.sure.any() else []
    table = report(
        table, [(sums, ~_is_grand_total(column, sums) & (not narrowed)) for sums in checks]
    )
    rows = dropped[column.codes]
    note = f"{plural(rows.sum(), 'total')} left out: {column.name} {listing(levels[dropped])}"
    return _suspected(table, levels[dropped]).keep(~rows).noted(note)


def _declared_wholes(
    column: _Column, table: Table, summed: bool
) -> tuple[Table, dict[int, np.ndarray], np.ndarray]:
    """The wholes to leave out, with their parts, and the labels that are no wholes at all."""
    wholes, leaves = {}, ~column.sure
    for k, parts in column.declared().items():
        if column.named[k]:
            continue
        leaves[k] = False
        if summed or not column.listed[k] or _proven(column.sums(k, parts)):
            wholes[k] = parts
        else:
            cause = (
                f"includes {listing(column.levels[parts], 3)}, so some people are counted twice. "
                "List only one or the other in `where`."
            )
            table = _doubted(column, table, k, cause)
    return table, wholes, leaves


def _judge_suspect(
    column: _Column, table: Table, k: int, parts: np.ndarray
) -> tuple[Table, bool, list[Sums]]:
    """Judge a suspect. Return the table, whether to leave it out, and any sums to report on."""
    sums, label = column.sums(k, parts), column.levels[k]
    likely = speaks_of_a_total(label)
    agrees = likely and sums.fits.any() and not sums.wrong.any() and not column.listed[k]
    if _proven(sums) or agrees or column.name in ("age", "time") or column.of_sexes(parts):
        return table, True, [sums]
    if column.listed[k]:
        return table, False, []
    compared = sums.known & (sums.parts > 0)
    large = 2 * (sums.stated >= 0.8 * sums.summed)[compared].sum() >= compared.sum()
    is_whole = bool(large and (likely or (parts.sum() > 1 and compared.any())))
    outcome = "left out." if is_whole else "kept. If it is a total, leave it out with `where`."
    cause = (
        f"may be a total, though the others do not add up to it, and is {outcome} If it is no "
        f"total, list every {column.name} in `where`."
    )
    return _doubted(column, table, k, cause) if label or is_whole else table, is_whole, []


def _suspected(table: Table, labels: Collection[str]) -> Table:
    """Record some labels, so that the table is read again if a model names one of them."""
    return replace(table, suspected=table.suspected | set(labels))


def _doubted(column: _Column, table: Table, k: int, cause: str) -> Table:
    place, label = table.place(int(np.argmax(column.codes == k))), column.levels[k]
    doubt = f'{place}: {column.name} "{label}" {cause}'
    return _suspected(table, [label]).doubted(doubt)


def _advice(column: _Column) -> str:
    return (
        "so people would be counted twice. Leave it out, or choose it, with `where`. If it is no "
        f"total, list every {column.name} in `where`."
    )


def _warn_of_unproven(
    column: _Column, table: Table, wholes: dict[int, np.ndarray], whole: int | None
) -> Table:
    """Warn of what :meth:`_Column.unproven` found."""
    if whole is not None:
        cause = f"may be the sum of the others, though gaps prevent a check, {_advice(column)}"
        return _doubted(column, table, whole, cause)
    if not wholes:
        return table
    first, *others = wholes
    cause = f"is the sum of {listing(column.levels[wholes[first]], 3)}, {_advice(column)}"
    cause += f" Other such sums are {listing(column.levels[others])}." if others else ""
    return _doubted(column, _suspected(table, column.levels[others]), first, cause)


def _objection(column: _Column, table: Table, k: int, sums: Sums, summed: bool) -> Table:
    """Object to a hidden total, or only warn if so few sums agree that it could be chance.

    The objection is raised later, unless a model names the label. If the column is about to be
    ``summed``, it is raised at once.
    """
    advice = _advice(column)
    if sums.stated[sums.fits].sum() <= 1000 or (sums.proves.sum() < 2 and sums.wrong.any()):
        return _doubted(column, table, k, f"is the sum of the others in some rows, {advice}")
    cause = f'{column.name} "{column.levels[k]}" is the sum of the others, {advice}'
    error = table.error(int(sums.rows[sums.fits][0]), cause)
    if summed:
        raise error
    return replace(_suspected(table, [column.levels[k]]), objection=table.objection or str(error))


def _is_grand_total(column: _Column, sums: Sums) -> np.ndarray:
    """Mark the sums that close a table, as "Total,,,9120" does, and have no parts to compare."""
    everybody = np.nansum(column.table.ranges()[0][~column.sure[column.codes]])
    alone = sums.parts == 0
    bare = (sums.rows == len(column.codes) - 1) & np.isclose(sums.stated, everybody, rtol=1e-9)
    rows = column.table.keep(np.isin(np.arange(len(column.codes)), sums.rows))
    for name in {*rows.label_columns} - {column.name} if alone.any() else ():
        bare |= rows.marked(name, lambda label: not label or is_total(label))
    return alone & bare


def without_last_total(table: Table) -> Table:
    """A list of people or of rates may end in a line that adds it up."""
    first = table.frame.columns[0]
    if len(table) > 1 and table.holds_text(first):
        column = _Column(table, first)
        totals = column.sure[column.codes]
        if totals[-1] and table.frame.index[totals].nunique() == 1:
            table = _suspected(table, column.levels[column.sure])
            return table.keep(~totals).noted(f"row {table.frame.index[-1]} left out, as a total")
    return table
