"""Constraining the terms so that no two of them can trade an effect.

Terms take their turn from the simplest up, and each gives up whatever of its ``parts`` an earlier
term already spans. This is the usual way to identify an additive model, by absorbing the
constraints into the basis (Wood, 2017).

What is left of a term is a few ``subspaces``.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, lsqr

from bayesdemog._utils.spec import INNOVATIONS
from bayesdemog.errors import InputError, name_clash
from bayesdemog.rates import bases, priors
from bayesdemog.rates.bilinear import Bilinear, factor_layouts
from bayesdemog.rates.copies import (
    OverCopies,
    free_copies,
    projected,
    residual,
    span,
    span_key,
    unmatched,
)
from bayesdemog.rates.kronecker import Basis, Complement, cheapest
from bayesdemog.rates.layout import INDEX, LEVEL, PATTERN, Layout, attracting
from bayesdemog.rates.neighbours import area_axis
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.parts import (
    Kept,
    Part,
    over_levels,
    parts_of,
    removed_of,
    steps_of,
    subsets,
    subspaces_of,
)
from bayesdemog.rates.schedules import decomposed
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.terms import (
    SVD,
    Attraction,
    Fixed,
    LeeCarter,
    Offset,
    Pooled,
    Process,
    Smooth,
    Spatial,
)
from bayesdemog.rates.variances import DRIFT, SD, WEIGHT, Scales
from bayesdemog.states import Flow


class _Key(NamedTuple):
    """What a part spans: the interaction of some columns, times a slope on each of ``x``."""

    source: str | None
    where: str
    columns: frozenset[str]
    x: frozenset[str]


_Claims = defaultdict[_Key, list[Layout]]  # the earlier terms that span each
# Parts take their turns in this order, and within a turn by the complexity of their terms.
_INDEXES, _USUAL, _SCHEDULES, _PATTERNS = _TURNS = range(4)


def _keys(layout: Layout, part: Part) -> list[_Key]:
    """The part's own key, then those of the wider parts that contain it."""
    term = layout.term
    where = json.dumps([layout.conditions, term.profile], sort_keys=True)
    shapes = [(str(term.smooth), part.across), (str(term.along), part.shape)]
    columns = frozenset((*part.by, *(name for name, shape in shapes if shape == "curve")))
    lines = tuple(name for name, shape in shapes if shape in ("line", "drift"))
    slopes = frozenset(filter(None, (term._slope, *lines)))
    return [
        _Key(term.source, where, columns | {*bent}, slopes - {*bent}) for bent in subsets(lines)
    ]


def _spanning(claims: _Claims, layout: Layout, part: Part) -> list[Layout]:
    """The earlier terms that span the part, for some pattern over the flows."""
    return [other for key in _keys(layout, part) for other in claims[key]]


def _spanning_anywhere(claims: _Claims, layout: Layout, part: Part) -> list[Layout]:
    """The earlier terms that have the same part, whatever their ``where``."""
    own = _keys(layout, part)[0]
    alike = [key for key in claims if key._replace(where=own.where) == own]
    return [other for key in alike for other in claims[key]]


def _holding_pattern(claims: _Claims, layout: Layout, part: Part) -> list[Layout]:
    """The earlier terms that give a lasting pattern over ``smooth`` wherever a process acts.

    Several can share out its levels. One level may be left over, since a constant can give it.
    """
    column, every = str(layout.term.smooth), _spanning_anywhere(claims, layout, part)
    others = [other for other in every if other.reaches(layout, but=column)]

    def completed(one: Layout) -> bool:
        beside = (k.levels[column] for k in others if (k.copy >= 0)[one.copy >= 0].all())
        return one.whole or len(set(layout.levels[column]).difference(*beside)) <= 1

    return list(filter(completed, others))


def _yielding_to(claims: _Claims, layout: Layout, part: Part) -> list[Layout]:
    """The terms to which the part gives way."""
    (own, *wider), term = _keys(layout, part), layout.term
    if part.shape == "drift":
        # Another curve can follow a line through the data, but would not carry it on.
        return claims[own] + [other for other in claims[wider[0]] if isinstance(other.term, Fixed)]
    if isinstance(term, Process) and part.across == "curve" and part.shape == "flat":
        return _holding_pattern(claims, layout, part)
    # A smooth and a walk on one axis are told apart by their priors.
    shrunk = "curve" in (part.across, part.shape) if isinstance(term, SVD) else part.learnt
    spanning = _spanning(claims, layout, part)
    return [other for other in spanning if layout.role or not (shrunk and _peers(layout, other))]


