"""One spelling for each header and label, across a model and all its tables."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.tables.merging import without_unknown
from bayesdemog.tables.table import KNOWN, SIDES, Table, distinct, to_numbers
from bayesdemog.tables.words import fold, fold_header, is_unknown

_FIXED = (*SIDES, "count", "person", "rate")


class Spelling:
    """Respells each table's headers and labels as the model, or else an earlier table, has them.

    ``words`` are all the labels and columns that the model names. One instance serves all of a
    model's tables, and remembers the first spelling that it meets of every other label.
    """

    def __init__(self, words: Iterable[str], states: Collection[str]) -> None:
        self._words = dict.fromkeys(words)
        self._named = {fold(word): word for word in reversed(self._words)}
        self._states = self._named | {fold(word): word for word in states}
        headers = [word for word in self._words if word not in states]
        self._headers = {fold_header(word): word for word in reversed(headers)}
        self._labels: dict[str, dict[str, str]] = {}

    def __call__(self, table: Table) -> Table:
        """The table itself, if nothing needs to change."""
        for header in table.frame.columns:
            if header not in _FIXED and header not in self._words:
                name = self._headers.setdefault(fold_header(header), header)
                if name != header and name not in table:
                    table = table.read_as(header, name)
        for column in table.frame.columns:
            if table.holds_text(column) and (column in SIDES or column not in KNOWN):
                table = self._respelt(table, column)
        for column in SIDES[:3]:
            if column in table and table.counted:
                rows = table.marked(
                    column, lambda label: is_unknown(label) and label not in self._words
                )
                table = without_unknown(table, column, rows)
        return table

    def _respelt(self, table: Table, column: str) -> Table:
        """One column's labels in their agreed spelling. Within a table, the commonest one wins."""
        codes, levels = distinct(table.frame[column])
        if not np.isnan(to_numbers(levels[levels != ""])).any():
            return table
        named = self._states if column in SIDES else self._named
        seen, labels = self._labels.setdefault(column, {}), levels.copy()
        for k in np.argsort(-np.bincount(codes), kind="stable"):
            key = fold(levels[k])
            if levels[k] not in self._words:
                labels[k] = named.get(key) or seen.setdefault(key, levels[k])
        changed = labels != levels
        if not changed.any():
            return table
        note = f"{column} {listing(levels[changed], 4)} is read as {listing(labels[changed], 4)}"
        table = table.assign(column, labels[codes]).noted(note)
        merged = changed & pd.Index(labels).duplicated(keep=False)
        if merged.any() and column not in SIDES:
            k = int(merged.argmax())
            table = table.doubted(
                f'{table.place(int(np.argmax(codes == k)))}: {column} "{levels[k]}" is taken to be '
                f'"{labels[k]}". If they differ, rename one with `values`.'
            )
        return table
