"""The term that makes some states more attractive than others."""

from collections.abc import Sequence
from typing import Any

from bayesdemog.errors import InputError, number, positive
from bayesdemog.rates.families import (
    FAMILIES,
    PriorLike,
)
from bayesdemog.rates.terms.base import By, Learnt, On, Where, one_column
from bayesdemog.states import Flow


class Attraction(Learnt):
    """Relative state attraction: the rate from ``i`` to ``j`` is multiplied by ``k[j] / k[i]``.

    This is the model of Schoen and Jonsson (2003). Exits are divided by their origin's ``k``, and
    births multiplied by it. The term holds the log of each flow's multiplier, deviation included,
    and then the log of each state's ``k``.

    Parameters
    ----------
    along
        A column, such as "age", along which ``k`` is smooth.
    deviation
        The prior sd of the changes in log rates that no ``k`` can give, such as opposite moves
        rising together. Stocks say little about these. Zero leaves them out.
    sd
        The prior sd of ``log k``.
    scale
        With ``along``, the scale of the prior on the curve's distance from a straight line.
    by, on, where, source
        As for every term: see ``docs/guide/terms.md``. By default it is on moves, exits and births.
    prior
        With ``along``, a positive family for that distance: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> Attraction(by="time", on="moves")
    Attraction(deviation=0.5, sd=1.0, by=('time',), on='moves')
    """

    kind = "attraction"

    def __init__(
        self,
        along: str | None = None,
        *,
        deviation: float = 0.5,
        sd: float = 1.0,
        scale: float | None = None,
        by: By = (),
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.along = None if along is None else one_column("along", along)
        self.deviation, self.sd = number("deviation", deviation), positive("sd", sd)
        if self.deviation < 0:
            raise InputError(f"deviation must be zero or more, not {deviation!r}.")
        if scale is not None and along is None:
            raise InputError("scale is for a curve, so it needs `along`. Did you mean `sd`?")
        self._sd = self.sd
        super().__init__(scale, by, "move", on, where, source, prior)

    def _take_prior(self, prior: dict[str, Any]) -> None:
        if self.along is None:
            raise InputError("it is for a curve's sd, so it needs `along`. Did you mean `sd`?")
        if FAMILIES[prior["dist"]].symmetric:
            raise InputError(
                "each effect of an Attraction mixes two states and a deviation, so the effects "
                "stay normal. Give a positive family, such as HalfNormal, for the curve's sd."
            )
        super()._take_prior(prior)

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        chosen = super()._select(flows)
        if any(flows[k].role in ("arrival", "net") for k in chosen):
            raise InputError("attraction acts on moves, exits and births only.")
        births = [k for k, flow in enumerate(flows) if flow.role == "birth"]
        return sorted({*chosen, *births}) if self.on is None else chosen
