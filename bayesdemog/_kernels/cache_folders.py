"""Temporary folders for the libraries' caches, where the home folder is read-only or full.

PyTensor and ArviZ cannot be imported without one, and Matplotlib complains.
"""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def provide() -> None:
    """Change nothing where the usual folders can be written. Child processes inherit the rest."""
    caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    settings = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    with suppress(OSError):  # with no temporary folder either, reading tables must still work
        if not _writable(f"{caches}/arviz"):
            os.environ["XDG_CACHE_HOME"] = str(_spare())
        if not _writable(os.environ.get("MPLCONFIGDIR") or f"{settings}/matplotlib"):
            os.environ["MPLCONFIGDIR"] = str(_spare() / "matplotlib")
        if not _writable("~/.pytensor"):
            # The user's own files come later, and so prevail over this one, as their flags do.
            ours = _spare() / "pytensorrc"
            ours.write_text(f"[global]\nbase_compiledir = {_spare()}\n", encoding="locale")
            theirs = os.environ.get("PYTENSORRC", "~/.pytensorrc")
            os.environ["PYTENSORRC"] = f"{ours}{os.pathsep}{theirs}"


def _writable(folder: str) -> bool:
    """Whether a byte can be written in the folder or, if it is not there yet, in its parent."""
    path = Path(os.path.expanduser(folder)).absolute()
    nearest = next(filter(os.path.exists, (path, *path.parents)), path)
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return False
    return True


@cache
def _spare() -> Path:
    """A private folder, since caches hold code that is run."""
    folder = tempfile.mkdtemp(prefix="bayesdemog-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
