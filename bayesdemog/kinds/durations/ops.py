"""The likelihood of stays as a PyTensor Op."""

from typing import Any

import numpy as np

from bayesdemog._kernels.gradient_op import ValueAndGradient
from bayesdemog._kernels.jit import register_op
from bayesdemog._kernels.native import Native, matrix, vector, write
from bayesdemog.kinds.durations import kernel
from bayesdemog.kinds.histories.ops import _total


def _stays(
    rates: Any, logits: Any, base: Any, free: Any, form: Any,
    breaks: Any, spells: Any, weight: Any, places: Any, nodes: Any,
) -> Any:  # fmt: skip
    stays = kernel.Stays(
        form.copy(), breaks.copy(), spells.copy(), weight.copy(), places.copy(), nodes.copy()
    )
    values, by_rate, by_logit = kernel.evaluate(
        rates.copy(), logits.copy(), base.copy(), free.copy(), stays
    )
    return _total(values, stays.weight), by_rate, by_logit


def _native_stays(table: Any, found: Any) -> int:
    stays = kernel.Stays(
        vector(table, 4, np.int64), vector(table, 5, np.float64), matrix(table, 6, np.int64),
        vector(table, 7, np.float64), matrix(table, 8, np.int64), matrix(table, 9, np.float64),
    )  # fmt: skip
    try:
        values, by_rate, by_logit = kernel.evaluate(
            vector(table, 0, np.float64), vector(table, 1, np.float64),
            matrix(table, 2, np.float64), matrix(table, 3, np.int64), stays,
        )  # fmt: skip
    except Exception:
        return 0
    found[0] = _total(values, stays.weight)[0]
    write(found, write(found, np.int64(1), by_rate), by_logit)
    return 1


class StaysOp(ValueAndGradient):
    parameters, run = (0, 1), _stays


register_op(StaysOp, lambda op: _stays)
StaysOp.native = Native(_native_stays, "xxfiififif")
