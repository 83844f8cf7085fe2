"""Constraining the terms so that no two of them can trade an effect.

As in an analysis of variance, a term splits into orthogonal parts: one for each subset of its
classifications, holding the sum-to-zero contrasts among them, and for each shape along its axis
(flat, a line, or a curve). Terms take their turn from the simplest up, and each gives up whatever
of a part an earlier term already spans. This is the usual way to identify an additive model, by
absorbing the constraints into the basis (Wood, 2017).

What is left of a term is a few subspaces, each the Kronecker product of three small bases, over
copies, over ``by`` and over ``along``:

    effects = mean + Σ σ·(B₁ ⊗ B₂ ⊗ B₃)·z,        z ~ Normal(0, I).

Where a term has another family, ``innovations`` gives σ·z.
"""

import json
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert, null_space, orth

from bayesdemog._utils.spec import INNOVATIONS
from bayesdemog.errors import InputError, name_clash
from bayesdemog.rates import bases, priors
from bayesdemog.rates.bases import Reflection
from bayesdemog.rates.layout import Layout, attracting
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.terms import Attraction, Fixed, Offset, Pooled, Smooth
from bayesdemog.states import Flow

# Above this many levels, a matrix of contrasts would cost more than the likelihood.
MANY_LEVELS = 100

Basis = np.ndarray | Reflection | None  # over (level, coefficient); None is the identity


