"""Person-years from populations that were counted at the starts or the ends of years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, plural
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.table import Table, group_codes

FROM_POPULATIONS = "counts are person-years in the periods"  # how the note on such a table starts
COUNTED_AT = {"year-start": 0.0, "year-end": 1.0}  # how long after a row's time
DECIMALS = 6


def person_years(table: Table, counted_at: str) -> Table:
    """The trapezoid rule: h·(N(t) + N(t + h))/2 for the period from each date t to the next.

    The period's row keeps the covariates of the row that is labelled with the year that it covers.
    """
    table.require("time", "count")
    dates = table.numbers("time") + COUNTED_AT[counted_at]
    if COUNTED_AT[counted_at] and any("dates are read" in note for note in table.notes):
        raise InputError(
            f"{table.name}: its times are dates, and the last day of a year is already read as the "
            'start of the next. Give person_years = "year-start".'
        )
    known, step = np.unique(dates, return_inverse=True)
    gaps = np.diff(known).round(DECIMALS)
    if not len(gaps) or np.ptp(gaps) > 0.02 * gaps[0]:
        raise InputError(
            f"{table.name}: `person_years` needs two or more times that are evenly spaced, but it "
            f"has {listing(map(text, known - COUNTED_AT[counted_at]))}. Choose some with `where`."
        )
    extra = [name for name in table.extra_columns if name in table.label_columns]
    described = set(extra) - set(dividing_columns(table, extra))
    labels = table.label_codes().drop(columns=["time", *described])
    table.refuse_duplicates(table.frame[[*labels, "time"]])
    cells = pd.Index(group_codes(labels) * (len(known) + 1) + step)
    earlier, later = cells.get_indexer(cells - 1), cells.get_indexer(cells + 1)
    alone = ((earlier < 0) & (step > 0)) | ((later < 0) & (step < len(gaps)))
    if alone.any():
        table = table.doubted(
            f"{table.place(int(alone.argmax()))}: the time before or after has no row for these "
            f"people, so that period has no person-years ({plural(alone.sum(), 'row')} in all). If "
            "there was nobody, add a row with count 0."
        )

    table.counts(blank=True, censored=True)
    other = earlier if COUNTED_AT[counted_at] else later
    paired, length = other >= 0, float(gaps.mean())
    if not paired.any():
        raise InputError(f"{table.name}: no two times in a row have rows with the same labels.")
    years = [length * (end + end[other]) / 2 for end in table.ranges()]
    table = table.with_counts(*years).assign("time", np.minimum(dates, dates[other])).keep(paired)
    note = (
        f"{FROM_POPULATIONS} from {text(known[0])} to {text(known[-2])}, "
        f"by the mean of the {counted_at} populations on either side"
    )
    return replace(table.noted(note), lengths=(length,))
