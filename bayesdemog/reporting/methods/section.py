"""The whole methods section, and its forms as HTML and as Markdown."""

import re
import tomllib
from importlib.resources import files

import numpy as np
from latex2mathml.converter import convert
from markupsafe import Markup

from bayesdemog._utils.prose import Equation, Heading, Prose, joined, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.fit import Fit
from bayesdemog.inference.derived import designs_of
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.reporting.methods import estimation, expectancies, structure, terms
from bayesdemog.reporting.methods.summary import summary
from bayesdemog.states import flows_of

# What an account has further terms for.
FURTHER = {
    "coverage": "the sources' coverages",
    "spread": "the spreads of the net flows",
    "population": "the mean of the prior on the population",
}
# The formats in which an account has no rates between pairs of states.
UNPAIRED = {
    "pool": "Moves are modelled as the total out of each state and the total into it, and not by "
    "pairs of origin and destination.",
    "net": "Moves are modelled as each state's net gain, and not by pairs of origin and "
    "destination.",
}
# What Markdown would read. An underscore inside a word is safe.
MARKUP = re.compile(r"[\\`*$<\[\]~]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])")


def methods(fit: Fit, forecast: Forecast | None = None, combined: bool = False) -> Prose:
    """A summary, the states, the terms, each entry's likelihood, the sampler, and the works cited.

    ``combined`` says that the report shows several areas together.
    """
    model = fit._sample.model
    designs = designs_of(model)
    prose = [summary(fit, forecast), Heading("States and rates"), *_states(fit)]
    prose += terms.rates_in_words(model.design)
    prose += [*terms.definitions(designs), Heading("Data")]
    for name, entry in model.entries.items():
        prose += [*entry._likelihood_in_words(name), _views(fit, name)]
    further = [(design, name) for design in designs[1:] for name in design.effects]
    subjects = dict.fromkeys(FURTHER[what] for design, _ in further for what in design.cells)
    prose += [f"The following terms are those of {joined(subjects)}."] * bool(further)
    prose += [terms.term_in_words(design, name, of_rates=False) for design, name in further]
    prose += ["The data are independent of each other, given the rates."] * (len(model.entries) > 1)
    prose += [Heading("Estimation"), *estimation.estimation(fit)]
    prose += expectancies.life_tables(fit, combined)
    prose += [Heading("Forecast"), *estimation.forecasting(forecast)] if forecast else []
    prose = [part for part in prose if part]
    return [*prose, Heading("References"), *references(prose)]


def _states(fit: Fit) -> Prose:
    states, grid = fit.model.rates.states, fit._sample.model.design.grid
    several = len(states.names) > 1
    ages, times = (grid.breaks.get(axis, np.empty(0)).tolist() for axis in ("age", "time"))
    spans = [_age_groups(ages)] if len(ages) > 2 else []
    if len(times) > 2:
        spans.append(
            f"{len(times) - 1:,} periods {estimation.span_in_words(fit, times[0], times[-1])}"
        )
    flows = flows_of(states)
    counted = dict.fromkeys(flow.component for flow in flows if flow.counted)
    exposed = not all(flow.counted for flow in flows)
    opening = sentences(
        several and f"People are in one of {len(states.names):,} states: {quoted(states.names)}.",
        structure.allowed(states),
        states.births and "Births add to the population.",
        states.arrivals and f"People arrive from outside by {quoted(states.arrivals)}.",
        UNPAIRED.get(states.format or ""),
        spans and f"The rates are for {joined(spans)}.",
        counted
        and f"No population is at risk of {quoted(counted)}, whose rates are numbers of people per "
        f"{grid.unit}.",
        exposed and f"{'All other rates' if counted else 'Rates'} are per person-{grid.unit}.",
    )
    if not (several and states.pairs) or states.format in UNPAIRED or "moves" in counted:
        return [opening]
    return [
        f"{opening} The rates μᵢⱼ from state i to state j make up the generator Q of a "
        "continuous-time Markov chain (Schoen 1988). While they are constant, the transition "
        "probabilities over a time t are",
        Equation(
            r"P(t) = \exp(Qt), \qquad Q_{ij} = \mu_{ij}, \qquad Q_{ii} = -\sum_{j \ne i} \mu_{ij}."
        ),
    ]


def _age_groups(breaks: list[float]) -> str:
    is_open = breaks[-1] == np.inf
    widths = np.unique(np.diff(breaks[: len(breaks) - is_open]).round(6))
    width = f" of width {text(float(widths[0]))}" * (len(widths) == 1)
    end = f"an open group at {text(breaks[-2])}" if is_open else text(breaks[-1])
    return f"{len(breaks) - 1:,} age groups{width} from {text(breaks[0])} to {end}"


def _views(fit: Fit, name: str) -> str:
    coarser = name in (fit.model.merged or {}) or name in (fit.model.composition or {})
    counted = any(flow.counted for flow in flows_of(fit.model.rates.states))
    return coarser * sentences(
        f'Where "{name}" is coarser than the model, its rates are the means of the model\'s, '
        "weighted by a known composition of the population.",
        counted and "Flows with no population at risk are added up instead.",
    )


def bibliography() -> dict[str, str]:
    """Each work in full, by its "Author (year)"."""
    source = files("bayesdemog.reporting") / "references.toml"
    return tomllib.loads(source.read_text(encoding="utf-8"))


def references(prose: Prose) -> list[str]:
    """The works that are cited, as "Author (year)" or as "(Author year)"."""
    words = " ".join(prose)
    return [
        work
        for key, work in bibliography().items()
        if re.search(r"(?<!and )\b{} \(?{}".format(*map(re.escape, key[:-1].split(" ("))), words)
    ]


def as_html(prose: Prose) -> Markup:
    """The equations are MathML, which browsers show with no script, and Word takes when pasted."""
    return Markup("\n").join(
        Markup(_as_mathml(part))
        if isinstance(part, Equation)
        else Markup("<h3>{}</h3>" if isinstance(part, Heading) else "<p>{}</p>").format(part)
        for part in prose
    )


def _as_mathml(latex: str) -> str:
    """With the spaces that LaTeX would put in, and without the namespace, which HTML implies."""
    spaced = latex.replace(r"\sim", r"\;\sim\;").replace(r"\log ", r"\log\, ")
    return re.sub(r' xmlns="[^"]*"', "", convert(spaced, display="block"))


def as_markdown(prose: Prose) -> str:
    """With the equations in LaTeX, and any of a user's letters that Markdown would read escaped."""

    def written(part: str) -> str:
        if isinstance(part, Equation):
            return f"$$\n{part}\n$$"
        return "## " * isinstance(part, Heading) + MARKUP.sub(r"\\\g<0>", " ".join(part.split()))

    return "\n\n".join(map(written, prose))
