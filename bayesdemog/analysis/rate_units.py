"""What a table's rates are for: each person, or each thousand."""

import re

import numpy as np

from bayesdemog.analysis.schedule import Schedule, age_bounds
from bayesdemog.tables.table import Table

_PER = re.compile(r"\bper[ -](1(?:[,. ]?0)+|cent|hundred|thousand|mille|million)\b", re.IGNORECASE)
_WORDS = {"cent": 100, "hundred": 100, "thousand": 1000, "mille": 1000, "million": 10**6}
_TIME = re.compile(r"(year|month|week|day)s?\b", re.IGNORECASE)
# The highest yearly rates that are usual: of an exit or of births, of a move, and in old age.
USUAL, USUAL_MOVE, USUAL_OLD, OLD_AGE = 1, 3, 10, 80


def is_scaled(table: Table) -> bool:
    """Whether reading made the rates those of one person, by a `scale` or as the file said."""
    return any(note.startswith("rate is multiplied") for note in table.notes)


def people_per_rate(table: Table) -> np.ndarray:
    """The number of people that each row's ``unit`` names, as in "per 1,000", or else one."""
    if "unit" not in table or is_scaled(table):
        return np.ones(len(table))

    def people(unit: str) -> int:
        said = match[1].lower() if (match := _PER.search(unit)) else "1"
        return _WORDS.get(said) or int(re.sub(r"\D", "", said))

    units, codes = np.unique(table.labels("unit", blank=True), return_inverse=True)
    return np.array([people(unit) for unit in units])[codes]


def time_unit(table: Table) -> str:
    """The last word of a unit such as "per person-month". One such as "per 1,000" is yearly."""
    unit = table.labels("unit", blank=True)[0] if "unit" in table else ""
    if _PER.search(unit):
        return match[1].lower() if (match := _TIME.search(unit)) else "year"
    return (unit.replace("-", " ").split() or ["year"])[-1]


def question_size(schedule: Schedule) -> None:
    """Warn if a table that states no unit has rates that look as if they were per 1,000."""
    table = schedule.unitless
    if table is None:
        return
    rates = schedule.read(np.arange(len(table)), slice(None))[0, 0]
    limits = [
        np.inf if f.counted else USUAL_MOVE if f.role == "move" else USUAL for f in schedule.flows
    ]
    limit = np.array(limits, dtype=float)[schedule.flow]
    if "age" in schedule.labels:
        ages, codes = np.unique(schedule.texts["age"], return_inverse=True)
        lower, upper = np.array([age_bounds(age) for age in ages])[codes].T
        # The first weeks of life have a high rate, which does not last.
        limit = np.maximum(limit / np.fmin(upper - lower, 1), USUAL_OLD * (lower >= OLD_AGE))
    if (high := rates > limit).any():
        row = int(high.argmax())
        schedule.warn(
            f'{table.place(row)}: the rate of "{schedule.flows[schedule.flow[row]].label}" is '
            f"taken as {rates[row]:g} for each person in a year, which is very high. Say what the "
            'rates are in a column "unit": "per 1,000", say, or "per person-year" to confirm it.'
        )
