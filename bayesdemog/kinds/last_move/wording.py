"""The likelihood of last moves, in the words of a methods section."""

from typing import TYPE_CHECKING

from bayesdemog._utils.prose import Equation, Prose, joined, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.last_move.answers import ABROAD, UNKNOWN
from bayesdemog.kinds.last_move.nuisance import EXCESS_SD, START_WEIGHT, WITHIN_SD

if TYPE_CHECKING:
    from bayesdemog.kinds.last_move.data import LastMove


def likelihood(entry: "LastMove", name: str) -> Prose:
    size, moves = entry._checked.size, entry._checked.movers.sum(axis=0)
    return [
        f'The data "{name}" give each person\'s last move in a window of length T = '
        f"{text(entry.window)} before a census (Schmertmann 1999). Let pᵢ(t) be the probability of "
        "being in state i a time t into the window, and qⱼ the total rate of leaving state j. The "
        "probability of having stayed in j, and the density of a last move from i to j a time u "
        "before the census, are",
        Equation(r"p_j(0) \, e^{-q_j T}, \qquad p_i(T - u) \, \mu_{ij} \, e^{-q_j u}."),
        sentences(
            "Each group's counts are multinomial with these probabilities, given survival to the "
            "census. Its unknown distribution at the start has a "
            f"Dirichlet({START_WEIGHT:g}, …, {START_WEIGHT:g}) prior.",
            entry.overdispersion
            and "To allow for overdispersion, a Dirichlet-multinomial takes the multinomial's "
            f"place. Its excess variance has the prior LogNormal(0, {EXCESS_SD:g}).",
            entry.fraction < 1
            and f"The counts were scaled to the sampling fraction of {text(entry.fraction)}.",
            entry.design_effect != 1
            and f"The counts were divided by a design effect of {text(entry.design_effect)}.",
            "weight" in entry.table
            and "Weighted counts were scaled to their effective sample size.",
            moves[size + ABROAD].any() and "Immigrants arrive evenly over the window.",
            moves.diagonal().any()
            and "A move within a state hides any earlier move, and has its own rate in each group "
            f"and state, with the prior LogNormal(log(1/T), {WITHIN_SD:g}).",
            moves[size + UNKNOWN].any()
            and "Origins that were not stated are taken to be missing at random.",
            entry.stayers and _stayers(entry._stayers),
        ),
    ]


def _stayers(share: float | tuple[str, ...]) -> str:
    opening = "A share of the people never move (Blumen et al. 1955)."
    if not isinstance(share, tuple):
        return f"{opening} It is taken as known to be {text(share)}."
    each = f" for each {joined(share)}" * bool(share)
    return f"{opening} It was estimated{each}, with a uniform prior from 0 to 1."
