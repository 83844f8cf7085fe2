"""The specification of the rates: states, terms and grid."""

from collections.abc import Mapping, Sequence, Sized

import numpy as np

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import check_name
from bayesdemog.errors import InputError, OldRuleWarning, about, choice, flag, warn
from bayesdemog.rates.terms import Fixed, PooledWithLevel, Term
from bayesdemog.states import Flow, States, flows_of

YEARS = {"year": 1.0, "month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25}  # in each unit


class Rates:
    """A regression model for the rates, in which each log rate is a sum of named terms.

    Parameters
    ----------
    states
        The :class:`States`, which say what rates there are.
    terms
        Terms by name, such as ``{"age": bd.Smooth("age")}``. A flow that no term gives an intercept
        gets one of its own.
    auto
        Choose the terms from the data's columns when the model is made: see ``docs/guide/auto.md``.
        ``terms`` then adds to those, or replaces one by its name.
    ages, times
        Breaks between which rates are constant. The last age may be ``inf``. By default, the
        breaks of the data.
    unit
        The unit of ages and times: "year", "month", "week" or "day". It sets the default priors.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> Rates(bd.States(exits=["dead"]), {"age": bd.Smooth("age", by="sex")})
    Rates(per year)
      age: Smooth(along='age', by=('sex',))
    """

    def __init__(
        self,
        states: States,
        terms: Mapping[str, Term] | None = None,
        *,
        auto: bool = False,
        ages: Sequence[float] | None = None,
        times: Sequence[float] | None = None,
        unit: str = "year",
    ) -> None:
        if not isinstance(states, States):
            raise InputError(f"Rates takes a States first, not {type(states).__name__}.")
        if not isinstance(terms, Mapping | None):
            raise InputError('terms must map names to terms: {"level": bd.Fixed()}.')
        self.states = states
        self.ages = _breaks("ages", ages)
        self.times = _breaks("times", times)
        self.unit = choice("unit", unit, YEARS)
        self.auto, self.terms = flag("auto", auto), dict(terms or {})
        levelled = _with_levels(self.terms, states)  # which checks the terms
        if not self.auto:
            self.terms = levelled

    def _terms_of(self, entry: str) -> list[Term]:
        """The shared terms, and those of one data entry alone."""
        return [term for term in self.terms.values() if term.source in (None, entry)]

    def _with_terms(self, terms: Mapping[str, Term]) -> "Rates":
        """Other terms, on the same states and breaks."""
        return Rates(self.states, terms, ages=self.ages, times=self.times, unit=self.unit)

    def __repr__(self) -> str:
        lines = [f"  {name}: {term!r}" for name, term in self.terms.items()]
        lines += ["  and the terms that `auto` chooses, once there are data"] * self.auto
        return "\n".join([f"Rates(per {self.unit})", *lines])


def _with_levels(terms: Mapping[str, Term], states: States) -> dict[str, Term]:
    """The terms, and a ``Fixed`` level for each flow to which they give none."""
    wanted: dict[str, list[dict[str, str]]] = {}
    for flow in _without_level(terms, flows_of(states)):
        name = "level" if flow.in_generator else f"{flow.component}_level"
        side = "origin" if flow.in_generator else "component"
        target = {side: getattr(flow, side), "destination": flow.destination}
        wanted.setdefault(name.replace("/", " "), []).append(target)
    terms = dict(terms)
    for name, on in wanted.items():
        while name in terms:
            name = f"other_{name}"
        # Where `on` would list every move, or all of a component, it is written short.
        if "component" in on[0] and len(on) == len(states.names):
            terms[name] = Fixed(on=on[0]["component"])
        else:
            terms[name] = Fixed(
                on=None if "origin" in on[0] and len(on) == len(states.pairs) else on
            )
    return terms


def _without_level(terms: Mapping[str, Term], flows: tuple[Flow, ...]) -> list[Flow]:
    """Check the terms, and return the flows whose overall level none of them sets."""
    bare, taken = set(range(len(flows))), {}
    for name, term in terms.items():
        check_name("A term", name)
        if not isinstance(term, Term):
            raise InputError(f'Term "{name}" is {term!r}, not a term such as bd.Fixed().')
        with about(f'Term "{name}"'):
            chosen = term._select(flows)
        if term._is_partial or term.kind in ("attraction", "dispersion", "frailty", "classes"):
            continue
        if not _leaves_levels_open(term, [flows[k] for k in chosen]):
            bare -= set(chosen)
        elif isinstance(term, PooledWithLevel):
            taken[name] = set(chosen)
    for name, covered in taken.items():
        if covered & bare:
            warn(
                f'Term "{name}" comes from a fit that an earlier release saved. There it gave '
                "one level to all the moves that share it, so their rates may be wrong. Write "
                "the term anew and fit again, and each move will have a level of its own.",
                OldRuleWarning,
            )
        bare -= covered
    return [flows[k] for k in sorted(bare)]


def _leaves_levels_open(term: Term, flows: list[Flow]) -> bool:
    """A curve, contrast or random effect that flows share does not say how their levels differ."""
    if term.per == "move" or not term._dims or term.kind == "offset":
        return False
    return term.kind not in ("pooled", "spatial") or len(
        {term._copy_of(flow) for flow in flows}
    ) < len(flows)


def _breaks(key: str, given: Sequence[float] | None) -> tuple[float, ...] | None:
    """The checked breaks of ``ages`` or of ``times``."""
    if given is None:
        return None
    if isinstance(given, Sized):
        within("breaks on an axis", len(given), key, "Use wider groups.")
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) < 2 or not (np.diff(values) > 0).all():
        raise InputError(f"{key} must be two or more rising numbers, not {given!r}.")
    if not np.isfinite(values[:-1] if key == "ages" else values).all():
        raise InputError(f"{key} must be finite; only the last age can be inf.")
    return tuple(values.tolist())
