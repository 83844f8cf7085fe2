"""A model's specification as JSON, with its tables beside it as datasets of plain columns."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import arguments
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.rates.terms import SVD, TERMS, Pooled, PooledWithLevel, Spatial, Term
from bayesdemog.tables.table import Table, as_text, map_labels
from bayesdemog.tables.words import fold, fold_header

VERSION = 10  # of the saved format
OWN_LEVELS = "own levels"  # marks a Pooled term that leaves each move its level
WIDE_LEVEL = "wide level"  # and a term whose effects' mean has a prior that ignores their number
VIEWS = ("composition", "merged")


def without_entries(model: BoundModel) -> dict[str, Any]:
    """All of a model but its data entries."""
    rates = {**arguments(model.rates), "states": arguments(model.rates.states)}
    del rates["auto"]  # a model's terms are chosen already
    return {"rates": rates, **{key: argument for key in VIEWS if (argument := getattr(model, key))}}


def encode(value: Any, tables: list[pd.DataFrame], bare: bool = False) -> Any:
    """JSON in which every object has one key, which says what it holds.

    A ``bare`` table is only its rows, whatever their source and spelling.
    """
    if isinstance(value, pd.DataFrame):
        tables.append(value)
        return {"frame": str(len(tables) - 1)}
    if isinstance(value, Table) and bare:
        return encode(folded(value), tables)
    if isinstance(value, Table):
        about = value.name, value.filtered, value.notes, value.doubts, value.across, value.lengths
        return {"table": encode([value.frame, *about, value.saved or VERSION], tables)}
    if isinstance(value, Term):
        rule = [OWN_LEVELS] * (type(value) is Pooled)
        rule += [WIDE_LEVEL] * (
            isinstance(value, Pooled | Spatial | SVD) and not value._narrow_level
        )
        return {"term": [value.kind, encode(value._stored(), tables, bare), *rule]}
    if isinstance(value, Mapping):
        return {"map": [[encode(part, tables, bare) for part in item] for item in value.items()]}
    if isinstance(value, list | tuple | np.ndarray | range):
        return [encode(item, tables, bare) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, tables: Mapping[str, Any]) -> Any:
    """The inverse of :func:`encode`, for every format so far."""
    if isinstance(value, list):
        return [decode(item, tables) for item in value]
    if not isinstance(value, dict):
        return value
    ((holds, content),) = value.items()
    content = decode(content, tables)
    if holds == "frame":
        return _dataset_to_frame(tables[content])
    if holds == "table":
        parts: list[Any] = [tuple(field) if isinstance(field, list) else field for field in content]
        # Since format 3 a table says in which format it was first saved.
        return replace(Table(*parts), saved={3: 1, 7: 2}.get(len(parts), parts[-1]))
    if holds == "term":
        kind, given, *rule = content
        old = kind == Pooled.kind and OWN_LEVELS not in rule
        term = (PooledWithLevel if old and given["per"] != "move" else TERMS[kind])(**given)
        if isinstance(term, Pooled | Spatial | SVD) and WIDE_LEVEL not in rule:
            term._narrow_level = True
        return term
    return dict(content)


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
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


def _dataset_to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """The inverse of :func:`frame_to_dataset`."""
    frame = pd.DataFrame(index=dataset["place"].values)
    while (key := f"column_{frame.shape[1]}") in dataset:
        values, about = dataset[key].values, dataset[key].attrs
        dtype = object if about["type"] == "text" else about["type"]
        if dtype is object:
            values = dataset[f"texts_{frame.shape[1]}"].values[values]
        frame[json.loads(about["header"])] = pd.Series(values.astype(dtype), frame.index, dtype)
    return frame


def folded(table: Table) -> pd.DataFrame:
    """The rows in a spelling that no model changes."""
    for column in filter(table.holds_text, table.frame.columns):
        table = table.assign(column, map_labels(table.frame[column], fold))
    return table.frame.rename(columns=fold_header)
