"""A warning for an expectancy that rests on the few who would stay almost for ever."""

import numpy as np

from bayesdemog.demography.course import Course
from bayesdemog.demography.starts import Radix
from bayesdemog.rates.terms import Frailty

MOST_IN_TAIL = 0.1  # of the years, in the open group
# With constant rates an expectancy is proportional to 1 / (1 − sd²). Beyond this sd, the quadrature
# misses over 1% of it.
WIDE_FRAILTY = 0.6
DRAWS = slice(0, 20)


def warn_of_long_tail(course: Course, people: Radix, of_a_stay: bool) -> None:
    """For the table ``of_a_stay``, or one with a wide frailty, if its last group is open."""
    schedule, frail = course.surface.schedule, False
    if (memory := schedule.memory) and isinstance(memory.model.term, Frailty):
        sd = memory.model.term.sd or np.exp(np.median(memory.scores[..., -1]))
        frail = sd > WIDE_FRAILTY and any(to in schedule.exits for _, to in memory.model.copies)
    if np.isfinite(course.ages[-1]) or not (frail or of_a_stay):
        return
    cohort = course.cohort(people(course), course.surface.values(DRAWS), DRAWS)
    years = cohort.person_years.sum(axis=-1)
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(years[:, -1] / years.sum(axis=1), nan=1).mean()
    if share > MOST_IN_TAIL:
        cause = (
            "With so wide a frailty, the least frail then live almost for ever, and the model's "
            "own expectancy is larger than this one, or infinite"
            if frail
            else "A hazard that went on falling would give a longer mean stay, or an infinite one"
        )
        schedule.warn(
            f"{share:.0%} of this table's time is lived from {course.edges[-2]:g} on, where the "
            f"last rates hold for ever. {cause}. Give `to`, for the time up to a limit."
        )
