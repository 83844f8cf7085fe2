"""What a cell counts, or a rate is for: one person, a thousand, or a share."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing
from bayesdemog.tables.table import Table

_THOUSANDS = re.compile(
    r"\b(thousands?|ths|millions?|miles (de|personas)|en miles|milliers|tausend|tusen"
    r"|tusinde?|tusental|tuhatta|migliaia|milhares)\b"
    r"|['’(]000s?\b|\b1?[ ,.]?000s\b|\b(in|x|en|i) ?1[ ,.]?000\b"
    r"|\(1[ ,.]?000\b|(?<![\d\w] )(?<![\d,.-])\b1[ ,.]?000 (persons|people|personer|personen)\b",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(
    r"(?:in |x ?)?(?:(1[ ,.]?000s?|'000s?|thousands?)|millions?)(?: of)?(?: [^\W\d]+)?",
    re.IGNORECASE,
)
# In a declared unit, though not in a title, these too can only be multiples.
_OTHER_MULTIPLE = re.compile(
    r"(?:^|(?<=\()|\b(?:in|en|i|x) ?)10*[ ,.]?00+(?:[ ,.]000)*s?\b"
    r"|\b(hundreds?|billions?|tsd|mio|mill|mln|mn|million\w+|milj\w+|millones|tys|tis)\b",
    re.IGNORECASE,
)
_SHARE_CODE = re.compile(r"(PC|PT|RT)(_\w+|: .*)?")  # as Eurostat and the OECD write units
_RATIO = re.compile(r"[%‰]|\bper ?cent\w*|\bper[ -](1(?:[,. ]?0)+|thousand|mille|million)\b", re.I)
_PER = re.compile(r"\bper[ -](1(?:[,. ]?0)+|cent|hundred|thousand|mille|million)\b", re.IGNORECASE)
_WORDS = {"cent": 100, "hundred": 100, "thousand": 1000, "mille": 1000, "million": 10**6}
_TIME = re.compile(r"(year|month|week|day)s?\b", re.IGNORECASE)


class Unit(NamedTuple):
    """A unit as a file words it, and how many people its 1 stands for."""

    words: str
    multiple: float = 1

    @classmethod
    def named(cls, words: str) -> "Unit":
        """The unit whose multiple is read from its words.

        >>> [Unit.named(words).multiple for words in ("1 000 persons", "per 1 000", "millions")]
        [1000, 1, 1000000]
        """
        match = _MULTIPLE.fullmatch(words)
        return cls(words, 1 if match is None else 1000 if match[1] else 10**6)


class DeclaredUnits(NamedTuple):
    """The units that a file declares, and each row's position among them, by its number."""

    stated: Sequence[Unit]
    of_row: pd.Series


def multiplied(table: Table, factor: float | np.ndarray, shown: str = "") -> Table:
    """Scale the counts and their ``sd``, or else the rates. ``shown`` words a factor by row."""
    shown = shown or f"{factor:,.10g}"
    if "count" not in table and "rate" in table:
        table = table.assign("rate", table.numbers("rate", blank=True) * factor)
        return table.noted(f"rate is multiplied by {shown}")
    table = table.with_counts(*(np.round(end * factor, 6) for end in table.ranges()))
    table = table.noted(f"count is multiplied by {shown}")
    if "sd" in table:
        table = table.assign("sd", np.round(table.numbers("sd", blank=True) * factor, 6))
        table = table.noted(f"sd is multiplied by {shown}")
    return table


def as_declared(table: Table, units: DeclaredUnits | None, caption: str) -> Table:
    """Apply the multiples that a file declares, and question one that only its words suggest."""
    if "count" not in table and "rate" not in table:
        return table
    stated, row = [Unit("")], np.zeros(len(table), dtype=int)
    if units is not None:
        row, used = pd.factorize(units.of_row.loc[table.frame.index].to_numpy())
        stated = [units.stated[k] for k in used]
    if multiples := sorted({unit.multiple for unit in stated} - {1}):
        factor = np.array([unit.multiple for unit in stated])[row]
        shown = " or ".join(f"{multiple:,.10g}" for multiple in multiples)
        table = multiplied(table, factor, f"{shown}, as the file says")
        table = replace(table, notation=replace(table.notation, step=max(factor.max(), 1)))
    words = [unit.words for unit in stated if unit.multiple == 1]
    if "count" not in table:
        return _question_rates(table, [*words, caption])
    columns = [name for name in table.frame.columns if name.lower().startswith("unit")]
    labels = [label for name in columns for label in table.levels(name)]
    named = [*(unit.words for unit in stated), *labels]
    if ratios := [unit for unit in named if _RATIO.search(unit) or _SHARE_CODE.fullmatch(unit)]:
        table = table.doubted(
            f"{table.name}: its unit is {listing(dict.fromkeys(ratios))}, yet its cells are taken "
            'as counts. Choose the rows that count people with `where`, or give cells = "rate".'
        )
    words = [_RATIO.sub("", said) for said in words]
    declared = next(filter(None, map(_OTHER_MULTIPLE.search, words)), None)
    # Where a file gives its contents their multiples, its title may speak of any of them.
    if units is None or all(unit.multiple == 1 for unit in units.stated):
        words += [_RATIO.sub("", caption) if any(words) else caption, *labels]
    said = "; ".join(words).replace("_", " ")
    if match := _THOUSANDS.search(said) or declared:
        raise InputError(
            f'{table.name}: it says "{match[0]}", so a count may not be one person. Give a '
            "`scale`, such as scale = 1000, or scale = 1 if the counts are people."
        )
    return table


def _question_rates(table: Table, words: list[str]) -> Table:
    """Warn if some words say that the rates are not for one person, and no ``unit`` settles it."""
    if "unit" in table or not (match := _RATIO.search("; ".join(words))):
        return table
    return table.doubted(
        f'{table.name}: it says "{match[0]}", yet its rates are taken to be for one person. Give a '
        "`scale`, such as scale = 0.001 for rates per 1,000, or scale = 1 to confirm this."
    )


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
    return (unit.partition(",")[0].replace("-", " ").split() or ["year"])[-1]
