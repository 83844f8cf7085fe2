"""Quantiles of each cell's linear predictor η under the prior, from the prior's structure.

Given the learnt scales σₜ, the normal terms make η normal, with variance v₀ + Σ σₜ²·vₜ. Each v is
the diagonal of a Kronecker product, which the squared bases give. An autoregression enters with the
mean shape of its spectrum, and its correlations change only its size.

So the quantiles are a mixture's, and are found by quasi-Monte Carlo over the few scales. They
depend on a cell only through each part's share of its spread, so cells whose shares nearly agree
are worked out together. A term of another family has no such variance. It is simulated, and one
effect stands for all that have its position on the curve and its sum of squared weights.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdemog._utils.summary import CACHED, batches, sorted_quantiles
from bayesdemog.rates import priors
from bayesdemog.rates.bilinear import Bilinear
from bayesdemog.rates.innovations import innovations_of
from bayesdemog.rates.layout import INDEX, LEVEL, PATTERN
from bayesdemog.rates.predictor import DesignMatrix
from bayesdemog.rates.subspaces import Effect, Subspace
from bayesdemog.rates.variances import SD, Scales, Variances

POINTS = 4096
STEPS = 200  # a part's share of the spread is rounded to one in so many
SCALE_DRAWS = 8  # for each point, from which a scale's quantiles are taken


class _Part(NamedTuple):
    """One independent part of η. In cell i it is ``size[i] * points[kind[i]]``.

    If it is ``normal``, the points are its sd, and otherwise they are its values. Either way they
    are typically about one.
    """

    size: np.ndarray
    kind: np.ndarray
    points: np.ndarray  # over (kind, point)
    normal: bool


def prior_quantiles(matrix: DesignMatrix, levels: Sequence[float]) -> np.ndarray:
    """Over (cell, level)."""
    parts = list(_parts(matrix))
    typical = np.sqrt(sum(part.size**2 for part in parts))
    shares = [np.round(STEPS * part.size / typical.clip(1e-300)).astype(np.int16) for part in parts]
    group = np.zeros(len(typical), dtype=np.int64)
    for part, share in zip(parts, shares, strict=True):
        key = part.kind * (share != 0) * (2 * STEPS + 1) + share + STEPS
        group = pd.factorize(group * (len(part.points) * (2 * STEPS + 1)) + key)[0]
    first = np.unique(group, return_index=True)[1]
    normal, found = ndtri((np.arange(POINTS) + 0.5) / POINTS), np.empty((len(first), len(levels)))
    for batch in batches(len(first), POINTS, CACHED):
        cells = first[batch]
        variance, rest = np.zeros((2, len(cells), POINTS))
        for part, share in zip(parts, shares, strict=True):
            points = part.points[part.kind[cells]] if len(part.points) > 1 else part.points
            if part.normal:
                variance += (share[cells, None] * points) ** 2
            else:
                rest += share[cells, None] * points
        rounded = np.sqrt(sum(share[cells] ** 2.0 for share in shares)).clip(1)
        ordered = np.sort(np.sqrt(variance) * normal + rest)
        found[batch] = sorted_quantiles(ordered, levels) / rounded[:, None]
    means = [effect.mean.ravel() / effect.layout.spread for effect in matrix.effects]
    centre = matrix.sparse @ matrix.by_column(means)
    return centre[:, None] + found[group] * typical[:, None]


def _parts(matrix: DesignMatrix) -> Iterator[_Part]:
    """A part for each learnt scale and each term of another family, and one for all the rest."""
    rng, alike = np.random.default_rng(0), np.zeros(matrix.sparse.shape[0], dtype=np.int64)
    fixed, orders = np.zeros(len(alike)), _lattice()
    for k, effect in enumerate(matrix.effects):
        index, factor = matrix.located(k)
        factor /= effect.layout.spread
        find = _of_product if isinstance(effect, Bilinear) else _of_term
        for size, kind, points, normal in find(effect, rng, orders):
            if normal and (points == 1).all():
                fixed += (factor * size[index]) ** 2
            else:
                yield _Part(
                    (np.abs(factor) if normal else factor) * size[index],
                    kind[index],
                    points,
                    normal,
                )
    yield _Part(np.sqrt(fixed), alike, np.ones((1, POINTS)), normal=True)


def _of_term(
    effect: Effect, rng: np.random.Generator, orders: Iterator[np.ndarray]
) -> Iterator[_Part]:
    """The parts of a linear term, over its flattened effects."""
    if not effect.is_normal:
        yield _Part(*_simulated(effect, rng, orders), normal=False)
        return
    (known, learnt), alike = _by_law(effect), np.zeros(effect.mean.size, dtype=np.int64)
    yield _Part(np.sqrt(known), alike, np.ones((1, POINTS)), normal=True)
    values = {
        name: _quantiles(effect, name, rng)[next(orders), None] for name in effect.hyperparameters
    }
    for law, weighted in learnt.items():
        variances = law.sd(values) ** 2
        sizes = np.sqrt(variances.mean(axis=1))
        pattern, typical = (variances / sizes[:, None] ** 2).mean(axis=0), np.median(sizes)
        variance = sum(weight * _variance([space], pattern) for space, weight in weighted)
        yield _Part(np.sqrt(variance) * typical, alike, sizes[None] / typical, normal=True)


def _of_product(
    effect: Effect, rng: np.random.Generator, orders: Iterator[np.ndarray]
) -> Iterator[_Part]:
    """The level's parts, and the index's times the pattern, with a kind for each age."""
    assert isinstance(effect, Bilinear)
    pattern, ages = effect.by_role[PATTERN], effect.layout.shape[-2]
    sd = np.sqrt(_variance(list(pattern.subspaces))[:ages, None])
    normal = ndtri((next(orders) + 0.5) / POINTS)
    multipliers = 1 + sd * _quantiles(pattern, SD, rng)[next(orders)] * normal
    age = effect.spread_out(PATTERN, np.arange(pattern.layout.size)) % ages
    for role in (role for role in (LEVEL, INDEX) if role in effect.by_role):
        for part in _of_term(effect.by_role[role], rng, orders):
            size, kind = (effect.spread_out(role, array) for array in part[:2])
            if role == LEVEL:
                yield part._replace(size=size, kind=kind)
            else:
                points = (part.points[:, None] * multipliers).reshape(-1, POINTS)
                yield _Part(size, kind * ages + age, points, part.normal)


def _by_law(effect: Effect) -> tuple[np.ndarray, dict[Variances, list[tuple[Subspace, float]]]]:
    """The known variance of each flattened effect, and the subspaces' weights in learnt ones."""
    known = np.zeros(effect.mean.size)
    learnt: dict[Variances, list[tuple[Subspace, float]]] = defaultdict(list)
    for subspace in effect.subspaces:
        if isinstance(law := subspace.variances, Scales):
            known += law.known * _variance([subspace]) if law.known else 0
            for name, weight in law.weights:
                learnt[Scales.of(name)].append((subspace, weight))
        else:
            learnt[law].append((subspace, 1.0))
    return known, learnt


