"""The likelihood of a register, in the words of a methods section."""

from typing import TYPE_CHECKING

from bayesdemog._utils.prose import Equation, Prose, sentences
from bayesdemog._utils.spec import text
from bayesdemog.errors import plural

if TYPE_CHECKING:
    from bayesdemog.kinds.registration.data import Registration


def likelihood(entry: "Registration", name: str) -> Prose:
    register = entry._checked
    counted = f'The data "{name}" are registered events in {plural(len(register.groups), "group")},'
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
        prose = [
            f"{counted} with the person-years at risk. The count y in a cell with the rate μ and E "
            "person-years is",
            Equation(r"y \sim \mathrm{Poisson}(\mu E)."),
        ]
    further = sentences(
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
