"""What all terms share: their flows, copies and columns, and the prior of a learnt sd."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from bayesdemog._utils.spec import arguments, as_list, labels, plain, text
from bayesdemog.errors import InputError, about, choice, positive, suggest
from bayesdemog.rates.families import (
    FAMILIES,
    Distribution,
    PriorLike,
    parts_of,
    read_prior,
    require_positive,
)
from bayesdemog.states import Flow
from bayesdemog.tables.table import Table

On = str | Mapping[str, str] | Sequence[str | Mapping[str, str]] | None
By = str | Sequence[str]
Where = Mapping[str, Any] | None
ENDS = ("origin", "destination")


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
    # The ordered columns: that of the term's curves or steps, and any that those are curved over.
    along: str | None = None
    smooth: str | None = None
    drift: bool | None = None  # never False in a Walk, as that would change saved models' digests
    x: str | None = None
    profile: dict[str, float] | None = None  # weights by age, which multiply its effects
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
        self._check_columns()

    def _check_columns(self) -> None:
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
        return tuple(
            dict.fromkeys((*self._dims, *(self.where or ()), *["age"] * bool(self.profile)))
        )

    @property
    def _columns(self) -> tuple[str, ...]:
        """Every column that the term reads, as labels or as numbers."""
        return (*self._labelled, self.x) if self.x else self._labelled

    @property
    def _slope(self) -> str | None:
        """What it is a slope on, if it is one."""
        return self.x

    @property
    def _is_partial(self) -> bool:
        """Whether it reaches a flow's cells unequally, and so cannot give the flow its level."""
        return bool(self._slope or self.where or self.source or self.profile)

    def _select(self, flows: Sequence[Flow]) -> list[int]:
        """The positions of the flows that ``on`` names."""
        if self.on is None:
            chosen = {k for k, flow in enumerate(flows) if flow.in_generator}
            chosen = chosen or {k for k, flow in enumerate(flows) if flow.role == "birth"}
        else:
            targets = as_list(self.on)
            having = _flows_having(flows if any(isinstance(k, Mapping) for k in targets) else ())
            chosen = {k for target in targets for k in _named(target, flows, having)}
        if not chosen:
            raise InputError("it applies to no flow. Name one with `on`.")
        if len({flows[k].role == "net" for k in chosen}) > 1:
            raise InputError("net flows have no log, so they cannot share a term with others.")
        return sorted(chosen)

    def _copy_of(self, flow: Flow) -> str:
        """The name of the copy of the effects that a flow uses."""
        sides = {"origin": flow.origin or flow.component, "destination": flow.destination}
        if self.per == "pair":
            return " ↔ ".join(sorted(sides.values()))
        return {"move": flow.label, "component": flow.component, "all": "all", **sides}[self.per]

    def _stored(self) -> dict[str, object]:
        """The arguments from which a saved fit rebuilds it."""
        return arguments(self)

    def __repr__(self) -> str:
        usual = (), self._divisions[0]
        shown = [
            f"{key}={value.summary() if isinstance(value, Table) else repr(value)}"
            for key, value in arguments(self).items()
            if value not in usual
        ]
        return f"{self._title}({', '.join(shown)})"

    @property
    def _title(self) -> str:
        """The name of the class that declares its ``kind``."""
        return next(cls.__name__ for cls in type(self).__mro__ if "kind" in vars(cls))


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
    name = text(target)
    names = [(f.component, f.destination if f.in_generator else "") for f in flows]
    chosen = [k for k, flow_names in enumerate(names) if name and name in flow_names]
    if not chosen:
        known = suggest(target, sorted(set().union(*names) - {""}))
        raise InputError(f'on = "{target}" is no destination or component. {known}')
    return chosen


class Learnt(Term):
    """A term whose effects have a standard deviation that is learnt from the data."""

    _sd_prior: Distribution | None = None  # the stated prior of that sd
    _stays_normal = ""  # why the term takes no symmetric family, if it takes none
    # How it steps, if it has `along`.
    order = 1
    damping: float | None = None
    drift_scale: float | None = None
    _narrow_level = False  # in older files, the mean of n effects has the prior sd of one / √n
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
        if distribution.symmetric and self._stays_normal:
            raise InputError(
                f"{self._stays_normal} Give a positive family, such as HalfNormal, for the sd."
            )
        if location:
            key = FAMILIES[distribution.name].parameters[-2]
            raise InputError(
                f'a {self._title} term is shrunk towards zero, so "{key}" must be 0. '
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


def one_column(key: str, value: object) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{key} must be the name of one column, not {value!r}.")
    return value
