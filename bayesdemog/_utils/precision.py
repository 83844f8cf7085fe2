"""Double precision, whatever PyTensor's ``floatX`` is.

The kernels and the tape read float64. Nor would float32 do: a nation's log-likelihood has more
digits before the point than it holds.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bayesdemog.errors import warn

_changing = threading.Lock()
_before: list[str] = []  # floatX as each open context found it


@contextmanager
def float64() -> Iterator[None]:
    """The setting is the process's, so the last thread to leave is the one that puts it back."""
    from pytensor import config

    with _changing:
        _before.append(config.floatX)
        config.floatX = "float64"
    try:
        yield
    finally:
        with _changing:
            config.floatX = _before.pop()


def float64_from_now_on() -> None:
    """For a model that is handed over, since PyMC's NUTS takes only variables of type floatX."""
    from pytensor import config

    if config.floatX != "float64":
        warn(
            f'This model needs double precision, so pytensor.config.floatX is now "float64", and '
            f'not "{config.floatX}".',
            UserWarning,
        )
        config.floatX = "float64"
