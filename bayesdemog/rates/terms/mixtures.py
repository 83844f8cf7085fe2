"""Terms for people who differ in ways that no column records."""

from collections.abc import Sequence

from bayesdemog.errors import InputError, flag, positive, whole
from bayesdemog.rates.terms.base import On, Term
from bayesdemog.states import Flow

# A whole life selects far more strongly than a few visits do, so results need more points.
POINTS, RESULT_POINTS, MOST_POINTS, MOST_CLASSES = 5, 16, 40, 8


class Mixture(Term):
    """A hidden multiplier on some moves and exits, which a person keeps for life.

    Its mean is one, so the other terms give the rates of an average person before any selection.
    """

    _divisions = ("all", "move", "origin", "destination")

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        chosen = super()._select(flows)
        if not all(flows[k].in_generator for k in chosen):
            raise InputError(f"{self._title} is for people's moves and exits, and no other flow.")
        return chosen


class Frailty(Mixture):
    """Gamma frailty: each person's rates are multiplied by an unobserved factor.

    The factor has a mean of one, and a standard deviation that is estimated. See
    ``docs/guide/memory.md``.

    Parameters
    ----------
    on
        The moves that it multiplies, as for every term. By default, all moves and exits.
    scale
        The median of the log-normal prior on the standard deviation. By default, 0.5.
    sd
        A known standard deviation, which is then not estimated.
    points
        The points of the quadrature over the multiplier. By default the likelihood has 5, and life
        tables and projections have 16.

    Examples
    --------
    >>> Frailty(on="dead")
    Frailty(on='dead')
    """

    kind = "frailty"

    def __init__(
        self,
        *,
        on: On = None,
        scale: float | None = None,
        sd: float | None = None,
        points: int | None = None,
    ) -> None:
        if scale is not None and sd is not None:
            raise InputError("`scale` is for an sd that is learnt, so give it or `sd`.")
        self.scale = None if scale is None else positive("scale", scale)
        self.sd = None if sd is None else positive("sd", sd)
        self.points = None if points is None else _at_most("points", points, MOST_POINTS)
        super().__init__((), "all", on, None, None)


class Classes(Mixture):
    """Latent classes, whose shares and multipliers of the rates are estimated.

    Each person is in one class for life. The classes are numbered from the lowest multiplier to the
    highest. See ``docs/guide/memory.md``.

    Parameters
    ----------
    n
        The number of classes.
    per
        A class has one multiplier for "all" the moves, or one for each "move", "origin" or
        "destination". The first of those puts the classes in order.
    on
        The moves that they multiply, as for every term. By default, all moves and exits.
    stayers
        Whether the first class never makes those moves, as in the mover-stayer model. ``on`` is
        then by default the moves alone.

    Examples
    --------
    >>> Classes(2, on="moves")
    Classes(n=2, on='moves')
    """

    kind = "classes"

    def __init__(
        self, n: int = 2, *, per: str = "all", on: On = None, stayers: bool = False
    ) -> None:
        self.n = _at_most("n", n, MOST_CLASSES)
        self.stayers = flag("stayers", stayers) or None  # which leaves older digests as they are
        super().__init__((), per, "moves" if stayers and on is None else on, None, None)


def _at_most(key: str, value: int, most: int) -> int:
    if (count := whole(key, value, 2)) > most:
        raise InputError(f"{key} must be at most {most}, not {count}.")
    return count
