"""Which rates a register asks for, and where on the grid its people spend their time."""

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within, within_memory
from bayesdemog.kinds.registration.classical import exact_exposure, linear_exposure, rates_from
from bayesdemog.kinds.registration.drift import CUTS, MIDDLES, STEPS, Drift
from bayesdemog.kinds.registration.register import Register, child_columns
from bayesdemog.rates.grid import Axes, Cells, Grid, Span
from bayesdemog.tables.labels import cohort_label


def register_axes(register: Register) -> Axes:
    """The ages and times at which the groups start and end, and the oldest age that they reach."""
    breaks, oldest = {}, -np.inf
    if "age" in register.groups:
        breaks["age"] = register.ages().ravel()
        oldest = breaks["age"].max() + register.length * register.followed
    if "time" in register.groups:
        breaks["time"] = np.concatenate([register.times(), register.times() + register.length])
    return Axes(breaks, oldest)


def register_cells(register: Register, grid: Grid) -> tuple[Cells, Drift | None]:
    """A slot for each group and modelled flow, whose rate is a mean over the cells that it covers.

    If a cohort passes a break of the grid, there is a ``Drift`` too. Further slots then follow,
    over (group, move), for the means that it calls ``late``.
    """
    modelled, h, exists = register.modelled, register.length, register.exists
    group, column = np.nonzero(exists)
    exposure, least = register.people, register.leavers * h / 8
    if register.followed:
        exposure = np.maximum(linear_exposure(register), least)
    at_risk = register.by_origin(exposure, h)[exists]
    counts = register.counts[:, modelled][exists]
    crude = np.log((counts + 0.5) / np.where(at_risk > 0, at_risk, 1.0))
    information = (counts + 0.1) * (at_risk > 0) * register.reported[exists]

    frame = pd.DataFrame(index=range(len(group)))
    for name in (*grid.labelled, *grid.numeric):
        values = _column(register, name, name in grid.numeric)
        if values is not None:
            frame[name] = np.broadcast_to(values, exists.shape)[exists]
    # Results need to know how many kinds of child a birth rate stands for, though no term may ask.
    for name in child_columns(register.states) if register.of_births.any() else ():
        frame[name] = register.groups[name].to_numpy()[group] if name in register.groups else ""

    spans: dict[str, Span] = {}
    if "age" in register.groups:
        lower, upper = register.ages()
        spans["age"] = lower[group], upper[group]
    if "time" in register.groups:
        spans["time"] = register.times()[group], register.times()[group] + h
    flow = modelled[column]
    if not (register.followed and set(spans) & set(grid.breaks)):
        return grid.cells(frame, flow, crude, information, spans), None

    # A cohort's rate is the mean over the ages and times that it passes, by person-years.
    _require_room(register)
    exact = np.maximum(exact_exposure(register), least)
    drift = Drift(
        register, rates_from(register, register.moves, np.where(exact >= 0, exact, exposure))
    )
    weight = np.stack(
        [register.by_origin(years, 1.0).ravel() for years in drift.lived.swapaxes(0, 1)], axis=1
    )

    def means(rows: np.ndarray, weight: np.ndarray, information: np.ndarray) -> Cells:
        """A slot for each of ``rows``, with ``weight`` over (row, step of the period)."""
        moving: dict[str, Span] = {}
        if "age" in spans:
            lower, upper = (np.add.outer(bound[rows], MIDDLES * h) for bound in spans["age"])
            moving["age"] = lower.ravel(), upper.ravel()
        if "time" in spans:
            cuts = np.add.outer(spans["time"][0][rows], CUTS * h)
            moving["time"] = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        slot = np.repeat(np.arange(len(rows)), STEPS)
        rates = frame.iloc[rows], flow[rows], crude[rows], information
        return grid.cells(*rates, moving, slot, weight.ravel(), even=False)

    cells = means(np.arange(len(group)), weight, information)
    if len(cells.slot) == len(group):
        return cells, None
    moves = np.flatnonzero(column < len(register.origin))
    weight, information = (
        np.vstack([weight, weight[moves] * MIDDLES]),
        np.append(information, 0 * moves),
    )
    return means(np.append(np.arange(len(group)), moves), weight, information), drift


def _require_room(register: Register) -> None:
    """Refuse too many cohorts to follow step by step, with their matrices at each step."""
    groups, flows, size = len(register.groups), len(register.modelled), len(register.states.order)
    advice = "Give `exposure`, or use fewer groups or states."
    within("rate cells", groups * flows * STEPS, f"followed through {STEPS} steps", advice)
    each = 2 * STEPS * (size + 1) ** 2 + 6 * flows * size
    within_memory(8 * groups * each, "following its cohorts across the breaks", advice)


def _column(register: Register, name: str, numeric: bool) -> np.ndarray | None:
    """A term's column over (group, modelled flow), from whichever table has it."""
    groups, people, flows = register.groups, register.people_table, register.flows_table
    if name in people or name in flows:
        table = people if name in people else flows
        values = table.numbers(name) if numeric else table.labels(name)
        rows = register.counts_row[:, register.modelled]
        if table is people:
            rows = register.by_origin(register.people_row, -1)
            rows = np.where(rows < 0, register.people_row.max(axis=1, keepdims=True), rows)
        return np.append(values, np.nan if numeric else "")[rows]
    if name != "cohort" or numeric or "age" not in groups or not register.followed:
        return None
    if "time" not in groups:
        return groups[["age"]].to_numpy()
    return np.array(list(map(cohort_label, register.times(), *register.ages())), object)[:, None]
