"""How to add up the terms in many cells with few additions.

Cells that use the same effects are computed once. Where the cells are many, terms that go by the
same few columns are first added in a small table, such as one by area and age, so that a cell reads
two or three tables in place of a dozen terms.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.rates.design import Design
from bayesdemog.tables.table import first_rows

MANY_CELLS = 2000  # from which tables are worth their extra steps
SMALLER = 6  # a table has at most this share of the cells, unless one of its terms needs more

Located = tuple[np.ndarray, np.ndarray]  # as from ``Layout.locate``


class Sums(NamedTuple):
    """``size`` distinct sums of some terms and tables, and each reader's ``place`` among them."""

    size: int
    place: np.ndarray
    terms: dict[str, Located]
    tables: list["Sums"]


def partial_sums(design: Design, name: str) -> Iterator[tuple[np.ndarray, bool, Sums]]:
    """Sets of an entry's cells, each with whether they are of net flows, and with their sums."""
    cells = design.cells[name]
    net, many = design.is_net(cells.flow), len(cells.flow) >= MANY_CELLS
    components = pd.factorize(np.array([flow.component for flow in design.flows]))[0]
    sets = components[cells.flow] if many else net
    for label in np.unique(sets):
        rows = np.flatnonzero(sets == label)
        frame, flow = cells.frame.iloc[rows], cells.flow[rows]
        located = {
            effect.layout.name: effect.layout.locate(frame, flow) for effect in design.active(name)
        }
        yield rows, bool(net[rows[0]]), _sums(_acting(located), len(rows), many)


def _acting(located: Mapping[str, Located]) -> dict[str, Located]:
    return {term: pair for term, pair in located.items() if pair[1].any()}


def _sums(located: Mapping[str, Located], count: int, tabulate: bool) -> Sums:
    codes = {
        term: _crossed([index, pd.factorize(factor)[0]], count)
        for term, (index, factor) in located.items()
    }
    place = _crossed(codes.values(), count)
    first = first_rows(place)
    terms = {term: (index[first], factor[first]) for term, (index, factor) in located.items()}
    tables = [
        _sums({term: terms.pop(term) for term in group}, len(first), False)
        for group in (_groups({k: each[first] for k, each in codes.items()}) if tabulate else ())
        if len(group) > 1
    ]
    return Sums(len(first), place, terms, tables)


def _crossed(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """A code for each combination of some codes, in order of appearance."""
    codes = np.zeros(count, dtype=int)
    for column in columns:
        codes = pd.factorize(codes * (int(column.max()) + 1) + column)[0]
    return codes


def _groups(codes: Mapping[str, np.ndarray]) -> list[list[str]]:
    """The terms of each table. From the largest term down, each joins the one it enlarges least."""
    groups, tables = list[list[str]](), list[np.ndarray]()
    for term in sorted(codes, key=lambda term: -codes[term].max()):
        count = len(codes[term])
        joined = [_crossed([table, codes[term]], count) for table in tables]
        growth = {
            k: joined[k].max() - table.max()
            for k, table in enumerate(tables)
            if joined[k].max() <= max(count / SMALLER, table.max())
        }
        if growth:
            best = min(growth, key=growth.__getitem__)
            groups[best].append(term)
            tables[best] = joined[best]
        else:
            groups.append([term])
            tables.append(codes[term])
    return groups
