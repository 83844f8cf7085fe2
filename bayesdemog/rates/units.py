"""What a table's rates are for: each person, or each thousand."""

import re

import numpy as np

from bayesdemog.tables.table import Table

_PER = re.compile(r"\bper[ -](1(?:[,. ]?0)+|cent|hundred|thousand|mille|million)\b", re.IGNORECASE)
_WORDS = {"cent": 100, "hundred": 100, "thousand": 1000, "mille": 1000, "million": 10**6}
_TIME = re.compile(r"(year|month|week|day)s?\b", re.IGNORECASE)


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
