"""The one way in which the package compiles a kernel, and keeps it for the next run.

Numba judges a cached function by the date of its own file. But a kernel holds a compiled copy of
every kernel that it calls and of every constant that it reads, so a change in another file would
leave the old code running. Each cache here is stamped with a digest of its own file and of the
kernel files that it imports, directly or not.

Numba has no public way to set that stamp, nor to pass the hints of :func:`jit`. So each use here of
a private name is only an optimisation: if a release takes it away, the kernels still run, and are
compiled afresh in each process. :func:`c_function` is the exception, and only the tape calls it.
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
from numba.extending import is_jitted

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


def _digest(*definitions: Callable[..., Any]) -> str:
    """A digest of the files in which some functions or classes are defined, and their imports."""
    files = (Path(inspect.getfile(inspect.unwrap(defined))) for defined in definitions)
    return hashlib.sha256("".join(map(_file_digest, files)).encode()).hexdigest()


def _attach_cache(compiled: Any, function: Callable[..., Any], *used: Callable[..., Any]) -> None:
    with suppress(Exception):  # no folder can be written, or numba's cache has changed
        from bayesdemog._kernels.stamped_cache import StampedCache

        compiled._cache = StampedCache(function, _digest(function, *used))


def _understood(**hints: bool) -> dict[str, bool]:
    """Those of some undocumented options that the installed numba has."""
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in hints.items() if hasattr(CPUTargetOptions, name)}
    return {}


def jit(
    function: Callable[..., Any] | None = None,
    /,
    *,
    cache: bool = True,
    inner: bool = False,
    allocates: bool = True,
    **options: Any,
) -> Any:
    """Numba's ``njit``, as a decorator with or without arguments.

    Parameters
    ----------
    cache
        Keep the machine code on disk. A kernel that only other kernels call needs no cache.
    inner
        Only other kernels call this one, so it gets no cache, and no wrapper for Python or C,
        which saves compiling. Calling it from Python crashes the process.
    allocates
        False promises that the kernel makes no array. It then counts no references to the arrays
        that it is given, which in a tight loop can cost more than the arithmetic.
    options
        Numba's documented options, such as ``error_model``, ``fastmath`` and ``inline``.
    """
    if function is None:
        return partial(jit, cache=cache, inner=inner, allocates=allocates, **options)
    options |= {} if allocates else _understood(_nrt=False)
    options |= _understood(no_cpython_wrapper=True, no_cfunc_wrapper=True) if inner else {}
    compiled = njit(**options)(function)
    if cache and not inner and is_jitted(compiled):  # it is not, under NUMBA_DISABLE_JIT
        _attach_cache(compiled, function)
    return compiled


def c_function(signature: Any, function: Callable[..., Any], *used: Callable[..., Any]) -> Any:
    """Numba's ``cfunc``, cached as :func:`jit` caches. The result has the code's ``address``.

    ``used`` is whatever else goes into the code, and is not imported by the function's file.
    """
    from numba.core.ccallback import CFunc

    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options={})
    _attach_cache(compiled, function, *used)
    compiled.compile()
    return compiled


def register_op(op_class: type, make: Callable[[Any], Callable[..., Any]]) -> None:
    """Give an Op a numba form, which ``make(op)`` writes. PyTensor caches it, under the digest.

    Without one, PyTensor's numba linker calls the Op's ``perform``, which is only slower.
    """
    with suppress(ImportError):
        from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

        register_funcify_default_op_cache_key(op_class)(
            lambda op, **_: (njit(make(op)), int(_digest(op_class, op.kernel)[:12], 16))
        )
