"""The terms whose sum is a log rate. They are specifications, which never change once made.

They know no data and no back end. ``bases`` and ``identify`` give each its prior.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from bayesdemog._utils.spec import arguments, as_list, labels, plain, text
from bayesdemog.errors import InputError, about, choice, flag, number, positive, suggest, whole
from bayesdemog.rates.families import (
    FAMILIES,
    Distribution,
    PriorLike,
    parts_of,
    read_prior,
    require_positive,
)
from bayesdemog.states import Flow
from bayesdemog.tables.read import TableLike, Values, read_tables

On = str | Mapping[str, str] | Sequence[str | Mapping[str, str]] | None
By = str | Sequence[str]
Where = Mapping[str, Any] | None


class Term:
    """What every term takes.

    Parameters
    ----------
    by
        A separate copy for each level of these classifications.
    per
        A separate copy for each "move", "origin" or "destination", or one for "all".
    on
        Only these flows: a destination or component name, a mapping of ``origin``,
        ``destination`` or ``component``, or a list of them. By default, moves and exits, or births
        if there are none.
    where
        Only these cells, such as ``{"age": 0}``. The term is zero elsewhere.
    source
        Only this data entry, as its bias. The term is left out of ``fit.rates()``.
    """

    kind: ClassVar[str]
    # What `per` can be, with its default first.
    _divisions: ClassVar[tuple[str, ...]] = ("move", "origin", "destination", "all")
    along: str | None = None
    smooth: str | None = None
    drift: bool | None = None  # never False, which would change the digests of saved models
    x: str | None = None
    prior: dict[str, Any] | None = None
    # What the keywords and `prior` come to, in the user's units.
    _family: Distribution | None = None  # of the innovations, unless the coefficients are normal
    _mean: float | None = None  # the stated centre of the unpenalised effects
    _sd: float | None = None  # and their stated sd, or the width of another family

    def __init__(self, by: By, per: str, on: On, where: Where, source: str | None) -> None:
        self.by = labels("by", by)
        self.per = choice("per", per, self._divisions)
        self.on = None if on is None else plain(on)
        self.where = plain(where) if where else None
        self.source = source
        if where is not None and not isinstance(where, Mapping):
            raise InputError(f"where must map column names to values, not be {where!r}.")
        for column in ("state", "origin", "destination"):
            if column in (*self._dims, *(self.where or ())):
                raise InputError(f"A term picks its {column}s with `per` and `on`, not by column.")
        if self.along in self.by:
            raise InputError(f'"{self.along}" cannot be both `along` and `by`.')
        if self.smooth and self.smooth in (*self.by, self.along):
            other = "along" if self.smooth == self.along else "by"
            raise InputError(f'"{self.smooth}" cannot be both `smooth` and `{other}`.')

    @property
    def _dims(self) -> tuple[str, ...]:
        """The dimensions of the term's effects, after that of its copies."""
        return (*self.by, *filter(None, (self.smooth, self.along)))

    @property
    def _labelled(self) -> tuple[str, ...]:
        """The columns that the term reads as labels."""
        return tuple(dict.fromkeys((*self._dims, *(self.where or ()))))

    @property
    def _columns(self) -> tuple[str, ...]:
        """Every column that the term reads, as labels or as numbers."""
        return (*self._labelled, self.x) if self.x else self._labelled

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        """The positions of the flows that ``on`` names."""
        if self.on is None:
            chosen = {k for k, flow in enumerate(flows) if flow.in_generator}
            chosen = chosen or {k for k, flow in enumerate(flows) if flow.role == "birth"}
        else:
            having = _flows_having(flows)
            chosen = {k for target in as_list(self.on) for k in _named(target, flows, having)}
        if not chosen:
            raise InputError("it applies to no flow. Name one with `on`.")
        if len({flows[k].role == "net" for k in chosen}) > 1:
            raise InputError("net flows have no log, so they cannot share a term with others.")
        return sorted(chosen)

    def _copy_of(self, flow: Flow) -> str:
        """The name of the copy of the effects that a flow uses."""
        sides = {"origin": flow.origin or flow.component, "destination": flow.destination}
        return {"move": flow.label, "component": flow.component, "all": "all", **sides}[self.per]

    def __repr__(self) -> str:
        usual = (), self._divisions[0]
        shown = [f"{k}={value!r}" for k, value in arguments(self).items() if value not in usual]
        return f"{TERMS.get(self.kind, type(self)).__name__}({', '.join(shown)})"


