"""Writing files so that a failure never leaves a result half overwritten."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesdemog.errors import InputError


@contextmanager
def staged(folder: Path, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` once all are written.

    A file named in ``replaces`` and not written anew is removed: it belongs to the old result.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".writing-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot write to this folder ({error.strerror}).") from None
    with scratch as name:
        yield Path(name)
        written = {path.name: path for path in Path(name).iterdir()}
        for file, path in written.items():
            if (folder / file).is_dir():
                raise InputError(f"{folder / file} is a folder, so the file cannot go there.")
            with path.open("rb+") as handle:
                os.fsync(handle.fileno())
        with _uninterrupted():
            for file, path in written.items():
                path.replace(folder / file)
            for file in set(replaces) - set(written):
                (folder / file).unlink(missing_ok=True)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` once it is written."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the renames are done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    before = {
        kind: signal.signal(kind, lambda number, _: caught.append(number))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
        for number in caught:
            signal.raise_signal(number)
