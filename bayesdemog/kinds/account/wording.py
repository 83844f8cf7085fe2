"""An account's system models and data models, in the words of a methods section."""

from collections.abc import Mapping

from bayesdemog._utils.prose import Equation, Prose, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.account.density.factors import LEAST_SD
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
CV_PRIOR = f"LogNormal(log {DISPERSION:g}, {DISPERSION_LOG_SD:g})"


def likelihood(
    name: str, plan: AccountPlan, sources: Mapping[str, Source], rule: str, population_prior: bool
) -> Prose:
    shape, flows = plan.network.shape, plan.network.flows
    counted = [k.series.name for k in plan.system.counts if flows[k.series.flows[0]].counted]
    span = "the length of the period" + " (or half of it, for a Lexis triangle)" * bool(shape.ages)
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
            "rate μ. Each component has its own coefficient of variation φ, with the prior "
            f"{CV_PRIOR}. The person-years are computed from the account itself"
            + (", by Lexis triangle." if shape.ages else "."),
            counted and f"For {quoted(counted)}, no population is at risk, and E is {span}.",
            rule != "paper"
            and plan.system.leaving
            and "The Poisson probability is corrected for the exposure that each leaver removes.",
            plan.spreads and _net_flows(plan, span),
            "The population at every date has an overdispersed Poisson prior, with a φ of its own. "
            "The logarithm of its mean is a sum of further terms."
            if population_prior
            else "The opening population has a flat prior.",
        ),
        sentences(
            "Given the account, the sources are independent. Below, n is the true count that a "
            "source's figure refers to, and c is its coverage, which is one unless it is stated.",
            *(_data_model(key, source) for key, source in sources.items()),
        ),
    ]


def _net_flows(plan: AccountPlan, span: str) -> str:
    return sentences(
        f"A net flow, here {quoted(plan.spreads)}, is instead a normal variable restricted to "
        f"whole numbers. Its mean is the sum of its terms times {span}. Its variance is "
        f"{LEAST_SD:g}² + s², where the logarithm of the spread s is a sum of further terms.",
        plan.weights and f"For {quoted(plan.weights)}, s² is divided by each cell's known weight.",
        "moves" in plan.spreads
        and "The net moves are conditional on their adding up to zero over the states.",
        plan.shared_balance
        and "The states' shares w of the sum of their variances have a further prior, proportional "
        "to √(1 − Σw²), which keeps any one state from balancing the others' moves alone.",
    )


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
    model = DATA_MODELS[source.model]
    if source.parts not in (None, 1):
        parts = f'the number in its column "{source.parts}"'
        model = (
            "is a sum of parts of n that were each randomly rounded to a multiple of three. The "
            f"number of parts is {parts if isinstance(source.parts, str) else source.parts}, and a "
            "sum of several is taken to be normal on the multiples of three"
        )
    link = (
        "log odds of its coverage are"
        if source.model == "binomial"
        else "logarithm of its coverage is"
    )
    return sentences(
        f'The source "{name}" measures "{source.measures}", and {model}'
        + (f", with {' and '.join(stated)}." if stated else "."),
        source.model == "negative-binomial"
        and source.cv is None
        and "Its coefficient of variation, beyond that of a Poisson count, was estimated, with the "
        f"prior {CV_PRIOR}.",
        source._learnt and f"The {link} a sum of further terms.",
        source.unstated and f"Its unstated {quoted(source.unstated)} is missing at random.",
    )
