"""Summaries of a life table: the ordinary one, and those of Schoen and Jonsson (2003)."""

from collections.abc import Mapping

import numpy as np

from bayesdemog.demography.multistate import LifeTableCohort

ORDINARY = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex")
MARITAL_STATES = ("single", "married", "widowed", "divorced")
MARRIAGEABLE = 15.0  # the age whose survivors are the base of the proportion ever marrying


def marriage(cohort: LifeTableCohort, place: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Their Table 4, each over (draw,). ``place`` numbers the ``MARITAL_STATES`` that exist."""

    def total(values: np.ndarray, origin: str | None, destination: str) -> np.ndarray:
        chosen = cohort.destination == place[destination]
        return values[:, chosen & (cohort.origin == place[origin] if origin else True)].sum(axis=1)

    moves, ages = cohort.moves.sum(axis=1), cohort.age_totals
    first, marriages = total(moves, "single", "married"), total(moves, None, "married")
    # A table that does not pass through that age has its first age in place of it.
    at_15 = cohort.survivors[:, np.argmax(cohort.edges == MARRIAGEABLE)].sum(axis=1)
    measures = {
        "proportion ever marrying": first / at_15,
        "mean age at first marriage": total(ages, "single", "married") / first,
        "marriages per person marrying": marriages / first,
        "mean duration of a marriage": cohort.person_years[..., place["married"]].sum(axis=1)
        / marriages,
    }
    if "divorced" in place:
        divorces, again = total(moves, "married", "divorced"), total(moves, "divorced", "married")
        measures |= {
            "proportion of marriages ending in divorce": divorces / marriages,
            "mean age at divorce": total(ages, "married", "divorced") / divorces,
            "remarriages per divorce": again / divorces,
            "mean age at remarriage after divorce": total(ages, "divorced", "married") / again,
        }
    if "widowed" in place:
        again = total(moves, "widowed", "married")
        measures["remarriages per widowhood"] = again / total(moves, "married", "widowed")
    return measures


def migration(cohort: LifeTableCohort) -> np.ndarray:
    """Their Table 5, over (draw, measure): moves per person, and then in, out and net by state."""
    inside = cohort.destination < cohort.size
    moves, eye = cohort.moves.sum(axis=1)[:, inside], np.eye(cohort.size)
    into, out = moves @ eye[cohort.destination[inside]], moves @ eye[cohort.origin[inside]]
    return np.hstack([moves.sum(axis=1, keepdims=True) / cohort.radix, into, out, into - out])


def ordinary(alive: np.ndarray, deaths: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The columns of ``ORDINARY`` over (draw, age, column), from lx, dx and Lx over (draw, age).

    mx = dx / Lx, qx = dx / lx, Tx is the sum of Lx from x on, and ex = Tx / lx (Preston, Heuveline
    and Guillot 2001, chapter 3).
    """
    ahead = years[:, ::-1].cumsum(axis=1)[:, ::-1]
    columns = deaths / years, deaths / alive, alive, deaths, years, ahead, ahead / alive
    return np.stack(columns, axis=-1)