@dataclass(frozen=True, eq=False)
class Subspace:
    """Effects that are independent normal coefficients times a Kronecker product of three bases."""

    bases: tuple[Basis, ...]  # over copies, `by` and `along`
    shape: tuple[int, int, int]  # of the coefficients
    sd: float | None  # of each coefficient, or None if it is learnt
    copies: np.ndarray | None  # the copies that the first basis picks, if it mixes none

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def copy_index(self) -> np.ndarray:
        """The copy that each flattened coefficient belongs to, or zeros if copies are mixed."""
        copies = np.zeros(1, dtype=int) if self.copies is None else self.copies
        return np.repeat(copies, self.size // len(copies))

    def expand(self, values: np.ndarray, power: int = 1, transpose: bool = False) -> np.ndarray:
        """Apply the bases to the last three axes, which takes coefficients to effects.

        ``transpose`` goes the other way, and ``power=2`` squares each entry of the bases.
        """
        for axis, basis in zip((-3, -2, -1), self.bases, strict=True):
            if isinstance(basis, Reflection):
                values = basis.apply(values.swapaxes(axis, -1), power, transpose).swapaxes(axis, -1)
            elif basis is not None:
                matrix = basis**power if transpose else basis.T**power
                values = (values.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
        return values

    def matrix(self) -> np.ndarray:
        """The Kronecker product written out, over (flattened effect, flattened coefficient)."""
        return self.expand(np.eye(self.size).reshape(-1, *self.shape)).reshape(self.size, -1).T


@dataclass(frozen=True, eq=False)
class Effect:
    """A term's prior: ``mean``, over (copies, by, along), plus its subspaces.

    A slope is for one sd of its covariate. An offset has no subspace, and its ``mean`` is NaN
    where its table has no rate.
    """

    layout: Layout
    mean: np.ndarray
    subspaces: tuple[Subspace, ...]

    @property
    def learnt(self) -> list[Subspace]:
        """The subspaces that share the term's learnt standard deviation."""
        return [subspace for subspace in self.subspaces if subspace.sd is None]

    @property
    def is_normal(self) -> bool:
        """Whether the coefficients are normal, whatever the family of a learnt sd."""
        term = self.layout.term
        return term._family is None or not (self.learnt or isinstance(term, Fixed))

    @property
    def scale_by_copy(self) -> bool:
        """Whether each copy learns its own sd, as curves do if no constraint ties them together."""
        separate = all(subspace.copies is not None for subspace in self.learnt)
        return bool(self.layout.term.along) and separate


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


def _free_copies(claims: _Claims, layout: Layout, part: _Part) -> np.ndarray:
    """An orthonormal basis for the combinations of the term's copies that are still free."""
    # A smooth and a walk on one axis are told apart by their priors.
    taken = [
        other.indicator
        for other in _spanning(claims, layout, part)
        if not (part.learnt and _peers(layout, other))
    ]
    if not taken:
        return np.eye(len(layout.copies))
    _, values, rows = np.linalg.svd(
        _residual(layout.indicator, orth(np.hstack(taken))), full_matrices=False
    )
    return _tidy(rows[values > 1e-8].T)


def _residual(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A matrix less its projection on an orthonormal basis."""
    return matrix - basis @ (basis.T @ matrix)


def _peers(one: Layout, other: Layout) -> bool:
    """Whether another term is also shrunk, and has the same dimensions and copies."""
    same = set(one.levels) == set(other.levels) and one.term.per == other.term.per
    return same and not isinstance(other.term, Fixed)


def _tidy(basis: np.ndarray) -> np.ndarray:
    """Replace a basis by columns of the identity, if they span the same space."""
    share = (basis**2).sum(axis=1)
    return np.eye(len(basis))[:, share > 0.5] if np.allclose(share, share.round()) else basis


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


def _contrasts(layout: Layout, by: tuple[str, ...]) -> np.ndarray:
    """An orthonormal basis for the interaction of some of a term's classifications.

    It is a Kronecker product of Helmert contrasts, which sum to zero, for those in ``by``, and of
    the constant vector for the others.
    """
    sizes = {dim: len(layout.levels[dim]) for dim in layout.term.by}
    factors = [helmert(n).T if dim in by else np.full((n, 1), n**-0.5) for dim, n in sizes.items()]
    return reduce(np.kron, factors, np.ones((1, 1)))


def _over_levels(layout: Layout, subsets: list[tuple[str, ...]]) -> tuple[Basis, int]:
    """The basis of the contrasts among these subsets of ``by``, and its number of columns."""
    by, levels = layout.term.by, layout.flat_shape[1]
    if len(subsets) == 2 ** len(by):
        return None, levels
    if len(by) == 1 and subsets == [by] and levels > MANY_LEVELS:
        return Reflection(levels), levels - 1
    basis = np.hstack([_contrasts(layout, subset) for subset in subsets])
    return basis, basis.shape[1]


def _subspaces(
    layout: Layout, kept: list[tuple[_Part, np.ndarray]], sd: float
) -> Iterator[Subspace]:
    """Join the parts that differ only in their contrasts. Each comes with its basis over copies."""
    joined: dict[Hashable, list[tuple[_Part, np.ndarray]]] = defaultdict(list)
    for part, basis in kept:
        joined[part.shape, part.learnt, _span_key(basis)].append((part, basis))
    for members in joined.values():
        part, first = members[0]
        second, width = _over_levels(layout, [member.by for member, _ in members])
        third = None
        if layout.term.along:
            places = layout.positions()
            third = np.ones((len(places), 1)) if part.shape == "flat" else bases.line(places)
            third = bases.curve(layout.term, places) if part.shape == "curve" else third
        shape = (first.shape[1], width, 1 if third is None else third.shape[1])
        copies = first.argmax(axis=0) if np.isin(first, (0, 1)).all() else None
        matrices = (None if first.shape[0] == first.shape[1] else first, second, third)
        if min(shape) > 0:
            yield Subspace(matrices, shape, None if part.learnt else sd, copies)


def _span_key(basis: np.ndarray) -> bytes:
    """A key that is equal for two bases if they give the same covariance, B·Bᵀ."""
    return (np.round(basis @ basis.T, 8) + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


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
        rest = null_space(np.hstack([flat, line]).T) * steps**0.5
        shapes = {"flat": (flat, flat), "line": (line, line), "curve": (curve, rest)}

    joined: dict[tuple, tuple[np.ndarray, np.ndarray | None, list[np.ndarray]]] = {}
    for by, (shape, thirds) in product(_subsets(term.by), shapes.items()):
        taken = [
            other.indicator[chosen]
            for other in _spanning(claims, layout, _Part(by, shape, False))
            if not isinstance(other.term, Pooled)
        ]
        taken = orth(np.hstack([np.zeros((len(ends), 1)), *taken]))
        vectors, values, _ = np.linalg.svd(_residual(incidence, taken), False)
        pattern = (vectors * values)[:, values > 1e-8]
        others = null_space(np.hstack([taken, vectors[:, values > 1e-8]]).T)
        for first, third, scale, sd in (
            (pattern, thirds[0], 1.0, None if shape == "curve" else term.sd),
            (others, thirds[1], steps**-0.5, term.deviation),
        ):
            key = (shape, first is others, sd, _span_key(first))
            first = np.vstack([first, np.linalg.pinv(incidence) @ first])
            joined.setdefault(key, (first, third, []))[2].append(_contrasts(layout, by) * scale)

    for (_, _, sd, _), (first, third, contrasts) in joined.items():
        second = np.hstack(contrasts)
        size = (first.shape[1], second.shape[1], 1 if third is None else third.shape[1])
        if min(size) > 0 and sd != 0:
            yield Subspace((first, second, third), size, sd, None)


def _pool_levels(
    layout: Layout, part: _Part, free: np.ndarray, has_offset: bool
) -> list[tuple[_Part, np.ndarray]]:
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
    return [(part, np.full((size, 1), size**-0.5)), (pooled, helmert(size).T)]


def _level_means(
    levels: dict[Layout, np.ndarray], baseline: np.ndarray
) -> Iterator[tuple[Layout, np.ndarray]]:
    """The prior mean of each copy, for the terms in which it may not be zero.

    ``levels`` has a basis for the combinations of copies whose level each term holds. A stated
    ``mean`` is kept. The other terms share out the ``baseline`` of the remaining flows, by least
    squares.
    """
    holders = {}
    for layout, basis in levels.items():
        term = layout.term
        holds_level = basis.size and not (term.x or term.where or term.source)
        if isinstance(term, Fixed) and term._mean is not None:
            level = basis @ basis.sum(axis=0) * term._mean * layout.spread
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
        spans = [layout.indicator @ basis for layout, basis in holders.items()]
        solution = np.linalg.lstsq(np.hstack(spans), baseline)[0]
        shares = np.split(solution, np.cumsum([span.shape[1] for span in spans])[:-1])
        for (layout, basis), share in zip(holders.items(), shares, strict=True):
            yield layout, basis @ share
