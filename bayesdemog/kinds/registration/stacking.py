"""One register from the births and the other flows of one table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing
from bayesdemog.kinds.registration.register import Register
from bayesdemog.tables.censoring import Censoring
from bayesdemog.tables.table import Table


def stacked(others: Register, births: Register) -> Register:
    """The groups of births below the other groups, which must go by the same columns."""
    if differing := others.groups.columns.symmetric_difference(births.groups.columns).tolist():
        raise InputError(
            f"{births.flows_table.name}: the births and the other flows are not both divided by "
            f'{listing(differing)}. Make them two data entries, with where = {{ origin = "births" '
            '} and where = { origin = { not = "births" } }.'
        )
    parts, censoring = (others, births), None
    if others.censoring or births.censoring:
        shown = [
            part.censoring or Censoring(part.counts, part.counts, part.counts_row >= 0)
            for part in parts
        ]
        arrays = (
            np.vstack([getattr(each, key) for each in shown])
            for key in ("lower", "upper", "listed")
        )
        censoring = Censoring(next(arrays), next(arrays), next(arrays), shown[0].base)
    return replace(
        others,
        groups=pd.concat([part.groups for part in parts], ignore_index=True),
        of_births=np.concatenate([part.of_births for part in parts]),
        people_table=_joined(others.people_table, births.people_table),
        people=np.vstack([part.people for part in parts]),
        people_row=_renumbered(others.people_row, births.people_row, len(others.people_table)),
        flows_table=_joined(others.flows_table, births.flows_table),
        counts=np.vstack([part.counts for part in parts]),
        counts_row=_renumbered(others.counts_row, births.counts_row, len(others.flows_table)),
        censoring=censoring,
        notes=(*others.notes, *births.notes),
        doubt=others.doubt or births.doubt,
    )


def _joined(above: Table, below: Table) -> Table:
    return replace(above, frame=pd.concat([above.frame, below.frame]))


def _renumbered(above: np.ndarray, below: np.ndarray, rows_above: int) -> np.ndarray:
    """Places in a table that :func:`_joined` has made, where -1 stays for no row."""
    return np.vstack([above, np.where(below < 0, -1, below + rows_above)])
