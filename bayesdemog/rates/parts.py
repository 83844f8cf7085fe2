"""A term's parts, and the subspaces that are made of what its constraints leave of them.

As in an analysis of variance, a term splits into orthogonal parts: one for each subset of its
classifications, holding the sum-to-zero contrasts among them, and for each shape along its axis.
A term that is smooth over a further column has each part twice: constant over that, and curved.

A walk's drift and its steps both give it a slope, and the data tell only of their sum. So the curve
is split into that slope and a *bridge*, which is independent of it, and the *trend* is one
coefficient for both slopes, with the sum of their variances. ``drift`` parts them again.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.rates import bases, copies, priors
from bayesdemog.rates.autoregression import Autoregression
from bayesdemog.rates.copies import OverCopies
from bayesdemog.rates.kronecker import Basis, Complement, cheapest
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.subspaces import Drift, Subspace
from bayesdemog.rates.terms import AR, Pooled
from bayesdemog.rates.variances import (
    DRIFT_SD,
    SD,
    SMOOTH_DRIFT_SD,
    SMOOTH_SD,
    Scales,
    Variances,
)


class Part(NamedTuple):
    """The interaction of some classifications with a shape."""

    by: tuple[str, ...]
    shape: str  # over `along`: "flat", "line", "curve" or "drift"; or later "trend" or "bridge"
    learnt: bool
    smooth: bool = False  # whether it is curved over the term's `smooth` column


Kept = list[tuple[Part, OverCopies]]  # parts, each with the combinations of copies that it has


def subsets(by: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(by) + 1) for subset in combinations(by, size)]


def parts_of(layout: Layout) -> list[Part]:
    """A term's parts. The first is its level, which has no contrasts and is flat."""
    term = layout.term
    has = {
        "flat": True,
        "line": bases.has_free_slope(term),
        "drift": term.drift,
        "curve": term.along,
    }
    return [
        Part(by, shape, _is_learnt(layout, by, shape, smooth), smooth)
        for smooth in (False, True)[: 1 + bool(term.smooth)]
        for shape, by in product(filter(has.get, has), subsets(term.by))
    ]


def _is_learnt(layout: Layout, by: tuple[str, ...], shape: str, smooth: bool) -> bool:
    if shape == "drift":
        return bool(by or smooth)
    return shape == "curve" or (isinstance(layout.term, Pooled) and by != ())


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
    return tuple(space for space in _joined(layout, _with_trends(layout, kept), sd) if space.size)


def steps_of(layout: Layout, kept: Kept) -> tuple[Subspace, ...]:
    """The subspaces in which one further step of the term's curves can lie."""
    curves = [(part, basis) for part, basis in kept if part.shape == "curve"]
    return tuple(space.with_along(None, 1) for space in _joined(layout, curves, 0.0) if space.size)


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
        last, prior, drift = _along(layout, part, sd)
        across = [_over_smooth(layout, part)] if term.smooth else []
        for middle in over_levels(layout, [member.by for member, _ in members]):
            each = (cheapest(first), *middle, *across, last)
            yield Subspace(each, layout.axes, prior, copies.picked(first), drift)


def _over_smooth(layout: Layout, part: Part) -> np.ndarray:
    places = layout.positions(layout.term.smooth)
    return bases.profile(layout.term, places) if part.smooth else np.ones((len(places), 1))


def _along(layout: Layout, part: Part, sd: float) -> tuple[Basis, float | Variances, Drift | None]:
    """A part's basis over ``along``, the prior of its coefficients, and any drift among them."""
    term, scale = layout.term, SMOOTH_SD if part.smooth else SD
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
        return Scales.of(DRIFT_SD)
    levels = float(np.prod([len(layout.levels[dim]) for dim in layout.term.by]))
    if part.learnt:
        return Scales.of(SMOOTH_DRIFT_SD if part.smooth else DRIFT_SD, levels)
    return Scales(known=levels * priors.drift_sd(layout) ** 2)
