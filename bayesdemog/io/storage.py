"""The netCDF file of a fit. ``docs/files.md`` describes its format."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_datetime64_dtype

from bayesdemog._utils.files import write_netcdf
from bayesdemog._utils.spec import arguments, variable
from bayesdemog.binding.withheld import (
    Withheld,
    WithheldModel,
    outline,
    refuse_small_groups,
    without_people,
)
from bayesdemog.errors import InputError, OldRuleWarning, warn
from bayesdemog.kind import DataKind, Finding, find_kind
from bayesdemog.model import Model
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import TERMS, Pooled, PooledWithLevel, Term
from bayesdemog.states import States
from bayesdemog.tables.digest import column_bytes
from bayesdemog.tables.spelling import folded
from bayesdemog.tables.table import Table, as_text

FORMAT, VERSION = "bayesdemog fit", 3
TABLES, WITHHELD = "tables", "withheld"
OWN_LEVELS = "own levels"  # marks a Pooled term that leaves each move its level
VIEWS = ("composition", "merged")


def _without_entries(model: Model) -> dict[str, Any]:
    """All of a model but its data entries."""
    rates = {**arguments(model.rates), "states": arguments(model.rates.states)}
    return {"rates": rates, **{key: argument for key in VIEWS if (argument := getattr(model, key))}}


def _digest(value: Any) -> str:
    frames: list[pd.DataFrame] = []
    digest = hashlib.sha256(json.dumps(_encode(value, frames, bare=True)).encode())
    for frame in frames:
        for column in column_bytes(frame):
            digest.update(column)
    return digest.hexdigest()


def _format_2_digests(value: Any) -> set[str]:
    """What a fit saved without its records may hold. It depends on the unit that dates were in."""
    frames: list[pd.DataFrame] = []
    about, found = json.dumps(_encode(value, frames, bare=True)).encode(), set()
    dated = [[name for name in frame if is_datetime64_dtype(frame[name])] for frame in frames]
    for unit in (None, *("s", "ms", "us", "ns") * any(dated)):
        digest = hashlib.sha256(about)
        for frame, dates in zip(frames, dated, strict=True):
            held = {name: frame[name].to_numpy().astype(f"M8[{unit}]") for name in dates if unit}
            table = _frame_to_dataset(frame.assign(**held))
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


def _entry_digest(entry: DataKind) -> str:
    return entry.digest if isinstance(entry, Withheld) else _digest([entry.kind, entry.to_spec()])


def fingerprint(model: Model) -> str:
    """A digest of a model and its data, whatever their files are called."""
    return _digest(
        [_without_entries(model), {k: _entry_digest(entry) for k, entry in model.data.items()}]
    )


def data_fingerprints(model: Model) -> dict[str, DataDigests]:
    """A digest of what each entry observed, whatever a model assumes about it."""
    found = {}
    for name, entry in model.data.items():
        states = model._design.views[name].states
        flows = [sorted(states.order), states.births, sorted(states.arrivals + states.net)]
        if isinstance(entry, Withheld):
            found[name] = DataDigests(frozenset(entry.observed.split()))
        else:
            seen = [entry.kind, entry.observations(), flows, model.rates.unit]
            older = _format_2_digests(seen) if entry.personal else set()
            found[name] = DataDigests(frozenset({_digest(seen), *older}))
    return found


def _withheld(
    model: Model, groups: Mapping[str, xr.Dataset], joint: Sequence[Finding]
) -> dict[str, Withheld]:
    """A stand-in for each entry of records. The first also keeps the ``joint`` findings."""
    found, observed = {}, data_fingerprints(model)
    for name, entry in model.data.items():
        if entry.personal:
            if variable(name, "group") in groups["posterior"].dims:
                refuse_small_groups(name, entry)
            rates = partial(model._design.entry_rates, name=name)
            verdicts = entry.findings(name, groups, rates) if "sample_stats" in groups else []
            digests, results = (_entry_digest(entry), str(observed[name])), list(entry.tables())
            found[name], joint = (
                Withheld(name, entry.kind, *digests, results, [*verdicts, *joint]),
                (),
            )
    return found


def write(
    path: str | os.PathLike[str],
    model: Model,
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
    data: bool = True,
    joint: Sequence[Finding] = (),
) -> None:
    """Without ``data``, ``joint`` are the findings that rest on several entries' records."""
    gone = {} if data else _withheld(model, groups, joint)
    entries, spec = model.data | gone, _without_entries(model)
    spec["data"] = {}
    for name, entry in entries.items():
        kind = WITHHELD if isinstance(entry, Withheld) else entry.kind
        spec["data"][name] = {"kind": kind, "spec": entry.to_spec()}
    if any(isinstance(entry, Withheld) for entry in entries.values()):
        spec["outline"] = outline(model._design)
    if gone and "log_likelihood" in groups:
        pointwise = without_people(groups["log_likelihood"], gone)
        groups = {**groups, "log_likelihood": pointwise}
    tables: list[pd.DataFrame] = []
    header = {
        "format": FORMAT,
        "format_version": VERSION,
        "model": json.dumps(_encode(spec, tables)),
        "settings": json.dumps(settings),
    }
    nodes = {f"/{name}": group for name, group in groups.items()}
    nodes |= {f"/{TABLES}/{k}": _frame_to_dataset(frame) for k, frame in enumerate(tables)}
    encoding = {
        node: {
            name: {"zlib": True, "complevel": 1, "shuffle": True}
            for name, array in dataset.items()
            if array.size > 1000 and array.dtype.kind in "iuf"
        }
        for node, dataset in nodes.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **nodes})
    write_netcdf(path, tree, encoding)


