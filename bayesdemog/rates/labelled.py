"""The shared rates as one labelled variable, through which every data entry gets its own.

A data cell's rate is that of the reported cell with the same labels, times what sets the two apart:
the effects of its own covariates, and its source's bias. So an intervention on the variable reaches
every likelihood. For a net flow, sums take the place of products.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.variables import labelled_dims
from bayesdemog._utils.spec import variable
from bayesdemog.rates.design import Design
from bayesdemog.rates.distribution import LabelledEffects
from bayesdemog.tables.table import as_text, group_codes


class SharedRates(LabelledEffects):
    """Adds the terms, and the variable ``name``, which has these labels for the reported cells."""

    def __init__(self, design: Design, name: str, labels: list[str]) -> None:
        super().__init__(design)
        self._frame, self._flow = frame, flow = design.report_cells()
        total, unknown = pt.zeros(len(flow)), np.zeros(len(flow))
        for effect in design.active(None):
            index, factor = effect.layout.locate(frame, flow)
            total = total + self._flat[effect.layout.name][index] * factor
            unknown[np.isnan(effect.mean.ravel()[index]) & (factor != 0)] = np.nan
        net, dims = design.is_net(flow), labelled_dims({variable(name, "cell"): labels})
        # An offset may lack the rate of a cell that the data lack too.
        self._shared = pm.Deterministic(name, _linked(total, net, 0.0, 1.0) + unknown, dims=dims)

    def rates(self, name: str) -> TensorVariable:
        cells, net = self.design.cells[name], self.design.is_net(self.design.cells[name].flow)
        row = self._reported_rows(cells.frame, cells.flow)
        apart, found = pt.zeros(len(row)), row >= 0
        for effect in self.design.active(name):
            layout, effects = effect.layout, self._flat[effect.layout.name]
            index, factor = layout.locate(cells.frame, cells.flow)
            if layout.term.source is None:
                # Cells with the same labels use the same effect, if both use one.
                shared_index, shared_factor = (
                    a[row] for a in layout.locate(self._frame, self._flow)
                )
                index = np.where(factor != 0, index, shared_index)
                factor = factor - shared_factor * found
            if factor.any():
                apart = apart + effects[index] * factor
        base = self._shared[row] if found.all() else pt.switch(found, self._shared[row], 1.0 - net)
        pieces = _linked(apart, net, base, base)
        return pt.zeros(len(cells.crude))[cells.slot].inc(pieces * cells.weight)

    def _reported_rows(self, frame: pd.DataFrame, flow: np.ndarray) -> np.ndarray:
        """The reported cell that has each data cell's flow and labels, or -1."""
        grid, size = self.design.grid, len(self._flow)
        keys = {"": np.append(self._flow, flow)}
        for column in (name for name in (*grid.labelled, *grid.breaks) if name in self._frame):
            reported = as_text(self._frame[column])
            read = np.isin(flow, self._flow[reported != ""]) & (column in frame)
            keys[column] = np.append(
                reported, np.where(read, as_text(frame.reindex(columns=[column])[column]), "")
            )
        codes = group_codes(pd.DataFrame(keys))
        return pd.Index(codes[:size]).get_indexer(codes[size:])


def _linked(
    total: TensorVariable,
    net: np.ndarray,
    plus: TensorVariable | float,
    times: TensorVariable | float,
) -> TensorVariable:
    """``plus + total`` for net flows, and ``times·exp(total)`` for the others."""
    if not net.any():
        return times * pt.exp(total)
    return (plus + total) * net + times * pt.exp(total * ~net) * ~net
