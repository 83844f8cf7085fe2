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
    """Each cell's own rate is gamma around the other terms' value, with a learnt spread.

    The own rates are integrated out, so that counts are negative binomial. The term's ``sd`` is
    their coefficient of variation. It is for ``Registration`` data with ``exposure``.

    Parameters
    ----------
    scale
        The scale of the prior on that sd.
    per
        A separate sd for each "component", which is each exit, each arrival, and the moves
        together. Or one for each "move", "origin" or "destination", or one for "all".
    by, on, where
        As for every term: see ``docs/rates.md``. By default it is on arrivals too.
    source
        Only this data entry, as its noise. ``fit.rates()`` then leaves that scatter out.
    prior
        A positive family for the sd: see ``docs/priors.md``.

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
