"""Summaries of a life table: the ordinary one, and those of Schoen and Jonsson (2003)."""

from collections.abc import Mapping

import numpy as np

from bayesdemog.demography.passage import LifeTableCohort

ORDINARY = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex")
MARRIAGEABLE = 15.0


def marriage(life: LifeTableCohort, place: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Table 4. ``place`` has the states that exist, of single, married, widowed and divorced."""

    def total(values: np.ndarray, origin: str | None, destination: str) -> np.ndarray:
        chosen = life.destination == place[destination]
        return values[:, chosen & (life.origin == place[origin] if origin else True)].sum(axis=1)

    moves, ages = life.moves.sum(axis=1), life.age_totals
    first, marriages = total(moves, "single", "married"), total(moves, None, "married")
    at_15 = life.survivors[:, np.argmax(life.edges == MARRIAGEABLE)].sum(axis=1)  # or at the start
    measures = {
        "proportion ever marrying": first / at_15,
        "mean age at first marriage": total(ages, "single", "married") / first,
        "marriages per person marrying": marriages / first,
        "mean duration of a marriage": life.years[..., place["married"]].sum(axis=1) / marriages,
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


def migration(life: LifeTableCohort) -> np.ndarray:
    """Table 5: moves per person, and then the moves into, out of and net for each state."""
    inside = life.destination < life.size
    moves, eye = life.moves.sum(axis=1)[:, inside], np.eye(life.size)
    into, out = moves @ eye[life.destination[inside]], moves @ eye[life.origin[inside]]
    return np.hstack([moves.sum(axis=1, keepdims=True) / life.start.sum(), into, out, into - out])


def ordinary(alive: np.ndarray, deaths: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The columns of ``ORDINARY``, over (draw, age, column)."""
    ahead = years[:, ::-1].cumsum(axis=1)[:, ::-1]
    columns = deaths / years, deaths / alive, alive, deaths, years, ahead, ahead / alive
    return np.stack(columns, axis=-1)
