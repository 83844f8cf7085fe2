"""Terms that run along an ordered column: splines, walks and autoregressions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesdemog._utils.spec import as_list, text
from bayesdemog.errors import InputError, flag, positive, whole
from bayesdemog.rates.families import (
    FAMILIES,
    PriorLike,
)
from bayesdemog.rates.terms.base import By, Learnt, On, Where, one_column
from bayesdemog.tables.table import to_numbers


class Smooth(Learnt):
    """A penalised cubic spline, shrunk towards a straight line, or a surface of two such.

    It is a P-spline with a penalty on second differences (Eilers and Marx, 1996). A surface is
    their tensor product, with a separate sd for each way in which it can bend (Wood, Scheipl and
    Faraway, 2013).

    Parameters
    ----------
    along
        "age", "time", "cohort", or a column whose labels start with a number. Two make a surface.
    size
        The number of spline coefficients. By default, one for each level, up to 30. A surface takes
        one number or two, and by default has up to 15 in each direction, with a knot for every
        five periods.
    scale
        The scale of the prior on the curve's typical distance from a straight line.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for that distance, or for a curve a symmetric one for the second
        differences: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> Smooth("age", by="sex")
    Smooth(along='age', by=('sex',))
    >>> Smooth(["age", "time"], size=[20, 6])
    Smooth(along=('age', 'time'), size=(20, 6))
    """

    kind = "smooth"
    order = 2

    def __init__(
        self,
        along: str | Sequence[str],
        *,
        size: int | Sequence[int] | None = None,
        scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        columns = [one_column("along", column) for column in as_list(along) or [along]]
        sizes = [whole("size", each, 4) for each in as_list(size)]
        if len(columns) > 2 or len(set(columns)) < len(columns):
            raise InputError(f"along must be one column, or two that differ, not {along!r}.")
        if len(sizes) > len(columns):
            raise InputError(f"size must be one number, or one for each of `along`, not {size!r}.")
        self.size = tuple(sizes) if len(sizes) > 1 else next(iter(sizes), None)
        self._sizes = dict(zip(columns, sizes * 2, strict=False))
        # A forecast carries a term on along its last column.
        *across, self.along = sorted(columns, key=lambda name: (name == "time", name == "cohort"))
        if across:
            self.smooth, self._as_given = across[0], {"along": tuple(columns)}
            self._stays_normal = "a surface has no single set of differences, so it stays normal."
        super().__init__(scale, by, per, on, where, source, prior)

    def _check_columns(self) -> None:
        for column in {self.smooth, self.along} & {*self.by}:
            raise InputError(f'"{column}" cannot be both `along` and `by`.')


class Process(Learnt):
    """A term that takes a random step from each level of ``along`` to the next."""

    along: str

    def _take_shape(self, along: str, order: int, smooth: str | None, size: int | None) -> None:
        self.along = one_column("along", along)
        self.order = whole("order", order, 1)
        self.smooth = None if smooth is None else one_column("smooth", smooth)
        self.size = None if size is None else whole("size", size, 4)
        if self.order > 2:
            raise InputError(f"order must be 1 or 2, not {order}.")
        if size is not None and smooth is None:
            raise InputError("size is that of the spline over `smooth`, so it needs `smooth`.")


class Walk(Process):
    """A random walk in the level (order 1) or in the slope (order 2).

    Parameters
    ----------
    along
        "age", "time", "cohort", or a column whose labels start with a number.
    order
        1 penalises changes in the level. 2 penalises changes in the slope, and so is smoother.
    damping
        The share of the level (order 1) or slope (order 2) that each step keeps, below 1.
    drift
        Whether the walk has an estimated linear trend, which a forecast extrapolates. With
        ``damping``, the level returns to that line, or the slope to that drift.
    smooth
        A further ordered column, such as "age". Each step and any drift is a curve over it.
    size
        The number of spline coefficients over ``smooth``. By default, one for each level, up to 15.
    profile
        Weights by exact age, such as ``{0: 0.3, 22: 1, 65: 0.05}``, joined by straight lines. The
        term's effects are multiplied by them, so that a shock is larger at some ages.
    scale
        The scale of the prior on the standard deviation of one step.
    drift_scale
        The scale of the prior on how much the drift in one step varies over ``by`` or ``smooth``.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for the standard deviation of a step, or a symmetric one for the
        steps: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> Walk("time", on="dead")
    Walk(along='time', order=1, on='dead')
    >>> Walk("time", drift=True, smooth="age")
    Walk(along='time', order=1, drift=True, smooth='age')
    >>> Walk("time", prior={"dist": "StudentT", "nu": 4})
    Walk(along='time', order=1, prior={'dist': 'StudentT', 'nu': 4.0})
    """

    kind = "walk"

    def __init__(
        self,
        along: str,
        *,
        order: int = 1,
        damping: float | None = None,
        drift: bool = False,
        smooth: str | None = None,
        size: int | None = None,
        profile: Mapping[str, float] | Mapping[float, float] | None = None,
        scale: float | None = None,
        drift_scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self._take_shape(along, order, smooth, size)
        self.damping = None if damping is None else positive("damping", damping)
        self.drift = flag("drift", drift) or None
        self.profile = None if profile is None else _checked_profile(profile)
        self.drift_scale = None if drift_scale is None else positive("drift_scale", drift_scale)
        if self.damping is not None and self.damping >= 1:
            raise InputError(f"damping must be below 1, not {damping}. Leave it out for none.")
        if self.drift and self.order == 2 and self.damping is None:
            raise InputError(
                "a walk of order 2 already has a free slope, so it can have no drift. Use order 1, "
                "or give `damping` for a slope that returns to the drift."
            )
        if drift_scale is not None and not self.drift:
            raise InputError("drift_scale is for a drift, so it needs `drift` to be true.")
        super().__init__(scale, by, per, on, where, source, prior)
        if self._family and self.smooth:
            raise InputError(
                f"prior: a walk with `smooth` has normal steps. Put the {self._family.name} steps "
                "in a second Walk."
            )


def _checked_profile(profile: object) -> dict[str, float]:
    """The weights in order of age. The ages are text, as the keys of a recipe are."""
    if not isinstance(profile, Mapping) or len(profile) < 2:
        raise InputError("profile must map two or more ages to weights: {0: 0.3, 22: 1}.")
    ages = to_numbers(np.array([text(age) for age in profile], dtype=object))
    if not np.isfinite(ages).all() or len(set(ages)) < len(ages):
        raise InputError(f"profile: its ages must be distinct numbers, not {list(profile)!r}.")
    pairs = sorted(zip(ages.tolist(), profile.values(), strict=True))
    return {text(age): positive(f"profile[{age:g}]", weight) for age, weight in pairs}


class AR(Process):
    """A stationary autoregression, which reverts to its mean at a speed that is estimated.

    Parameters
    ----------
    along
        "age", "time", "cohort", or a column whose labels start with a number, in even steps.
    order
        1 or 2: how many earlier values each one depends on. Order 2 can have cycles.
    smooth, size
        As for :class:`Walk`.
    scale
        The scale of the prior on the standard deviation of each step's shock.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for that standard deviation: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> AR("time", order=2, by="sex")
    AR(along='time', order=2, by=('sex',))
    """

    kind = "ar"

    def __init__(
        self,
        along: str,
        *,
        order: int = 1,
        smooth: str | None = None,
        size: int | None = None,
        scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self._take_shape(along, order, smooth, size)
        super().__init__(scale, by, per, on, where, source, prior)

    def _take_prior(self, prior: dict[str, Any]) -> None:
        if FAMILIES[prior["dist"]].symmetric:
            raise InputError(
                "only normal shocks give an AR term a stationary start that is known. Give a "
                "positive family for their sd, or use a Walk with `damping`."
            )
        super()._take_prior(prior)
