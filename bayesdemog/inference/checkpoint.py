"""A long run's progress on disk, as plain arrays.

A checkpoint's folder holds a header that identifies the run, a file of draws for each segment of
each chain, and each chain's latest state. Counts that ``draw_store`` puts on disk are in files of
their own, and not in the segments'. Nothing in it is pickled.
"""

import json
import os
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayesdemog._utils.files import LOCK, SCRATCH, atomic, locked
from bayesdemog.errors import InputError

Arrays = dict[str, np.ndarray]
HEADER, CHAIN_FILES, ASIDE = "run.json", "chain-*-*.npz", "-aside-"
DRAW_FILES = "draws-*.npy"
MODEL = "model or data"  # the header's key for their digest


def to_arrays(state: Any, template: Any, path: str = "") -> Arrays:
    """A typed state as arrays, each named by its path through the fields.

    A state is an array, a number, a mapping of arrays, or a tuple of states. ``template`` is any
    state of the same type. A field that is None there is a cache, and is left out.
    """
    if isinstance(template, tuple):
        fields = zip(state, template, _paths(template, path), strict=True)
        return {key: array for field in fields for key, array in to_arrays(*field).items()}
    if isinstance(template, Mapping):
        return {f"{path}/{key}": np.asarray(array) for key, array in state.items()}
    return {} if template is None else {path: np.asarray(state)}


def from_arrays(arrays: Arrays, template: Any, path: str = "") -> Any:
    """The inverse of :func:`to_arrays`. The state has copies, in C order however they came."""
    if isinstance(template, tuple):
        fields = zip(template, _paths(template, path), strict=True)
        return getattr(template, "_make", tuple)(from_arrays(arrays, *field) for field in fields)
    if isinstance(template, Mapping):
        keys = [key for key in arrays if key.startswith(f"{path}/")]
        return {key.removeprefix(f"{path}/"): np.array(arrays[key], order="C") for key in keys}
    if isinstance(template, np.ndarray):
        return np.array(arrays[path], order="C")
    return None if template is None else arrays[path].item()


def _paths(template: tuple[Any, ...], path: str) -> list[str]:
    return [f"{path}/{field}" for field in getattr(template, "_fields", range(len(template)))]


def saved_run(folder: Path) -> dict[str, Any] | None:
    """What the run in a folder was, if it holds one."""
    try:
        return json.loads((folder / HEADER).read_text(encoding="utf-8"))
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        raise InputError(
            f"{folder / HEADER}: this checkpoint is damaged. Delete its folder."
        ) from None


def clear(folder: Path) -> None:
    """Remove a run's files, and nothing else."""
    for file in (*folder.glob(CHAIN_FILES), folder / HEADER, folder / LOCK):
        file.unlink(missing_ok=True)
    for file in folder.glob(DRAW_FILES):  # a fit that has one open goes on reading it
        with suppress(PermissionError):  # Windows removes no file that is open
            file.unlink()
    for scratch in folder.glob(f"{SCRATCH}*"):  # left by a kill
        shutil.rmtree(scratch)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def segments_saved(folder: Path) -> int:
    return len(list(folder.glob("chain-*-[0-9]*.npz")))


def differences(saved: Mapping[str, Any], run: Mapping[str, Any]) -> list[str]:
    """The settings of ``run`` that a saved header does not share."""
    return [key for key in run if saved.get(key) != run[key]]


def refuse_another(folder: Path, saved: Mapping[str, Any], run: Mapping[str, Any]) -> None:
    if differ := differences(saved, run):
        raise InputError(
            f"{folder}: this checkpoint is of a run that differs in its "
            f"{' and '.join(differ)}. Restore that, or start afresh."
        )


def runs(folder: Path) -> list[Path]:
    """Those of a checkpoint's folder and the ones set aside that hold a run, the latest first."""
    return [place for place in (folder, *_aside(folder).values()) if (place / HEADER).exists()]


def _aside(folder: Path) -> dict[int, Path]:
    """The checkpoints that were set aside from a folder, by number, the latest first."""
    places = {
        place.name.rpartition(ASIDE)[2]: place
        for place in folder.parent.glob(f"{folder.name}{ASIDE}*")
    }
    numbered = {int(number): place for number, place in places.items() if number.isdecimal()}
    return dict(sorted(numbered.items(), reverse=True))


def set_aside(folder: Path) -> Path:
    """Give a checkpoint a new name, unless a run is using it."""
    with locked(folder):
        place = folder.with_name(f"{folder.name}{ASIDE}{max(_aside(folder), default=0) + 1}")
    return folder.rename(place)


def to_resume(folder: Path, asked: Mapping[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The latest of the :func:`runs` that is as asked, and its header.

    An earlier start of the same run is preferred if it got further: the later was a slip.
    """
    headers = {place: saved_run(place) or {} for place in runs(folder)}
    fitting = [place for place, header in headers.items() if not differences(header, asked)]
    if not fitting:
        refuse_another(*next(iter(headers.items())), asked)
    latest = headers[fitting[0]]
    alike = [place for place in fitting if set(differences(headers[place], latest)) <= {"seed"}]
    furthest = max(alike, key=segments_saved)
    return furthest, headers[furthest]


class Checkpoints:
    """The segments of one run. A folder that holds another run is refused."""

    def __init__(self, folder: str | os.PathLike[str], run: dict[str, Any]) -> None:
        self.folder = Path(folder)
        before = saved_run(self.folder)
        if before is None:
            for file in self.folder.glob(CHAIN_FILES):  # of a run that nothing now identifies
                file.unlink()
            with atomic(self.folder / HEADER) as scratch:
                scratch.write_text(json.dumps(run), encoding="utf-8")
        elif set(differences(before, run)) - set(before):
            raise InputError(
                f"{self.folder}: this checkpoint is of an older version. Start afresh."
            )
        else:
            refuse_another(self.folder, before, run)

    def _file(self, chain: int, part: int | str) -> Path:
        return self.folder / f"chain-{chain}-{part}.npz"

    def save(self, chain: int, segment: int, draws: Arrays, state: Arrays) -> None:
        """The state goes last, so a segment counts as done only once all of it is there."""
        for part, arrays in (
            (segment, draws),
            ("state", {**state, "segments": np.array(segment + 1)}),
        ):
            with atomic(self._file(chain, part)) as scratch:
                np.savez(scratch, np.array(list(arrays), dtype=str), *arrays.values())

    def state(self, chain: int) -> tuple[int, Arrays]:
        """How many segments a chain has done, and its state after them."""
        state = self.read(chain, "state") if self._file(chain, "state").exists() else {}
        return int(state.pop("segments", 0)), state

    def read(self, chain: int, part: int | str) -> Arrays:
        """One segment's draws, or the "state". The first array in a file names the others."""
        file = self._file(chain, part)
        try:
            with np.load(file, allow_pickle=False) as saved:
                return {str(key): saved[f"arr_{k}"] for k, key in enumerate(saved["arr_0"], 1)}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{file}: this checkpoint is damaged. Start afresh.") from None
