"""Digests by which a model, or its data, is known again in a checkpoint or a saved fit."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandas.api.types import is_datetime64_dtype

from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.binding.withheld import Withheld
from bayesdemog.io.encoding import encode, frame_to_dataset, without_entries
from bayesdemog.kind import DataKind
from bayesdemog.tables.table import map_labels
from bayesdemog.tables.words import fold


def _digest(value: Any, default: Callable[[Any], str] | None = None) -> str:
    frames: list[pd.DataFrame] = []
    digest = hashlib.sha256(json.dumps(encode(value, frames, bare=True), default=default).encode())
    for frame in frames:
        for column in column_bytes(frame):
            digest.update(column)
    return digest.hexdigest()


def _format_2_digests(value: Any) -> set[str]:
    """What a fit saved without its records may hold. It depends on the unit that dates were in."""
    frames: list[pd.DataFrame] = []
    about, found = json.dumps(encode(value, frames, bare=True)).encode(), set()
    dated = [[name for name in frame if is_datetime64_dtype(frame[name])] for frame in frames]
    for unit in (None, *("s", "ms", "us", "ns") * any(dated)):
        digest = hashlib.sha256(about)
        for frame, dates in zip(frames, dated, strict=True):
            held = {name: frame[name].to_numpy().astype(f"M8[{unit}]") for name in dates if unit}
            table = frame_to_dataset(frame.assign(**held))
            for column in (table[name] for name in table if name != "place"):
                digest.update(
                    pd.util.hash_array(column.values).tobytes() + repr(column.attrs).encode()
                )
        found.add(digest.hexdigest())
    return found


@dataclass(frozen=True)
class DataDigests:
    """The digests under which a saved fit may know some data. To share one is to be the same."""

    digests: frozenset[str]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DataDigests) and not self.digests.isdisjoint(other.digests)

    def __str__(self) -> str:
        return " ".join(sorted(self.digests))


def entry_digest(entry: DataKind, default: Callable[[Any], str] | None = None) -> str:
    """``default`` stands in for an argument that JSON cannot hold."""
    if isinstance(entry, Withheld):
        return entry.digest
    return _digest([entry.kind, entry.to_spec()], default)


def fingerprint(model: BoundModel) -> str:
    """A digest of a model and its data, whatever their files are called."""
    return _digest(
        [without_entries(model), {k: entry_digest(entry) for k, entry in model.entries.items()}]
    )


def part_digests(model: BoundModel) -> dict[str, str]:
    """The same, for each term and each entry, and for all else that the model holds."""
    rest = without_entries(model)
    terms = rest["rates"].pop("terms")
    return {
        "states and grid": _digest(rest),
        **{f"term {name}": _digest(term) for name, term in terms.items()},
        # A kind from outside may take a function, and can be fitted though it cannot be saved.
        **{
            f"data {name}": entry_digest(entry, lambda argument: type(argument).__name__)
            for name, entry in model.entries.items()
        },
    }


def data_fingerprints(model: BoundModel) -> dict[str, DataDigests]:
    """A digest of what each entry observed, whatever a model assumes about it."""
    found = {}
    for name, entry in model.entries.items():
        states = model.design.views[name].states
        flows = [sorted(states.order), states.births, sorted(states.arrivals + states.net)]
        if isinstance(entry, Withheld):
            found[name] = DataDigests(frozenset(entry.observed.split()))
        else:
            seen = [entry.kind, entry.observations(), flows, model.rates.unit]
            older = _format_2_digests(seen) if entry.personal else set()
            found[name] = DataDigests(frozenset({_digest(seen), *older}))
    return found


def column_bytes(frame: pd.DataFrame) -> Iterator[bytes]:
    """Each column as labels, which are alike for nullable, narrow or saved columns.

    They are also alike for dates, whether those are held in seconds or in nanoseconds.
    """
    for name, column in frame.items():
        codes, used = pd.factorize(map_labels(column, fold))
        yield json.dumps([name, used.tolist()]).encode() + codes.astype("<i8").tobytes()
