"""Only the tape's back end and ``_kernels`` may know a private name of the four libraries."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "bayesdemog"
# What backend="pytensor" cannot do without is held to the rule, wherever it lies.
EXEMPT = ("_kernels/", "inference/backends/tape/", "inference/backends/taped.py")
NOT_EXEMPT = ("_kernels/graphs.py", "_kernels/variables.py")
LIBRARIES = {"pymc", "pytensor", "nutpie", "numba", "llvmlite"}
# A module joins this list only if its library documents it.
DOCUMENTED = {
    *("numba", "numba.extending", "nutpie", "pymc", "pymc.blocking", "pymc.step_methods"),
    *("pymc.step_methods.compound", "pymc.step_methods.hmc.quadpotential", "pytensor"),
    *("pytensor.compile", "pytensor.gradient", "pytensor.graph", "pytensor.graph.basic"),
    *("pytensor.graph.op", "pytensor.graph.traversal", "pytensor.tensor"),
    *("pymc.distributions.transforms", "pytensor.graph.rewriting.basic"),
    "pytensor.tensor.elemwise",
}
# Names that are private, though they need not look so, or may look like ours.
UNDOCUMENTED = {
    *("vm", "jit_fn", "get_arrow_trace", "return_raw_trace", "compiled_pyfunc", "from_pyfunc"),
    *("compile_pymc", "CompiledPyMCModel", "make_initial_point_expression", "pytensorf"),
    *("step_adapt", "integrator", "_hamiltonian_step", "no_cpython_wrapper", "no_cfunc_wrapper"),
    *("_nrt", "c_function"),
}
# Private names of other owners: named tuples, the standard library, pandas and xarray.
OTHERS = {"_replace", "_asdict", "_fields", "_make", "_getframe", "_exit", "_lbllist"}
OTHERS |= {"_processes", "_result_queue", "_writer", "_in_memory"}


def defined_in(nodes):
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif getattr(node.value, "id", None) in ("self", "cls"):
                yield node.attr


def offences(nodes, ours, may_name_tape=False):
    """``ours`` holds the names that the package itself defines."""
    for node in nodes:
        modules, names = [], []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules, names = [node.module], [alias.name for alias in node.names]
            if node.module == "bayesdemog.inference.backends":
                modules += [f"{node.module}.{name}" for name in names]
        elif isinstance(node, ast.Attribute):
            names = [node.attr]
        elif isinstance(node, ast.keyword) and node.arg:
            names = [node.arg]
        elif isinstance(node, ast.FunctionDef):
            names = [node.name]
        elif isinstance(node, ast.Constant) and node.value in UNDOCUMENTED:
            names = [node.value]
        for module in modules:
            foreign = module.split(".")[0] in LIBRARIES and module not in DOCUMENTED
            if foreign or ("inference.backends.tape" in module and not may_name_tape):
                yield module
        for name in names:
            private = name.startswith("_") and not name.startswith("__")
            if name in UNDOCUMENTED or (private and name not in ours and name not in OTHERS):
                yield name


def test_no_other_module_knows_a_private_name_or_the_tape():
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    trees = {
        name: list(ast.walk(ast.parse(path.read_bytes())))
        for name, path in files.items()
        if name in NOT_EXEMPT or not name.startswith(EXEMPT)
    }
    ours = {name for tree in trees.values() for name in defined_in(tree)}
    assert len(trees) > 100
    assert not [
        f"{name}: {offence}"
        for name, tree in trees.items()
        for offence in offences(tree, ours, name == "inference/backends/__init__.py")
    ]


@pytest.mark.parametrize(
    "code",
    [
        "from pymc.initial_point import make_initial_point_fn",
        "import numba.core.caching",
        "from pymc import _log",
        "function.vm.jit_fn",
        "step._logp_dlogp_func = None",
        "jit(_nrt=False)",
        "options = {'no_cpython_wrapper': True}",
        "class Step(pm.NUTS):\n def _hamiltonian_step(self): ...",
        "from bayesdemog.inference.backends import taped",
        "from bayesdemog.inference.backends.tape.record import record",
    ],
)
def test_the_scan_finds(code):
    tree = list(ast.walk(ast.parse(code)))
    assert list(offences(tree, set(defined_in(tree))))
