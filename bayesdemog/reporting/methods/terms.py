"""Each term of the log rates as a sentence, with its priors, and each sort of term's equation."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesdemog._utils.prose import Equation, Prose, joined, quoted, sentences
from bayesdemog._utils.spec import SEPARATOR, as_list, text
from bayesdemog.rates import priors
from bayesdemog.rates.design import Design
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import (
    AR,
    SVD,
    Attraction,
    Covariate,
    Fixed,
    Home,
    LeeCarter,
    Offset,
    Pooled,
    Smooth,
    Spatial,
    Term,
    Walk,
)
from bayesdemog.reporting.methods.memory import memory_in_words

# A sentence and an equation for each sort of term, given once for all the terms of that sort.
DEFINITIONS: dict[type, tuple[str, str]] = {
    Pooled: (
        "Random effects for the groups g vary around a level α, which is zero unless a prior is "
        "stated for it:",
        r"f(g) = \alpha + u_g, \qquad u_g \sim \mathrm{Normal}(0, \sigma).",
    ),
    Smooth: (
        "A penalised spline is a sum of cubic B-splines B whose coefficients have independent "
        "second differences (Eilers and Marx 1996; Lang and Brezger 2004). It is scaled so that σ "
        "is the curve's typical distance from a straight line:",
        r"f(x) = \alpha + \beta x + \sigma \sum_k \theta_k B_k(x), \qquad "
        r"\theta_k - 2\theta_{k-1} + \theta_{k-2} \sim \mathrm{Normal}(0, s).",
    ),
    Walk: (
        "A random walk (Rue and Held 2005) has a level α, any drift δ, and departures u from that "
        "line. In a first-order walk, each departure is the last one plus a random step, and w "
        "below stands for u. In a second-order walk, it is the slope that takes random steps, and "
        "w stands for the change in u from one point to the next. The damping φ is one unless it "
        "is stated:",
        r"f(t) = \alpha + \delta t + u_t, \qquad w_t = \phi w_{t-1} + \varepsilon_t, \qquad "
        r"\varepsilon_t \sim \mathrm{Normal}(0, \sigma).",
    ),
    AR: (
        "An autoregression is stationary, and is parameterised by its partial correlations "
        "(Barndorff-Nielsen and Schou 1973). At first order φ₂ is zero:",
        r"f(t) = \alpha + u_t, \qquad u_t = \phi_1 u_{t-1} + \phi_2 u_{t-2} + \varepsilon_t, "
        r"\qquad \varepsilon_t \sim \mathrm{Normal}(0, \sigma).",
    ),
    LeeCarter: (
        "In the model of Lee and Carter (1992), the level α and the pattern β are random walks "
        "over age, and the index k is a random walk with drift over time:",
        r"f(a, t) = \alpha_a + \beta_a k_t, \qquad \bar\beta = 1, \qquad \bar k = 0.",
    ),
    SVD: (
        "An age pattern from known schedules (Alexander et al. 2017) starts from their mean log "
        "rates m, which are centred on zero over the ages and groups. That mean is left out of a "
        "source's bias, and wherever an offset or another such term takes its place. Each group g "
        "adds a level α, and the schedules' leading principal components v with weights w. The "
        "components are scaled so that the weights have a variance of one among the schedules:",
        r"f(a, g) = m_g(a) - \bar m + \alpha_g + \sum_r w_{gr} v_r(a).",
    ),
    Spatial: (
        "Spatial effects follow the BYM2 model (Riebler et al. 2016). They mix independent normal "
        "effects v with a scaled intrinsic autoregression u on the neighbours, whose share is ρ:",
        r"f = \alpha + \sigma \left(\sqrt{1 - \rho} \, v + \sqrt{\rho} \, u\right).",
    ),
    Attraction: (
        "The attractions κ of Schoen and Jonsson (2003) act on the move from state i to state j, "
        "and ε holds the deviations that attraction cannot give:",
        r"f_{ij} = \kappa_j - \kappa_i + \varepsilon_{ij}.",
    ),
}
# What a prior is on, as `print(model)` names it and in full.
SUBJECTS = {
    "sd": "the standard deviation",
    "drift sd": "the standard deviation of the groups' drifts",
    "smooth sd": "the standard deviation of the steps' curves",
    "step sd": "the standard deviation of the steps in the level",
    "weight sd": "the standard deviation of the components' weights",
    "weight step sd": "the standard deviation of the steps in the components' weights",
    "weight drift sd": "the standard deviation of the drifts in the components' weights",
    "spatial_share": "the share ρ of the variance that is spatial",
    "smooth drift sd": "the standard deviation of the drift's curve",
}
ORDERS = {1: "first", 2: "second"}


def rates_in_words(design: Design) -> Prose:
    """The sum of the terms, a paragraph on each, and any overdispersion and memory."""
    opening = (
        "The rates are constant within each cell c, which is one flow in one age group, period and "
        "population group, as far as the model divides them. The logarithm of a rate is a sum of "
        "terms:"
    )
    terms = [*(term_in_words(design, name) for name in design.effects), *_dispersions(design)]
    terms += memory_in_words(design)
    notation = sentences(
        any(flow.role == "net" for flow in design.flows)
        and "For a net flow, the terms add up to a number of people, with no logarithm.",
        len(design.effects) > 1
        and "Where two terms could describe the same pattern, such as an overall level or a linear "
        "trend, only the simpler one does, so that each can be estimated. For example, effects for "
        "groups ordinarily sum to zero if another term gives their overall level.",
        "In the priors, Normal(m, s) has the mean m and the standard deviation s.",
        "LogNormal" in " ".join(terms) and "In LogNormal(m, s), they are those of the logarithm.",
        "HalfStudentT" in " ".join(terms)
        and "HalfStudentT(ν, s) has ν degrees of freedom and the scale s (Gelman 2006).",
    )
    equation = Equation(r"\log \mu_c = \sum_k f_k(c).")
    return [opening, equation, notation, *terms]


def definitions(designs: Sequence[Design]) -> Prose:
    """Those of the sorts of term that these designs use."""
    effects = [effect for design in designs for effect in design.effects.values()]
    prose: Prose = []
    for sort, (sentence, equation) in DEFINITIONS.items():
        normal = [effect.is_normal for effect in effects if isinstance(effect.layout.term, sort)]
        general, changed = re.subn(r"\\mathrm\{Normal\}\(0, (.+?)\)", r"\1 F", equation)
        if changed and not all(normal):
            otherwise = ", or is standard normal if they state none" * any(normal)
            meaning = f"Here F has the distribution that the term's priors state{otherwise}."
            prose += [sentence, Equation(general), meaning]
        elif normal:
            prose += [sentence, Equation(equation)]
    return prose


def term_in_words(design: Design, name: str, of_rates: bool = True) -> str:
    """What a term is, what it acts on, and its priors. One of a coverage has no flows to name."""
    effect = design.effects[name]
    layout, term = effect.layout, effect.layout.term
    title = layout.name if of_rates else ", ".join(layout.name.split(SEPARATOR)[1:])
    return sentences(
        f'The term "{title}" is {_form(term, layout.centre)}.',
        (of_rates or term.where or len(layout.copies) > 1) and _reach(layout, of_rates),
        term.source and f'It is a bias of the data "{term.source}", and no part of the true rates.',
        _priors(design, effect),
    )


def _form(term: Term, centre: float) -> str:
    at = f"centred at {centre:.{3 if abs(centre) < 100 else 6}g}"
    groups = (
        ("level of " if len(term.by) == 1 else "combination of ") + joined(term.by)
        if term.by
        else ""
    )
    each = f", for each {groups}" * bool(groups)
    match term:
        case Offset():
            return "an offset: the logarithm of a known rate from a standard table"
        case Covariate():
            return f'a slope on {"the logarithm of " * term.log}"{term.column}", {at}{each}'
        case Home():
            return f'an effect on the moves whose {term.end} is the person\'s "{term.column}"{each}'
        case Fixed() if term.x:
            return f'a slope on "{term.x}", {at}{each}'
        case Fixed():
            return f"a fixed effect for each {groups}" if groups else "a constant"
        case Pooled():
            centred = ", centred on zero" * (term.mean is not None)
            return f"a random effect for each {groups or term.per}{centred}"
        case Spatial():
            return f"a spatial effect for each {groups or term.per}"
        case Smooth() if term.smooth:
            surface = "a tensor product of penalised splines (Wood et al. 2013)"
            return f"{surface} over {term.smooth} and {term.along}{each}"
        case Smooth():
            return f"a penalised spline over {term.along}{each}"
        case Walk() | AR():
            return _process(term) + each
        case LeeCarter():
            return f"a Lee–Carter term{each}"
        case SVD():
            walks = f", whose weights are random walks over {term.over}" * bool(term.over)
            return f"an age pattern from {term.rank} components of known schedules{walks}{each}"
        case Attraction():
            curve = f", as a penalised spline over {term.along}" * bool(term.along)
            deviations = f"deviations whose prior is Normal(0, {text(term.deviation)})"
            more = f", with {deviations}" * bool(term.deviation)
            return f"an attraction for each state{curve}{each}{more}"
    return repr(term)


def _process(term: Walk | AR) -> str:
    noun = "random walk" if isinstance(term, Walk) else "autoregression"
    features = [
        *["drift"] * bool(term.drift),
        *[f"a damping of {text(term.damping)}"] * bool(term.damping),
        *[f"steps that are smooth curves over {term.smooth}"] * bool(term.smooth),
        *["a known weight for each age"] * bool(term.profile),
    ]
    return f"a {ORDERS[term.order]}-order {noun} over {term.along}" + (
        f" with {joined(features)}" * bool(features)
    )


def _reach(layout: Layout, of_rates: bool = True) -> str:
    """The flows and cells that a term acts on, and whether each has its own copy."""
    conditions = [_condition(key, rule) for key, rule in layout.conditions.items()]
    where = f" where {joined(conditions)}" * bool(conditions)
    if not of_rates:
        return (
            f"It applies{where}"
            + " separately in each state or flow" * (len(layout.copies) > 1)
            + "."
        )
    flows = [layout.flows[k] for k in np.flatnonzero(layout.copy >= 0)]
    named = quoted(flow.label.removesuffix(" → alive") for flow in flows)
    if len(layout.flows) == 1:
        return f"It applies{where}." * bool(where)
    named = "every flow" if len(flows) == len(layout.flows) else named
    each = "flow" if layout.term.per == "move" else layout.term.per
    if isinstance(layout.term, Offset | Attraction) or len(flows) == 1:
        sharing = ""
    elif len(layout.copies) == 1:
        single = isinstance(layout.term, Fixed) and not layout.term.by
        shared = "coefficient" if single else "set of coefficients"
        sharing = f", with one {shared} shared by all of them"
    else:
        sharing = f", separately for each {each}"
        sharing += f", so flows with the same {each} share its coefficients" * (
            len(layout.copies) < len(flows)
        )
    return f"It acts on {named}{where}{sharing}."


def _condition(column: str, rule: Any) -> str:
    if isinstance(rule, Mapping):
        return f"{column} is " + " ".join(f"{key} {text(value)}" for key, value in rule.items())
    return f"{column} is " + " or ".join(map(text, as_list(rule)))


def _priors(design: Design, effect: Effect) -> str:
    """From the same statements as `print(model)` shows."""
    parts: list[str] = []
    for factor in effect.factors if effect.subspaces else ():
        of = f" of the {factor.layout.role}" * bool(factor.layout.role)
        for statement in design.priors_of(factor):
            subject, _, prior = statement.rpartition(" ~ ")
            if subject == "unpenalised part":
                parts += _unpenalised(factor, prior)
            elif subject:
                named = _subject(subject, factor.layout.term)
                parts.append(f"{prior.replace('sd ×', 'σ ×')} for {named}{of}")
            elif isinstance(factor.layout.term, Fixed):
                parts.append(prior)
    return f"Its {'priors are' if len(parts) > 1 else 'prior is'} {joined(parts)}." * bool(parts)


def _subject(short: str, term: Term) -> str:
    """In full. A surface has a scale for the curve, and one for the slope, over each column."""
    if isinstance(term, Smooth) and term.smooth:
        for column in (term.smooth, term.along):
            if short == f"{column} sd":
                return f"the standard deviation of the curve over {column}"
            if short == f"{column} slope sd":
                return f"the standard deviation of the variation in the slope over {column}"
    return SUBJECTS.get(short, f"the {short.replace('_', ' ')}")


def _unpenalised(effect: Effect, level_prior: str) -> Iterator[str]:
    """The priors of whichever level, slopes and mean weights the term's constraints leave it."""
    layout, term = effect.layout, effect.layout.term
    axes = {-2: term.smooth, -1: term.along}
    shapes = {
        tuple(name for k, name in axes.items() if name and np.ptp(np.asarray(space.bases[k])) > 0)
        for space in effect.subspaces
        if space.sd and not space.drift
    }
    level = "each attraction" if isinstance(term, Attraction) else "the level"
    if () in shapes:
        yield f"{level_prior} for {f'the mean of the {layout.role}' if layout.role else level}"
    around_zero = f"Normal(0, {priors.fixed_sd(layout, layout.flows):.3g})"
    for columns in sorted(shapes - {()}, key=lambda columns: (len(columns), columns)):
        curved = term.smooth in columns and not isinstance(term, Smooth)
        lines = columns[curved:]
        steps = joined(f"one standard deviation of the modelled values of {k}" for k in lines)
        subject = f"the {'slope' if len(lines) == 1 else 'interaction of the slopes'} over {steps}"
        if curved and isinstance(term, SVD):
            subject = "the mean weight of each component"
        elif curved:
            subject = f"the typical departure by {term.smooth} from {subject if lines else level}"
        yield f"{around_zero} for {subject}"


def _dispersions(design: Design) -> Iterator[str]:
    for layout in design.dispersions.layouts:
        each = f" for each {joined(layout.term.by)}" * bool(layout.term.by)
        yield sentences(
            f'The term "{layout.name}" allows for overdispersion.',
            _reach(layout),
            "It multiplies each cell's rate by an independent gamma variable γ with a mean of one, "
            f"which makes the count negative binomial. The standard deviation of γ{each} has the "
            f"prior {priors.scale_prior(layout)}.",
        )
