"""A term's parts, and the subspaces that are made of what its constraints leave of them.

As in an analysis of variance, a term splits into orthogonal parts: one for each subset of its
classifications, holding the sum-to-zero contrasts among them, and for each shape along its axis.
A term that is smooth over a further column has each part twice: constant over that, and curved.
A surface has it a third time, as a line.

A walk's drift and its steps both give it a slope, and the data tell only of their sum. So the curve
is split into that slope and a *bridge*, which is independent of it, and the *trend* is one
coefficient for both slopes, with the sum of their variances. ``drift`` parts them again.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.rates import bases, copies, neighbours, priors
from bayesdemog.rates.autoregression import Autoregression
from bayesdemog.rates.copies import OverCopies
from bayesdemog.rates.kronecker import Basis, Complement, cheapest
from bayesdemog.rates.layout import INDEX, PATTERN, Layout
from bayesdemog.rates.schedules import decomposed
from bayesdemog.rates.subspaces import Drift, Subspace
from bayesdemog.rates.terms import AR, SVD, Pooled, Smooth, Spatial
from bayesdemog.rates.variances import (
    DRIFT_SD,
    SD,
    STEP_SD,
    WEIGHT,
    Scales,
    Variances,
)


class Part(NamedTuple):
    """The interaction of some classifications with a shape."""

    by: tuple[str, ...]
    shape: str  # over `along`: "flat", "line", "curve" or "drift"; or later "trend" or "bridge"
    learnt: bool
    across: str = "flat"  # over the term's `smooth` column: "flat", "line" or "curve"


Kept = list[tuple[Part, OverCopies]]  # parts, each with the combinations of copies that it has


def subsets(by: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(by) + 1) for subset in combinations(by, size)]


def parts_of(layout: Layout) -> list[Part]:
    """A term's parts. The first is its level, which has no contrasts and is flat, if it has one."""
    term, line = layout.term, bases.has_free_slope(layout.term)
    flat = layout.role not in (PATTERN, INDEX)
    along = {"flat": flat, "line": line, "drift": term.drift, "curve": term.along}
    over = {"flat": True, "line": term.smooth and isinstance(term, Smooth), "curve": term.smooth}
    choices = product(filter(over.get, over), filter(along.get, along), subsets(term.by))
    return [
        Part(by, shape, _is_learnt(layout, by, shape, across), across)
        for across, shape, by in choices
    ]


def _is_learnt(layout: Layout, by: tuple[str, ...], shape: str, across: str) -> bool:
    term = layout.term
    if isinstance(term, Spatial):
        axis = neighbours.area_axis(layout)
        return axis > 0 and term.by[axis - 1] in by
    if shape == "drift":
        return bool(by) or across == "curve"
    if shape == "curve" or (isinstance(term, Smooth) and across == "curve"):
        return True
    return isinstance(term, Pooled | SVD) and by != ()


def _scale_name(layout: Layout, part: Part, drift: bool = False) -> str:
    """The hyperparameter that is the sd of a part's coefficients, or of its drift."""
    term, curved, name = layout.term, part.across == "curve", DRIFT_SD if drift else SD
    if isinstance(term, SVD):
        name = name if drift or part.shape == "flat" else STEP_SD
        return variable(WEIGHT, name) if curved else name
    if isinstance(term, Smooth) and term.smooth:
        shapes = {str(term.smooth): part.across, str(term.along): part.shape}
        if "line" in shapes.values():
            return variable(next(k for k in shapes if shapes[k] == "line"), "slope", SD)
        bent = [column for column in shapes if shapes[column] == "curve"]
        return variable(bent[0], SD) if len(bent) == 1 else SD
    return variable("smooth", name) if curved and not (drift and part.by) else name


def over_levels(layout: Layout, subsets: list[tuple[str, ...]]) -> Iterator[list[Basis]]:
    """Orthonormal bases for the interactions of these subsets of ``by``, one axis at a time.

    An interaction has contrasts, which sum to zero, on its own axes, and the constant on the rest.
    Two that differ on one axis alone are joined by the identity there, the longest axis first.
    """
    by = layout.term.by
    sizes = [len(layout.levels[dim]) for dim in by]
    forms = {tuple("contrasts" if dim in subset else "mean" for dim in by) for subset in subsets}
    for axis in np.argsort(sizes, kind="stable")[::-1]:
        for form in [form for form in forms if form[axis] == "mean"]:
            twin, both = ((*form[:axis], name, *form[axis + 1 :]) for name in ("contrasts", "all"))
            if twin in forms:
                forms = forms - {form, twin} | {both}
    for form in sorted(forms):
        if ("contrasts", 1) not in zip(form, sizes, strict=True):
            yield list(map(_axis_basis, form, sizes))


def _axis_basis(form: str, size: int) -> Basis:
    if form == "all":
        return None
    return cheapest(
        np.full((size, 1), size**-0.5) if form == "mean" else Complement.sum_to_zero(size)
    )


def subspaces_of(layout: Layout, kept: Kept, sd: float) -> tuple[Subspace, ...]:
    """The subspaces of these parts. ``sd`` is that of a level or line that is not learnt."""
    found = tuple(space for space in _joined(layout, _with_trends(layout, kept), sd) if space.size)
    return neighbours.with_neighbours(layout, found) if isinstance(layout.term, Spatial) else found


def steps_of(layout: Layout, kept: Kept) -> tuple[Subspace, ...]:
    """The subspaces in which one further step of the term's curves can lie."""
    curves = [(part, basis) for part, basis in kept if part.shape == "curve"]
    return tuple(space.with_along(None, 1) for space in _joined(layout, curves, 0.0) if space.size)


