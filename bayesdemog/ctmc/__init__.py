"""The continuous-time Markov block: PyTensor in, PyTensor out, batched and differentiable.

Rows are origins: ``Q[i, j]`` is the rate from ``i`` to ``j``, and ``P(t) = exp(Qt)``.
"""

import lazy_loader as _lazy_loader

# The array kernels beside this file must be importable without PyTensor.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
