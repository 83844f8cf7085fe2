"""The likelihood of stocks, in the words of a methods section."""

from typing import TYPE_CHECKING

from bayesdemog._utils.prose import Equation, Prose, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.stocks.observation import START_WEIGHT

if TYPE_CHECKING:
    from bayesdemog.kinds.stocks.data import Stocks


def likelihood(entry: "Stocks", name: str) -> Prose:
    opening = (
        f'The data "{name}" give only the number of people in each state, at several dates or '
        "ages (Schoen and Jonsson 2003). With P the matrix of transition probabilities,"
    )
    if entry.sampling == "independent":
        return [
            f"{opening} each independent sample of effective size N has the counts",
            Equation(r"y_t \sim \mathrm{Multinomial}(N_t, p_t), \qquad p_t \propto p_0 P(t),"),
            "where the shares p₀ at the first date have a "
            f"Dirichlet({START_WEIGHT:g}, …, {START_WEIGHT:g}) prior.",
        ]
    noisy = bool(entry.cv) or "cv" in entry.table
    size = f"a coefficient of variation of {text(entry.cv)}" if entry.cv else "their stated sizes"
    return [
        f"{opening} the opening stocks n of a cohort give the closing stocks",
        Equation(r"n' \sim \sum_i \mathrm{Multinomial}(n_i, P_{i \cdot})."),
        sentences(
            "That probability was computed by a saddlepoint approximation (Daniels 1954) or, "
            "where counts have errors, births or a given total, by a normal one (Kalman 1960).",
            noisy and f"The counts have normal errors, with {size}.",
            entry.total == "given" and "Totals are taken as given, so only the shares count.",
            entry.birthplace and "The natives of each birthplace are followed separately.",
            "Stocks show only net changes, so the level of opposite moves rests on the priors, "
            "any standard and any other data.",
        ),
    ]
