"""Finding a table of moves that leaves out the people who stayed."""

import numpy as np
import pandas as pd

from bayesdemog.tables.table import describe_cell, first_rows, group_codes

# Among fewer people than this, it may be chance that nobody stayed.
MANY_MOVERS = 20


def stayers_doubt(
    name: str, labels: pd.DataFrame, people: np.ndarray, stayed: np.ndarray, elsewhere: np.ndarray
) -> str | None:
    """A message if some state or group has many movers, and nobody who stayed.

    The arrays have an entry for each row of ``labels``, whose first column is the state. A row
    with a count of 0 settles the matter for one state. For every state at once, it is more
    likely to be the empty diagonal of a table of migrants. That test passes over the rows marked
    ``elsewhere``: people who are in no living state now, or whom another row counts.
    """
    state, *others = labels.columns
    finest = group_codes(labels)
    parts = stayed, people, people * stayed, people * ~elsewhere
    labels, sums = labels.iloc[first_rows(finest)], [np.bincount(finest, part) for part in parts]
    choices = dict.fromkeys([(), *((column,) for column in others), tuple(others)])
    for columns in (keys for choice in choices for keys in (list(choice), [state, *choice])):
        cell = group_codes(labels[columns])
        counted = sums[:2] if state in columns else sums[2:]
        stayers, movers = (np.bincount(cell, part) for part in counted)
        if (lacking := (stayers == 0) & (movers >= MANY_MOVERS)).any():
            first = labels[columns].iloc[first_rows(cell)[lacking.argmax()]]
            where = f" for ({describe_cell(first)})" * bool(columns)
            where += f", or for {lacking.sum() - 1:,} more like it" * int(lacking.sum() > 1)
            return (
                f"{name} counts movers but nobody who stayed{where}. The rates depend on those "
                "who did not move, and come out far too high without them. Add their rows"
                + (", with a count of 0 if there were none." if state in columns else ".")
            )
    return None