def _variance(subspaces: list[Subspace], pattern: np.ndarray | float = 1.0) -> np.ndarray:
    """That of each flattened effect, if the coefficients' variances repeat this pattern."""
    squares = [space.expand(np.resize(pattern, space.shape), power=2) for space in subspaces]
    return np.sum(squares, axis=0).ravel().clip(0)


def _quantiles(effect: Effect, name: str, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced quantiles of the prior of one of a term's hyperparameters."""
    drawn = priors.hyperprior(effect.layout, name).draw(rng, (SCALE_DRAWS * POINTS,))
    return np.sort(drawn)[SCALE_DRAWS // 2 :: SCALE_DRAWS]


def _lattice() -> Iterator[np.ndarray]:
    """For each further dimension, the order of the points in a Richtmyer sequence, k·√p mod 1."""
    primes: list[int] = []
    number = 1
    while True:
        number += 1
        if all(number % prime for prime in primes):
            primes.append(number)
            yield np.argsort(np.argsort(np.arange(POINTS) * np.sqrt(number) % 1))


def _simulated(
    effect: Effect, rng: np.random.Generator, orders: Iterator[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each flattened effect's typical size and its kind, and each kind's values over its size."""
    variance, along = _variance(list(effect.subspaces)), effect.layout.flat_shape[2]
    squares = np.round(np.log(variance.clip(1e-12)) * STEPS).astype(np.int64)
    key = squares * along + np.arange(len(variance)) % along
    _, standing, kind = np.unique(key, return_index=True, return_inverse=True)
    values = np.zeros((len(standing), POINTS))
    scales = {}
    for name, by_copy in effect.hyperparameters.items():
        points = _quantiles(effect, name, rng)[next(orders)]
        scales[name] = points[:, None] + np.zeros(len(effect.layout.copies)) if by_copy else points
    for innovations in innovations_of(effect):
        for batch in batches(POINTS, len(variance)):
            given, count = (
                {name: each[batch] for name, each in scales.items()},
                len(range(POINTS)[batch]),
            )
            drawn = innovations.distribution.draw(rng, (count, *innovations.flat_shape))
            if innovations.hierarchical:
                drawn *= given[SD].reshape(count, -1, 1, 1)
            effects = innovations.effects(drawn, given)
            values[:, batch] += effects.reshape(len(drawn), -1)[:, standing].T
    size = np.diff(sorted_quantiles(np.sort(values), (0.16, 0.84)))[:, 0] / 2
    return size[kind], kind, values / size[:, None].clip(1e-300)
