"""Times that pack a year and a month, quarter, week or day into one number."""

import re

import numpy as np

from bayesdemog._utils.spec import text

_YEAR, _MONTH = r"(1[6-9]|2[01])\d\d", r"(0[1-9]|1[0-2])"
# What each form holds, the format that reads it, and what every time must look like.
_FORMS = (
    ("dates", "%Y%m%d", rf"{_YEAR}{_MONTH}(0[1-9]|[12]\d|3[01])"),
    ("months", "%Y%m", rf"{_YEAR}{_MONTH}"),
    ("weeks", "%G%V", rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])"),
    ("quarters", "%Y%q", rf"{_YEAR}[1-4]"),
    ("quarters", "%Y.%q", rf"{_YEAR}\.[1-4]"),
    ("months", "%Y.%m", rf"{_YEAR}\.(0[1-9]|1[12]?)"),
)


def packed_form(times: np.ndarray) -> tuple[str, str] | None:
    """What some distinct times look like, and the ``dates`` that would read them so.

    >>> packed_form(np.array([202012, 202101])), packed_form(np.array([2020.25, 2020.5]))
    (('months', '%Y%m'), None)
    """
    # Whole years apart, as 2020.1 and 2021.1 are, decimal years and months give the same gaps.
    if len(times) == 0 or (times[0] < 10_000 and np.ptp(np.round(times % 1, 6)) == 0):
        return None
    for what, style, form in _FORMS:
        if all(re.fullmatch(form, text(time)) for time in times):
            return what, style
    return None
