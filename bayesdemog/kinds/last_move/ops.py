"""The last-move likelihood as a PyTensor Op."""

from bayesdemog._kernels.op import KernelOp
from bayesdemog.kinds.last_move.kernel import evaluate


class LastMoveOp(KernelOp):
    """A census's log-likelihood, without its multinomial coefficients."""

    kernel, parameters = evaluate, ("rates", "parameters", "excess")
