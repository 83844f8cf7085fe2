"""The likelihood kernels as PyTensor Ops, each with its value and gradient from one pass."""

from typing import Any

import numpy as np

from bayesdemog._kernels.gradient_op import ValueAndGradient
from bayesdemog._kernels.jit import jit, register_op
from bayesdemog._kernels.native import Native, matrix, vector, write
from bayesdemog.ctmc import forward_backward
from bayesdemog.kinds.histories import censored_kernel, kernel


@jit
def _total(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(1)
    for k in range(len(values)):
        total[0] += values[k] * weights[k]
    return total


# The copies give each kernel one array type, whatever the layout, so it compiles once.
def _panel(
    rates: Any, logits: Any, base: Any, free: Any, members: Any, flags: Any,
    edges: Any, steps: Any, times: Any, chains: Any, weight: Any, families: Any,
) -> Any:  # fmt: skip
    panel = forward_backward.Panel(
        edges.copy(), steps.copy(), times.copy(), chains.copy(), weight.copy(), families.copy()
    )
    values, by_rate, by_logit, _ = kernel.evaluate(
        rates.copy(), logits.copy(), base.copy(), free.copy(), members.copy(), flags.copy(),
        panel, np.bool_(True),
    )  # fmt: skip
    return _total(values, panel.weight), by_rate, by_logit


def _censored(
    rates: Any, logits: Any, base: Any, free: Any, members: Any, flags: Any,
    edges: Any, steps: Any, times: Any, chains: Any, weights: Any, families: Any,
    integers: Any, reals: Any,
) -> Any:  # fmt: skip
    arrays = forward_backward.Panel(
        edges.copy(), steps.copy(), times.copy(), chains.copy(), weights.copy(), families.copy()
    )
    total, by_rate, by_logit = censored_kernel.evaluate(
        rates.copy(), logits.copy(), base.copy(), free.copy(), members.copy(), flags.copy(),
        arrays, integers.copy(), reals.copy(),
    )  # fmt: skip
    return np.full(1, total), by_rate, by_logit


@jit(cache=False, inline="always")
def _read_panel(table: Any) -> forward_backward.Panel:
    return forward_backward.Panel(
        matrix(table, 6, np.int64), matrix(table, 7, np.int64), vector(table, 8, np.float64),
        matrix(table, 9, np.int64), vector(table, 10, np.float64), vector(table, 11, np.int64),
    )  # fmt: skip


def _native_panel(table: Any, found: Any) -> int:
    panel = _read_panel(table)
    try:
        values, by_rate, by_logit, _ = kernel.evaluate(
            vector(table, 0, np.float64), vector(table, 1, np.float64),
            matrix(table, 2, np.float64), matrix(table, 3, np.int64),
            matrix(table, 4, np.float64), matrix(table, 5, np.int64), panel, np.bool_(True),
        )  # fmt: skip
    except Exception:
        return 0
    found[0] = _total(values, panel.weight)[0]
    write(found, write(found, np.int64(1), by_rate), by_logit)
    return 1


def _native_censored(table: Any, found: Any) -> int:
    try:
        found[0], by_rate, by_logit = censored_kernel.evaluate(
            vector(table, 0, np.float64), vector(table, 1, np.float64),
            matrix(table, 2, np.float64), matrix(table, 3, np.int64),
            matrix(table, 4, np.float64), matrix(table, 5, np.int64), _read_panel(table),
            vector(table, 12, np.int64), vector(table, 13, np.float64),
        )  # fmt: skip
    except Exception:
        return 0
    write(found, write(found, np.int64(1), by_rate), by_logit)
    return 1


class PanelOp(ValueAndGradient):
    parameters, run = (0, 1), _panel


class CensoredPanelOp(ValueAndGradient):
    parameters, run = (0, 1), _censored


register_op(PanelOp, lambda op: _panel)
register_op(CensoredPanelOp, lambda op: _censored)
PanelOp.native = Native(_native_panel, "xxfifiiififi")
CensoredPanelOp.native = Native(_native_censored, "xxfifiiififiif")
