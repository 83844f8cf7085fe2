"""Bayesian multistate rates and demographic accounts.

``__init__.pyi`` lists the public names. Each is imported on first use, so ``import bayesdemog``
does not load PyMC.
"""

import lazy_loader as _lazy_loader

from bayesdemog._kernels import cache_folders as _cache_folders

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_cache_folders.provide()
