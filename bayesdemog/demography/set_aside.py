"""Draws that a schedule keeps at hand, in a temporary file if they are many."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np

from bayesdemog._utils.files import no_room_named
from bayesdemog._utils.recording import is_large
from bayesdemog.kind import Series

Key = TypeVar("Key")


def set_aside(parts: Iterable[tuple[Key, Series]]) -> list[tuple[Key, Series]]:
    """The same parts. Those that come after memory has its share are mapped from one file.

    A result reads a few rows of every draw, or a few draws of every row. A map allows both.
    """
    parts, held, numbers = iter(parts), [], 0
    for key, series in parts:
        held.append((key, series))
        if is_large(numbers := numbers + series.values.size):
            return held + _mapped(parts)
    return held


def _mapped(parts: Iterable[tuple[Key, Series]]) -> list[tuple[Key, Series]]:
    with no_room_named(Path(tempfile.gettempdir())), tempfile.TemporaryFile() as file:
        places = []
        for key, (labels, values) in parts:
            places.append((key, labels, values.shape, values.dtype, file.tell()))
            file.write(values.tobytes())
        if not places:
            return []
        file.flush()
        mapped = np.memmap(file, mode="r")  # which outlives the closing of the file
    return [
        (key, Series(labels, np.ndarray(shape, dtype, mapped, start)))
        for key, labels, shape, dtype, start in places
    ]
