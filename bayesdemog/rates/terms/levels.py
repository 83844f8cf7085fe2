"""Terms with an effect for each level of some classifications, in no order."""

import math
from typing import Any

from bayesdemog.errors import InputError, about, number, positive
from bayesdemog.rates.families import (
    FAMILIES,
    PriorLike,
    parts_of,
    read_prior,
)
from bayesdemog.rates.terms.base import By, Learnt, On, Term, Where, one_column


class Fixed(Term):
    """Fixed effects: intercepts with independent priors, or slopes on a covariate.

    Parameters
    ----------
    x
        A numeric column. The term is then a slope, reported for one unit of that column.
    mean, sd
        The mean and standard deviation of the normal prior, on the scale of log rates (of people,
        for a net flow). The default is weakly informative.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for the effects, in place of ``mean`` and ``sd``: see
        ``docs/guide/priors.md``.

    Examples
    --------
    >>> Fixed(by="sex", on="dead")
    Fixed(by=('sex',), on='dead')
    """

    kind = "fixed"

    def __init__(
        self,
        *,
        x: str | None = None,
        mean: float | None = None,
        sd: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.x = None if x is None else one_column("x", x)
        self.mean = None if mean is None else number("mean", mean)
        self.sd = None if sd is None else positive("sd", sd)
        self._mean, self._sd = self.mean, self.sd
        if prior is not None:
            with about("prior"):
                self._take_prior(read_prior(prior))
        super().__init__(by, per, on, where, source)

    def _take_prior(self, prior: dict[str, Any]) -> None:
        if self.mean is not None or self.sd is not None:
            raise InputError("it takes the place of `mean` and `sd`, so leave those out.")
        distribution, self._mean, scale = parts_of(prior)
        if not distribution.symmetric:
            self._mean = distribution.median
        elif isinstance(scale, float):
            distribution = distribution.rescaled(scale)
        else:
            key = FAMILIES[distribution.name].parameters[-1]
            raise InputError(
                f'a Fixed term learns no scale, so {distribution.name} needs a number for "{key}". '
                "To learn one, use a Pooled term."
            )
        self.prior, self._sd = prior, distribution.width
        if not (math.isfinite(self._sd) and self._sd > 0):
            raise InputError(f"{distribution} is too wide or too narrow to compute with.")
        self._family = None if distribution.name == "Normal" else distribution


class Pooled(Learnt):
    """Random effects, shrunk towards each other by a standard deviation that is estimated.

    Parameters
    ----------
    scale
        The scale of the prior on that standard deviation.
    mean
        With 0, the effects are centred on zero, and not on an estimated mean. That suits the errors
        of a ``source`` that is right on average.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``. With ``per="pair"``, opposite moves share
        one.
    prior
        Another prior distribution for that sd, or a symmetric distribution for the effects:
        see ``docs/guide/priors.md``.

    Examples
    --------
    >>> Pooled(by="region")
    Pooled(by=('region',))
    """

    kind = "pooled"
    _divisions = (*Learnt._divisions, "pair")

    def __init__(
        self,
        *,
        scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
        mean: float | None = None,
    ) -> None:
        if mean is not None and number("mean", mean):
            raise InputError("mean can only be 0 here. Give any other level as an Offset.")
        self.mean = self._mean = None if mean is None else 0.0
        super().__init__(scale, by, per, on, where, source, prior)

    @property
    def _is_partial(self) -> bool:
        return super()._is_partial or self.mean is not None


class PooledWithLevel(Pooled):
    """``Pooled`` as formats 1 and 2 had it: flows that share its effects share their level too."""
