"""The curvature of a function that is a sum over groups, from a few differences of its gradient.

A step in one variable changes the gradient only within that variable's group. So one step can move
a variable in every group at once, and the Hessian takes as many differences as the largest group
has variables (Curtis, Powell and Reid, 1974). The groups are found by trial, which lets any kind of
data, a user's own included, have this with no code of its own.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.progress import tracked

Gradient = Callable[[np.ndarray], np.ndarray]  # at a displacement from a fixed point

STEP = 1e-4
LEAK = 1e-7  # a response that is this small, beside the others, is rounding
SHARED = -1


def independent_groups(
    gradient: Gradient, labellings: Iterable[np.ndarray], count: int, others: int
) -> np.ndarray:
    """A group for each of ``count`` labelled variables, and then for each of some ``others``.

    The groups cross every labelling whose levels prove independent. Of the others, one that belongs
    to several groups is ``SHARED``, and one that belongs to none has a group to itself.
    """
    base, group = gradient(np.zeros(count + others)), np.zeros(count, dtype=int)
    steps = STEP * np.random.default_rng(0).uniform(1, 2, count)

    def responses(codes: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """For each bit of the codes: who has it, and the response to those without it and with."""
        for bit in range(max(1, int(codes.max(initial=0)).bit_length())):
            side = (codes >> bit & 1).astype(bool)
            moved = (np.append(steps * chosen, np.zeros(others)) for chosen in (~side, side))
            yield side, np.abs([gradient(step) - base for step in moved])

    for labels in labellings:
        finer = pd.factorize(group * (labels.max(initial=0) + 1) + labels)[0]
        if finer.max(initial=0) > group.max(initial=0) and all(
            np.where(side, *changes[:, :count]).max() <= LEAK * changes[:, :count].max()
            for side, changes in responses(labels)
        ):
            group = finer
        if group.max(initial=0) + 1 >= count:
            break
    if not others:
        return group
    changes = np.array([changes[:, count:] for _, changes in responses(group)])
    felt = changes > LEAK * changes.max(axis=(0, 1))
    home = (felt[:, 1] << np.arange(len(felt))[:, None]).sum(axis=0)
    home = np.where(felt.any(axis=(0, 1)), home, count + np.arange(others))
    return np.append(group, np.where(felt.all(axis=1).any(axis=0), SHARED, home))


class BlockDiagonal(NamedTuple):
    """A symmetric matrix, as stacks of blocks of one size, each with its rows."""

    stacks: list[tuple[np.ndarray, np.ndarray]]  # over (block, row), and (block, row, column)

    def matrix(self, positive: bool = False) -> sparse.csr_array:
        """With ``positive``, each eigenvalue is replaced by its absolute value."""
        size = sum(rows.size for rows, _ in self.stacks)
        total = sparse.csr_array((size, size))
        for rows, blocks in self.stacks:
            if positive:
                values, vectors = np.linalg.eigh(blocks)
                blocks = vectors * np.abs(values)[:, None] @ vectors.swapaxes(1, 2)
            across, down = np.broadcast_arrays(rows[:, None], rows[..., None])
            total += sparse.csr_array((blocks.ravel(), (down.ravel(), across.ravel())), total.shape)
        return total


def negative_hessian(gradient: Gradient, group: np.ndarray) -> BlockDiagonal:
    """Minus the Hessian, by central differences. The groups are numbered from zero."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    starts = sizes.cumsum() - sizes
    members = [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
    stacks = [(rows, np.empty((*rows.shape, rows.shape[1]))) for rows in members]
    for colour in tracked(range(sizes.max(initial=0)), "Measuring the curvature"):
        step = np.zeros(len(group))
        step[order[starts[sizes > colour] + colour]] = STEP
        column = (gradient(-step) - gradient(step)) / (2 * STEP)
        for rows, blocks in stacks:
            if colour < rows.shape[1]:
                blocks[:, colour] = np.nan_to_num(column[rows], posinf=0, neginf=0)
    return BlockDiagonal([(rows, (blocks + blocks.swapaxes(1, 2)) / 2) for rows, blocks in stacks])