def _flows_having(flows: Sequence[Flow]) -> dict[str, dict[str, set[int]]]:
    """The positions of the flows with each origin, each destination and each component."""
    having: dict[str, dict[str, set[int]]] = {"origin": {}, "destination": {}, "component": {}}
    for key, by_name in having.items():
        for k, flow in enumerate(flows):
            by_name.setdefault(getattr(flow, key), set()).add(k)
    return having


def _named(
    target: object, flows: Sequence[Flow], having: dict[str, dict[str, set[int]]]
) -> list[int]:
    """The positions of the flows that one name or mapping in ``on`` picks out."""
    if isinstance(target, Mapping):
        sets = [
            having[choice("a key of `on`", key, list(having))].get(text(value), set())
            for key, value in target.items()
        ]
        fitting = set.intersection(*sets) if sets else range(len(flows))
        chosen = [k for k in fitting if flows[k].in_generator or "component" in target]
        if not chosen:
            raise InputError(f"on = {target} matches no move that the states allow.")
        return chosen
    names = [{f.component, f.destination if f.in_generator else ""} - {""} for f in flows]
    chosen = [k for k, flow_names in enumerate(names) if text(target) in flow_names]
    if not chosen:
        known = suggest(target, sorted(set().union(*names)))
        raise InputError(f'on = "{target}" is no destination or component. {known}')
    return chosen


class Fixed(Term):
    """Effects with independent priors, or slopes on a covariate.

    Parameters
    ----------
    x
        A numeric column. The term is then a slope, reported for one unit of that column.
    mean, sd
        The prior, on the scale of log rates (of people, for a net flow). The default is weak.
    by, per, on, where, source
        As for every term: see ``docs/rates.md``.
    prior
        Another family for the effects, in place of ``mean`` and ``sd``: see ``docs/priors.md``.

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
        self.x = None if x is None else _column("x", x)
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


class Learnt(Term):
    """A term whose effects have a standard deviation that is learnt from the data."""

    _sd_prior: Distribution | None = None  # the stated prior of that sd
    _multiplier = 1.0  # of the sd, where `prior` gives a number for its family's scale

    def __init__(
        self,
        scale: float | None,
        by: By,
        per: str,
        on: On,
        where: Where,
        source: str | None,
        prior: PriorLike = None,
    ) -> None:
        self.scale = None if scale is None else positive("scale", scale)
        if prior is not None:
            with about("prior"):
                self._take_prior(read_prior(prior))
        super().__init__(by, per, on, where, source)

    def _take_prior(self, prior: dict[str, Any]) -> None:
        self.prior, (distribution, location, scale) = prior, parts_of(prior)
        if location:
            key = FAMILIES[distribution.name].parameters[-2]
            raise InputError(
                f'a {TERMS[self.kind].__name__} term is shrunk towards zero, so "{key}" must be 0. '
                "A level or a slope takes its prior from a Fixed term."
            )
        if not distribution.symmetric:
            require_positive(distribution)
            self._sd_prior = distribution
        else:
            self._family = None if distribution.name == "Normal" else distribution
            if isinstance(scale, Distribution):
                self._sd_prior = scale
            else:
                self._multiplier = scale or 1.0
        if self._sd_prior and self.scale is not None:
            raise InputError("it gives the learnt sd a prior, as `scale` does. Leave one out.")
        if self._sd_prior and not 1e-100 < self._sd_prior.median < 1e100:
            raise InputError(f"{self._sd_prior} is too wide or too narrow to compute with.")


class Pooled(Learnt):
    """Exchangeable effects, shrunk towards each other by a learnt standard deviation.

    Parameters
    ----------
    scale
        The scale of the prior on that standard deviation.
    by, per, on, where, source
        As for every term: see ``docs/rates.md``.
    prior
        A positive family for that standard deviation, or a symmetric one for the effects: see
        ``docs/priors.md``.

    Examples
    --------
    >>> Pooled(by="region")
    Pooled(by=('region',))
    """

    kind = "pooled"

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
    ) -> None:
        super().__init__(scale, by, per, on, where, source, prior)


class PooledWithLevel(Pooled):
    """``Pooled`` as formats 1 and 2 had it: flows that share its effects share their level too."""


class Smooth(Learnt):
    """A penalised cubic spline, shrunk towards a straight line.

    It is a P-spline with a penalty on second differences (Eilers and Marx, 1996).

    Parameters
    ----------
    along
        "age", "time", "cohort", or a column whose labels start with a number.
    size
        The number of spline coefficients. By default, one for each level, up to 30.
    scale
        The scale of the prior on the curve's typical distance from a straight line.
    by, per, on, where, source
        As for every term: see ``docs/rates.md``.
    prior
        A positive family for that distance, or a symmetric one for the second differences: see
        ``docs/priors.md``.

    Examples
    --------
    >>> Smooth("age", by="sex")
    Smooth(along='age', by=('sex',))
    """

    kind = "smooth"

    def __init__(
        self,
        along: str,
        *,
        size: int | None = None,
        scale: float | None = None,
        by: By = (),
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        self.along = _column("along", along)
        self.size = None if size is None else whole("size", size, 4)
        super().__init__(scale, by, per, on, where, source, prior)


class Process(Learnt):
    """A term that takes a random step from each level of ``along`` to the next."""

    along: str

    def _take_shape(self, along: str, order: int, smooth: str | None, size: int | None) -> None:
        self.along = _column("along", along)
        self.order = whole("order", order, 1)
        self.smooth = None if smooth is None else _column("smooth", smooth)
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
        1 or 2.
    damping
        The share of the level (order 1) or slope (order 2) that each step keeps, below 1.
    drift
        Whether the walk has a learnt trend, which a forecast carries on. With ``damping``, the
        level returns to that line, or the slope to that drift.
    smooth
        A further ordered column, such as "age". Each step and any drift is a curve over it.
    size
        The number of spline coefficients over ``smooth``. By default, one for each level, up to 15.
    scale
        The scale of the prior on the standard deviation of one step.
    drift_scale
        The scale of the prior on how much the drift in one step varies over ``by`` or ``smooth``.
    by, per, on, where, source
        As for every term: see ``docs/rates.md``.
    prior
        A positive family for the standard deviation of a step, or a symmetric one for the steps:
        see ``docs/priors.md``.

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
        if self._family and (self.drift or self.smooth):
            raise InputError(
                f"prior: a walk with `{'drift' if self.drift else 'smooth'}` has normal steps. Put "
                f"the {self._family.name} steps in a second Walk."
            )


class AR(Process):
    """A stationary autoregression, which returns to its mean at a pace that is learnt.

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
        As for every term: see ``docs/rates.md``.
    prior
        A positive family for that standard deviation: see ``docs/priors.md``.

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


