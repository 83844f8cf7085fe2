"""The likelihood of stocks as a PyTensor Op."""

from typing import Any

from bayesdemog._kernels.packed_op import PackedLikelihood, call_native, compile_with_numba
from bayesdemog.kinds.stocks import kernel as kernels


class StocksOp(PackedLikelihood):
    kernel = kernels.evaluate


def _native(table: Any, found: Any) -> int:
    return call_native(kernels.evaluate, table, found)


compile_with_numba(StocksOp, _native)
