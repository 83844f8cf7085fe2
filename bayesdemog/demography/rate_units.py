"""Rates that look as if they were for each thousand people."""

import numpy as np

from bayesdemog.demography.schedule import Schedule

# The highest yearly rates that are usual: of an exit or of births, of a move, and in old age.
USUAL, USUAL_MOVE, USUAL_OLD, OLD_AGE = 1, 3, 10, 80


def warn_if_per_thousand(schedule: Schedule) -> None:
    """Warn if a table that states no unit has rates that look as if they were per 1,000."""
    table = schedule.unitless
    if table is None:
        return
    rates = schedule.known_rates()
    limits = [
        np.inf if flow.counted else USUAL_MOVE if flow.role == "move" else USUAL
        for flow in schedule.flows
    ]
    limit = np.array(limits, dtype=float)[schedule.flow]
    if "age" in schedule.labels:
        lower, upper = schedule.age_spans.T
        # The first weeks of life have a high rate, which does not last.
        limit = np.maximum(limit / np.fmin(upper - lower, 1), USUAL_OLD * (lower >= OLD_AGE))
    if (high := rates > limit).any():
        row = int(high.argmax())
        schedule.warn(
            f'{table.place(row)}: the rate of "{schedule.flows[schedule.flow[row]].label}" is '
            f"taken as {rates[row]:g} for each person in a year, which is very high. Say what the "
            'rates are in a column "unit": "per 1,000", say, or "per person-year" to confirm it.'
        )
