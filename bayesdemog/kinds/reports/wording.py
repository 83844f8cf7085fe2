"""The likelihood of flows that both ends report, in the words of a methods section."""

from typing import TYPE_CHECKING

from bayesdemog._utils.prose import Equation, Prose, joined, quoted, sentences
from bayesdemog.kinds.reports.noise import CLASS_SD, REPORTER_SD, USUAL

if TYPE_CHECKING:
    from bayesdemog.kinds.reports.data import Reports

REPORTERS = {"sent": "senders", "received": "receivers"}


def likelihood(entry: "Reports", name: str) -> Prose:
    complete = [
        f"all {REPORTERS[side]}" if states is True else f"the {REPORTERS[side]} {quoted(states)}"
        for side, states in (entry.complete or {}).items()
        if states
    ]
    return [
        f'The data "{name}" are flows as their {joined(map(REPORTERS.__getitem__, entry._tables))} '
        "report them (Raymer et al. 2013). For a rate μ and E person-years, the true flow N and a "
        "report y of it have",
        Equation(
            r"\mathrm{E}[N] = \mu E, \qquad \mathrm{Var}(N) = \mu E + \sigma^2 (\mu E)^2, \qquad "
            r"\mathrm{E}[y \mid N] = cN."
        ),
        sentences(
            "Here c is the reporter's coverage, whose logarithm is a sum of terms.",
            complete and f"It is one for {joined(complete)}.",
            entry.min_stay and "It includes the probability of completing the minimum stay.",
            "Each report is negative binomial, with a further relative error τ for each reporter. "
            "Two reports of one flow are joined by a Gaussian copula, with the correlation that "
            "their common true flow implies. The logarithms of σ and of each class's typical τ "
            f"have the prior Normal(log {USUAL:g}, {CLASS_SD:g}), and a reporter's log τ is normal "
            f"around its class's, with a standard deviation of {REPORTER_SD:g}.",
        ),
    ]
