"""The conditions that ``where`` accepts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, choice, number, suggest
from bayesdemog.spec import as_list, text
from bayesdemog.tables.labels import leading_number


def matches(column: str, labels: np.ndarray, condition: Any, strict: bool = False) -> np.ndarray:
    """Which labels meet a condition: a value, a list, or a mapping of ``from``, ``to``, ``not``.

    A range includes its ends and goes by the number that a label starts with. With ``strict``,
    a listed value that no label equals is taken for a slip.

    >>> matches("age", np.array(["0", "1-4", "5-9", "10+"]), {"from": 1, "not": "5-9"}).tolist()
    [False, True, False, True]
    """
    codes, levels = pd.factorize(labels)
    rules = condition if isinstance(condition, Mapping) else {"is": condition}
    kept = np.ones(len(levels), dtype=bool)
    for rule, value in rules.items():
        if isinstance(condition, Mapping):
            choice(f"a condition on {column}", rule, ["from", "to", "not"])
        if rule in ("is", "not"):
            listed = [text(item) for item in as_list(value)]
            for item in listed:
                if strict and item not in levels:
                    raise InputError(f'where: no {column} is "{item}". {suggest(item, levels)}')
            kept &= np.isin(levels, listed) == (rule == "is")
            continue
        bound = number(f'"{rule}" for {column}', value)
        starts = np.array([leading_number(level) for level in levels], dtype=float)
        unordered = np.isnan(starts) & ~np.isin(levels, [*map(text, as_list(rules.get("not")))])
        if unordered.any():
            level = levels[np.argmax(unordered)]
            raise InputError(f'where: {column} "{level}" is no number, so "{rule}" cannot apply.')
        kept &= starts >= bound if rule == "from" else starts <= bound
    return kept[codes]
