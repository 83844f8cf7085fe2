"""Constraining the terms so that no two of them can trade an effect.

As in an analysis of variance, a term splits into parts: one for each subset of its
classifications, holding the contrasts among them. Terms take their turn from the simplest up,
and each gives up whatever of a part an earlier term already spans. What is left is a few
subspaces, each a product of three small bases: over copies, over ``by``, and over ``along``.
"""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert, null_space, orth

from bayesdemog.errors import InputError
from bayesdemog.rates import bases, priors
from bayesdemog.rates.layout import Layout, attracting
from bayesdemog.rates.terms import Attraction, Fixed, Offset, Pooled, Smooth
from bayesdemog.states import Flow

# Above this many levels, a matrix of contrasts would cost more than the likelihood.
MANY_LEVELS = 100


@dataclass(eq=False)
class Subspace:
    """Effects that are independent normal coefficients times three bases.

    A basis is a matrix, a ``Reflection``, or None for the identity. ``sd`` is None if the standard
    deviation is learnt.
    """

    bases: list[Any]
    shape: tuple[int, int, int]
    sd: float | None
    copies: np.ndarray | None  # the copies that the first basis picks, if it mixes none

    def expand(self, coefficients: Any, power: int = 1, transpose: bool = False) -> Any:
        """Apply the bases to the last three axes of a NumPy array."""
        for axis, basis in zip((-3, -2, -1), self.bases, strict=True):
            if isinstance(basis, bases.Reflection):
                turned = basis.apply(coefficients.swapaxes(axis, -1), power, transpose)
                coefficients = turned.swapaxes(axis, -1)
            elif basis is not None:
                matrix = basis**power if transpose else basis.T**power
                coefficients = (coefficients.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
        return coefficients


@dataclass(eq=False)
class Effect:
    """A term's prior: ``mean`` plus its subspaces, over (copies, by, along), standardised."""

    layout: Layout
    mean: np.ndarray
    subspaces: list[Subspace] = field(default_factory=list)
    levels: np.ndarray | None = None  # the combinations of copies whose level this term holds

    @property
    def blocks(self) -> list[Subspace]:
        return self.subspaces

    @property
    def learnt(self) -> list[Subspace]:
        return [subspace for subspace in self.subspaces if subspace.sd is None]

    @property
    def scale_by_copy(self) -> bool:
        """Curves for different moves each learn their own smoothness, where they are separate."""
        separate = all(subspace.copies is not None for subspace in self.learnt)
        return bool(self.layout.term.along) and separate


class _Part(NamedTuple):
    by: tuple[str, ...]
    shape: str  # "flat", "line" or "curve", over `along`
    learnt: bool


class _Claims:
    """For each part, the patterns over flows that earlier terms span."""

    def __init__(self) -> None:
        self._taken: dict[tuple[Any, ...], list[Layout]] = defaultdict(list)

    def _keys(self, layout: Layout, part: _Part) -> list[tuple[Any, ...]]:
        """The part's own key, then that of a wider part that contains it."""
        term = layout.term
        scope = (term.source, json.dumps(term.where, sort_keys=True))
        wide = (scope, frozenset((*part.by, term.along)), None)
        if part.shape == "flat":
            return [(scope, frozenset(part.by), term.x)]
        return [wide] if part.shape == "curve" else [(scope, frozenset(part.by), term.along), wide]

    def claim(self, layout: Layout, part: _Part) -> None:
        self._taken[self._keys(layout, part)[0]].append(layout)

    def unshrunk(self, layout: Layout, part: _Part) -> list[Layout]:
        """The earlier terms that give the part a free value."""
        rivals = [other for key in self._keys(layout, part) for other in self._taken[key]]
        return [other for other in rivals if not isinstance(other.term, Pooled)]

    def left(self, layout: Layout, part: _Part) -> np.ndarray:
        """An orthonormal basis for the combinations of the term's copies that are still free."""
        rivals = [other for key in self._keys(layout, part) for other in self._taken[key]]
        if part.learnt:
            # A smooth and a walk on one axis are told apart by their priors.
            rivals = [other for other in rivals if not _peers(layout, other)]
        indicators = indicator(layout)
        if not rivals:
            return np.eye(indicators.shape[1])
        spanned = orth(np.hstack([indicator(other) for other in rivals]))
        _, values, rows = np.linalg.svd(
            indicators - spanned @ (spanned.T @ indicators), full_matrices=False
        )
        return _tidy(rows[values > 1e-8].T)


def indicator(layout: Layout) -> np.ndarray:
    return (layout.copy[:, None] == np.arange(len(layout.copies))).astype(float)


def _peers(one: Layout, other: Layout) -> bool:
    same = set(one.levels) == set(other.levels) and one.term.per == other.term.per
    return same and not isinstance(other.term, Fixed)


def _tidy(basis: np.ndarray) -> np.ndarray:
    """Replace a basis by columns of the identity, if they span the same space."""
    share = (basis**2).sum(axis=1)
    return np.eye(len(basis))[:, share > 0.5] if np.allclose(share, share.round()) else basis


def _subsets(by: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(by) + 1) for subset in combinations(by, size)]


