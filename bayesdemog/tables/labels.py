"""Age labels and the intervals that they stand for."""

import math
import re

from bayesdemog.spec import text

_NUMBER = r"(\d+(?:\.\d+)?)"
_AGE = re.compile(rf"{_NUMBER}\s*(?:(\+)|[-–]\s*(\d+))?")
_LEADING = re.compile(r"-?\d+(?:\.\d+)?")


def parse_age(label: str) -> tuple[float, float] | None:
    """The exact ages from and before which a label applies, or None if it is no age.

    >>> parse_age("7"), parse_age("5-9"), parse_age("99+")
    ((7.0, 8.0), (5.0, 10.0), (99.0, inf))
    """
    match = _AGE.fullmatch(label.strip())
    if not match:
        return None
    lower = float(match[1])
    upper = math.inf if match[2] else float(match[3] or match[1]) + 1
    return (lower, upper) if upper > lower else None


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
