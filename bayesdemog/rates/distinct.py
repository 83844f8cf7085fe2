"""The cells that a term can tell apart, which among millions may be a few hundred."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.rates.grid import Cells
from bayesdemog.rates.terms import Term
from bayesdemog.states import Flow
from bayesdemog.tables.table import group_codes


class Labels(NamedTuple):
    """Some cells of a data entry."""

    frame: pd.DataFrame
    flow: np.ndarray


class DistinctCells:
    """Picks out, for each term, the cells that laying it out needs. It reads each column once."""

    def __init__(self, asked: Mapping[str, Cells], flows: tuple[Flow, ...]) -> None:
        self._asked, self._flows = asked, flows
        self._codes: dict[tuple[str, str], np.ndarray] = {}
        self._found: dict[Hashable, dict[str, Labels]] = {}

    def of(self, term: Term) -> dict[str, Labels]:
        """By entry, the first cell of the term's flows with each combination of its columns."""
        chosen = term._select(self._flows)
        if (key := (frozenset(term._columns), tuple(chosen))) not in self._found:
            on = np.isin(np.arange(len(self._flows)), chosen)
            self._found[key] = {name: self._firsts(name, key[0], on) for name in self._asked}
        return self._found[key]

    def _firsts(self, name: str, columns: frozenset[str], on: np.ndarray) -> Labels:
        cells = self._asked[name]
        rows, read = np.flatnonzero(on[cells.flow]), [k for k in cells.frame if k in columns]
        for column in read:
            if (name, column) not in self._codes:
                self._codes[name, column] = group_codes(cells.frame[[column]]).astype(np.int32)
        codes = pd.DataFrame({k: self._codes[name, k][rows] for k in read}, range(len(rows)))
        # Groups are numbered as they first appear, so a first row is one that sets a new maximum.
        rows = rows[np.diff(np.maximum.accumulate(group_codes(codes)), prepend=-1) > 0]
        return Labels(cells.frame[read].iloc[rows], cells.flow[rows])
