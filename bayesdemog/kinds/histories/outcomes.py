"""Reading a measurement that stands in for the state, such as lung function for a grade."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.recording import Outcome
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.states import States

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories

FARTHEST = 15  # robust sds from the median. A normal density would underflow not far beyond


def read_outcomes(visits: Visits, column: str | None, gone: np.ndarray) -> np.ndarray:
    """Each visit's outcome, which is NaN if it is empty or the person has ``gone``."""
    if column is None:
        return np.full(len(visits), np.nan)
    return np.where(gone, np.nan, visits.table.numbers(column, blank=True)[visits.row])


def describe_outcome(
    visits: Visits, states: States, data: "Histories", values: np.ndarray, possible: np.ndarray
) -> Outcome | None:
    """Its scale and rough means. ``possible`` has the true states that each visit allows."""
    if data.outcome is None:
        return None
    measured, living = np.flatnonzero(~np.isnan(values)), len(states.names)
    if len(np.unique(taken := values[measured])) <= living:
        raise InputError(
            f'{visits.table.name}: "{data.outcome}" has too few values to be a measurement. For a '
            "grade, use `state` with `misclassification`."
        )
    usual = np.diff(np.quantile(taken, [0.05, 0.95]))[0] / 3.29 or taken.std()
    far = np.abs(taken - np.median(taken)) > FARTHEST * usual
    cause = f'has a "{data.outcome}" far from all the others. If it is missing, leave it empty.'
    visits.refuse(measured[far], cause)
    centre, spread = data.outcome_scale or (taken.mean(), taken.std())
    scores = (values - centre) / spread
    # The states are listed in the order in which people tend to pass through them.
    rising = np.nansum(np.diff(scores)[visits.opening]) > 0
    start = np.nanquantile(scores, (np.arange(living) + 0.5) / living)[:: 1 if rising else -1]
    for state in range(living):
        if (
            sure := scores[measured][possible[measured, state] & (possible[measured].sum(1) == 1)]
        ).size:
            start[state] = sure.mean()
    return Outcome(data.outcome, states.names, float(centre), float(spread), start)
