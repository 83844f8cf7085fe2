"""Writing files so that neither a failure nor another run leaves a result half overwritten."""

import errno
import io
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from bayesdemog.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
SCRATCH, LOCK = ".writing-", ".lock"
LOCK_SECONDS = 1  # for the workers of a run that was just killed to follow it


@contextmanager
def staged(folder: Path, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` once all are written.

    A file named in ``replaces`` and not written anew is removed: it belongs to the old result.
    """
    with _opening(folder):
        scratch = tempfile.TemporaryDirectory(prefix=SCRATCH, dir=folder)
    with no_room_named(folder), scratch as name:
        yield Path(name)
        move_all(Path(name).iterdir(), folder, replaces)


def move_all(files: Iterable[Path], folder: Path, replaces: Iterable[str] = ()) -> None:
    """Move files into a folder as one step, and remove any others that ``replaces`` names."""
    written = {path.name: path for path in files}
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
    with no_room_named(Path(path)), staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name


@contextmanager
def hdf5_output(path: str | os.PathLike[str]) -> Iterator["Unfailing"]:
    """As :func:`atomic`, for HDF5, which crashes the process after a write that fails."""
    with atomic(path) as scratch, scratch.open("w+b", buffering=0) as file:
        shield = Unfailing(file)
        with _uninterrupted():
            yield shield
        if shield.error:
            raise shield.error


class Unfailing(io.RawIOBase):
    """A file that keeps the ``error`` of a write that fails, and holds later writes in memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._place, self._end = file, 0, 0
        self._held: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        start, size = self._place, max(0, min(len(buffer), self._end - self._place))
        self._file.seek(start)
        found = bytearray(self._file.read(size).ljust(size, b"\0"))
        for place, data in self._held:
            first, last = max(place, start), min(place + len(data), start + size)
            if first < last:
                found[first - start : last - start] = data[first - place : last - place]
        buffer[:size], self._place = found, start + size
        return size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + {os.SEEK_CUR: self._place, os.SEEK_END: self._end}.get(whence, 0)
        return self._place

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        with self._keeping_error():
            self._file.seek(self._place)
            while len(rest) and not self.error:
                rest = rest[self._file.write(rest) :]
        if self.error:
            self._held.append((self._place, bytes(whole)))
        self._place += len(whole)
        self._end = max(self._end, self._place)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        self._end = self._place if size is None else size
        with self._keeping_error():
            self._file.truncate(self._end)
        return self._end

    @contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # A traceback would hold a view of HDF5's buffer.
            self.error = self.error or OSError(error.errno, error.strerror)

    def readable(self) -> bool:
        return True

    writable = seekable = readable


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system lifts the lock if this process is killed."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK, timeout=LOCK_SECONDS)
    with _opening(folder):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder}: another run is using this folder. Wait for it, or choose another."
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes no file that is open
            (folder / LOCK).unlink()
        lock.release()


@contextmanager
def _opening(folder: Path) -> Iterator[None]:
    """Make the folder. Any failure to write there, other than a full disk, is an ``InputError``."""
    try:
        with no_room_named(folder):
            folder.mkdir(parents=True, exist_ok=True)
            yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise InputError(f"{folder}: cannot write to this folder ({error.strerror}).") from None


@contextmanager
def no_room_named(path: Path) -> Iterator[None]:
    """The error of a full disk names no file, or else a scratch file that is gone."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the block ends."""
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