def _parts(layout: Layout) -> list[_Part]:
    term = layout.term
    subsets = _subsets(term.by)
    parts = [_Part(by, "flat", isinstance(term, Pooled) and by != ()) for by in subsets]
    if bases.has_free_slope(term):
        parts += [_Part(by, "line", False) for by in subsets]
    if term.along:
        parts += [_Part(by, "curve", True) for by in subsets]
    return parts


def _contrasts(layout: Layout, by: tuple[str, ...]) -> np.ndarray:
    sizes = {dim: len(layout.levels[dim]) for dim in layout.term.by}
    factors = [helmert(n).T if dim in by else np.full((n, 1), n**-0.5) for dim, n in sizes.items()]
    return reduce(np.kron, factors, np.ones((1, 1)))


def _over_levels(layout: Layout, subsets: list[tuple[str, ...]]) -> tuple[Any, int]:
    """The basis of the contrasts among these subsets of ``by``, and its number of columns."""
    by, levels = layout.term.by, _flat_shape(layout)[1]
    if len(subsets) == 2 ** len(by):
        return None, levels
    if len(by) == 1 and subsets == [by] and levels > MANY_LEVELS:
        return bases.Reflection(levels), levels - 1
    basis = np.hstack([_contrasts(layout, subset) for subset in subsets])
    return basis, basis.shape[1]


def _subspaces(layout: Layout, kept: list[tuple[_Part, np.ndarray]], sd: float) -> list[Subspace]:
    """Join the parts that differ only in their contrasts."""
    joined: dict[tuple[Any, ...], list[tuple[_Part, np.ndarray]]] = defaultdict(list)
    for part, basis in kept:
        joined[part.shape, part.learnt, (np.round(basis @ basis.T, 8) + 0.0).tobytes()].append(
            (part, basis)
        )
    subspaces = []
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
        matrices = [None if first.shape[0] == first.shape[1] else first, second, third]
        if min(shape) > 0:
            subspaces.append(Subspace(matrices, shape, None if part.learnt else sd, copies))
    return subspaces


def _flat_shape(layout: Layout) -> tuple[int, int, int]:
    along = layout.shape[-1] if layout.term.along else 1
    return len(layout.copies), layout.size // len(layout.copies) // along, along


def identify(
    layouts: list[Layout], flows: tuple[Flow, ...], baseline: np.ndarray
) -> dict[str, Effect]:
    """The constrained prior of every term. The levels' means add up to ``baseline``."""
    effects = {layout.name: Effect(layout, np.zeros(_flat_shape(layout))) for layout in layouts}
    known = np.zeros(len(flows), dtype=bool)
    for layout in layouts:
        if isinstance(layout.term, Offset) and not layout.term.source:
            known |= layout.copy >= 0

    claims = _Claims()
    free = [layout for layout in layouts if not isinstance(layout.term, Offset | Attraction)]
    free.sort(
        key=lambda layout: (
            len(layout.levels),
            not isinstance(layout.term, Fixed),
            len(layout.copies),
        )
    )
    for layout in free:
        term, effect = layout.term, effects[layout.name]
        kept = [(part, claims.left(layout, part)) for part in _parts(layout)]
        for part, _ in kept:
            claims.claim(layout, part)
        if isinstance(term, Pooled):
            kept[:1] = _pool_levels(layout, *kept[0], bool(known[layout.copy >= 0].all()))
        effect.levels = kept[0][1] if not kept[0][0].learnt else None
        effect.subspaces = _subspaces(layout, kept, priors.fixed_sd(layout, flows))
    for layout in layouts:
        if isinstance(layout.term, Attraction):
            effects[layout.name].subspaces = _attraction_subspaces(layout, flows, claims)
        if not (effects[layout.name].subspaces or isinstance(layout.term, Offset)):
            raise InputError(
                f'Term "{layout.name}" adds nothing: the other terms already give each of its '
                "effects a free value, or its classifications have one level."
            )
    _set_means(list(effects.values()), np.where(known, 0.0, baseline))
    return effects


