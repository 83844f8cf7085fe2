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
from typing import IO, TYPE_CHECKING, Any

from bayesdemog.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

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


def write_netcdf(
    path: str | os.PathLike[str], tree: "xr.DataTree | xr.Dataset", encoding: Any = None
) -> None:
    """HDF5 crashes the process after a write that fails, so it is shielded from any."""
    with atomic(path) as scratch, scratch.open("w+b", buffering=0) as file:
        shield = _Unfailing(file)
        with _uninterrupted():
            tree.to_netcdf(shield, engine="h5netcdf", encoding=encoding)
        if shield.error:
            raise shield.error


class _Unfailing(io.RawIOBase):
    """A file that goes on in memory once a write has failed, and keeps the ``error``."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        found = self._file.read(len(buffer))
        buffer[: len(found)] = found
        return len(found)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        while len(rest):
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self._to_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._to_memory(error)
            return self._file.truncate(size)

    def _to_memory(self, error: OSError) -> None:
        # A traceback would hold a view of HDF5's buffer.
        self.error, place = error.with_traceback(None), self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(place)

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
