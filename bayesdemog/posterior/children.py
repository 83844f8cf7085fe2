"""How birth rates for each kind of child add up to those of all a mother's children."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bayesdemog.rates.design import Design
from bayesdemog.states import MOTHER


class Children(NamedTuple):
    columns: list[str]  # the child's, over which the rates are summed
    kinds: int  # of child, for each of which a rate holds alike, and by which it is multiplied


def children_in(
    columns: Collection[str], mothers: Collection[str], kinds: Mapping[str, int]
) -> Children:
    """For birth rates with these columns. ``kinds`` is from :func:`kinds_of_child`.

    A column is the child's if ``mothers`` names it, or if another column has the mother's level.

    >>> children_in(["area", "sex"], ["sex", "age"], {"sex": 2})
    Children(columns=['sex'], kinds=1)
    >>> children_in(["area"], ["sex", "age"], {"sex": 2})
    Children(columns=[], kinds=2)
    """
    summed = [name for name in columns if name in mothers or MOTHER + name in columns]
    return Children(summed, math.prod(kinds.get(k, 1) for k in mothers if k not in columns))


def kinds_of_child(design: Design, mothers: Collection[str]) -> dict[str, int]:
    """For the columns of ``mothers``, how many of its levels the data count births in, if known.

    A birth rate that has no label in such a column is that of each of so many kinds of child. If
    the data count all children together, the number is one, and the rate is their total.
    """
    born = [k for k, flow in enumerate(design.flows) if flow.role == "birth"]
    kinds: dict[str, int] = {}
    for cells in design.cells.values():
        frame = cells.frame[np.isin(cells.flow, born)]
        for name in (name for name in mothers if name != "age" and name in frame and len(frame)):
            kinds[name] = max(kinds.get(name, 1), frame[name].nunique())
    return kinds
