"""Terms that are a few patterns over age, each times a weight."""

from collections.abc import Sequence
from typing import Literal, get_args

from bayesdemog.errors import InputError, choice, flag, positive, whole
from bayesdemog.rates.families import PriorLike
from bayesdemog.rates.terms.base import By, Learnt, On, Where, one_column
from bayesdemog.rates.terms.schedule_tables import read_schedules, shipped_table
from bayesdemog.states import Flow
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table

Shipped = Literal["denmark-mortality"]


class AgePattern(Learnt):
    """A term whose effects are log rates over age."""

    smooth = "age"

    def _check_columns(self) -> None:
        for column in {self.smooth, self.along} & {*self.by}:
            raise InputError(
                f'{self._title} varies by "{column}" already, so leave it out of `by`.'
            )

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        chosen = super()._select(flows)
        if flows[chosen[0]].role == "net":
            raise InputError(
                f"{self._title} is a pattern in the logs of rates, and a net flow has no log. Use "
                'Walk("time", smooth="age").'
            )
        return chosen


class LeeCarter(AgePattern):
    """The Lee–Carter model, whose period index is a random walk with drift.

    The log rate is a(x) + b(x)·k(t), as in Lee and Carter (1992). The age pattern b averages one
    over the ages, and the index k averages zero over the periods. If another term already has an
    effect for each age, that takes the place of a.

    Parameters
    ----------
    scale, drift_scale
        As for :class:`Walk`, of the index.
    pattern_scale
        The scale of the prior on the sd of the pattern's step from one age group to the next. By
        default, one over the square root of the number of groups.
    by, per, on, where, source
        As for every term: see ``docs/guide/terms.md``. Each copy has its own a, b and k.
    prior
        As for :class:`Walk`, of the index.

    Examples
    --------
    >>> LeeCarter(by="sex")
    LeeCarter(by=('sex',))
    """

    kind = "lee-carter"
    along = "time"

    def __init__(
        self,
        *,
        scale: float | None = None,
        drift_scale: float | None = None,
        pattern_scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.drift_scale = None if drift_scale is None else positive("drift_scale", drift_scale)
        self.pattern_scale = (
            None if pattern_scale is None else positive("pattern_scale", pattern_scale)
        )
        super().__init__(scale, by, per, on, where, source, prior)


class SVD(AgePattern):
    """An age schedule built from the principal components of known schedules.

    The log rates are the schedules' mean, plus a level, plus a weighted sum of their leading
    singular vectors (Alexander et al. 2017). Each weight is in units of its standard deviation
    among the schedules.

    Parameters
    ----------
    schedules
        A table of ``age`` and ``rate``, whose other columns tell its schedules apart. Or
        "denmark-mortality", for the Danish death rates that come with the package.
    rank
        The number of components.
    by
        A level and weights for each level of these classifications, shrunk towards each other. One
        that the table has too, such as sex, also has its own mean schedule.
    over
        An ordered column, such as "time", along which the level and the weights follow random
        walks.
    drift
        Whether those walks have an estimated trend. By default they do.
    scale
        The scale of the prior on the sd of the differences over ``by``.
    step_scale, drift_scale
        The same for a step of the walks, and for how much their drift varies.
    per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for the sd of the differences over ``by``: see
        ``docs/guide/priors.md``.

    Examples
    --------
    >>> SVD("denmark-mortality", by="sex", over="time")
    SVD(schedules='denmark-mortality', rank=3, by=('sex',), over='time', drift=True)
    """

    kind = "svd"
    _stays_normal = "the weights of an SVD term are normal."

    def __init__(
        self,
        schedules: Shipped | TableLike,
        rank: int = 3,
        *,
        by: By = (),
        over: str | None = None,
        drift: bool | None = None,
        scale: float | None = None,
        step_scale: float | None = None,
        drift_scale: float | None = None,
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self._take_schedules(schedules)
        self.rank = whole("rank", rank, 1)
        self.along = self.over = None if over is None else one_column("over", over)
        if over == "age":
            raise InputError('over cannot be "age", which the schedules run along.')
        walking = {"drift": drift, "step_scale": step_scale, "drift_scale": drift_scale}
        for key in (key for key, value in walking.items() if value and over is None):
            raise InputError(f"{key} is for weights that walk, so it needs `over`.")
        self.drift = None if over is None else drift is None or flag("drift", drift)
        self.step_scale = None if step_scale is None else positive("step_scale", step_scale)
        self.drift_scale = None if drift_scale is None else positive("drift_scale", drift_scale)
        if drift_scale is not None and not self.drift:
            raise InputError("drift_scale is for a drift, so it needs `drift` to be true.")
        super().__init__(scale, by, per, on, where, source, prior)
        if (scale is not None or prior is not None) and not self.by:
            key = "scale" if prior is None else "prior"
            raise InputError(f"{key} is for the differences over `by`, so it needs `by`.")

    def _take_schedules(self, given: Shipped | TableLike) -> None:
        """A shipped set keeps its name, even when it comes back as the table of a saved fit."""
        if isinstance(given, str) and (given in get_args(Shipped) or "." not in given):
            given = shipped_table(choice("schedules", given, get_args(Shipped)))
        table = read_tables({"schedules": given})["schedules"]
        self.schedules: str | Table = table.name if table.name in get_args(Shipped) else table
        self._table, self._schedules = table, read_schedules(table)

    def _stored(self) -> dict[str, object]:
        return super()._stored() | {"schedules": self._table}

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        chosen = super()._select(flows)
        others = [flows[k] for k in chosen if flows[k].role != "exit"]
        if others and isinstance(self.schedules, str):
            raise InputError(
                f'"{self.schedules}" has death rates, but the term is on {others[0].label}. Name '
                "the deaths with `on`, or give other schedules."
            )
        return chosen
