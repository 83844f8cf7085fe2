"""One small table with invented numbers, which the tests write in many forms."""

import pandas as pd

from tests.support import crossed

CLEAN = crossed(region=["007", "NA", "Åland"], time=["1998", "1999"], age=["0", "1-4", "5+"])
CLEAN["count"] = [1234.5, 20, 31000, *range(40, 55)]


def with_total(frame, column, label):
    others = [name for name in frame if name not in (column, "count")]
    total = frame.groupby(others, as_index=False)["count"].sum().assign(**{column: label})
    return pd.concat([total, frame], ignore_index=True)


def cells(table, columns=("region", "time", "age")):
    """The counts by label, whatever the order of the rows and columns."""
    labels = zip(*(table.labels(name, blank=True) for name in columns), strict=True)
    found = dict(zip(labels, table.counts(blank=True), strict=True))
    assert len(found) == len(table)
    return found


EXPECTED = {tuple(row[:3]): row[3] for row in CLEAN.to_numpy().tolist()}
