"""Choosing the order of elimination that keeps a factorisation small.

The parts of the field first fall into sets that no data tie together. In each set, one
classification, such as the area, may be the *key*. The parts that vary by it are *local*: their
coefficients form a block for each of its levels, and those blocks are tied only to the other parts,
the *border*. The curvature is then an arrow matrix. A data entry that does tie two levels, as a
national total does, is left out of the arrow, and added as a correction of low rank.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag, null_space
from scipy.sparse.csgraph import connected_components

from bayesdemog.inference.laplace.parts import Part
from bayesdemog.rates import kronecker
from bayesdemog.rates.kronecker import Array, Complement


class Reach(NamedTuple):
    """Which effects a data entry ties together."""

    effects: sparse.csr_array  # over (group of its quantities, effect); only its pattern counts
    sizes: np.ndarray  # how many quantities each group has


class Local(NamedTuple):
    """A local part, *lifted*: it has coefficients at every level, under constraints.

    At a level that it does not have, they are spare standard normals.
    """

    part: Part
    axis: int  # the key's
    lifted: np.ndarray  # the places among the blocks' variables, over the part's axes
    span: slice  # and within one block
    spare: np.ndarray  # a mask over the key's levels
    removed: np.ndarray  # over (level, constraint): these sums are zero

    def project(self, rows: Array, transpose: bool, power: int = 1, xp: ModuleType = np) -> Array:
        """From its coefficients to their lifted values, or with ``transpose`` back."""
        bases = [basis if k == self.axis else None for k, basis in enumerate(self.part.bases)]
        return kronecker.along_axes(bases, self.lifted.shape, rows, transpose, power, xp)


@dataclass(frozen=True, eq=False)
class Elimination:
    """One set of parts, with its key, or with None if all of them are in the border."""

    parts: dict[Part, np.ndarray]  # each with the places of its effects among all
    key: str | None
    coupling: dict[int, int]  # the entries that tie its levels, with their numbers of quantities

    @cached_property
    def _axes(self) -> dict[Part, int]:
        keyed = (part for part in self.parts if self.key and self.key in part.columns)
        return {part: part.columns.index(self.key) for part in keyed}

    @cached_property
    def levels(self) -> pd.Index:
        labels = [part.labels[axis] for part, axis in self._axes.items()]
        return pd.Index(np.concatenate([np.empty(0, dtype=object), *labels])).unique()

    @property
    def border(self) -> list[Part]:
        return [part for part in self.parts if part not in self._axes]

    @property
    def border_effects(self) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=int), *(self.parts[k] for k in self.border)])

    @property
    def places(self) -> np.ndarray:
        """Those of the coefficients among the model's parameters: the local ones, then the rest."""
        return np.concatenate([part.places for part in (*self._axes, *self.border)])

    @cached_property
    def _widths(self) -> list[int]:
        """Each local part's share of a block."""
        return [len(part.places) // part.widths[axis] for part, axis in self._axes.items()]

    @property
    def numbers(self) -> float:
        """About how many its factorisation holds."""
        lifted, axes = len(self.levels) * sum(self._widths), self._axes.items()
        effects = sum(part.n_effects // part.levels[axis] for part, axis in axes)
        lost = [_constraints(part, axis) for part, axis in axes]
        border = len(self.border_effects) + np.dot(lost, self._widths)
        rank = sum(self.coupling.values())
        return 2.0 * lifted * effects + effects**2 + border**2 + rank * (rank + lifted + border)

    def level_of(self, n_effects: int) -> np.ndarray:
        """For each effect of the whole field, the key's level if it is local here, or else -1."""
        level = np.full(n_effects, -1)
        for part, axis in self._axes.items():
            effects = np.moveaxis(self.parts[part].reshape(part.levels), axis, -1)
            level[effects] = self.levels.get_indexer(part.labels[axis])
        return level

    @cached_property
    def locals(self) -> list[Local]:
        count, width, found, start = len(self.levels), sum(self._widths), [], 0
        for (part, axis), share in zip(self._axes.items(), self._widths, strict=True):
            at, basis = self.levels.get_indexer(part.labels[axis]), part.bases[axis]
            others = np.delete(part.widths, axis).astype(int)
            lifted = (width * at[:, None] + start + np.arange(share)).reshape(-1, *others)
            kept, sums = np.arange(len(at)), np.zeros((len(at), 0))
            if isinstance(basis, Complement):
                kept, sums = basis.kept, basis.removed
            elif basis is not None:
                kept = np.flatnonzero(basis.any(axis=1))
                sums = null_space(basis[kept].T)
            spare, removed = np.ones(count, dtype=bool), np.zeros((count, sums.shape[1]))
            spare[at[kept]], removed[at[kept]] = False, sums
            span, start = slice(start, start + share), start + share
            found.append(Local(part, axis, np.moveaxis(lifted, 0, axis), span, spare, removed))
        return found

    @cached_property
    def block_basis(self) -> np.ndarray:
        """From one block's coefficients to its effects."""
        matrices = []
        for (part, axis), share in zip(self._axes.items(), self._widths, strict=True):
            bases, levels = (
                [*each[:axis], *each[axis + 1 :]] for each in (part.bases, part.levels)
            )
            matrices.append(kronecker.along_axes(bases, levels, np.eye(share)).T)
        return block_diag(*matrices)

    def block_effects(self, n_effects: int) -> sparse.csr_array:
        """The matrix that picks the blocks' effects, one block after another, out of all."""
        tables = []
        for part, axis, *_, spare, _ in self.locals:
            effects = np.moveaxis(self.parts[part].reshape(part.levels), axis, 0)
            table = np.full((len(self.levels), effects[0].size), -1)
            table[self.levels.get_indexer(part.labels[axis])] = effects.reshape(len(effects), -1)
            tables.append(np.where(spare[:, None], -1, table))
        effect = np.hstack(tables).ravel()
        rows = np.flatnonzero(effect >= 0)
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, effect[rows])), (len(effect), n_effects)
        )


