"""The one way in which the package compiles a kernel, and keeps it for the next run.

Numba judges a cached function by the date of its own file. But a kernel holds a compiled copy of
every kernel that it calls and of every constant that it reads, so a change in another file would
leave the old code running. Each cache here is stamped with a digest of its own file and of the
kernel files that it imports, directly or not.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.sigutils import normalize_signature

PACKAGE = Path(__file__).parents[1]
_MARK = b"bayesdemog._kernels"
_IMPORT = re.compile(rb"^from bayesdemog([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported_kernels(file: Path) -> list[Path]:
    """The kernel files that ``file`` imports. A kernel file is one that names ``_MARK``."""
    paths = [
        PACKAGE.joinpath(*module.decode().split("."), name.decode()).with_suffix(".py")
        for module, names in _IMPORT.findall(file.read_bytes())
        for name in (b"", *re.findall(rb"\w+", names))
    ]
    return [path for path in paths if path.is_file() and _MARK in path.read_bytes()]


def kernel_sources(file: Path) -> list[Path]:
    """A file, and every kernel file whose code may be compiled into its kernels."""
    files = [file]
    for reached in files:
        files += [path for path in dict.fromkeys(_imported_kernels(reached)) if path not in files]
    return files


@cache
def _file_digest(file: Path) -> str:
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, kernel_sources(file)))).hexdigest()


def _digest(defined: Any) -> str:
    return _file_digest(Path(inspect.getfile(defined)))


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = self._impl.filename_base
        self._cache_file = IndexDataCacheFile(self._cache_path, name, _digest(function))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs only the time to compile again
            super().save_overload(signature, compiled)


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    with suppress(RuntimeError):  # numba found no folder that it can write to
        compiled._cache = _KernelCache(function)


def jit(function: Any = None, /, *, cache: bool = True, **options: Any) -> Any:
    """Numba's ``njit``. A kernel that only other kernels call needs no ``cache`` of its own."""
    if function is None:
        return partial(jit, cache=cache, **options)
    compiled = njit(**options)(function)
    if cache and isinstance(compiled, Dispatcher):  # it is not, under NUMBA_DISABLE_JIT
        _attach_cache(compiled, function)
    return compiled


def c_function(signature: Any, function: Callable[..., Any]) -> CFunc:
    """Numba's ``cfunc``, cached as :func:`jit` caches."""
    compiled = CFunc(function, normalize_signature(signature), locals={}, options={})
    _attach_cache(compiled, function)
    compiled.compile()
    return compiled


def register_op(op_class: type, make: Callable[[Any], Callable[..., Any]]) -> None:
    """Give an Op a numba form, which ``make(op)`` writes. PyTensor caches it, under the digest."""
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

    version = int(_digest(op_class)[:12], 16)
    register_funcify_default_op_cache_key(op_class)(lambda op, **_: (njit(make(op)), version))
