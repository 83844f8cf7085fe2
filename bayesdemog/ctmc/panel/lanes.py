"""Short one-step chains that share nothing, run side by side in the processor's vector lanes.

This is the case of a covariate that gives every person a generator. The arithmetic is that of
``uniformization.series`` and its adjoint, with one more axis, over the chains, in the inner loop.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.panel.arrays import STILL, Panel, PanelAdjoints, PanelModel
from bayesdemog.ctmc.panel.records import observe, observe_adjoint
from bayesdemog.ctmc.uniformization import TIGHT, series_length

LANES = 64
# Every lane takes as many terms as the longest needs, so only steps of up to this Λt are taken.
SHORT_STEP = 6.0


class _LaneWork(NamedTuple):
    terms: np.ndarray  # (term, state, lane)
    by_state: np.ndarray  # (5, state, lane)
    by_move: np.ndarray  # (2, move, lane)
    vectors: np.ndarray  # (3, state)


@jit(cache=False, inline="always")
def evaluate(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    values: np.ndarray,
    pending: np.ndarray,
    backward: bool,
) -> None:
    """Write the ``values`` of the short one-step chains, add to ``bar``, and tick them off."""
    size, chains, count = model.records.shape[1], np.empty(len(pending), dtype=np.int64), 0
    for chain in range(len(pending)):
        k = panel.first_step[chain]
        single = pending[chain] and panel.first_step[chain + 1] == k + 1
        moving = single and not panel.kind[k] & STILL
        if moving and model.bound[panel.generator[k]] * panel.length[k] <= SHORT_STEP:
            chains[count], pending[chain], count = chain, False, count + 1
    work = _LaneWork(
        np.empty((series_length(SHORT_STEP, size - 1), size, LANES)),
        np.empty((5, size, LANES)),
        np.empty((2, len(panel.origin), LANES)),
        np.empty((3, size)),
    )
    for start in range(0, count, LANES):
        some = chains[start : min(start + LANES, count)]
        _side_by_side(panel, model, bar, some, values, work, backward)


@jit(**TIGHT)
def _side_by_side(
    panel: Panel,
    model: PanelModel,
    bar: PanelAdjoints,
    chains: np.ndarray,
    values: np.ndarray,
    work: _LaneWork,
    backward: bool,
) -> None:
    """Up to ``LANES`` chains, forward and back. Each lane's matrix is ΛRt, with its time in it."""
    origin, destination, terms = panel.origin, panel.destination, work.terms
    size, width, most_jumps = model.records.shape[1], len(chains), 0.0
    jump, jump_bar = work.by_move[0], work.by_move[1]
    stay, stay_bar, sums = work.by_state[0], work.by_state[1], work.by_state[2]
    for lane, chain in enumerate(chains):
        g, t = panel.generator[panel.first_step[chain]], panel.length[panel.first_step[chain]]
        most_jumps = max(most_jumps, model.bound[g] * t)
        for i in range(size):
            terms[0, i, lane] = sums[i, lane] = model.records[panel.opening[chain], i]
            stay[i, lane], stay_bar[i, lane] = model.stay[g, i] * t, 0.0
        for m in range(len(origin)):
            jump[m, lane], jump_bar[m, lane] = model.jump[g, m] * t, 0.0

    # The series, and its sum.
    count = series_length(most_jumps, size - 1)
    for n in range(1, count):
        factor = 1 / n
        for i in range(size):
            for lane in range(width):
                terms[n, i, lane] = terms[n - 1, i, lane] * stay[i, lane] * factor
        for m in range(len(origin)):
            source, target, rate = terms[n - 1, origin[m]], terms[n, destination[m]], jump[m]
            for lane in range(width):
                target[lane] += source[lane] * rate[lane] * factor
        for i in range(size):
            for lane in range(width):
                sums[i, lane] += terms[n, i, lane]

    # Each chain's record and value. The sums give way to their adjoints.
    sums_bar, term_bar, pulled = sums, work.by_state[3], work.by_state[4]
    reached, after, reached_bar = work.vectors[0], work.vectors[1], work.vectors[2]
    for lane, chain in enumerate(chains):
        k = panel.first_step[chain]
        for i in range(size):
            reached[i] = sums[i, lane]
        total = observe(panel, model, k, reached, after)
        values[chain] = math.log(total) - model.bound[panel.generator[k]] * panel.length[k]
        if not backward:
            continue
        after.fill(model.weight[chain] / total if model.weight[chain] else 0.0)
        observe_adjoint(panel, model, bar, k, reached, after, reached_bar)
        for i in range(size):
            sums_bar[i, lane] = term_bar[i, lane] = reached_bar[i]
    if not backward:
        return

    # The adjoint of the series, from the last term to the first.
    for n in range(count - 1, 0, -1):
        factor = 1 / n
        for i in range(size):
            for lane in range(width):
                pulled[i, lane] = term_bar[i, lane] * factor
            for lane in range(width):
                stay_bar[i, lane] += terms[n - 1, i, lane] * pulled[i, lane]
            for lane in range(width):
                term_bar[i, lane] = sums_bar[i, lane] + stay[i, lane] * pulled[i, lane]
        for m in range(len(origin)):
            source, source_bar = terms[n - 1, origin[m]], term_bar[origin[m]]
            target_bar = pulled[destination[m]]
            for lane in range(width):
                source_bar[lane] += jump[m, lane] * target_bar[lane]
            for lane in range(width):
                jump_bar[m, lane] += source[lane] * target_bar[lane]
    for lane, chain in enumerate(chains):
        g, t = panel.generator[panel.first_step[chain]], panel.length[panel.first_step[chain]]
        for i in range(size):
            bar.stay[g, i] += stay_bar[i, lane] * t
            bar.records[panel.opening[chain], i] += term_bar[i, lane]
        for m in range(len(origin)):
            bar.jump[g, m] += jump_bar[m, lane] * t
