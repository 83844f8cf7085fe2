"""A register's kernels as PyTensor Ops, each with its value and gradient from one pass."""

from typing import Any

import numpy as np

from bayesdemog._kernels.gradient_op import ValueAndGradient
from bayesdemog._kernels.jit import register_op
from bayesdemog._kernels.native import Native, matrix, write
from bayesdemog.ctmc.count_ranges import poisson_ranges
from bayesdemog.kinds.registration.saddlepoint import log_g


def _run(q: Any, edges: Any, counts: Any, people: Any, start: Any) -> Any:
    return log_g(q.copy(), edges.copy(), counts.copy(), people.copy(), start.copy())


class LogG(ValueAndGradient):
    run = _run


def _native(table: Any, found: Any) -> int:
    q, edges = matrix(table, 0, np.float64), matrix(table, 1, np.int64)
    counts, start = matrix(table, 2, np.float64), matrix(table, 4, np.float64)
    people = matrix(table, 3, np.float64).reshape(len(q), 3, -1)
    try:
        values, gradient = log_g(q, edges, counts, people, start)
    except Exception:
        return 0
    write(found, write(found, np.int64(0), values), gradient.ravel())
    return 1


def _run_ranges(means: Any, ranges: Any) -> Any:
    return poisson_ranges(means.copy(), ranges.copy())


class PoissonRanges(ValueAndGradient):
    run = _run_ranges


def _native_ranges(table: Any, found: Any) -> int:
    try:
        values, slopes = poisson_ranges(matrix(table, 0, np.float64), matrix(table, 1, np.float64))
    except Exception:
        return 0
    write(found, write(found, np.int64(0), values), slopes.ravel())
    return 1


register_op(LogG, lambda op: _run)
register_op(PoissonRanges, lambda op: _run_ranges)
LogG.native = Native(_native, "xifff")
PoissonRanges.native = Native(_native_ranges, "xf")
