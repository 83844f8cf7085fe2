"""The default priors. They depend on the unit of time, and never on the observed counts."""

import math
from dataclasses import dataclass

import numpy as np

from bayesdemog.rates.families import Distribution
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.rates import YEARS
from bayesdemog.rates.terms import AR, SVD, Attraction, Dispersion, Learnt, Smooth, Walk
from bayesdemog.rates.variances import CORRELATIONS, DRIFT_SD, SD, SHARE, STEP_SD
from bayesdemog.states import Flow

TYPICAL_RATE = 0.05  # for each person-year
TYPICAL_ARRIVALS = 100.0  # people a year in one cell
# The sd of unpenalised effects: on a log rate, on a log count of arrivals, and on a net flow.
LOG_SD = 3.0
LOG_COUNT_SD = 6.0
PEOPLE_SD = 1e6
# The median of a net flow's learnt sd, and the sd of its log.
PEOPLE_SCALE = 30.0
PEOPLE_SCALE_LOG_SD = 3.0
HALF_T_DEGREES = 3
# For one step of a log rate: the sd of a walk's mean drift, and the scale of its differences.
COMMON_DRIFT_SD, DRIFT_SCALE = 0.25, 0.05
STEP_SCALE = 0.25  # of the sd of a step, in a walk of order 1


def baseline(flow: Flow, unit: str) -> float:
    """The prior mean of a flow's level."""
    if flow.role == "net":
        return 0.0
    return math.log((TYPICAL_ARRIVALS if flow.counted else TYPICAL_RATE) * YEARS[unit])


def fixed_sd(layout: Layout, flows: tuple[Flow, ...]) -> float:
    """The prior sd of unpenalised effects; for a slope, over one sd of the covariate."""
    term = layout.term
    if term._sd is not None:
        return term._sd * layout.spread
    if not layout.logged:
        return PEOPLE_SD
    counts = any(flows[k].counted for k in np.flatnonzero(layout.copy >= 0))
    return LOG_COUNT_SD if counts else LOG_SD


def drift_sd(layout: Layout) -> float:
    """The prior sd of the drift in one step, as a mean over a term's classifications."""
    return COMMON_DRIFT_SD if layout.logged else PEOPLE_SD


@dataclass(frozen=True)
class BetaPrior:
    """A beta distribution, stretched from ``lower`` to one."""

    alpha: float
    beta: float
    lower: float = -1.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return (1 - self.lower) * rng.beta(self.alpha, self.beta, shape) + self.lower

    @property
    def mean(self) -> float:
        return (self.alpha + self.lower * self.beta) / (self.alpha + self.beta)

    def __str__(self) -> str:
        law = f"Beta({self.alpha:g}, {self.beta:g})"
        return f"{1 - self.lower:g} × {law} − {-self.lower:g}" if self.lower else law


BETA_PRIORS = {
    # Rates that are high in one year are likelier to be high in the next than low.
    CORRELATIONS[0]: BetaPrior(4, 2),
    CORRELATIONS[1]: BetaPrior(4, 4),
    SHARE: BetaPrior(1, 1, lower=0.0),
}


@dataclass(frozen=True)
class ScalePrior:
    """The default prior on a learnt standard deviation.

    For log rates it is half-t (Gelman, 2006). Net flows are in people, who come in any order of
    magnitude, so theirs is log-normal.
    """

    scale: float
    log_normal: bool

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        if self.log_normal:
            return self.scale * rng.lognormal(0, PEOPLE_SCALE_LOG_SD, shape)
        return self.scale * np.abs(rng.standard_t(HALF_T_DEGREES, shape))

    def __str__(self) -> str:
        if self.log_normal:
            return f"LogNormal(log {self.scale:g}, {PEOPLE_SCALE_LOG_SD:g})"
        return f"HalfStudentT({HALF_T_DEGREES}, {self.scale:g})"


def scale_prior(layout: Layout, name: str = SD) -> ScalePrior | Distribution:
    """The prior on a term's learnt sd: by its ``prior``, its ``scale``, or its kind's default.

    A number for the scale of a symmetric family multiplies the sd, so that the sd that a fit
    reports is always the scale of the effects or steps themselves.
    """
    term = layout.term
    assert isinstance(term, Learnt)
    if isinstance(term, SVD) and name.endswith(STEP_SD):
        return ScalePrior(term.step_scale or STEP_SCALE, log_normal=False)
    if term.drift and name.endswith(DRIFT_SD):
        default = DRIFT_SCALE if layout.logged else PEOPLE_SCALE
        return ScalePrior(term.drift_scale or default, not layout.logged)
    if term._sd_prior is not None:
        return term._sd_prior
    if not layout.logged:
        default = PEOPLE_SCALE
    elif isinstance(term, Walk):
        default = STEP_SCALE if term.order == 1 else 0.1
    elif isinstance(term, Dispersion | AR):
        default = 0.25
    else:
        default = 1.0 if isinstance(term, Smooth | Attraction) else 0.5
    return ScalePrior((term.scale or default) * term._multiplier, not layout.logged)


Hyperprior = ScalePrior | BetaPrior | Distribution


def hyperprior(layout: Layout, name: str) -> Hyperprior:
    """The prior on any of a term's hyperparameters."""
    return BETA_PRIORS.get(name) or scale_prior(layout, name)


def typical(layout: Layout, name: str) -> float:
    """A value of a hyperparameter that is typical of its prior."""
    prior = hyperprior(layout, name)
    if isinstance(prior, BetaPrior):
        return prior.mean
    return prior.scale if isinstance(prior, ScalePrior) else prior.median