def _attraction_subspaces(
    layout: Layout, flows: tuple[Flow, ...], claims: _Claims
) -> list[Subspace]:
    """The patterns κ[j] − κ[i] over the flows, and the deviations, which are orthogonal to them.

    Each cell's deviation is its own. One that many cells shared would be dragged down: the less
    people move, the likelier it is that κ leaves each cell's net change as small as it was.
    """
    term, chosen = layout.term, layout.copy >= 0
    assert isinstance(term, Attraction)
    ends = np.array([attracting(flow) for flow in flows])[chosen]
    states = np.array(layout.copies[len(ends) :])
    incidence = (ends[:, 1:] == states) * 1.0 - (ends[:, :1] == states)
    steps = _flat_shape(layout)[2]
    shapes: dict[str, Any] = {"flat": (None, None)}
    if term.along:
        flat, line = np.ones((steps, 1)), bases.line(layout.positions())
        curve = bases.curve(Smooth(term.along), layout.positions())
        rest = null_space(np.hstack([flat, line]).T) * steps**0.5
        shapes = {"flat": (flat, flat), "line": (line, line), "curve": (curve, rest)}

    joined: dict[tuple[Any, ...], tuple[np.ndarray, Any, list[np.ndarray]]] = {}
    for by, (shape, thirds) in product(_subsets(term.by), shapes.items()):
        taken = [
            indicator(rival)[chosen] for rival in claims.unshrunk(layout, _Part(by, shape, False))
        ]
        taken = orth(np.hstack([np.zeros((len(ends), 1)), *taken]))
        vectors, values, _ = np.linalg.svd(incidence - taken @ (taken.T @ incidence), False)
        pattern = (vectors * values)[:, values > 1e-8]
        others = null_space(np.hstack([taken, vectors[:, values > 1e-8]]).T)
        for first, third, scale, sd in (
            (pattern, thirds[0], 1.0, None if shape == "curve" else term.sd),
            (others, thirds[1], steps**-0.5, term.deviation),
        ):
            key = (shape, first is others, sd, (np.round(first @ first.T, 8) + 0.0).tobytes())
            first = np.vstack([first, np.linalg.pinv(incidence) @ first])
            joined.setdefault(key, (first, third, []))[2].append(_contrasts(layout, by) * scale)

    subspaces = []
    for (_, _, sd, _), (first, third, contrasts) in joined.items():
        second = np.hstack(contrasts)
        size = (first.shape[1], second.shape[1], 1 if third is None else third.shape[1])
        if min(size) > 0 and sd != 0:
            subspaces.append(Subspace([first, second, third], size, sd, None))
    return subspaces


def _pool_levels(
    layout: Layout, part: _Part, free: np.ndarray, has_offset: bool
) -> list[tuple[_Part, np.ndarray]]:
    """Pooled effects scatter round an offset, or round a level that is not itself shrunk."""
    pooled = part._replace(learnt=True)
    if has_offset:
        return [(pooled, free)]
    if layout.term.by:
        return [(part, free)]
    size = len(layout.copies)
    if free.shape[1] < size:
        return [(pooled, free)]
    return [(part, np.full((size, 1), size**-0.5)), (pooled, helmert(size).T)]


def _set_means(effects: list[Effect], baseline: np.ndarray) -> None:
    holders = []
    for effect in effects:
        layout, term = effect.layout, effect.layout.term
        plain = not (term.x or term.where or term.source)
        if isinstance(term, Fixed) and term.mean is not None:
            assert effect.levels is not None
            level = effect.levels @ effect.levels.sum(axis=0) * term.mean * layout.spread
            if term.mean and not np.allclose(level, term.mean * layout.spread):
                raise InputError(
                    f'Term "{layout.name}" sums to zero beside the other terms, so it cannot '
                    "have a `mean`."
                )
            effect.mean += level[:, None, None]
            if plain and effect.levels.size:
                baseline = np.where(layout.copy >= 0, 0.0, baseline)
        elif plain and effect.levels is not None and effect.levels.size:
            holders.append((effect, effect.levels))
    if holders:
        spans = [indicator(effect.layout) @ levels for effect, levels in holders]
        solution = np.linalg.lstsq(np.hstack(spans), baseline)[0]
        shares = np.split(solution, np.cumsum([span.shape[1] for span in spans])[:-1])
        for (effect, levels), share in zip(holders, shares, strict=True):
            effect.mean += (levels @ share)[:, None, None]
