"""The likelihood of stocks as a PyTensor Op."""

from bayesdemog._kernels.op import KernelOp
from bayesdemog.kinds.stocks.kernel import evaluate


class StocksOp(KernelOp):
    """The total log-likelihood, less the constant of any samples."""

    kernel, parameters = evaluate, ("rates", "start")
