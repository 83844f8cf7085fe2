"""Constraining the terms so that no two of them can trade an effect.

As in an analysis of variance, a term splits into orthogonal parts: one for each subset of its
classifications, holding the sum-to-zero contrasts among them, and for each shape along its axis
(flat, a line, or a curve). Terms take their turn from the simplest up, and each gives up whatever
of a part an earlier term already spans. This is the usual way to identify an additive model, by
absorbing the constraints into the basis (Wood, 2017).

What is left of a term is a few ``subspaces``.
"""

import json
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, lsqr

from bayesdemog._utils.spec import INNOVATIONS
from bayesdemog.errors import InputError, name_clash
from bayesdemog.rates import bases, priors
from bayesdemog.rates.kronecker import Basis, Complement, along_axis, cheapest
from bayesdemog.rates.layout import Layout, attracting
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.terms import Attraction, Fixed, Offset, Pooled, Smooth
from bayesdemog.states import Flow

OverCopies = np.ndarray | Complement  # an orthonormal basis for some combinations of copies


class _Part(NamedTuple):
    """One of a term's orthogonal parts: the interaction of some classifications with a shape."""

    by: tuple[str, ...]
    shape: str  # "flat", "line" or "curve", over `along`
    learnt: bool


_Claims = defaultdict[Hashable, list[Layout]]  # by a part's key, the earlier terms that span it


def _keys(layout: Layout, part: _Part) -> list[Hashable]:
    """The part's own key, then that of a wider part that contains it."""
    term = layout.term
    scope = (term.source, json.dumps(term.where, sort_keys=True))
    wide = (scope, frozenset((*part.by, term.along)), None)
    if part.shape == "flat":
        return [(scope, frozenset(part.by), term.x)]
    return [wide] if part.shape == "curve" else [(scope, frozenset(part.by), term.along), wide]


def _spanning(claims: _Claims, layout: Layout, part: _Part) -> list[Layout]:
    """The earlier terms that span the part, for some pattern over the flows."""
    return [other for key in _keys(layout, part) for other in claims[key]]


def _free_copies(claims: _Claims, layout: Layout, part: _Part) -> Complement:
    """The combinations of the term's copies that no pattern of earlier terms can match."""
    # A smooth and a walk on one axis are told apart by their priors.
    taken = [
        other
        for other in _spanning(claims, layout, part)
        if not (part.learnt and _peers(layout, other))
    ]
    size = len(layout.copies)
    open_flows, patterns = _unmatched(taken, np.ones(len(layout.copy), dtype=bool))
    copy = layout.copy[open_flows]
    if _by_flow(layout):
        kept, matched = copy[copy >= 0], patterns[copy >= 0] @ _null_space(patterns[copy < 0])
    else:
        unmatched = _residual(layout.indicator[open_flows].toarray(), _span(patterns))
        kept, matched = np.arange(size), _null_space(unmatched)
    matched = _span(matched)
    partly = (matched**2).sum(axis=1) < 1 - 1e-8
    return Complement(size, kept[partly], _span(matched[partly]))


def _unmatched(taken: list[Layout], flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask of those flows that no term has a copy for alone, and the other terms' patterns there.

    A term with a copy for each flow matches anything on its flows. The rest have few copies, so no
    matrix over all pairs of flows is needed.
    """
    for other in filter(_by_flow, taken):
        flows = flows & (other.copy < 0)
    coarse = [other.indicator[flows].toarray() for other in taken if not _by_flow(other)]
    return flows, np.hstack([np.zeros((flows.sum(), 0)), *coarse])


def _by_flow(layout: Layout) -> bool:
    return len(layout.copies) == (layout.copy >= 0).sum()


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis for it, with no work over all pairs of rows."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-8]


def _span(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the columns, of which any that are only rounding are zero."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > 1e-8]


def _residual(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A matrix less its projection on an orthonormal basis."""
    return matrix - basis @ (basis.T @ matrix)


def _peers(one: Layout, other: Layout) -> bool:
    """Whether another term is also shrunk, and has the same dimensions and copies."""
    same = set(one.levels) == set(other.levels) and one.term.per == other.term.per
    return same and not isinstance(other.term, Fixed)


def _subsets(by: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(by) + 1) for subset in combinations(by, size)]


def _parts(layout: Layout) -> list[_Part]:
    """A term's parts. The first is its level, which has no contrasts and is flat."""
    term = layout.term
    shapes = ["flat", *["line"] * bases.has_free_slope(term), *["curve"] * bool(term.along)]
    return [
        _Part(by, shape, shape == "curve" or (isinstance(term, Pooled) and by != ()))
        for shape, by in product(shapes, _subsets(term.by))
    ]


def _over_levels(layout: Layout, subsets: list[tuple[str, ...]]) -> Iterator[list[Basis]]:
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


