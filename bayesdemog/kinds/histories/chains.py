"""Merging identical chains of steps."""

import numpy as np
import pandas as pd

from bayesdemog.ctmc.forward_backward import Panel
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.tables.table import first_rows


def make_panel(
    edges: np.ndarray,
    steps: np.ndarray,
    length: np.ndarray,
    first: np.ndarray,
    opening: np.ndarray,
    weight: np.ndarray,
) -> tuple[Panel, np.ndarray]:
    """Merge identical chains, which begin at steps ``first``. Also say where each one went."""
    size = np.diff(first, append=len(steps))
    kind, times = joint_codes(*steps.T), pd.factorize(length, sort=True)[0]
    family = joint_codes(size, kind[first], opening)
    step = joint_codes(kind, times)
    # Chains are told apart one step at a time.
    tail, live = np.zeros(len(first), dtype=int), np.flatnonzero(size > 1)
    for position in range(1, size.max()):
        live = live[size[live] > position]
        tail[live] = joint_codes(tail[live], step[first[live] + position])
    chain = joint_codes(family, times[first], tail)
    kept = first_rows(chain)
    size, starts = size[kept], np.append(0, np.cumsum(size[kept]))
    rows = np.repeat(first[kept] - starts[:-1], size) + np.arange(starts[-1])
    fresh = (np.diff(family[kept], prepend=-1) != 0) | (size > 1)
    panel = Panel(
        edges,
        np.ascontiguousarray(steps[rows]),
        length[rows],
        np.column_stack([starts, np.append(opening[kept], 0)]),
        np.bincount(chain, weight),
        np.append(np.flatnonzero(fresh), len(kept)),
    )
    return panel, chain
