"""A register's kernels as PyTensor Ops."""

from bayesdemog._kernels.op import KernelOp
from bayesdemog.ctmc.count_ranges import poisson_ranges
from bayesdemog.kinds.registration.saddlepoint import log_g


class LogGOp(KernelOp):
    """The saddlepoint term log G of each cohort."""

    kernel, parameters, by_row = log_g, ("parameters",), True


class PoissonRangesOp(KernelOp):
    """The log probability of each censored or rounded Poisson count."""

    kernel, parameters, by_row = poisson_ranges, ("means",), True