def _subspaces(
    layout: Layout, kept: list[tuple[_Part, OverCopies]], sd: float
) -> Iterator[Subspace]:
    """Join the parts that differ only in their contrasts. Each comes with its basis over copies."""
    joined: dict[Hashable, list[tuple[_Part, OverCopies]]] = defaultdict(list)
    for part, basis in kept:
        if basis.shape[1]:
            joined[part.shape, part.learnt, _span_key(basis)].append((part, basis))
    for members in joined.values():
        part, first = members[0]
        last = None
        if layout.term.along:
            places = layout.positions()
            last = np.ones((len(places), 1)) if part.shape == "flat" else bases.line(places)
            last = bases.curve(layout.term, places) if part.shape == "curve" else last
        for middle in _over_levels(layout, [member.by for member, _ in members]):
            each = (cheapest(first), *middle, last)
            subspace = Subspace(each, layout.axes, None if part.learnt else sd, _picked(first))
            if subspace.size:
                yield subspace


def _picked(basis: OverCopies) -> np.ndarray | None:
    """The copies that a basis picks, unless it mixes some."""
    if isinstance(basis, Complement):
        return None if basis.removed.size else basis.kept
    return np.zeros(1, dtype=int) if len(basis) == 1 else None


def _projected(basis: OverCopies, vector: np.ndarray) -> np.ndarray:
    """B·Bᵀ times a vector."""
    return along_axis(basis, along_axis(basis, vector[None], transpose=True))[0]


def _span_key(basis: OverCopies) -> bytes:
    """A key that is equal for two bases if they give the same covariance, B·Bᵀ."""
    image = _projected(basis, np.random.default_rng(0).standard_normal(basis.shape[:1]))
    return (np.round(image, 6) + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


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

    claims, subspaces, levels = _Claims(list), {}, {}
    free = [layout for layout in layouts if not isinstance(layout.term, Offset | Attraction)]
    for layout in sorted(free, key=_complexity):
        kept: list[tuple[_Part, OverCopies]]
        kept = [(part, _free_copies(claims, layout, part)) for part in _parts(layout)]
        for part, _ in kept:
            claims[_keys(layout, part)[0]].append(layout)
        if isinstance(layout.term, Pooled):
            kept[:1] = _pool_levels(layout, *kept[0], bool(known[layout.copy >= 0].all()))
        if not kept[0][0].learnt:
            levels[layout] = kept[0][1]
        subspaces[layout] = tuple(_subspaces(layout, kept, priors.fixed_sd(layout, flows)))
    for layout in layouts:
        if isinstance(layout.term, Attraction):
            subspaces[layout] = tuple(_attraction_subspaces(layout, layout.term, flows, claims))
        if not (subspaces.get(layout) or isinstance(layout.term, Offset)):
            raise InputError(
                f'Term "{layout.name}" adds nothing: the other terms already give each of its '
                "effects a free value, or its classifications have one level."
            )
        _check_family(layout, subspaces.get(layout, ()))

    levels = {layout: levels[layout] for layout in layouts if layout in levels}
    means = dict(_level_means(levels, np.where(known, 0.0, baseline)))
    return {
        layout.name: Effect(
            layout,
            offset_effects(layout, layout.term, flows).reshape(layout.flat_shape)
            if isinstance(layout.term, Offset)
            else np.zeros(layout.flat_shape) + np.reshape(means.get(layout, 0.0), (-1, 1, 1)),
            subspaces.get(layout, ()),
        )
        for layout in layouts
    }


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
    for by, (shape, thirds) in product(_subsets(term.by), shapes.items()):
        spanning = _spanning(claims, layout, _Part(by, shape, False))
        open_flows, taken = _unmatched(
            [k for k in spanning if not isinstance(k.term, Pooled)], chosen
        )
        kept, taken = np.flatnonzero(open_flows[chosen]), _span(taken)
        vectors, values, _ = np.linalg.svd(_residual(incidence[kept], taken), False)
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
                key = (shape, first is others, prior, _span_key(first))
                joined.setdefault(key, (basis, third, []))[2].append(by)

    for (_, _, sd, _), (basis, third, subsets) in joined.items():
        for middle in _over_levels(layout, subsets):
            subspace = Subspace((basis, *middle, third), layout.axes, sd, None)
            if subspace.size:
                yield subspace


def _pool_levels(
    layout: Layout, part: _Part, free: OverCopies, has_offset: bool
) -> list[tuple[_Part, OverCopies]]:
    """What becomes of a pooled term's level part, of which ``free`` is left over its copies.

    Beside an offset it is shrunk to zero. Otherwise, with ``by``, it is not shrunk. With no ``by``,
    the copies are shrunk to another term's level if there is one, and else to their own mean.
    """
    pooled = part._replace(learnt=True)
    size = len(layout.copies)
    if layout.term.by and not has_offset:
        return [(part, free)]
    if has_offset or free.shape[1] < size:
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
        holds_level = basis.shape[1] and not (term.x or term.where or term.source)
        if isinstance(term, Fixed) and term._mean is not None:
            level = _projected(basis, np.ones(basis.shape[0])) * term._mean * layout.spread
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
        return list(map(_projected, holders.values(), np.split(vector, ends[:-1])))

    indicator = sparse.hstack([layout.indicator for layout in holders])
    sums = LinearOperator(
        indicator.shape,
        lambda vector: indicator @ np.concatenate(levels(vector)),
        lambda by_flow: np.concatenate(levels(indicator.T @ by_flow)),
    )
    return levels(lsqr(sums, baseline, atol=1e-14, btol=1e-14, iter_lim=10_000)[0])
