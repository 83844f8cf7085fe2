"""The panel's kernels as PyTensor Ops, each with its value and gradient from one call."""

from bayesdemog._kernels.op import KernelOp
from bayesdemog.kinds.histories.censored_kernel import censored_log_likelihood
from bayesdemog.kinds.histories.kernel import panel_log_likelihood


class PanelOp(KernelOp):
    """The log-likelihood of histories."""

    kernel, parameters = panel_log_likelihood, ("rates", "logits")


class CensoredPanelOp(KernelOp):
    """The log-likelihood of a table of transitions with censored cells."""

    kernel, parameters = censored_log_likelihood, ("rates", "logits")