def read(path: str | os.PathLike[str]) -> tuple[Model, dict[str, xr.Dataset], dict[str, Any]]:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            _check_format(path, tree.attrs)
            tree.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: this is not a saved fit, or it is damaged or cut short."
        ) from None
    tables = tree[TABLES].children if TABLES in tree.children else {}
    groups = {
        name: node.to_dataset().drop_encoding()
        for name, node in tree.children.items()
        if name != TABLES
    }
    # Whatever the data deserve a warning for was said when the model was made.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", OldRuleWarning)
        try:
            model = _model(_decode(json.loads(tree.attrs["model"]), tables))
            settings, _ = json.loads(tree.attrs["settings"]), groups["posterior"]
        except InputError as error:
            raise InputError(f"{path}: its model cannot be rebuilt. {error}") from None
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"{path}: this saved fit is damaged: part of it is missing.") from None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(f"{path}: {message}")
    return model, groups, settings


def _model(spec: Mapping[str, Any]) -> Model:
    rates = Rates(**{**spec["rates"], "states": States(**spec["rates"]["states"])})
    data = {
        name: (Withheld if stored["kind"] == WITHHELD else find_kind(stored["kind"])).from_spec(
            stored["spec"]
        )
        for name, stored in spec["data"].items()
    }
    views = {key: spec.get(key) for key in VIEWS}
    if "outline" in spec:
        return WithheldModel(rates, data, spec["outline"], **views)
    return Model(rates, data, **views)


def _check_format(path: str | os.PathLike[str], header: Mapping[Any, Any]) -> None:
    if header.get("format") != FORMAT:
        raise InputError(f"{path}: this netCDF file was not written by bayesdemog.")
    if not isinstance(header.get("format_version"), int | np.integer):
        raise InputError(f"{path}: this saved fit is damaged: it has no format version.")
    if header["format_version"] > VERSION:
        raise InputError(
            f"{path}: this fit has format {header['format_version']}, but this release reads "
            f"only up to {VERSION}. Upgrade bayesdemog."
        )


def _encode(value: Any, tables: list[pd.DataFrame], bare: bool = False) -> Any:
    """JSON in which every object has one key, which says what it holds.

    A ``bare`` table is only its rows, whatever their source and spelling.
    """
    if isinstance(value, pd.DataFrame):
        tables.append(value)
        return {"frame": str(len(tables) - 1)}
    if isinstance(value, Table) and bare:
        return _encode(folded(value), tables)
    if isinstance(value, Table):
        about = value.name, value.filtered, value.notes, value.doubts, value.across, value.lengths
        return {"table": _encode([value.frame, *about, value.saved or VERSION], tables)}
    if isinstance(value, Term):
        rule = [OWN_LEVELS] * (type(value) is Pooled)
        return {"term": [value.kind, _encode(arguments(value), tables, bare), *rule]}
    if isinstance(value, Mapping):
        return {"map": [[_encode(part, tables, bare) for part in item] for item in value.items()]}
    if isinstance(value, list | tuple | np.ndarray | range):
        return [_encode(item, tables, bare) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, tables: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tables) for item in value]
    if not isinstance(value, dict):
        return value
    ((holds, content),) = value.items()
    content = _decode(content, tables)
    if holds == "frame":
        return _dataset_to_frame(tables[content])
    if holds == "table":
        parts: list[Any] = [tuple(field) if isinstance(field, list) else field for field in content]
        # Since format 3 a table says in which format it was first saved.
        return replace(Table(*parts), saved={3: 1, 7: 2}.get(len(parts), parts[-1]))
    if holds == "term":
        kind, given, *rule = content
        old = kind == Pooled.kind and OWN_LEVELS not in rule
        return (PooledWithLevel if old and given["per"] != "move" else TERMS[kind])(**given)
    return dict(content)


def _frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Columns go by number, since netCDF limits the spelling of names."""
    dataset = xr.Dataset({"place": ("row", frame.index.to_numpy())})
    for number, (name, column) in enumerate(frame.items()):
        about = {"header": json.dumps(name), "type": "text"}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
            about["type"], values = column.dtype.str, column.to_numpy()
            values = values.view(np.int64) if values.dtype.kind in "Mm" else values
        else:
            values, texts = pd.factorize(as_text(column))
            dataset[f"texts_{number}"] = f"text_{number}", texts.astype(object)
        dataset[f"column_{number}"] = "row", values, about
    return dataset


def _dataset_to_frame(dataset: Any) -> pd.DataFrame:
    frame = pd.DataFrame(index=dataset["place"].values)
    while (key := f"column_{frame.shape[1]}") in dataset:
        values, about = dataset[key].values, dataset[key].attrs
        dtype = object if about["type"] == "text" else about["type"]
        if dtype is object:
            values = dataset[f"texts_{frame.shape[1]}"].values[values]
        frame[json.loads(about["header"])] = pd.Series(values.astype(dtype), frame.index, dtype)
    return frame
