"""The likelihood of stocks as a PyTensor Op."""

from bayesdemog.ctmc import exponential, products
from bayesdemog.ctmc.packed_op import PackedLikelihood, compile_with_numba
from bayesdemog.stocks import kalman, saddlepoint
from bayesdemog.stocks import kernel as kernels


class StocksLikelihood(PackedLikelihood):
    kernel = kernels.evaluate


compile_with_numba(StocksLikelihood, [kernels, kalman, saddlepoint, products, exponential])