def removed_of(layout: Layout, kept: Kept) -> tuple[Subspace, ...]:
    """The same for all that the learnt parts lack, whether steps or pooled effects."""
    shape = "curve" if layout.term.along else "flat"
    left, nothing = dict(kept), Complement(len(layout.copies), np.arange(0), np.zeros((0, 0)))
    removed: Kept = []
    for part in (Part(by, shape, learnt=True) for by in subsets(layout.term.by)):
        basis = left.get(part, nothing)
        assert isinstance(basis, Complement)
        removed += [(part, rest) for rest in copies.outside(basis)]
    return tuple(space.with_along(None, 1) for space in _joined(layout, removed, 0.0))


def _with_trends(layout: Layout, kept: Kept) -> Kept:
    """Where a drift and a curve have the same copies, a trend and a bridge take their place."""
    found = dict(kept)
    for drift, drifting in kept:
        if drift.shape != "drift":
            continue
        curve = drift._replace(shape="curve", learnt=True)
        walking = found[curve]
        assert isinstance(drifting, Complement) and isinstance(walking, Complement)
        both, only_drift, found[curve] = copies.overlap(drifting, walking)
        if not _orthogonal(only_drift, found[curve]):
            raise InputError(
                f'Term "{layout.name}": the other terms hold its drift for some flows, and share '
                "its steps among others. Give those terms the same `on` and `per` as each other."
            )
        # Beside a drift that several copies share, theirs are differences, and are pooled.
        learnt = drift.learnt or copies.picked(drifting) is None
        del found[drift]
        found[drift._replace(learnt=learnt)] = only_drift
        found[drift._replace(shape="trend", learnt=learnt)] = both
        found[curve._replace(shape="bridge")] = both
    return list(found.items())


def _orthogonal(one: OverCopies, other: OverCopies) -> bool:
    if not (one.shape[1] and other.shape[1]):
        return True
    vector = copies.projected(one, np.random.default_rng(0).standard_normal(one.shape[:1]))
    return bool(np.abs(copies.projected(other, vector)).max() < 1e-8)


def _joined(layout: Layout, kept: Kept, sd: float) -> Iterator[Subspace]:
    """Join the parts that differ only in their contrasts."""
    term, joined = layout.term, defaultdict[Hashable, Kept](list)
    for part, basis in kept:
        if basis.shape[1]:
            common = part.shape in ("drift", "trend") and not part.by
            joined[part._replace(by=()), common, copies.span_key(basis)].append((part, basis))
    for members in joined.values():
        part, first = members[0]
        last, prior, drift = _along(layout, part, sd * _averaged_over(layout, part, first) ** 0.5)
        across = [_over_smooth(layout, part)] if term.smooth else []
        for middle in over_levels(layout, [member.by for member, _ in members]):
            each = (cheapest(first), *middle, *across, last)
            yield Subspace(each, layout.axes, prior, copies.picked(first), drift)


def _averaged_over(layout: Layout, part: Part, basis: OverCopies) -> int:
    """Of how many pooled effects the part is the mean, whose prior must not narrow with them."""
    term = layout.term
    if not isinstance(term, Pooled | Spatial | SVD) or part.learnt or term._narrow_level:
        return 1
    # Copies that are pooled among themselves leave only their mean unpenalised.
    grouped = neighbours.area_axis(layout) if isinstance(term, Spatial) else term.by
    pooled_copies = not (grouped or isinstance(term, SVD))
    sizes = [len(layout.levels[dim]) for dim in term.by if dim not in part.by]
    return math.prod(sizes) * (basis.shape[0] if pooled_copies else 1)


def _over_smooth(layout: Layout, part: Part) -> np.ndarray:
    places = layout.positions(layout.term.smooth)
    if part.across != "curve":
        return bases.line(places) if part.across == "line" else np.ones((len(places), 1))
    if isinstance(layout.term, SVD):
        return decomposed(layout).components
    return bases.profile(layout.term, places)


def _along(layout: Layout, part: Part, sd: float) -> tuple[Basis, float | Variances, Drift | None]:
    """A part's basis over ``along``, the prior of its coefficients, and any drift among them."""
    term, scale = layout.term, _scale_name(layout, part)
    prior = Scales.of(scale) if part.learnt else sd
    if not term.along:
        return None, prior, None
    places = layout.positions()
    if part.shape in ("flat", "line"):
        return (
            np.ones((len(places), 1)) if part.shape == "flat" else bases.line(places),
            prior,
            None,
        )
    curve = bases.curve(term, places)
    if isinstance(term, AR):
        return curve, Autoregression(scale, term.order, len(places)), None
    if part.shape == "curve":
        return curve, prior, None
    steps = bases.steady_steps(places)
    bridge, reader, variance = bases.bridge(curve, steps)
    if part.shape == "bridge":
        return bridge, prior, None
    own = _drift_variance(layout, part)
    if part.shape == "trend":
        return steps, own + Scales.of(scale, variance), Drift(own, reader)
    alone = Drift(own, steps[:, 0] / (steps**2).sum())
    return steps, own if own.names else own.known**0.5, alone


def _drift_variance(layout: Layout, part: Part) -> Scales:
    """Differences between levels are pooled. Their mean's prior does not depend on their number."""
    if part.by:
        return Scales.of(_scale_name(layout, part, drift=True))
    levels = float(np.prod([len(layout.levels[dim]) for dim in layout.term.by]))
    if part.learnt:
        return Scales.of(_scale_name(layout, part, drift=True), levels)
    return Scales(known=levels * priors.drift_sd(layout) ** 2)
