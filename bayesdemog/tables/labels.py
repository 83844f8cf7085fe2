"""Age labels and the intervals that they stand for."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise

from bayesdemog._utils.spec import text
from bayesdemog.tables.words import fold

_N = r"(\d+(?:\.\d+)?)"
_UNITS = re.compile(
    r"-? ?(jährige[nr]?|jarigen?|åringar|årige|vuotiaat|year-olds?)\b|"
    r"(?<![^\W\d])(years? old|years? of age|years?|yrs?|aged?s?|años?|anos?|ans?|anni|anno|år|"
    r"ára?s?|jahren?|jahr|jaar|vuotta|y)(?![^\W\d]|_| m[aá]s)"
)
_INFANT = re.compile(r"infants?|((in|on) )?(the )?(1st|first)( of life)?|(under|less than) one")
_RANGE = re.compile(
    rf"(?:from |de |von )?{_N}(?: ?(?:-|to?|through|a|à|-? ?bis|til|till|tot) ?(\d+))?"
)
_HALF_OPEN = re.compile(rf"{_N} ?(?:to|-? ?bis|-) ?(?:<|under|unter|less than) ?{_N}")
_BELOW = re.compile(
    rf"(?:<|y_lt|under|below|less than|younger than|menos de|menores de|moins de|unter) ?{_N}"
)
_UP_TO = re.compile(r"(?:<=|≤|y_le) ?(\d+)|(\d+) (?:and|or) (?:under|less|younger)")
_OPEN = re.compile(
    rf"(?:>=|≥|y_ge) ?{_N}|(?:de )?{_N} ?(?:\+|plus|"
    r"(?:and|or|&) (?:over|older|more|above|up)|[yo] m[aá]s|(?:et|ou) plus|und (?:mehr|älter)"
    r"|e più|(?:ou|e) mais|of ouder|og (?:over|derover|eldre))"
)
_INTERVAL = re.compile(r"([(\[])(-?(?:\d+(?:\.\d+)?|inf)) ?, ?(\d+(?:\.\d+)?|inf)([)\]])")
_CODED = re.compile(r"(\w[\w-]*): (.+)")
_OVER = re.compile(r"(?:>|over|above|more than|older than|más de|plus de) ?(\d+)")
_UNBOUNDED = re.compile(r"open[- ]ended( age)?( class| group)?|y_open")
_LEADING = re.compile(r"-?\d+(?:\.\d+)?")


def _bare(label: str) -> str:
    """Without the words for years, and with one kind of dash."""
    return " ".join(_UNITS.sub(" ", re.sub("[‐‑‒–—−]", "-", fold(label))).split())


@lru_cache(maxsize=4096)
def parse_age(label: str) -> tuple[float, float] | None:
    """The exact ages from and before which a label applies, or None if it is no age.

    >>> parse_age("7"), parse_age("5–9 years"), parse_age("Under 1"), parse_age("Y_GE85")
    ((7.0, 8.0), (5.0, 10.0), (0.0, 1.0), (85.0, inf))
    """
    bare = _bare(label)
    if match := _RANGE.fullmatch(bare):
        lower, upper = float(match[1]), float(match[2] or match[1]) + 1
    elif match := _OPEN.fullmatch(bare):
        lower, upper = float(match[1] or match[2]), math.inf
    elif match := _BELOW.fullmatch(bare):
        lower, upper = 0.0, float(match[1])
    elif match := _UP_TO.fullmatch(bare):
        lower, upper = 0.0, float(match[1] or match[2]) + 1
    elif match := _HALF_OPEN.fullmatch(bare):
        lower, upper = float(match[1]), float(match[2])
    elif match := _INTERVAL.fullmatch(bare):
        # An end that is included is a completed year, so "(-1, 4]" is "0-4".
        lower, upper = max(float(match[2]), -1), float(match[3])
        lower = max(lower // 1 + 1 if match[1] == "(" else lower, 0.0)
        upper = upper // 1 + 1 if match[4] == "]" and upper < math.inf else upper
    elif match := _CODED.fullmatch(label):
        # In "Y5-9: From 5 to 9 years" the code is an age. In "3: 10-14 years" it is not.
        return (parse_age(match[1]) if match[1][0] in "Yy" else None) or parse_age(match[2])
    elif _INFANT.fullmatch(bare):
        lower, upper = 0.0, 1.0
    else:
        return None
    return (lower, upper) if upper > lower else None


def open_starts(label: str) -> tuple[float, ...] | None:
    """Where an open group may start, if only the group before it can tell. Empty for anywhere.

    >>> open_starts("Over 85"), open_starts("Open-ended age class"), open_starts("85+")
    ((85.0, 86.0), (), None)
    """
    label = coded[2] if (coded := _CODED.fullmatch(label)) else label
    if match := _OVER.fullmatch(_bare(label)):
        return float(match[1]), float(match[1]) + 1
    return () if _UNBOUNDED.fullmatch(fold(label)) else None


def any_overlap(spans: Iterable[tuple[float, float]]) -> bool:
    """Whether any two different intervals [lower, upper) have an age in common."""
    return any(later[0] < earlier[1] for earlier, later in pairwise(sorted(set(spans))))


def age_label(lower: float, upper: float) -> str:
    """The label of an age group. Bounds that are not whole numbers are written out."""
    lower, upper = float(lower), float(upper)
    if math.isinf(upper):
        return f"{text(lower)}+"
    if not (lower.is_integer() and upper.is_integer()):
        return f"{text(lower)} to <{text(upper)}"
    return text(lower) if upper == lower + 1 else f"{text(lower)}-{text(upper - 1)}"


def cohort_label(time: float, lower: float, upper: float) -> str:
    """The years of birth of those who are in an age group at a time.

    >>> cohort_label(1965, 19, 20), cohort_label(1965, 20, 25), cohort_label(1965, 85, math.inf)
    ('1945', '1940-1944', '1879 or earlier')
    """
    if math.isinf(upper):
        return f"{text(float(time - lower - 1))} or earlier"
    return age_label(time - upper, time - lower)


def leading_number(label: str) -> float | None:
    """The number that a label starts with, which puts labels such as "1940-1944" in order."""
    match = _LEADING.match(label)
    return float(match[0]) if match else None
