"""An account's system models and data models, in the words of a methods section."""

from collections.abc import Mapping

from bayesdemog._utils.prose import Equation, Prose, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD, AccountPlan
from bayesdemog.kinds.account.structure.source import Source

# The distribution of a source's count, given the true count n and its coverage c.
DATA_MODELS = {
    "exact": "is taken to be exact",
    "normal": "has normal errors around cn",
    "student-t": "has Student-t errors around cn",
    "poisson": "is Poisson with the mean cn",
    "negative-binomial": "is negative binomial with the mean cn",
    "binomial": "is Binomial(n, c)",
    "poisson-binomial": "is the sum of a Binomial(n, c) and a Poisson(n(1 − c)) count",
    "rounded": "is n, randomly rounded to a multiple of three",
}


def likelihood(
    name: str, plan: AccountPlan, sources: Mapping[str, Source], rule: str, population_prior: bool
) -> Prose:
    shape, net = plan.network.shape, plan.network.shape.states.net
    return [
        f'The demographic account "{name}" runs from {text(shape.start)} to '
        f"{text(shape.dates[-1])}, in periods of length {text(shape.length)}. Its true populations "
        "and flows are unknown whole numbers that satisfy the accounting identities: each "
        "cohort's closing population is its opening population plus its gains less its losses "
        "(Bryant and Zhang 2018). The number of events x in a cell with E person-years is",
        Equation(
            r"x \sim \mathrm{Poisson}(\gamma E), \qquad "
            r"\gamma \sim \mathrm{Gamma}(\phi^{-2}, \phi^{-2} / \mu),"
        ),
        sentences(
            "in terms of shape and rate, so each cell's own rate γ varies around the modelled "
            "rate μ. Each component has its "
            f"own coefficient of variation φ, with the prior LogNormal(log {DISPERSION}, "
            f"{DISPERSION_LOG_SD}). The person-years are computed from the account itself"
            + (", by Lexis triangle." if shape.ages else "."),
            rule != "paper"
            and "The Poisson probability is corrected for the exposure that each leaver removes.",
            net
            and f"A net flow, here {quoted(net)}, is instead a normal variable restricted to whole "
            "numbers. Its mean is the sum of its terms, and the logarithm of its standard "
            "deviation, or spread, is a sum of further terms.",
            "The population at every date has an overdispersed Poisson prior."
            if population_prior
            else "The opening population has a flat prior.",
        ),
        sentences(
            "Given the account, the sources are independent. Below, n is the true count that a "
            "source's figure refers to, and c is its coverage, which is one unless it is stated.",
            *(_data_model(key, source) for key, source in sources.items()),
        ),
    ]


def _data_model(name: str, source: Source) -> str:
    def size(value: float | str) -> str:
        if value == "learnt":
            return "that was estimated"
        return f'from its column "{value}"' if isinstance(value, str) else f"of {text(value)}"

    settings = {"a coefficient of variation": source.cv, "a standard deviation": source.sd}
    stated = [f"{words} {size(value)}" for words, value in settings.items() if value is not None]
    stated += [f"{text(source._df)} degrees of freedom"] * (source.model == "student-t")
    coverage = "learnt" if source._learnt else source.coverage
    stated += [f"a coverage {size(coverage)}"] if isinstance(coverage, float | str) else []
    return sentences(
        f'The source "{name}" measures "{source.measures}", and {DATA_MODELS[source.model]}'
        + (f", with {' and '.join(stated)}." if stated else "."),
        source.unstated and f"Its unstated {quoted(source.unstated)} is missing at random.",
    )