class Offset(Term):
    """The log of a table of known rates.

    Parameters
    ----------
    table
        ``origin``, ``destination``, ``rate``, and any ``age``, ``time`` or classifications.
        A row holds from its ``time`` until the table's next.
    by
        The table's classifications. By default, all its other columns.
    columns, values, where
        The table's own headers, new labels, and a filter on its rows.
    per, on, source
        As for every term: see ``docs/rates.md``. With ``per="origin"`` the table needs no
        ``destination``, and so on.

    Examples
    --------
    >>> import pandas as pd
    >>> Offset(pd.DataFrame({"origin": ["well"], "destination": ["ill"], "rate": [0.1]}))
    Offset(the offset table: 1 row)
    """

    kind = "offset"

    def __init__(
        self,
        table: TableLike,
        *,
        by: By | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Where = None,
        per: str = "move",
        on: On = None,
        source: str | None = None,
    ) -> None:
        self.table = read_tables({"offset": table}, columns, where, values, as_list(by))["offset"]
        self.table.refuse(self.table.numbers("rate") <= 0, "rate", "must be above zero.")
        if by is None:
            by = [column for column in self.table.extra_columns if column != "rate"]
        axes = [axis for axis in ("cohort", "age", "time") if axis in self.table]
        super().__init__(list(dict.fromkeys([*labels("by", by), *axes])), per, on, None, source)
        self.table.require(*self.by)

    def __repr__(self) -> str:
        return f"Offset({self.table.summary()})"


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
        As for every term: see ``docs/rates.md``. By default it is on moves, exits and births.
    prior
        With ``along``, a positive family for that distance: see ``docs/priors.md``.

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
        self.along = None if along is None else _column("along", along)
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


def without_dispersions(terms: Mapping[str, Term]) -> dict[str, Term]:
    """The terms that have effects."""
    return {name: term for name, term in terms.items() if not isinstance(term, Dispersion)}


def columns_of(terms: Iterable[Term]) -> list[str]:
    """The columns of the data that the terms read."""
    return [column for term in terms for column in term._columns]


def _column(key: str, value: object) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{key} must be the name of one column, not {value!r}.")
    return value


TERMS: dict[str, type[Term]] = {
    term.kind: term for term in (Fixed, Pooled, Smooth, Walk, AR, Offset, Attraction, Dispersion)
}
