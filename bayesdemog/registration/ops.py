"""The saddlepoint kernel as a PyTensor Op, with its value and gradient from one pass."""

from typing import Any

import numpy as np

from bayesdemog._kernels.jit import register_op
from bayesdemog.ctmc.gradient_op import ValueAndGradient
from bayesdemog.registration.saddlepoint import log_g
from bayesdemog.tape.native import Native, matrix, write


def _run(q: Any, edges: Any, counts: Any, people: Any, start: Any) -> Any:
    return log_g(q.copy(), edges.copy(), counts.copy(), people.copy(), start.copy())


class LogG(ValueAndGradient):
    run = _run


def _native(table: Any, found: Any) -> int:
    q, edges = matrix(table, 0, np.float64), matrix(table, 1, np.int64)
    counts, start = matrix(table, 2, np.float64), matrix(table, 4, np.float64)
    people = matrix(table, 3, np.float64).reshape(len(q), 3, q.shape[1])
    try:
        values, gradient = log_g(q, edges, counts, people, start)
    except Exception:
        return 0
    write(found, write(found, np.int64(0), values), gradient.ravel())
    return 1


register_op(LogG, lambda op: _run)
LogG.native = Native(_native, "xifff")
