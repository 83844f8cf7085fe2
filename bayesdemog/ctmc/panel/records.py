"""The end of a step: weighting the vector over the states by what was recorded.

With e the record's probability in each state, the vector v becomes

    v[j]·e[j]                          at an ordinary visit,
    Σ v[i]·Q[i, j]·e[j]  over i ≠ j    where a move into j was dated (``ENTRY``), a density in time,
    v[j]                               where there is no record.
"""

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel.arrays import ENTRY, Panel, PanelAdjoints, PanelModel
from bayesdemog.ctmc.uniformization import INLINED


@jit(**INLINED)
def observe(
    panel: Panel, model: PanelModel, k: int, before: np.ndarray, after: np.ndarray
) -> float:
    """Fill ``after`` with the vector once step k's record is known, and return its sum."""
    g, record, dated = panel.generator[k], panel.record[k], panel.kind[k] & ENTRY
    for i in range(len(after)):
        after[i] = 0.0 if dated else before[i]
    for m in range(len(panel.origin) if dated else 0):
        after[panel.destination[m]] += before[panel.origin[m]] * model.rates[g, m]
    total = 0.0
    for i in range(len(after)):
        after[i] *= model.records[record, i] if record >= 0 else 1.0
        total += after[i]
    return total


@jit(**INLINED)
def observe_adjoint(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    k: int,
    before: np.ndarray,
    after_bar: np.ndarray,
    before_bar: np.ndarray,
) -> None:
    """The adjoint of :func:`observe`. It adds to ``bar``, and fills ``before_bar``."""
    g, record, dated = panel.generator[k], panel.record[k], panel.kind[k] & ENTRY
    for i in range(len(before)):
        before_bar[i] = 0.0 if dated else after_bar[i]
        if record >= 0 and not dated:
            before_bar[i] *= model.records[record, i]
            bar.records[record, i] += before[i] * after_bar[i]
    for m in range(len(panel.origin) if dated else 0):
        i, j, rate = panel.origin[m], panel.destination[m], model.rates[g, m]
        before_bar[i] += rate * model.records[record, j] * after_bar[j]
        bar.rates[g, m] += before[i] * model.records[record, j] * after_bar[j]
        bar.records[record, j] += before[i] * rate * after_bar[j]
