"""Orthonormal bases for combinations of a term's copies, such as those that others leave free."""

import numpy as np

from bayesdemog.rates.kronecker import Complement, along_axis
from bayesdemog.rates.layout import Layout

OverCopies = np.ndarray | Complement  # an orthonormal basis for some combinations of copies


def free_copies(layout: Layout, taken: list[Layout]) -> Complement:
    """The combinations of a term's copies that no pattern of the terms in ``taken`` can match."""
    size = len(layout.copies)
    open_flows, patterns = unmatched(taken, np.ones(len(layout.copy), dtype=bool))
    copy = layout.copy[open_flows]
    if _by_flow(layout):
        kept, matched = copy[copy >= 0], patterns[copy >= 0] @ _null_space(patterns[copy < 0])
    else:
        left = residual(layout.indicator[open_flows].toarray(), span(patterns))
        kept, matched = np.arange(size), _null_space(left)
    return _complement(size, kept, matched)


def _complement(size: int, kept: np.ndarray, removed: np.ndarray) -> Complement:
    """Of any columns over the ``kept`` copies. A copy that they remove wholly is dropped."""
    removed = span(removed)
    partly = (removed**2).sum(axis=1) < 1 - 1e-8
    return Complement(size, kept[partly], span(removed[partly]))


def unmatched(taken: list[Layout], flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def overlap(one: Complement, other: Complement) -> tuple[Complement, OverCopies, OverCopies]:
    """What two sets have in common, and what is orthogonal to that in each of them."""
    kept = np.intersect1d(one.kept, other.kept)
    both = _complement(one.levels, kept, np.hstack([_removed(one), _removed(other)])[kept])
    return both, _without(one, both), _without(other, both)


def outside(basis: Complement) -> list[OverCopies]:
    """Bases for what is orthogonal to a set: the copies that it drops, and its ``removed``."""
    dropped = np.setdiff1d(np.arange(basis.levels), basis.kept)
    return [Complement(basis.levels, dropped, np.zeros((len(dropped), 0))), _removed(basis)]


def _removed(basis: Complement) -> np.ndarray:
    """Over all the copies."""
    columns = np.zeros((basis.levels, basis.removed.shape[1]))
    columns[basis.kept] = basis.removed
    return columns


def _without(whole: Complement, part: Complement) -> OverCopies:
    dropped = np.setdiff1d(whole.kept, part.kept)
    if not (whole.removed.size or part.removed.size):
        return Complement(whole.levels, dropped, np.zeros((len(dropped), 0)))
    others = np.vstack([np.arange(whole.levels) == dropped[:, None], _removed(part).T])
    return span(projected(whole, others).T)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis for it, with no work over all pairs of rows."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-8]


def span(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the columns, of which any that are only rounding are zero."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > 1e-8]


def residual(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A matrix less its projection on an orthonormal basis."""
    return matrix - basis @ (basis.T @ matrix)


def picked(basis: OverCopies) -> np.ndarray | None:
    """The copies that a basis picks, unless it mixes some."""
    if isinstance(basis, Complement):
        return None if basis.removed.size else basis.kept
    return np.zeros(1, dtype=int) if len(basis) == 1 else None


def projected(basis: OverCopies, values: np.ndarray) -> np.ndarray:
    """B·Bᵀ times a vector, or times each row of a matrix."""
    rows = along_axis(basis, along_axis(basis, np.atleast_2d(values), transpose=True))
    return rows.reshape(values.shape)


def span_key(basis: OverCopies) -> bytes:
    """A key that is equal for two bases if they give the same covariance, B·Bᵀ."""
    image = projected(basis, np.random.default_rng(0).standard_normal(basis.shape[:1]))
    return (np.round(image, 6) + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