def _turn(layout: Layout, part: Part) -> int:
    """An index must be whole for its pattern to multiply it. A lasting pattern can be anyone's."""
    if layout.role:
        return _INDEXES if layout.role == INDEX else _PATTERNS
    if part.across == "flat":
        return _USUAL
    if isinstance(layout.term, SVD):
        return _SCHEDULES
    return _PATTERNS if part.shape == "flat" else _USUAL


def _kept_parts(layouts: list[Layout], claims: _Claims) -> dict[Layout, Kept]:
    """What is left of each term's parts. Each term's claims join ``claims`` in its turn."""
    kept: dict[Layout, Kept] = {layout: [] for layout in sorted(layouts, key=_complexity)}
    for turn, layout in product(_TURNS, kept):
        # A factor that multiplies another trades with no term.
        rivals = _Claims(list) if layout.role == PATTERN else claims
        parts = [part for part in parts_of(layout) if _turn(layout, part) == turn]
        kept[layout] += [(p, free_copies(layout, _yielding_to(rivals, layout, p))) for p in parts]
        for part in parts:
            rivals[_keys(layout, part)[0]].append(layout)
    return kept


def _peers(one: Layout, other: Layout) -> bool:
    """Whether another term is also shrunk, and has the same dimensions and copies."""
    same = set(one.levels) == set(other.levels) and one.term.per == other.term.per
    return same and not isinstance(other.term, Fixed)


def identify(
    layouts: list[Layout], flows: tuple[Flow, ...], baseline: np.ndarray
) -> dict[str, Effect]:
    """The constrained prior of every term, by name.

    ``baseline`` has the prior mean of each flow's level, unless an offset gives that flow's rates.
    """
    offsets = [
        layout.copy >= 0
        for layout in layouts
        if isinstance(layout.term, Offset) and not layout.term.source
    ]
    known = np.reshape(offsets, (-1, len(flows))).sum(axis=0) > 0

    factors = {layout: factor_layouts(layout) for layout in layouts}
    linear = [factor for each in factors.values() for factor in each]
    claims, subspaces, shocks, levels = _Claims(list), {}, {}, {}
    free = [layout for layout in linear if not isinstance(layout.term, Offset | Attraction)]
    for layout, kept in _kept_parts(free, claims).items():
        if isinstance(layout.term, Pooled):
            round_zero = layout.term.mean is not None or known[layout.copy >= 0].all()
            kept[:1] = _pool_levels(layout, *kept[0], bool(round_zero))
        elif isinstance(layout.term, Spatial) and not area_axis(layout):
            kept = [pooled for each in kept for pooled in _pool_copies(layout, *each)]
        if kept[0][0] == Part((), "flat", False):
            levels[layout] = kept[0][1]
        subspaces[layout] = subspaces_of(layout, kept, priors.fixed_sd(layout, flows))
        shocks[layout] = (
            steps_of(layout, kept),
            removed_of(layout, kept) if layout.term._family else (),
        )
    for layout in layouts:
        if isinstance(layout.term, Attraction):
            subspaces[layout] = tuple(_attraction_subspaces(layout, layout.term, flows, claims))
        main = factors[layout][-1]
        if not (subspaces.get(main) or isinstance(layout.term, Offset)):
            raise InputError(
                f'Term "{layout.name}" adds nothing: the other terms already give each of its '
                "effects a free value, or its classifications have one level."
            )
        _check_family(main, subspaces.get(main, ()))
        for name in _variables_of(layout) & {*layout.levels}:
            raise InputError(f'Term "{layout.name}": {name_clash(name, "the draws")}')

    levels = {layout: levels[layout] for layout in linear if layout in levels}
    means = dict(_level_means(levels, np.where(known, 0.0, baseline)))

    def effect(layout: Layout) -> Effect:
        if isinstance(layout.term, LeeCarter):
            return Bilinear.of(layout, [*map(effect, factors[layout])])
        if isinstance(layout.term, Offset):
            return Effect(
                layout, offset_effects(layout, layout.term, flows).reshape(layout.flat_shape), ()
            )
        level = means.get(layout, float(layout.role == PATTERN))
        mean = np.zeros(layout.flat_shape) + np.reshape(level, (-1, 1, 1))
        if isinstance(layout.term, SVD) and not layout.term.source:
            mean += _mean_schedule(layout, claims, known)
        return Effect(layout, mean, subspaces[layout], *shocks.get(layout, ()))

    return {layout.name: effect(layout) for layout in layouts}


