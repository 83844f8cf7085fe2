"""Columns that no term or option uses.

Most are covariates that this model leaves out, and are only listed. One that seems to say how the
data arose (when people came under observation, who was censored, what each row weighs) gets a
warning, because the rates are wrong without it.
"""

from collections.abc import Iterable

from bayesdemog.binding.entries import tables_in, words_in
from bayesdemog.errors import listing, warn
from bayesdemog.kind import DataKind
from bayesdemog.tables.table import RANGE, Table


def unused_columns(entry: DataKind, used: Iterable[str]) -> list[tuple[Table, str]]:
    """The columns that neither the entry nor ``used`` names. It warns of any that matter."""
    if entry._reads is None:
        return []
    settings = list(entry.to_spec().values())
    read = {*entry._reads, *RANGE, *used, *words_in(settings)}
    found = [(table, k) for table in tables_in(settings) for k in table.frame if k not in read]
    for table, name in found:
        if advice := entry._advice_on(table, name):
            warn(
                f'{table.name}: nothing uses the column "{name}". {advice} If the column means '
                f'something else, read the table with `ignore = ["{name}"]`.'
            )
    return found


def described(columns: Iterable[tuple[Table, str]]) -> list[str]:
    """A line for ``print(model)``, if there are any."""
    names = dict.fromkeys(name for _, name in columns)
    return [f"used by no term or option: {listing(names)}"] if names else []
