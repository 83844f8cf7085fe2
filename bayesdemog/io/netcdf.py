"""The netCDF file of a fit. ``docs/reference/file-format.md`` describes its format."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.files import hdf5_output
from bayesdemog._utils.recording import large_variables
from bayesdemog.binding.bound_model import BoundModel, bind_model
from bayesdemog.binding.withheld import Withheld
from bayesdemog.errors import InputError, OldRuleWarning, warn
from bayesdemog.io import streaming
from bayesdemog.io.encoding import VERSION, VIEWS, decode, encode, frame_to_dataset, without_entries
from bayesdemog.io.redaction import outline, withhold, without_records
from bayesdemog.kind import Finding, find_kind
from bayesdemog.rates.rates import Rates
from bayesdemog.states import States

FORMAT = "bayesdemog fit"
TABLES, WITHHELD, FORECAST = "tables", "withheld", "forecast"
# Many draws of real numbers would take long to compress, and shrink by only an eighth.
MOST_COMPRESSED = 2_000_000
BY_DRAW = 7  # the first format in which a large account's chunks each lie within one draw


def write(
    path: str | os.PathLike[str],
    model: BoundModel,
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
    data: bool = True,
    joint: Sequence[Finding] = (),
    forecast: Mapping[str, Any] | None = None,
) -> None:
    """Write a fit in the latest format. Without ``data``, the records of people are left out.

    ``joint`` are then the findings that rest on several entries' records, which cannot be worked
    out again. ``forecast`` has the arguments of ``Fit.forecast``, if the file is a forecast's.
    """
    gone = {} if data else withhold(model, groups, joint)
    entries, spec = model.entries | gone, without_entries(model)
    spec["data"] = {}
    for name, entry in entries.items():
        kind = WITHHELD if isinstance(entry, Withheld) else entry.kind
        spec["data"][name] = {"kind": kind, "spec": entry.to_spec()}
    if any(isinstance(entry, Withheld) for entry in entries.values()):
        spec["outline"] = outline(model.design)
    if forecast:
        spec[FORECAST] = forecast
    groups = without_records(groups, gone) if gone else groups
    tables: list[pd.DataFrame] = []
    header = {
        "format": FORMAT,
        "format_version": VERSION,
        "model": json.dumps(encode(spec, tables)),
        "settings": json.dumps(settings),
    }
    large = {
        name: {key: group[key].variable for key in keys}
        for name, group in groups.items()
        if (keys := large_variables(group))
    }
    nodes = {f"/{name}": group.drop_vars(large.get(name, ())) for name, group in groups.items()}
    nodes |= {f"/{TABLES}/{k}": frame_to_dataset(frame) for k, frame in enumerate(tables)}
    encoding = {
        node: {
            name: {"zlib": True, "complevel": 1, "shuffle": True}
            for name, array in dataset.items()
            if array.size > 1000 and array.dtype.kind in "iuf"
            if array.size <= MOST_COMPRESSED or array.dtype != float
        }
        for node, dataset in nodes.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **nodes})
    with hdf5_output(path) as file:
        tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)
        if large and not file.error:
            streaming.append(file, large)


def read(path: str | os.PathLike[str]) -> tuple[BoundModel, dict[str, xr.Dataset], dict[str, Any]]:
    """The model, bound again from its saved specification, its groups of draws, and settings.

    In a forecast's file, the settings also have its arguments, under ``FORECAST``. A large
    account's cells stay in the file until they are read.
    """
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            _check_format(path, tree.attrs)
            groups = _groups(path, tree)
            tables = tree[TABLES].load().children if TABLES in tree.children else {}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: this is not a saved fit, or it is damaged or cut short."
        ) from None
    # Whatever the data deserve a warning for was said when the model was made.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", OldRuleWarning)
        try:
            model = _model(spec := decode(json.loads(tree.attrs["model"]), tables))
            settings, _ = json.loads(tree.attrs["settings"]), groups["posterior"]
            if FORECAST in spec:
                settings[FORECAST] = {key: spec[FORECAST][key] for key in ("to", "fix", "seed")}
        except InputError as error:
            raise InputError(f"{path}: its model cannot be rebuilt. {error}") from None
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"{path}: this saved fit is damaged: part of it is missing.") from None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(f"{path}: {message}")
    return model, groups, settings


def _groups(path: str | os.PathLike[str], tree: xr.DataTree) -> dict[str, xr.Dataset]:
    groups = {name: node.to_dataset() for name, node in tree.children.items() if name != TABLES}
    for name, group in groups.items():
        large = large_variables(group) if tree.attrs["format_version"] >= BY_DRAW else []
        groups[name] = group.drop_vars(large).load().drop_encoding()
        if large:
            saved = streaming.SavedDraws(path)
            groups[name].update({k: saved.variable(name, k, group[k].variable) for k in large})
    return groups


def _model(spec: Mapping[str, Any]) -> BoundModel:
    rates = Rates(**{**spec["rates"], "states": States(**spec["rates"]["states"])})
    data = {}
    for name, stored in spec["data"].items():
        kind = Withheld if stored["kind"] == WITHHELD else find_kind(stored["kind"])
        data[name] = kind.from_spec(stored["spec"])
    return bind_model(rates, data, **{key: spec.get(key) for key in (*VIEWS, "outline")})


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