def _variables_of(layout: Layout) -> set[str]:
    """The ends of the names of a term's further variables, which no dimension can have too."""
    if isinstance(layout.term, LeeCarter):
        return {LEVEL, PATTERN, INDEX}
    return {*[DRIFT] * bool(layout.term.drift), *[WEIGHT] * isinstance(layout.term, SVD)}


def _mean_schedule(layout: Layout, claims: _Claims, known: np.ndarray) -> np.ndarray:
    """An ``SVD`` term's, over (copy, by, 1), less what an offset or a wider such term gives."""
    schedule, by = decomposed(layout).mean, layout.term.by
    total = np.zeros((len(layout.copies), schedule.size))
    for subset in subsets(by):
        part, given = schedule, known.copy()
        for axis, column in enumerate(by):
            mean = part.mean(axis, keepdims=True) + np.zeros(schedule.shape)
            part = part - mean if column in subset else mean
        holders = _spanning_anywhere(claims, layout, Part(subset, "flat", False, "curve"))
        holders.sort(key=lambda other: (len(other.conditions), (other.copy < 0).sum()))
        for other in holders[: holders.index(layout)]:
            given |= (other.copy >= 0) & (isinstance(other.term, SVD) and other.reaches(layout))
        total[layout.indicator.T @ given == 0] += part.ravel()
    return total[..., None]


def _check_family(layout: Layout, subspaces: tuple[Subspace, ...]) -> None:
    """Refuse a family that the term's constraints would change out of recognition."""
    if (family := layout.term._family) is None:
        return
    if INNOVATIONS in layout.term.by:
        raise InputError(f'Term "{layout.name}": {name_clash(INNOVATIONS, "the draws")}')
    if not family.symmetric and sum(subspace.size for subspace in subspaces) < layout.size:
        raise InputError(
            f'Term "{layout.name}" sums to zero beside the other terms, so its effects cannot be '
            f"{family.name}. Use a symmetric family, or drop the term that holds its level."
        )


def _complexity(layout: Layout) -> tuple[int, bool, int]:
    """Terms go by their number of dimensions, with fixed ones first, and then by their copies."""
    return len(layout.levels), not isinstance(layout.term, Fixed), len(layout.copies)


def _attraction_subspaces(
    layout: Layout, term: Attraction, flows: tuple[Flow, ...], claims: _Claims
) -> Iterator[Subspace]:
    """The patterns κ[j] − κ[i] over the flows, and the deviations, which are orthogonal to them.

    With κ = log k and the incidence matrix A over (flow, state), the patterns are the columns of A,
    less what other terms leave free. The states' copies report κ, by the pseudo-inverse of A.

    Deviations are independent from cell to cell. One that many cells shared would be dragged down:
    the less people move, the likelier it is that κ leaves each cell's net change as small as it
    was.
    """
    chosen = layout.copy >= 0
    ends = np.array([attracting(flow) for flow in flows])[chosen]
    states = np.array(layout.copies[len(ends) :])
    incidence = (ends[:, 1:] == states) * 1.0 - (ends[:, :1] == states)
    steps = layout.flat_shape[2]
    # For each shape, the basis over `along` of the patterns, and that of the deviations.
    shapes: dict[str, tuple[np.ndarray | None, ...]] = {"flat": (None, None)}
    if term.along:
        flat, line = np.ones((steps, 1)), bases.line(layout.positions())
        curve = bases.curve(Smooth(term.along), layout.positions())
        rest = null_space(np.hstack([flat, line]).T)
        shapes = {
            "flat": (flat, flat * steps**-0.5),
            "line": (line, line * steps**-0.5),
            "curve": (curve, rest),
        }

    joined: dict[tuple, tuple[Basis, np.ndarray | None, list[tuple[str, ...]]]] = {}
    for by, (shape, thirds) in product(subsets(term.by), shapes.items()):
        spanning = _spanning(claims, layout, Part(by, shape, False))
        open_flows, taken = unmatched(
            [k for k in spanning if not isinstance(k.term, Pooled)], chosen
        )
        kept, taken = np.flatnonzero(open_flows[chosen]), span(taken)
        vectors, values, _ = np.linalg.svd(residual(incidence[kept], taken), False)
        pattern = np.zeros((len(ends), (values > 1e-8).sum()))
        pattern[kept] = (vectors * values)[:, values > 1e-8]
        pattern = np.vstack([pattern, np.linalg.pinv(incidence) @ pattern])
        # The deviations are orthogonal to every column of A, so they add nothing to κ.
        removed = np.hstack([taken, vectors[:, values > 1e-8]])
        others = Complement(len(layout.copies), kept, removed)
        sd = None if shape == "curve" else term.sd
        for first, third, prior in ((pattern, thirds[0], sd), (others, thirds[1], term.deviation)):
            if first.shape[1] and prior != 0:
                basis = pattern if first is pattern else cheapest(others)
                key = (shape, first is others, prior, span_key(first))
                joined.setdefault(key, (basis, third, []))[2].append(by)

    for (_, _, sd, _), (basis, third, interactions) in joined.items():
        for middle in over_levels(layout, interactions):
            subspace = Subspace((basis, *middle, third), layout.axes, sd or Scales.of(SD), None)
            if subspace.size:
                yield subspace


