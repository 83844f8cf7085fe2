"""The share of people in each living state: where a cohort starts, and for Sullivan's method."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.demography.course import Course, starting_shares
from bayesdemog.demography.schedule import Schedule
from bayesdemog.errors import InputError, choice, listing, number, warn
from bayesdemog.kind import Prevalence
from bayesdemog.posterior.quantities.weights import folded, read_counts
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import Table, describe_cell
from bayesdemog.tables.words import fold

PREVALENCE = "prevalence"
Start: TypeAlias = str | Mapping[str, float] | TableLike | None


def is_by_group(schedule: Schedule, start: Start) -> bool:
    """Whether ``start`` is a table or asks for the data's prevalence. A state keeps its name."""
    if isinstance(start, str):
        return start == PREVALENCE and start not in schedule.names
    return not isinstance(start, Mapping | Real)


class Radix:
    """Those with whom each course begins. A call gives them by state, or (chain, draw, state).

    ``only`` is the place of the state in which everybody starts, if there is one.
    """

    def __init__(self, schedule: Schedule, start: Any, size: float) -> None:
        self.size, self.label, self.only = size, "mixed", None
        self._prevalence: Prevalence | None = None
        if is_by_group(schedule, start):
            self._prevalence = prevalence_of(schedule, None if isinstance(start, str) else start)
            self.label = start if isinstance(start, str) else self.label
            return
        self._shares = starting_shares(schedule, start)
        self.label = self.label if isinstance(start, Mapping) else text(start)
        self.only = int(self._shares.argmax()) if self._shares.max() == 1 else None

    def __call__(self, course: Course) -> np.ndarray:
        if self._prevalence is None:
            return self.size * self._shares
        return self.size * self._prevalence(course.surface.group, course.ages[:1])[..., 0, :]


def prevalence_of(schedule: Schedule, table: TableLike | None) -> Prevalence:
    """A table's, which is known and so has no axes of draws, or else that of the source's data."""
    if table is None:
        if schedule.prevalence is None:
            raise InputError(
                "Prevalence from the data needs a fit or an estimate of bd.Histories. Otherwise "
                'give a table of "count" by "state".'
            )
        return schedule.prevalence()
    rows, counts = read_counts(table, PREVALENCE)
    state = pd.Index([fold(name) for name in schedule.names]).get_indexer(
        [fold(label) for label in rows.labels("state")]
    )
    rows.refuse(state < 0, "state", f"is not one of the living states, {listing(schedule.names)}.")
    return partial(_from_table, rows, np.eye(len(schedule.names))[state] * counts[:, None])


def _from_table(
    table: Table, people: np.ndarray, group: Mapping[str, Any], ages: np.ndarray
) -> np.ndarray:
    """Over (age, state). Columns by which the rates do not vary are summed over."""
    keys = [name for name in group if name in table]
    unused = [k for k in table.extra_columns if k not in (*keys, "weight", "share")]
    if unused and (lacking := [k for k in (*group, "age") if k not in table]):
        warn(
            f"{table.name} is summed over {listing(unused)}, and has no column {listing(lacking)}. "
            "If one is meant for the other, rename it."
        )
    own = folded(pd.DataFrame([group]), keys).to_numpy()
    chosen = np.tile((folded(table.frame, keys).to_numpy() == own).all(axis=1), (len(ages), 1))
    if "age" in table:
        lower, upper = table.ages()
        if ages.max() >= (end := upper[chosen[0]].max(initial=-1)) > 0:
            warn(
                f"{table.name} ends at age {end:g}. Its oldest group serves for all who are older."
            )
        upper = np.where(lower == lower[chosen[0]].max(initial=-1), np.inf, upper)
        chosen &= (lower <= ages[:, None]) & (ages[:, None] < upper)
    totals = chosen @ people
    if (empty := totals.sum(axis=1) == 0).any():
        cell = {name: group[name] for name in keys} | (
            {"age": ages[empty][0]} if "age" in table else {}
        )
        raise InputError(
            f"{table.name}: it has nobody for {describe_cell(pd.Series(cell, dtype=object))}."
        )
    return totals / totals.sum(axis=1, keepdims=True)


def state_weights(names: Sequence[str], weights: Mapping[str, float]) -> np.ndarray:
    """What a year in each living state is worth."""
    if not isinstance(weights, Mapping):
        raise InputError('weights must map the living states to numbers: {"well": 1, "ill": 0.6}.')
    given = {
        choice("A state in `weights`", text(key), names): value for key, value in weights.items()
    }
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"weights must have every living state, and lacks {listing(lacking)}.")
    return np.array([number(f'The weight of "{name}"', given[name]) for name in names])
