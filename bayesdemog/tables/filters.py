"""The conditions that ``where`` accepts."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import as_list, text
from bayesdemog.errors import InputError, choice, number, suggest
from bayesdemog.tables.labels import leading_number
from bayesdemog.tables.ranges import Breaks, by_years, spans, warn_of_cuts


def matches(
    column: str,
    labels: np.ndarray,
    condition: object,
    strict: bool = False,
    key: Callable[[str], str | float] = str,
    position: Callable[[str], float | None] = leading_number,
    *,
    breaks: Breaks | None = None,
    quiet: bool = False,
) -> np.ndarray:
    """Which labels meet a condition: a value, a list, or a mapping of ``from``, ``to``, ``not``.

    Labels are equal if their ``key`` is. A range includes its ends and goes by ``position``,
    where NaN is outside every range. With ``strict``, a listed value that no label equals is
    taken for a slip.

    A group is in a range if its start is. A range that cuts one gives a warning, unless ``quiet``.
    ``breaks`` end the groups whose labels are plain numbers: see :func:`ranges.spans`.

    >>> matches("age", np.array(["0", "1-4", "5-9", "10+"]), {"from": 1, "not": "5-9"}).tolist()
    [False, True, False, True]
    """
    codes, levels = pd.factorize(labels)
    rules = condition if isinstance(condition, Mapping) else {"is": condition}
    kept = np.ones(len(levels), dtype=bool)
    bounds, spared = {}, [key(text(label)) for label in as_list(rules.get("not"))]
    for rule, value in rules.items():
        if isinstance(condition, Mapping):
            choice(f"a condition on {column}", rule, ["from", "to", "not"])
        if rule in ("is", "not"):
            listed = [text(label) for label in as_list(value)]
            keys = [key(level) for level in levels]
            for label in listed:
                if strict and key(label) not in keys:
                    raise InputError(f'where: no {column} is "{label}". {suggest(label, levels)}')
            kept &= np.isin(keys, [key(label) for label in listed]) == (rule == "is")
            continue
        bounds[rule] = bound = number(f'"{rule}" for {column}', value)
        places = [position(level) for level in levels]
        starts = np.array(places, dtype=float)
        for level, place in zip(levels, places, strict=True):
            if place is None and key(level) not in spared:
                raise InputError(
                    f'where: {column} "{level}" is no number, so "{rule}" cannot apply.'
                )
        kept &= starts >= bound if rule == "from" else starts <= bound
    if bounds and not quiet:
        groups = spans(column, list(levels), breaks)
        if column == "time":
            groups = by_years(groups, dict(zip(levels, starts, strict=True)))
        warn_of_cuts(column, {k: v for k, v in groups.items() if key(k) not in spared}, bounds)
    return kept[codes]
