"""The term that gives each cell a rate of its own."""

from collections.abc import Sequence
from typing import Any

from bayesdemog.errors import InputError
from bayesdemog.rates.families import (
    FAMILIES,
    PriorLike,
)
from bayesdemog.rates.terms.base import By, Learnt, On, Term, Where
from bayesdemog.states import Flow


class Dispersion(Learnt):
    """Overdispersion, which makes counts negative binomial in place of Poisson.

    Each cell has a rate of its own, which is gamma distributed around the value that the other
    terms give. The term's ``sd``, which is estimated, is the coefficient of variation of those
    rates. It applies to :class:`Registration` data with ``exposure``.

    Parameters
    ----------
    scale
        The scale of the prior on that coefficient of variation.
    per
        A separate sd for each "component", which is each exit, each arrival, and the moves
        together. Or one for each "move", "origin" or "destination", or one for "all".
    by, on, where
        As for every term: see ``docs/guide/terms.md``. By default it is on arrivals too.
    source
        The name of one data entry, if the extra variation is its measurement error. ``fit.rates()``
        then leaves that variation out.
    prior
        Another prior distribution for the sd: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> Dispersion(on="dead", by="sex")
    Dispersion(by=('sex',), on='dead')
    """

    kind = "dispersion"
    _divisions = ("component", *Term._divisions)

    def __init__(
        self,
        *,
        scale: float | None = None,
        by: By = (),
        per: str = "component",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        super().__init__(scale, by, per, on, where, source, prior)

    def _take_prior(self, prior: dict[str, Any]) -> None:
        if FAMILIES[prior["dist"]].symmetric:
            raise InputError(
                "the own rates of a Dispersion are gamma, so only their sd takes a prior. Give a "
                "positive family, such as HalfNormal."
            )
        super()._take_prior(prior)

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        logged = [k for k, flow in enumerate(flows) if flow.role != "net"]
        chosen = logged if self.on is None and logged else super()._select(flows)
        if not set(chosen) <= set(logged):
            raise InputError("a net flow can be negative, so it has no gamma rate.")
        return chosen
