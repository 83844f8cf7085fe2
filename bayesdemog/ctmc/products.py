"""Transition matrices through piecewise-constant rates, and their adjoint, on plain arrays.

A leg's matrix is a weighted mean over its life lines, and a line's is a product over its stretches.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import sweep


class Paths(NamedTuple):
    lines: np.ndarray  # where each leg's lines start
    stretches: np.ndarray  # where each line's stretches start
    generator: np.ndarray  # of each stretch
    weight: np.ndarray  # of each line
    length: np.ndarray  # of each stretch


@jit
def add_product(factor: float, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += factor · a @ b, for arrays of any layout."""
    for i in range(out.shape[0]):
        for k in range(a.shape[1]):
            left = factor * a[i, k]
            for j in range(out.shape[1]):
                out[i, j] += left * b[k, j]


@jit
def forward(q: np.ndarray, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each leg's matrix; and, for the adjoint, each stretch's and the product of those before."""
    size = q.shape[1]
    steps = sweep(q, paths.length, paths.generator, np.bool_(False), np.empty((0, 0, 0)))[0]
    before, out = np.zeros(steps.shape), np.zeros((len(paths.lines) - 1, size, size))
    for leg in range(len(out)):
        for line in range(paths.lines[leg], paths.lines[leg + 1]):
            first, last = paths.stretches[line], paths.stretches[line + 1] - 1
            for i in range(size):
                before[first, i, i] = paths.weight[line]
            for s in range(first, last + 1):
                add_product(1.0, before[s], steps[s], out[leg] if s == last else before[s + 1])
    return out, steps, before


@jit
def backward(
    q: np.ndarray, paths: Paths, steps: np.ndarray, before: np.ndarray, out_bar: np.ndarray
) -> np.ndarray:
    """The adjoint of the generators."""
    steps_bar, before_bar = np.zeros(steps.shape), np.zeros(steps.shape)
    for leg in range(len(out_bar)):
        for line in range(paths.lines[leg], paths.lines[leg + 1]):
            first, last = paths.stretches[line], paths.stretches[line + 1] - 1
            for s in range(last, first - 1, -1):
                bar = out_bar[leg] if s == last else before_bar[s + 1]
                add_product(1.0, before[s].T, bar, steps_bar[s])
                add_product(1.0, bar, steps[s].T, before_bar[s])
    return sweep(q, paths.length, paths.generator, np.bool_(False), steps_bar)[1]
