"""The netCDF file of a fit. ``docs/files.md`` describes its format."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.errors import DataWarning, InputError
from bayesdemog.files import atomic
from bayesdemog.kind import find_kind
from bayesdemog.model import Model
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import TERMS, Term
from bayesdemog.spec import arguments
from bayesdemog.states import States
from bayesdemog.tables.table import Table, as_text

FORMAT, VERSION = "bayesdemog fit", 2
VIEWS = ("composition", "merged")
TABLES = "tables"


def _described(model: Model, tables: list[xr.Dataset]) -> str:
    rates = {**arguments(model.rates), "states": arguments(model.rates.states)}
    data = {name: {"kind": own.kind, "spec": own.to_spec()} for name, own in model.data.items()}
    views = {key: own for key in VIEWS if (own := getattr(model, key))}
    return json.dumps(_encode({"rates": rates, "data": data, **views}, tables))


def fingerprint(model: Model) -> str:
    """A digest of a model and its data, whatever their files are called."""
    tables: list[xr.Dataset] = []
    return _digest(_described(model, tables), tables)


def data_fingerprints(model: Model) -> dict[str, str]:
    """A digest of what each entry observed, whatever a model assumes about it."""
    found = {}
    for name, entry in model.data.items():
        states, tables = model._design.views[name].states, list[xr.Dataset]()
        flows = [sorted(states.order), states.births, sorted(states.arrivals + states.net)]
        about = [entry.kind, entry.observations(), flows, model.rates.unit]
        found[name] = _digest(json.dumps(_encode(about, tables)), tables)
    return found


def _digest(described: str, tables: list[xr.Dataset]) -> str:
    named = r'(\{"table": \[\{"frame": "\d+"\}), "(?:[^"\\]|\\.)*"'
    digest = hashlib.sha256(re.sub(named, r"\1", described).encode())
    for own in (column for table in tables for column in table.values()):
        digest.update(pd.util.hash_array(own.values).tobytes() + repr(own.attrs).encode())
    return digest.hexdigest()


def write(
    path: str | os.PathLike[str],
    model: Model,
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
) -> None:
    tables: list[xr.Dataset] = []
    header = {
        "format": FORMAT,
        "format_version": VERSION,
        "model": _described(model, tables),
        "settings": json.dumps(settings),
    }
    nodes = {f"/{name}": own for name, own in groups.items()}
    nodes |= {f"/{TABLES}/{number}": own for number, own in enumerate(tables)}
    encoding = {
        node: {
            name: {"zlib": True, "complevel": 1, "shuffle": True}
            for name, own in dataset.items()
            if own.size > 1000 and own.dtype.kind in "iuf"
        }
        for node, dataset in nodes.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **nodes})
    with atomic(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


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
        raise InputError(f"{path}: this is not a saved fit, or it is damaged.") from None
    tables = tree[TABLES].children if TABLES in tree.children else {}
    # Whatever the data deserve a warning for was said when the model was made.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        spec = _decode(json.loads(tree.attrs["model"]), tables)
        rates = Rates(**{**spec["rates"], "states": States(**spec["rates"]["states"])})
        data = {k: find_kind(own["kind"]).from_spec(own["spec"]) for k, own in spec["data"].items()}
        model = Model(rates, data, **{key: spec.get(key) for key in VIEWS})
    groups = {
        name: node.to_dataset().drop_encoding()
        for name, node in tree.children.items()
        if name != TABLES
    }
    return model, groups, json.loads(tree.attrs["settings"])


def _check_format(path: str | os.PathLike[str], header: Mapping[Any, Any]) -> None:
    if header.get("format") != FORMAT:
        raise InputError(f"{path}: this netCDF file was not written by bayesdemog.")
    if header["format_version"] > VERSION:
        raise InputError(
            f"{path}: this fit has format {header['format_version']}, but this release reads "
            f"only up to {VERSION}. Upgrade bayesdemog."
        )


def _encode(value: Any, tables: list[xr.Dataset]) -> Any:
    """JSON in which every object has one key, which says what it holds."""
    if isinstance(value, pd.DataFrame):
        tables.append(_frame_to_dataset(value))
        return {"frame": str(len(tables) - 1)}
    if isinstance(value, Table):
        return {"table": [_encode(value.frame, tables), value.name, value.filtered]}
    if isinstance(value, Term):
        return {"term": [value.kind, _encode(arguments(value), tables)]}
    if isinstance(value, Mapping):
        return {"map": [[_encode(part, tables) for part in item] for item in value.items()]}
    if isinstance(value, list | tuple | np.ndarray | range):
        return [_encode(item, tables) for item in value]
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
        return Table(*content)
    return TERMS[content[0]](**content[1]) if holds == "term" else dict(content)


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
