"""The two ways to evaluate a PyMC model's graph, behind one interface.

``taped`` runs the graph on our tape, which needs no compiling but relies on private names of PyMC,
nutpie and numba. ``base`` has PyTensor compile it, and uses only their public interfaces.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesdemog.inference.backends.base import Backend

BACKENDS = {"tape": "taped:TapeBackend", "pytensor": "base:Backend"}


def get_backend(name: str) -> "Backend":
    """Only the one that is asked for is imported, so a fault in the other does no harm."""
    return resolve_name(f"{__name__}.{BACKENDS[name]}")()
