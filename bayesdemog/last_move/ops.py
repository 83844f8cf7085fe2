"""The last-move likelihood as a PyTensor Op."""

from bayesdemog.ctmc.packed_op import PackedLikelihood, compile_with_numba
from bayesdemog.last_move import kernel as kernels
from bayesdemog.last_move import line


class LastMoveLikelihood(PackedLikelihood):
    kernel = kernels.evaluate


compile_with_numba(LastMoveLikelihood, [kernels, line])
