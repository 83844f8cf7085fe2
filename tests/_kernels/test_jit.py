"""The kernels' cache: never stale, and never needed."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from bayesdemog._kernels.jit import PACKAGE, kernel_sources

CALLEE = """
from bayesdemog._kernels.jit import jit

@jit
def factor():
    return {}
"""
CALLER = """
from numba import types
from bayesdemog._kernels.jit import c_function, jit
from bayesdemog.callee import factor

@jit
def scaled(x):
    return factor() * x

def entry(x):
    return factor() * x

compiled = c_function(types.int64(types.int64), entry)
print(scaled(10), compiled.ctypes(100), len(scaled.stats.cache_hits) + compiled.cache_hits)
"""

pytestmark = pytest.mark.extended


@pytest.fixture
def installed(tmp_path):
    package = tmp_path / "bayesdemog"
    for folder in ("_kernels", "_utils"):
        shutil.copytree(PACKAGE / folder, package / folder, ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").touch()
    (package / "callee.py").write_text(CALLEE.format(2))
    (package / "caller.py").write_text(CALLER)
    return package


def run(package, **variables):
    """The two kernels' results, and how many of them came from the cache."""
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    command = [sys.executable, "-B", "-m", "bayesdemog.caller"]
    done = subprocess.run(command, cwd=package.parent, env=env | variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return [int(word) for word in done.stdout.split()]


def test_a_change_in_another_file_reaches_a_cached_kernel(installed):
    assert run(installed) == [20, 200, 0]
    assert run(installed) == [20, 200, 2]
    (installed / "callee.py").write_text(CALLEE.format(3))
    assert run(installed) == [30, 300, 0]


def test_kernels_run_where_no_cache_can_be_written(installed):
    # A file in a folder's place stops root too, as permissions would not.
    blocked = installed / "__pycache__"
    blocked.touch()
    for _ in range(2):
        assert run(installed, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == [20, 200, 0]


UNCACHED = """
import numba.core.caching, numba.core.ccallback, numba.core.cpu
{}
from bayesdemog._kernels.jit import jit
from bayesdemog.callee import factor

@jit(inner=True, allocates=False)
def tripled(x):
    return 3 * x

@jit
def scaled(x):
    return factor() * tripled(x)

print(scaled(10))
"""


@pytest.mark.parametrize(
    "damage",
    [
        "del numba.core.caching.FunctionCache, numba.core.cpu.CPUTargetOptions.__mro__[1]._nrt",
        "numba.core.caching.Cache._load_overload = numba.core.caching.Cache._save_overload = None",
    ],
)
def test_kernels_run_and_are_not_stale_where_numba_has_moved_its_private_names(installed, damage):
    (installed / "caller.py").write_text(UNCACHED.format(damage))
    assert run(installed) == [60]
    (installed / "callee.py").write_text(CALLEE.format(3))
    assert run(installed) == [90]


def imports(tree):
    """The module that each imported name comes from, and its name there."""
    return {
        alias.asname or alias.name: (node.module, alias.name)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def test_only_the_decorator_compiles():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "_kernels":
            names = imports(ast.parse(path.read_text(encoding="utf-8")))
            assert not {"njit", "jit", "cfunc"} & {k for m, k in names.values() if m == "numba"}


def test_the_digest_covers_every_file_that_a_kernel_reads():
    read = set()
    for file in PACKAGE.rglob("*.py"):
        tree = ast.parse(file.read_bytes())
        origins = {k: v for k, v in imports(tree).items() if v[0].startswith("bayesdemog")}
        for node in tree.body:
            marks = " ".join(map(ast.unparse, getattr(node, "decorator_list", [])))
            if isinstance(node, ast.FunctionDef) and ("jit" in marks or "_native" in node.name):
                used = {n.id for part in node.body for n in ast.walk(part) if type(n) is ast.Name}
                read |= {(file, *origins[name]) for name in used & set(origins)}
    assert len(read) > 20
    missed = set()
    for file, module, name in read:
        stem = PACKAGE.parent.joinpath(*module.split("."))
        source = stem / f"{name}.py" if stem.is_dir() else stem.with_suffix(".py")
        if source not in kernel_sources(file):
            missed.add((module, name))
    assert not missed
