"""The prior sd of every coefficient in the field, as a function of all the terms' scales."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import variable
from bayesdemog.rates.coefficients import CoefficientPrior
from bayesdemog.rates.priors import BETA_PRIORS
from bayesdemog.rates.subspaces import Effect, Subspace


class _Term(NamedTuple):
    prior: CoefficientPrior
    places: np.ndarray  # of its coefficients among the parameters
    scales: dict[str, np.ndarray]  # of each of its hyperparameters among the scales
    depending: dict[str, tuple[np.ndarray, np.ndarray]]  # see `CoefficientPrior.depending_on`

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[places] for name, places in self.scales.items()}


class FieldPriors:
    """For a model with ``size`` parameters. Every term is added before anything is read.

    Attributes
    ----------
    names
        The variables of the scales. The methods take their values, joined in this order.
    is_learnt, is_correlation
        Masks of the parameters whose sd is learnt, and of the scales that are bounded.
    """

    def __init__(self, size: int) -> None:
        self.names, self._terms = list[str](), list[_Term]()
        self.is_learnt, self.is_correlation = np.zeros(size, dtype=bool), np.empty(0, dtype=bool)

    def add(
        self, effect: Effect, subspaces: Sequence[Subspace], places: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Add a term's coefficients, at these places. Return those of its hyperparameters."""
        prior, scales = CoefficientPrior(effect, subspaces), {}
        for name, by_copy in effect.hyperparameters.items():
            count = len(effect.layout.copies) if by_copy else 1
            scales[name] = len(self.is_correlation) + np.arange(count)
            self.is_correlation = np.append(self.is_correlation, [name in BETA_PRIORS] * count)
            self.names.append(variable(effect.layout.name, name))
        self.is_learnt[places] = prior.known_sd == 0
        self._terms.append(_Term(prior, places, scales, {k: prior.depending_on(k) for k in scales}))
        return scales

    def sd(self, values: np.ndarray) -> np.ndarray:
        """That of each parameter. It is infinite for one that is no coefficient."""
        sd = np.full(len(self.is_learnt), np.inf)
        for term in self._terms:
            sd[term.places] = term.prior.sd(term.named(values))
        return sd

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's place and a scale that its sd depends on, for every such pair."""
        pairs = [
            np.stack([term.places[chosen], term.scales[name][copies]])
            for term in self._terms
            for name, (chosen, copies) in term.depending.items()
        ]
        places, scales = np.hstack([np.empty((2, 0), dtype=int), *pairs])
        return places, scales

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The learnt coefficients' places, and a code for the set of scales that each has."""
        places, scales = self.pairs
        marks = np.random.default_rng(0).random(len(self.is_correlation))
        learnt = np.flatnonzero(self.is_learnt)
        return learnt, pd.factorize(np.bincount(places, marks[scales])[learnt])[0]

    def pair_sd(self, values: np.ndarray, changed: np.ndarray) -> np.ndarray:
        """For each pair, the coefficient's sd if that scale alone has its ``changed`` value."""
        sds = [
            term.prior.sd(term.named(values) | {name: changed[term.scales[name]]})[chosen]
            for term in self._terms
            for name, (chosen, _) in term.depending.items()
        ]
        return np.concatenate([np.empty(0), *sds])
