"""The kernel of stays as a PyTensor Op, with its value and gradient from one call."""

from bayesdemog._kernels.op import KernelOp
from bayesdemog.kinds.durations.kernel import stays_log_likelihood


class StaysOp(KernelOp):
    """The log-likelihood of stays under a parametric hazard."""

    kernel, parameters = stays_log_likelihood, ("rates", "logits")
