"""Where a Gibbs sampler's draws go as its segments end.

The terms stay in memory. An account's counts go to disk if they are many, and under ``keep`` only
what its `Recording` asks for is stored. The files are those of the checkpoint, if there is one.
"""

import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from bayesdemog._utils import recording
from bayesdemog._utils.draw_file import DrawFile
from bayesdemog._utils.recording import WHOLE, Part, Recording
from bayesdemog.errors import InputError
from bayesdemog.inference.checkpoint import DRAW_FILES, Arrays


def is_in_memory(counts: Recording, draws: int) -> bool:
    """Whether a run with so many draws in all holds every count in memory."""
    return not (counts.kept or recording.is_large(counts.size * draws))


def require_room(
    recordings: Iterable[Recording], chains: int, draws: int, folder: Path | None
) -> None:
    """Refuse a run whose draws would not fit on the disk. ``folder`` is its checkpoint's."""
    temporary, needs = Path(tempfile.gettempdir()), Counter[Path]()
    for counts in recordings:
        if counts.kept:
            few = len(recording.checked_draws(chains, draws))
            for parts, length in ((counts.kept, draws), (counts.whole, few)):
                size = chains * length * sum(part.bytes for part in parts.values())
                needs[folder or temporary] += size
        elif not is_in_memory(counts, chains * draws):
            needs[folder or temporary] += 4 * counts.size * chains * draws
            needs[temporary] += 4 * counts.rates * chains * draws
    if folder in needs and folder:
        written = [file.stat() for file in folder.glob(DRAW_FILES)]
        needs[folder] -= sum(512 * getattr(s, "st_blocks", s.st_size // 512) for s in written)
    disks = {place: _nearest(place).stat().st_dev for place in needs}
    for place, disk in disks.items():
        size = sum(needs[other] for other in needs if disks[other] == disk)
        if size > (free := shutil.disk_usage(_nearest(place)).free):
            other = "Set TMPDIR to a folder" if place == temporary else "Put the checkpoint"
            raise InputError(
                f"{place}: the draws need {_amount(size)} on this disk, which has {_amount(free)} "
                'free. Store only some sums, as with keep=["state", "time"], or fewer `draws`. '
                f"{other} on a larger disk to store them all."
            )


def _nearest(folder: Path) -> Path:
    """The folder, or the nearest above it that exists."""
    return next(place for place in (folder, *folder.absolute().parents) if place.exists())


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


class CountFiles:
    """The files of one run's counts. Those of a run that is ``resumed`` are there already."""

    def __init__(
        self,
        recordings: Iterable[Recording],
        chains: int,
        draws: int,
        folder: Path | None,
        resumed: bool,
    ) -> None:
        self._recordings = [each for each in recordings if not is_in_memory(each, chains * draws)]
        self._chains, self._folder, self._resumed = chains, folder, resumed
        self._few, self._files = recording.checked_draws(chains, draws), dict[str, DrawFile]()
        for counts in self._recordings:
            if not counts.kept:
                sizes = {f"{counts.variable}_dim_0": counts.size}
                self._open(counts.variable, draws, sizes, np.int32)
            for parts, length in ((counts.kept, draws), (counts.whole, len(self._few))):
                for key, part in parts.items():
                    self._open(key, length, part.sizes, part.dtype)

    def _open(self, key: str, draws: int, sizes: Mapping[str, int], dtype: type) -> None:
        name = DRAW_FILES.replace("*", str(len(self._files)))
        sizes = {"chain": self._chains, "draw": draws, **sizes}
        self._files[key] = DrawFile(
            sizes, dtype, self._folder and self._folder / name, self._resumed
        )

    def take(self, chain: int, first: int, draws: Arrays) -> None:
        """Move the counts out of some draws of a chain, which start at ``first``, to the files."""
        for counts in self._recordings if draws else ():
            values = draws.pop(counts.variable)
            if not counts.kept:
                self._files[counts.variable].write(chain, first, values)
            for key, part in counts.kept.items():
                self._files[key].write(chain, first, part.of(values))
            for place in np.flatnonzero((self._few >= first) & (self._few < first + len(values))):
                for key, part in counts.whole.items():
                    one = values[self._few[place] - first, None]
                    self._files[key].write(chain, int(place), part.of(one))

    def groups(self) -> dict[str, xr.Dataset]:
        """The variables that the files hold, by group."""
        vectors = [counts.variable for counts in self._recordings if not counts.kept]
        posterior = self._labelled(
            {k: v for each in self._recordings for k, v in each.kept.items()}
        )
        groups = {"posterior": posterior.assign({k: self._files[k].variable() for k in vectors})}
        if whole := {k: v for each in self._recordings for k, v in each.whole.items()}:
            lead = {"chain": np.arange(self._chains), "draw": self._few}
            groups[WHOLE] = self._labelled(whole).assign_coords(lead)
        return groups

    def _labelled(self, parts: Mapping[str, Part]) -> xr.Dataset:
        """Few numbers are read into memory."""
        found = xr.Dataset(
            {key: self._files[key].variable({"cells": part.cells}) for key, part in parts.items()},
            {dim: labels for part in parts.values() for dim, labels in part.coords.items()},
        )
        return found if recording.large_variables(found) else found.load()
