"""A scenario's assumption as it changes over time: a factor, or the aim for an indicator."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesdemog._utils.spec import text
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, number


class Path(NamedTuple):
    """``values`` in the periods that start at ``times``. With no times, one value for them all."""

    subject: str  # what it is, for a message
    times: np.ndarray
    values: np.ndarray

    def at(self, schedule: Schedule, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value in some periods, as ``kept`` times that at the jump-off, plus ``added``.

        It runs straight from the jump-off, which is a forecast's last fitted period, and between
        the times. Then the last value holds. ``added`` is NaN in the periods that it leaves alone:
        a forecast's fitted ones, or those of any other source before the first time.
        """
        jump_off = schedule.jump_off
        if not len(self.times):
            fitted = starts <= (-np.inf if jump_off is None else jump_off)
            return np.zeros(len(starts)), np.where(fitted, np.nan, self.values[0])
        if np.isnan(starts).any():
            raise InputError(
                f"{self.subject} is given by time, but these rates have no periods. Give one "
                "number, or take a forecast as the source."
            )
        if jump_off is None:
            return np.zeros(len(starts)), np.interp(starts, self.times, self.values, left=np.nan)
        if self.times[0] <= jump_off:
            raise InputError(
                f"{self.subject} is given for {text(self.times[0])}, but the forecast starts in "
                f"{text(schedule.forecast_from)}. It runs on from the last fitted period by itself."
            )
        kept = np.interp(starts, [jump_off, self.times[0]], [1, 0])
        added = np.interp(starts, [jump_off, *self.times], [0, *self.values])
        return kept, np.where(starts > jump_off, added, np.nan)


def read_path(subject: str, given: object, check: Callable[[str, object], float]) -> Path:
    """From a number, or a mapping of times to numbers, each of which has to pass the ``check``."""
    if not isinstance(given, Mapping):
        return Path(subject, np.empty(0), np.array([check(subject, given)]))
    if not given:
        raise InputError(f"{subject} is empty. Give a number, or some by time: {{2040: 1.5}}.")
    points = [
        (number(f"{subject}: a time", time), check(f"{subject} in {time}", value))
        for time, value in given.items()
    ]
    return Path(subject, *np.array(sorted(points)).T)
