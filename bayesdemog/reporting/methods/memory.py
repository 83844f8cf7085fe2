"""Stays that age, and any frailty or latent classes, in sentences with their priors."""

from collections.abc import Iterator

from bayesdemog._utils.prose import quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.ctmc.phases import PHASES, WIDEST
from bayesdemog.memory import (
    FRAILTY_SD,
    ODDS_SD,
    ORDERED_SD,
    RATIO_SD,
    SHAPE_SD,
    USUAL_FRAILTY,
    Memory,
)
from bayesdemog.rates.design import Design
from bayesdemog.rates.terms import Classes, Frailty


def memory_in_words(design: Design) -> Iterator[str]:
    if not (memory := design.memory):
        return
    for state, (family, shape) in memory.stays.items():
        learnt = (
            f"was estimated: its logarithm is log({WIDEST[family]:g}) × tanh(z), where z has the "
            f"prior Normal(0, {SHAPE_SD:g}), so that its prior median is one"
        )
        fixed = f"is {text(shape)}" if shape else learnt
        yield (
            f'The length of a stay in "{state}" has a {family.replace("weibull", "Weibull")} '
            f"distribution, represented by {PHASES} hidden phases (Titman and Sharples 2010). Its "
            f"shape {fixed}."
        )
    flows = [
        flow.label for flow in design.flows if (flow.origin, flow.destination) in memory.copies
    ]
    named = "every flow" if len(flows) == len(design.flows) > 1 else quoted(flows)
    if isinstance(term := memory.term, Frailty):
        prior = f"has the prior LogNormal(log {term.scale or USUAL_FRAILTY:g}, {FRAILTY_SD:g})"
        yield (
            f'The term "{memory.name}" gives each person a lifelong gamma frailty with a mean of '
            f"one (Vaupel et al. 1979), which multiplies the rates of {named}. Its standard "
            f"deviation {f'is {text(term.sd)}' if term.sd else prior}."
        )
    elif isinstance(term, Classes):
        yield _classes(memory, term, named)


def _classes(memory: Memory, term: Classes, flows: str) -> str:
    first, *later = memory.copy_names
    free_ratios = len(memory.scores[-1].labels) > term.n - 1  # the shares' scores come first
    each = "flow" if term.per == "move" else term.per
    among = " among those who move" * bool(term.stayers)
    return sentences(
        f'The term "{memory.name}" divides people for life among {term.n} unobserved classes, and '
        f"acts on {flows}.",
        "Each class has a multiplier of those rates" + f" for each {each}" * bool(later) + ", and "
        "the multipliers average one over the classes, weighted by their shares.",
        term.stayers and "The first class never makes those moves (Blumen et al. 1955).",
        f"The log ratio of successive classes' shares has the prior Normal(0, {ODDS_SD:g}).",
        free_ratios
        and f"The log ratio of successive classes' multipliers{among} has the prior "
        f"LogNormal(0, {ORDERED_SD:g})"
        + f' for "{first}"' * bool(later)
        + ", which puts the classes in order.",
        free_ratios and later and f"For {quoted(later)}, it has the prior Normal(0, {RATIO_SD:g}).",
    )
