"""What the formats share that list the labels of each dimension and then every cell."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, plural
from bayesdemog.tables.numbers import DASHES
from bayesdemog.tables.options import Options
from bayesdemog.tables.readers.decode import limit_cells
from bayesdemog.tables.readers.sheet import RawTable, cleaned
from bayesdemog.tables.units import DeclaredUnits, Unit
from bayesdemog.tables.words import clean

MALFORMED = (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError)


@dataclass
class Dimension:
    """One axis of a cube."""

    name: str
    labels: list[str]
    children: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by label
    units: Sequence[Unit] = ()  # of each label, if this dimension says what the cells measure


def told_apart(labels: Sequence[str], codes: Sequence[str]) -> list[str]:
    """The labels, with its code added to any that is repeated, as a city's and its province's."""
    if len(codes) != len(labels):
        return list(labels)
    uses = Counter(labels)
    return [
        f"{label} ({code})" if uses[label] > 1 else label
        for label, code in zip(labels, codes, strict=True)
    ]


def size_of(dimensions: Sequence[Dimension], name: str) -> int:
    """The number of cells, which is refused if their long table would be too large."""
    size = math.prod(len(dimension.labels) for dimension in dimensions)
    limit_cells(size * (len(dimensions) + 1), name)
    return size


def cube(
    name: str,
    form: str,
    dimensions: Sequence[Dimension],
    values: Sequence[object] | np.ndarray,
    options: Options,
) -> RawTable:
    """A row for each cell. The last dimension changes fastest."""
    size = size_of(dimensions, name)
    if len(values) != size or not dimensions:
        raise InputError(
            f"{name}: its labels make {plural(size, 'cell')}, but it has "
            f"{plural(len(values), 'value')}. The file is damaged or cut short."
        )
    places = np.unravel_index(np.arange(size), [len(dimension.labels) for dimension in dimensions])
    rows, columns, units = np.arange(1, size + 1), [], None
    for dimension, place in zip(dimensions, places, strict=True):
        columns.append(cleaned(np.array(dimension.labels, dtype=object))[place])
        if dimension.units:
            units = DeclaredUnits(dimension.units, pd.Series(place, rows))
    columns.append(cleaned(np.fromiter(values, dtype=object)))
    return RawTable(
        [[*(dimension.name for dimension in dimensions), "value"]],
        pd.DataFrame(dict(enumerate(columns)), rows, dtype=object),
        [f"{form}, with {plural(size, 'cell')}"],
        usual={options.cells or "count": "value"},
        cube=True,
        wholes={dimension.name: _descendants(dimension.children) for dimension in dimensions},
        units=units,
    )


def _descendants(children: Mapping[str, Sequence[str]]) -> dict[str, frozenset[str]]:
    """All the labels below each parent, at any depth. A cycle in the hierarchy does no harm."""
    descendants = {}
    for parent in children:
        below: set[str] = set()
        waiting = [parent]
        while waiting:
            more = set(children.get(waiting.pop(), ())) - below - {parent}
            below |= more
            waiting += more
        descendants[clean(parent)] = frozenset(map(clean, below))
    return descendants


def with_status(values: np.ndarray, statuses: np.ndarray, options: Options) -> np.ndarray:
    """Cells in which a status takes the place of the value, if it says what the count is.

    That is one of the user's marks, or the dash by which offices mean nil.
    """
    codes, written = pd.factorize(statuses)
    marks = np.array([*map(text, written), ""], dtype=object)
    listed = np.array([bool(mark) and mark in options.notation.marks for mark in marks])
    nil = np.isin(marks, list(DASHES))[codes] & (pd.isna(values) | (values == ""))
    return np.where(listed[codes], marks[codes], np.where(nil, 0, values))
