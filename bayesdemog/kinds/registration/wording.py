"""The likelihood of a register, in the words of a methods section."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdemog._utils.prose import Equation, Prose, joined, sentences
from bayesdemog._utils.spec import text
from bayesdemog.errors import plural
from bayesdemog.states import roles_of
from bayesdemog.tables.person_years import FROM_POPULATIONS

if TYPE_CHECKING:
    from bayesdemog.kinds.registration.data import Registration

EVENTS = {"death": "deaths", "birth": "births", "migration": "migrations", "other": "transitions"}


def events(entry: "Registration") -> str:
    """What it counts. The columns after the flows' hold arrivals that have no name."""
    roles, seen = roles_of(entry._checked.states), np.flatnonzero(entry._checked.counts.any(axis=0))
    names = (EVENTS[roles[k]] if k < len(roles) else "arrivals" for k in seen)
    return joined(dict.fromkeys(names)) or "events"


def in_brief(entry: "Registration", unit: str) -> str:
    """What the data are, for the summary."""
    people = "the opening populations" if entry._checked.followed else f"person-{unit}s at risk"
    return f"registered {events(entry)}, with {people}"


def likelihood(entry: "Registration", name: str) -> Prose:
    register = entry._checked
    total = "about " * (register.censoring is not None) + f"{register.counts.sum():,.0f}"
    groups = plural(len(register.groups), "group")
    counted = f'The data "{name}" are {total} registered {events(entry)} in {groups},'
    if register.followed:
        prose = [
            f"{counted} with each group's population at the start of a period of length "
            f"{text(register.length)}. Given the person-years Eᵢ lived in state i, the numbers of "
            "moves yᵢⱼ have the likelihood",
            Equation(r"\prod_{i \ne j} \mu_{ij}^{y_{ij}} \exp(-\mu_{ij} E_i)."),
            "The person-years are not observed (Keilman and Gill 1986), and were integrated out by "
            "a gamma or a saddlepoint approximation (Daniels 1954).",
        ]
    else:
        gamma = r"\gamma " * bool(entry._bound.dispersions.layouts)
        prose = [
            f"{counted} with the person-years at risk. The count y in a cell with the rate μ and E "
            "person-years is",
            Equation(rf"y \sim \mathrm{{Poisson}}({gamma}\mu E)."),
        ]
    derived = [note for note in entry._people.notes if note.startswith(FROM_POPULATIONS)]
    arrivals = (
        "their count is Poisson, with a mean of their rate times the length of the period"
        if register.followed
        else "for them E is the length of the period"
    )
    further = sentences(
        (register.at_risk[register.modelled] < 0).any()
        and f"Arrivals have no population at risk, so {arrivals}.",
        derived and "The person-years are the mean of the populations at each period's two ends.",
        register.floored
        and f"In {plural(register.floored, 'cell')} with events but no person-years, one person "
        "was taken to be at risk for a twelfth of the period.",
        register.of_births.any() and "For births, the person-years are those of the mothers.",
        entry.min_stay
        and f"A move is registered only if the stay that follows lasts {text(entry.min_stay)}, so "
        "its expected count is multiplied by the probability of that.",
        entry.rounded and f"The counts were randomly rounded to multiples of {entry.rounded}.",
        register.censoring is not None
        and "For a count that was not published exactly, the likelihood is summed over the values "
        "that it could have had.",
    )
    return [*prose, further]
