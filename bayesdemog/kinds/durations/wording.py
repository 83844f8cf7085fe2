"""The likelihood of stays, in the words of a methods section."""

from typing import TYPE_CHECKING

from bayesdemog._utils.prose import Equation, Prose, sentences
from bayesdemog.kinds.durations.hazard import ODDS_SD

if TYPE_CHECKING:
    from bayesdemog.kinds.durations.data import Durations


def likelihood(entry: "Durations", name: str) -> Prose:
    return [
        f'The data "{name}" are stays whose start and end may be known only to lie in intervals '
        "(Courgeau and Najim 1996). With S the probability that a stay lasts beyond a duration, "
        "and f the density of the starts, a stay that began between s₁ and s₂ and ended between t₁ "
        "and t₂ contributes",
        Equation(r"\int_{s_1}^{s_2} f(s) \left[S(t_1 - s) - S(t_2 - s)\right] ds."),
        sentences(
            "A known start needs no integral. Otherwise f is a step function, which was estimated "
            "with the hazard. The length of a stay is assumed to be independent of its start.",
            entry.entry and "Each stay's likelihood is conditional on its lasting until entry.",
            entry.stayers
            and "Some people never leave (Blumen et al. 1955), and the log odds of the movers' "
            f"share have the prior Normal(0, {ODDS_SD:g}).",
        ),
    ]
