"""The prior of a ``Spatial`` term, which is the BYM2 model of Riebler et al. (2016):

    effects ~ Normal(0, σ²·((1 − φ)·I + φ·G)).

G is the generalised inverse of the graph's Laplacian. Each connected part of the map is scaled so
that the geometric mean of its variances is one, and an island has a variance of one
(Freni-Sterrantino, Ventrucci and Rue, 2018). In the eigenvectors of G, once that is projected on
the term's constraints, the coefficients are independent whatever σ and φ are.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from bayesdemog._utils.limits import within_memory
from bayesdemog.errors import InputError, listing, plural
from bayesdemog.rates import kronecker
from bayesdemog.rates.grid import AXES
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.subspaces import Subspace
from bayesdemog.rates.terms import Spatial
from bayesdemog.rates.terms.base import ENDS
from bayesdemog.rates.variances import SD, SHARE, Values, Variances
from bayesdemog.states import Flow
from bayesdemog.tables.words import fold

AREA_PAIR_BYTES = 70  # the eigenvectors are dense


@dataclass(frozen=True)
class SpatialVariances(Variances):
    """σ²·(1 − φ + φ·γ), where ``spectrum`` has each coefficient's eigenvalue γ of G."""

    spectrum: tuple[float, ...]
    axes: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return SD, SHARE

    @property
    def size(self) -> int:
        return len(self.spectrum)

    def sd(self, values: Values, xp: ModuleType = np) -> Any:
        return values[SD] * (1 + values[SHARE] * (np.array(self.spectrum) - 1)) ** 0.5


def _spatial(layout: Layout) -> Spatial:
    assert isinstance(layout.term, Spatial)
    return layout.term


def _labels(layout: Layout, axis: int) -> list[str]:
    return list(layout.levels[layout.term.by[axis - 1]]) if axis else layout.copies


def area_axis(layout: Layout) -> int:
    """The axis of the effects that has most of the table's areas. That of the copies is zero."""
    term = _spatial(layout)
    named = set(map(fold, pd.unique(np.concatenate(term._pairs))))
    axes = [k for k, column in enumerate(term.by, 1) if column not in AXES]
    axes += [0] * (term.per in ENDS)
    return max(axes, key=lambda axis: len(named.intersection(map(fold, _labels(layout, axis)))))


def require_known_areas(layout: Layout, flows: tuple[Flow, ...], cells: pd.DataFrame) -> None:
    """Refuse an area that the model lacks. One that `on` or `where` leaves out is only dropped."""
    term, axis = _spatial(layout), area_axis(layout)
    if axis:
        column = term.by[axis - 1]
        known, what = cells[column].dropna().unique(), f'a "{column}" in the data'
    else:
        known, what = [getattr(flow, end) for flow in flows for end in ENDS], "a state"
    for header in term.neighbours.frame.columns:
        term.neighbours.codes(header, list(dict.fromkeys([*known, ""])), what)
    areas = len(_labels(layout, axis))
    advice = "Use larger areas, or a Pooled term."
    within_memory(AREA_PAIR_BYTES * areas**2, f"a map of {areas:,} areas", advice)
    if not adjacency(layout).nnz:
        raise InputError("none of its areas has a neighbour among the rest. Use a Pooled term.")


def adjacency(layout: Layout) -> sparse.csr_array:
    """A symmetric matrix over the term's areas, with a one for each pair of neighbours."""
    areas = _labels(layout, area_axis(layout))
    place = {fold(area): k for k, area in enumerate(areas)} | {a: k for k, a in enumerate(areas)}
    pairs = np.array(
        [[place.get(a, place.get(fold(a), -1)) for a in side] for side in _spatial(layout)._pairs]
    )
    rows, columns = pairs[:, (pairs >= 0).all(axis=0)]
    touching = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(areas),) * 2)
    return (touching + touching.T > 0).astype(float)


def structure(touching: sparse.csr_array) -> np.ndarray:
    """G."""
    covariance, part = np.eye(touching.shape[0]), connected_components(touching)[1]
    for label in np.flatnonzero(np.bincount(part) > 1):
        areas = np.flatnonzero(part == label)
        precision = laplacian(touching[areas][:, areas].toarray())
        inverse = np.linalg.inv(precision + 1 / len(areas)) - 1 / len(areas)
        covariance[np.ix_(areas, areas)] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return covariance


def with_neighbours(layout: Layout, subspaces: tuple[Subspace, ...]) -> tuple[Subspace, ...]:
    """The subspaces that the term would have if its areas were exchangeable, with its own prior."""
    axis, covariance = area_axis(layout), structure(adjacency(layout))

    def turned(subspace: Subspace) -> Subspace:
        basis = kronecker.along_axis(subspace.bases[axis], np.eye(subspace.widths[axis])).T
        values, vectors = np.linalg.eigh(basis.T @ covariance @ basis)
        spectrum = np.repeat(values.clip(0), np.prod(subspace.widths[axis + 1 :]))
        return replace(
            subspace,
            bases=(*subspace.bases[:axis], basis @ vectors, *subspace.bases[axis + 1 :]),
            prior=SpatialVariances(tuple(spectrum.tolist()), len(subspace.bases) - axis),
            copies=subspace.copies if axis else None,
        )

    return tuple(subspace if subspace.sd else turned(subspace) for subspace in subspaces)


def describe_map(layout: Layout) -> str:
    """What was understood of the table, for ``print(model)``."""
    touching, areas = adjacency(layout), np.array(_labels(layout, area_axis(layout)))
    islands = areas[touching.sum(axis=1) == 0]
    groups = connected_components(touching)[0] - len(islands)
    text = f"{plural(touching.nnz // 2, 'pair')} of neighbours in {plural(groups, 'group')}"
    return text + f", and none for {listing(islands)}" * bool(len(islands))
