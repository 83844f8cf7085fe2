"""Running a case in a process of its own, with one BLAS thread.

This module and `__main__` import nothing large, since a child's peak memory starts at its parent's.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
OUTSIDE = Path(os.environ.get("BAYESDEMOG_SHARED", ROOT.parent / "shared")) / "data" / "outside"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def peak_megabytes(usage: resource.struct_rusage | None = None) -> float:
    """The most resident memory that a process has had, by default this one."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run(*command: object, checkout: Path = ROOT) -> dict[str, Any]:
    """The figures that a command prints as its last line of JSON, and its `peak` memory."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    words = list(map(str, command))
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=environment, cwd=checkout) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, words)
    return json.loads(output.splitlines()[-1]) | {"peak": peak_megabytes(usage)}


def case(name: str, **arguments: object) -> dict[str, Any]:
    """Run a function of `cases`."""
    return run(sys.executable, "-m", "benchmarks.small_areas.cases", name, json.dumps(arguments))


def has_bage() -> bool:
    check = ["Rscript", "-e", "library(bage)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )
