"""A long run's progress on disk: one file of plain arrays for each block of each chain."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.files import atomic

Arrays = dict[str, np.ndarray]
HEADER = "run.json"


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
    for file in (*folder.glob("chain-*-*.npz"), folder / HEADER):
        file.unlink(missing_ok=True)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


class Checkpoints:
    """The blocks of one run. A folder that holds another run is refused."""

    def __init__(self, folder: str | os.PathLike[str], run: dict[str, Any]) -> None:
        self.folder = Path(folder)
        before = saved_run(self.folder)
        if before is None:
            with atomic(self.folder / HEADER) as scratch:
                scratch.write_text(json.dumps(run), encoding="utf-8")
        elif differ := [key for key in run if before.get(key) != run[key]]:
            raise InputError(
                f"{self.folder}: this checkpoint is of a run that differs in its "
                f"{' and '.join(differ)}. Restore that, or start afresh."
            )

    def _file(self, chain: int, part: int | str) -> Path:
        return self.folder / f"chain-{chain}-{part}.npz"

    def save(self, chain: int, block: int, draws: Arrays, state: Arrays) -> None:
        """The state goes last, so a block counts as done only once all of it is there."""
        for part, arrays in ((block, draws), ("state", {**state, "blocks": np.array(block + 1)})):
            with atomic(self._file(chain, part)) as scratch:
                np.savez(scratch, np.array(list(arrays), dtype=str), *arrays.values())

    def state(self, chain: int) -> tuple[int, Arrays]:
        """How many blocks a chain has done, and its state after them."""
        state = self.read(chain, "state") if self._file(chain, "state").exists() else {}
        return int(state.pop("blocks", 0)), state

    def read(self, chain: int, part: int | str) -> Arrays:
        file = self._file(chain, part)
        try:
            with np.load(file, allow_pickle=False) as saved:
                return {str(key): saved[f"arr_{k}"] for k, key in enumerate(saved["arr_0"], 1)}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{file}: this checkpoint is damaged. Start afresh.") from None