def _constraints(part: Part, axis: int) -> int:
    basis = part.bases[axis]
    if isinstance(basis, Complement):
        return basis.removed.shape[1]
    return part.levels[axis] - part.widths[axis]


def plan(parts: Sequence[Part], reaches: Sequence[Reach]) -> list[Elimination]:
    """The independent sets of parts, each with the key that needs the fewest numbers."""
    owner = np.repeat(np.arange(len(parts)), [part.n_effects for part in parts])
    membership = sparse.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    touched = [abs(reach.effects) @ membership for reach in reaches]
    labels = connected_components(sum(each.T @ each for each in touched))[1]
    eliminations = []
    for label in np.unique(labels):
        chosen = np.flatnonzero(labels == label).tolist()
        members = {parts[k]: np.flatnonzero(owner == k) for k in chosen}
        ranks = [
            int(reach.sizes @ (each[:, chosen].sum(axis=1) > 0))
            for reach, each in zip(reaches, touched, strict=True)
        ]
        candidates = []
        for key in dict.fromkeys([None, *(name for part in members for name in part.columns)]):
            bare = Elimination(members, key, {})
            homes = [_homes(reach, bare.level_of(len(owner))) for reach in reaches]
            coupling = {k: ranks[k] for k, home in enumerate(homes) if home is None}
            home = np.max([np.full(len(owner), -1), *(k for k in homes if k is not None)], axis=0)
            divided = [_divided(part, effects, home, bare) for part, effects in members.items()]
            candidates.append(Elimination(dict(chain(*divided)), key, coupling))
        eliminations.append(min(candidates, key=lambda candidate: candidate.numbers))
    return eliminations


def _homes(reach: Reach, level: np.ndarray) -> np.ndarray | None:
    """For each effect, the level of a group that has it, or -1. None if a group has two levels."""
    effect = reach.effects.indices
    group = np.repeat(np.arange(len(reach.sizes)), np.diff(reach.effects.indptr))
    by_group, local = np.full(len(reach.sizes), -1), level[effect] >= 0
    by_group[group[local]] = level[effect[local]]
    if (by_group[group[local]] != level[effect[local]]).any():
        return None
    home = np.full(len(level), -1)
    home[effect] = by_group[group]
    return home


def _divided(
    part: Part, effects: np.ndarray, home: np.ndarray, plan: Elimination
) -> Iterator[tuple[Part, np.ndarray]]:
    """An entry's own unknowns join the blocks of their groups. A term's part stays as it is."""
    if not part.own:
        yield part, effects
        return
    level = home[effects]
    if (loose := level < 0).any():
        yield Part.plain(part.places[loose]), effects[loose]
    order = np.argsort(level, kind="stable")[loose.sum() :]
    counts = np.bincount(level[order])
    starts, steps = counts.cumsum() - counts, np.unique(np.append(0, counts))
    for low, high in pairwise(steps):
        levels, ranks = np.flatnonzero(counts >= high), np.arange(low, high)
        chosen = order[starts[levels, None] + ranks].ravel()
        labels = plan.levels[levels].to_numpy(dtype=object), ranks
        yield Part(part.places[chosen], (None, None), labels, (plan.key, None)), effects[chosen]