def _pool_levels(layout: Layout, part: Part, free: OverCopies, round_zero: bool) -> Kept:
    """What becomes of a pooled term's level part, of which ``free`` is left over its copies.

    Beside an offset, or with a ``mean``, it is shrunk ``round_zero``. Otherwise, with ``by``, it is
    not shrunk. With no ``by``, the copies are shrunk to another term's level if there is one, and
    else to their own mean.
    """
    if round_zero:
        return [(part._replace(learnt=True), free)]
    return [(part, free)] if layout.term.by else _pool_copies(layout, part, free)


def _pool_copies(layout: Layout, part: Part, free: OverCopies) -> Kept:
    """The copies are shrunk to what other terms hold of them, or else to their own mean."""
    pooled, size = part._replace(learnt=True), len(layout.copies)
    if free.shape[1] < size:
        return [(pooled, free)]
    return [(part, np.full((size, 1), size**-0.5)), (pooled, Complement.sum_to_zero(size))]


def _level_means(
    levels: dict[Layout, OverCopies], baseline: np.ndarray
) -> Iterator[tuple[Layout, np.ndarray]]:
    """The prior mean of each copy, for the terms in which it may not be zero.

    ``levels`` has a basis for the combinations of copies whose level each term holds. A stated
    ``mean`` is kept. The other terms share out the ``baseline`` of the remaining flows, by least
    squares.
    """
    holders = {}
    for layout, basis in levels.items():
        term = layout.term
        holds_level = basis.shape[1] and not term._is_partial
        if isinstance(term, Fixed) and term._mean is not None:
            level = projected(basis, np.ones(basis.shape[0])) * term._mean * layout.spread
            if term._mean and not np.allclose(level, term._mean * layout.spread):
                stated = "`prior` that is centred away from zero" if term.prior else "`mean`"
                raise InputError(
                    f'Term "{layout.name}" sums to zero beside the other terms, so it cannot '
                    f"have a {stated}."
                )
            yield layout, level
            if holds_level:
                baseline = np.where(layout.copy >= 0, 0.0, baseline)
        elif holds_level:
            holders[layout] = basis
    if holders:
        yield from zip(holders, _least_squares(holders, baseline), strict=True)


def _least_squares(holders: dict[Layout, OverCopies], baseline: np.ndarray) -> list[np.ndarray]:
    """The smallest levels of each term's copies whose sums come closest to ``baseline``."""
    ends = np.cumsum([len(layout.copies) for layout in holders])

    def levels(vector: np.ndarray) -> list[np.ndarray]:
        return list(map(projected, holders.values(), np.split(vector, ends[:-1])))

    indicator = sparse.hstack([layout.indicator for layout in holders])
    sums = LinearOperator(
        indicator.shape,
        lambda vector: indicator @ np.concatenate(levels(vector)),
        lambda by_flow: np.concatenate(levels(indicator.T @ by_flow)),
    )
    return levels(lsqr(sums, baseline, atol=1e-14, btol=1e-14, iter_lim=10_000)[0])
