"""Transition matrices through piecewise-constant rates, and their adjoint, on plain arrays.

A leg takes a cohort from one date to the next. Its people follow several life lines through the
Lexis diagram, and each line is cut into stretches on which the rates are constant. The leg's matrix
is a weighted mean of products, by the Chapman-Kolmogorov equation:

    A[leg] = Σ weight[line] · ∏ exp(Q[generator[s]]·length[s]),  over the line's stretches s.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.exponential import add_product, matrices_and_adjoints


class Paths(NamedTuple):
    """Legs, their lines and those lines' stretches, each in order. No line is empty."""

    lines: Int1D  # where each leg's lines start, and where the last leg's end
    stretches: Int1D  # where each line's stretches start, and where the last line's end
    generator: Int1D  # of each stretch
    weight: Float1D  # of each line
    length: Float1D  # of each stretch


@jit
def forward(q: np.ndarray, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A over (leg, state, state), from ``q`` over (generator, state, state).

    Two arrays over (stretch, state, state) follow, for :func:`backward`: each stretch's matrix, and
    the line's weight times the product of those before it.
    """
    size = q.shape[1]
    steps = matrices_and_adjoints(
        q, paths.length, paths.generator, np.bool_(False), np.empty((0, 0, 0))
    )[0]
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
    """The adjoint of ``q``, from that of the legs' matrices."""
    steps_bar, before_bar = np.zeros(steps.shape), np.zeros(steps.shape)
    for leg in range(len(out_bar)):
        for line in range(paths.lines[leg], paths.lines[leg + 1]):
            first, last = paths.stretches[line], paths.stretches[line + 1] - 1
            for s in range(last, first - 1, -1):
                bar = out_bar[leg] if s == last else before_bar[s + 1]
                add_product(1.0, before[s].T, bar, steps_bar[s])
                add_product(1.0, bar, steps[s].T, before_bar[s])
    return matrices_and_adjoints(q, paths.length, paths.generator, np.bool_(False), steps_bar)[1]
