"""The rows that a table leaves out because they would be zeros."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, plural
from bayesdemog.kinds.account.structure.shape import MOST_CELLS
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.states import States
from bayesdemog.tables.table import ABSENT, RANGE, distinct

PAIR = ["origin", "destination"]


def with_zeros(source: Source, states: States) -> Source:
    """The source with a count of 0 for each combination of its table's labels that has no row."""
    table = source.table
    if source.absent != "zero":
        return source
    for name in source._error_columns:
        raise InputError(
            f'{table.name}: a row that is absent has no "{name}", so absent = "zero" needs one '
            "number in the place of that column."
        )
    names = [name for name in table.frame if name not in ("count", *RANGE)]
    codes, levels = zip(*(distinct(table.frame[name]) for name in names), strict=True)
    sizes = list(map(len, levels))
    if math.prod(sizes) > MOST_CELLS:
        raise InputError(
            f'{table.name}: absent = "zero" would give it over {MOST_CELLS:,} rows. Read it with '
            "`ignore` for any column that only repeats another."
        )
    absent = np.ones(sizes, dtype=bool)
    absent[codes] = False
    zeros = pd.DataFrame()
    for name, code, chosen in zip(names, codes, absent.nonzero(), strict=True):
        zeros[name] = table.frame[name].iloc[np.unique(code, return_index=True)[1][chosen]].array
    if set(PAIR) <= set(names):
        zeros = zeros[pd.MultiIndex.from_frame(zeros[PAIR]).isin(states.pairs)]
    if zeros.empty:
        return source
    zeros = zeros.assign(count=0.0).set_axis(np.full(len(zeros), ABSENT))
    filled = replace(table, frame=pd.concat([table.frame, zeros]))
    return source._with(table=filled)._noted(f"{plural(len(zeros), 'absent row')} taken as zero")
