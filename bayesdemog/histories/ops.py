"""The two likelihood kernels as PyTensor Ops, each with its value and gradient from one pass."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdemog import compat
from bayesdemog.ctmc import exponential, panel
from bayesdemog.histories import likelihood, shares
from bayesdemog.histories.durations import kernel
from bayesdemog.tape.native import Native, matrix, vector, write


@njit(cache=True)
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
    own = panel.Panel(
        edges.copy(), steps.copy(), times.copy(), chains.copy(), weight.copy(), families.copy()
    )
    values, by_rate, by_logit, _ = likelihood.evaluate(
        rates.copy(), logits.copy(), base.copy(), free.copy(), members.copy(), flags.copy(),
        own, np.bool_(True),
    )  # fmt: skip
    return _total(values, own.weight), by_rate, by_logit


def _stays(
    rates: Any, logits: Any, base: Any, free: Any, form: Any,
    breaks: Any, spells: Any, weight: Any, places: Any, nodes: Any,
) -> Any:  # fmt: skip
    own = kernel.Stays(
        form.copy(), breaks.copy(), spells.copy(), weight.copy(), places.copy(), nodes.copy()
    )
    values, by_rate, by_logit = kernel.evaluate(
        rates.copy(), logits.copy(), base.copy(), free.copy(), own
    )
    return _total(values, own.weight), by_rate, by_logit


def _native_panel(table: Any, found: Any) -> int:
    own = panel.Panel(
        matrix(table, 6, np.int64), matrix(table, 7, np.int64), vector(table, 8, np.float64),
        matrix(table, 9, np.int64), vector(table, 10, np.float64), vector(table, 11, np.int64),
    )  # fmt: skip
    try:
        values, by_rate, by_logit, _ = likelihood.evaluate(
            vector(table, 0, np.float64), vector(table, 1, np.float64),
            matrix(table, 2, np.float64), matrix(table, 3, np.int64),
            matrix(table, 4, np.float64), matrix(table, 5, np.int64), own, np.bool_(True),
        )  # fmt: skip
    except Exception:
        return 0
    found[0] = _total(values, own.weight)[0]
    write(found, write(found, np.int64(1), by_rate), by_logit)
    return 1


def _native_stays(table: Any, found: Any) -> int:
    own = kernel.Stays(
        vector(table, 4, np.int64), vector(table, 5, np.float64), matrix(table, 6, np.int64),
        vector(table, 7, np.float64), matrix(table, 8, np.int64), matrix(table, 9, np.float64),
    )  # fmt: skip
    try:
        values, by_rate, by_logit = kernel.evaluate(
            vector(table, 0, np.float64), vector(table, 1, np.float64),
            matrix(table, 2, np.float64), matrix(table, 3, np.int64), own,
        )  # fmt: skip
    except Exception:
        return 0
    found[0] = _total(values, own.weight)[0]
    write(found, write(found, np.int64(1), by_rate), by_logit)
    return 1


@compat.differentiable
class _LogLikelihood(Op):
    """(rates, logits, constant arrays) → the total, and its gradient in the first two."""

    __props__ = ()
    run: ClassVar[Callable[..., Any]]
    native: ClassVar[Native]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dvector(), pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for output, value in zip(outputs, type(self).run(*inputs), strict=True):
            output[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < 2] * 3 for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        data = [DisconnectedType()() for _ in inputs[2:]]
        if not all(isinstance(own.type, DisconnectedType) for own in cotangents[1:]):
            return [*(grad_not_implemented(self, k, inputs[k]) for k in (0, 1)), *data]
        return [cotangents[0][0] * outputs[1], cotangents[0][0] * outputs[2], *data]


class PanelLikelihood(_LogLikelihood):
    run = _panel


class StaysLikelihood(_LogLikelihood):
    run = _stays


_SOURCES = [
    __file__,
    *(own.__file__ or "" for own in (exponential, panel, likelihood, shares, kernel)),
]
compat.register_numba(PanelLikelihood, lambda op: njit(_panel), _SOURCES)
compat.register_numba(StaysLikelihood, lambda op: njit(_stays), _SOURCES)
PanelLikelihood.native = Native(_native_panel, "xxfifiiififi", _SOURCES)
StaysLikelihood.native = Native(_native_stays, "xxfiififif", _SOURCES)
