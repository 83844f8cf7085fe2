"""From labelled rows of draws to the labelled dimensions by which ArviZ names a value."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.estimation.estimate import without_clashes
from bayesdemog.rates.cell_labels import write_labels
from bayesdemog.tables.table import as_text, count_cells, first_rows, group_codes

ROW = "row"


def labelled_dataset(name: str, labels: pd.DataFrame, values: np.ndarray) -> xr.Dataset:
    """Values over (chain, draw, row), with a dimension for each column that crosses the others.

    The remaining columns share one dimension, so no cell is padding. It is labelled with text,
    because ArviZ 1 cannot summarise over a MultiIndex.
    """
    labels = without_clashes(labels, ["chain", "draw", ROW, name])
    for key, column in labels.items():
        # NaN cannot be selected, and labels of mixed types cannot be sorted.
        if column.dtype.kind not in "iuf" or column.isna().any():
            labels[key] = pd.Series(as_text(column), dtype=object)
    repeat = labels.groupby(group_codes(labels)).cumcount().to_numpy()
    crossed = [] if repeat.any() else [key for key in labels if _crosses(labels, key)]
    ragged = labels.drop(columns=crossed)

    coords: dict[str, object] = {
        "chain": np.arange(values.shape[0]),
        "draw": np.arange(values.shape[1]),
    }
    codes = {key: group_codes(labels[[key]]) for key in crossed}
    coords |= {key: labels[key].to_numpy()[first_rows(code)] for key, code in codes.items()}
    if ragged.shape[1] or repeat.any():
        codes[ROW] = np.arange(len(labels)) if repeat.any() else group_codes(ragged)
        rows = first_rows(codes[ROW])
        written = write_labels(ragged.iloc[rows]) or [""] * len(rows)
        numbered = zip(written, repeat[rows], strict=True)
        coords[ROW] = [f"{label} ({k + 1})" if k else label for label, k in numbered]
        coords |= {str(key): (ROW, column.to_numpy()[rows]) for key, column in ragged.items()}

    order = np.lexsort([*codes.values()][::-1]) if codes else [0]
    shape = *values.shape[:2], *(code.max() + 1 for code in codes.values())
    draws = values[..., order].reshape(shape)
    return xr.Dataset({name: (("chain", "draw", *codes), draws)}, coords)


def _crosses(labels: pd.DataFrame, column: str) -> bool:
    """Whether distinct rows have each level of a column with each combination of the others."""
    return labels[column].nunique() * count_cells(labels.drop(columns=column)) == len(labels)
