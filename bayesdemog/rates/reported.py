"""The cells for which results give a rate, and the value of each covariate in them."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog.errors import InputError, suggest
from bayesdemog.rates.grid import AXES, Cells, Grid
from bayesdemog.rates.layout import Layout
from bayesdemog.states import Flow
from bayesdemog.tables.table import is_blank, joined_size

# Columns that describe a data cell beside its labels. No classification has such a name.
FLOW, ORIGIN, DESTINATION, PERIOD, PERSONAL, WEIGHT = (
    f"::{name}" for name in ("flow", "origin", "destination", "period", "personal", "weight")
)
# A covariate belongs to the cells if this share of its variance lies between them, and if in
# records of people each of its values is seen this often.
BETWEEN, SHARED = 0.5, 10
LEXIS = ("cohort", "triangle", *AXES)


def reported_cells(
    flows: tuple[Flow, ...], layouts: Sequence[Layout], grid: Grid, entries: Sequence[Cells]
) -> tuple[pd.DataFrame, np.ndarray]:
    """For each flow, every combination of the labels by which the terms vary that can exist.

    The frame has each cell's labels and covariates, and the array has its flow.
    """
    seen = observed_cells(entries)
    families = np.array(["" if flow.in_generator else flow.component for flow in flows])
    frames, numbers, size = [], [], 0
    for family in dict.fromkeys(families):
        members = np.flatnonzero(families == family)
        used = [layout for layout in layouts if layout.copy[members].max() >= 0]
        frame = _combinations(used, grid, entries, seen, len(members))
        if flows[members[0]].role == "birth" and "age" in frame and "age" in seen:
            mothers = frame["age"].isin(seen["age"][seen[FLOW].isin(members)])
            frame = frame[mothers] if mothers.any() else frame
        size += len(frame) * len(members)
        _require_few(size)
        frames.append(frame.iloc[np.tile(np.arange(len(frame)), len(members))])
        numbers.append(np.repeat(members, len(frame)))
    frame, flow = pd.concat(frames, ignore_index=True), np.concatenate(numbers)
    frame = frame.astype(object).fillna("")
    frame = frame[sorted(frame.columns, key=lambda column: (column in AXES, column == "time"))]
    covariates = {
        layout.term.x: layout.centre
        for layout in layouts[::-1]
        if layout.term.x and layout.term.x not in grid.breaks
    }
    if covariates:
        cells, seen = _with_sides(frame.assign(**{FLOW: flow}), flows), _with_sides(seen, flows)
        for name, mean in covariates.items():
            frame[name] = np.nan_to_num(_covariate(name, cells, seen), nan=mean)
    return frame, flow


def held_at(frame: pd.DataFrame, grid: Grid, at: Mapping[str, float] | None) -> pd.DataFrame:
    """The same cells, with some covariates at one value in all of them."""
    covariates = [name for name in grid.numeric if name in frame]
    for name in at or {}:
        if name not in covariates:
            raise InputError(f'at: "{name}" is not a covariate. {suggest(name, covariates)}')
    return frame.assign(**(at or {}))


def observed_cells(entries: Sequence[Cells]) -> pd.DataFrame:
    """The pieces of the entries' cells, less those that are there only to be shown."""
    parts = []
    for cells in entries:
        period = np.nan if cells.period is None else cells.period[cells.slot]
        weight = cells.weight if cells.rows is None else cells.rows
        frame = cells.frame.assign(
            **{FLOW: cells.flow, PERIOD: period, PERSONAL: cells.rows is not None, WEIGHT: weight}
        )
        if cells.rows is not None:
            frame = frame[(cells.rows > 0) | (cells.information[cells.slot] > 0)]
        parts.append(frame)
    return pd.concat(parts, ignore_index=True)


def nestings(
    frame: pd.DataFrame, columns: Sequence[str], finer: Collection[str] | None = None
) -> list[tuple[str, str]]:
    """The pairs (finer, coarser) in which each level of the first has one level of the second.

    Rows in which either is blank do not count. Anybody can reach another age or period, so those
    are never the coarser. With ``finer``, only those columns are tried as the first.

    >>> places = pd.DataFrame({"district": [1, 2, 3, 4], "region": ["N", "N", "S", ""]})
    >>> nestings(places, ["region", "district"]), nestings(places, list(places), finer=["region"])
    ([('district', 'region')], [])
    """

    @cache
    def codes(name: str) -> np.ndarray:
        return np.where(is_blank(frame[name]), -1, pd.factorize(frame[name])[0])

    return [
        (first, second)
        for first, second in permutations([name for name in columns if name in frame], 2)
        if finer is None or first in finer
        if second not in AXES and not {first, second} <= set(LEXIS)
        if _determines(codes(first), codes(second))
    ]


def _determines(finer: np.ndarray, coarser: np.ndarray) -> bool:
    """Whether one column of codes is a function of another, and not constant. -1 is blank."""
    filled, partner = (finer >= 0) & (coarser >= 0), np.empty(len(finer), dtype=int)
    finer, coarser = finer[filled], coarser[filled]
    partner[finer] = coarser
    return bool((partner[finer] == coarser).all() and (coarser != coarser[:1]).any())


def _filled(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Those columns, in the rows that have all of them."""
    frame = frame.reindex(columns=columns)
    return frame[(frame.notna() & (frame != "")).all(axis=1)].astype(object)


def _combinations(
    layouts: Sequence[Layout], grid: Grid, entries: Sequence[Cells], seen: pd.DataFrame, flows: int
) -> pd.DataFrame:
    """Cross the levels of the columns that some terms read, but not those that are nested.

    The result will be repeated for so many ``flows``.
    """
    named = {name for layout in layouts for name in layout.term._columns}
    columns = [name for name in (*grid.labelled, *grid.breaks) if name in named]
    asked = pd.concat([_filled(cells.frame, columns) for cells in entries])
    nested = [set(pair) for pair in nestings(seen, columns)]
    levels = {name: grid.labels(name) if name in AXES else asked[name].unique() for name in columns}
    uncrossed = set().union(*nested, LEXIS if "cohort" in columns else ())
    _require_few(flows * math.prod(len(levels[name]) for name in set(columns) - uncrossed))
    frame = pd.DataFrame(index=[0])
    for name in columns:
        table = pd.DataFrame({name: levels[name]}, dtype=object)
        if related := [other for other in frame if {name, other} in nested]:
            pairs = _filled(seen, [name, *related]).drop_duplicates()
            # An age or a period that the data lack goes with the one before it.
            table = table.merge(pairs, how="left").ffill().bfill()
            _require_few(joined_size(frame, table, related))
            frame = frame.merge(table, on=related)
        else:
            _require_few(len(frame) * len(table))
            frame = frame.merge(table, how="cross")
    if "cohort" in columns:
        # Not every cohort passes through every age and period.
        frame = frame.merge(asked[[name for name in columns if name in LEXIS]].drop_duplicates())
    return frame


def _require_few(cells: int) -> None:
    within("rate cells", cells, "The table of rates", "Let the terms use fewer columns.")


def _with_sides(frame: pd.DataFrame, flows: tuple[Flow, ...]) -> pd.DataFrame:
    sides = np.array([(flow.origin, flow.destination) for flow in flows], object)[frame[FLOW]]
    return frame.assign(**{ORIGIN: sides[:, 0], DESTINATION: sides[:, 1]})


def _covariate(name: str, cells: pd.DataFrame, seen: pd.DataFrame) -> np.ndarray:
    """Each reported cell's value of a covariate, or NaN where it has none.

    A cell has a value if the data give it just one, or if most of the covariate's variance lies
    between cells. In a table of counts it also has one that changes only with the period. Where
    there are several values, their weighted mean is taken.
    """
    labels = [key for key in cells if key in seen and key not in (FLOW, ORIGIN, DESTINATION)]
    seen = seen.assign(**{name: pd.to_numeric(seen[name], errors="coerce")}).dropna(subset=name)
    seen = seen.assign(**{key: seen[key].astype(object).fillna("") for key in labels})
    seen, values = seen.assign(**{WEIGHT: seen[WEIGHT] + 1e-9}), seen[name]
    whole = [*labels, FLOW]

    def means(keys: list[str]) -> pd.Series:
        """For each row, the covariate's weighted mean over the rows that share these columns."""
        groups = [np.zeros(len(seen)), *(seen[key] for key in keys)]
        parts = seen[[WEIGHT]].assign(total=seen[WEIGHT] * values).groupby(groups, dropna=False)
        sums = parts.transform("sum")
        return sums["total"] / sums[WEIGHT]

    def unexplained(keys: list[str]) -> float:
        """The share of the covariate's variance that these columns do not explain."""
        return seen[WEIGHT] @ (values - means(keys)) ** 2 / variance

    def single(keys: list[str]) -> pd.Series:
        """For each row, whether the rows that share these columns have one value."""
        groups = values.groupby([seen[key] for key in keys], dropna=False)
        return groups.transform("min") == groups.transform("max")

    variance = seen[WEIGHT] @ (values - means([])) ** 2 + 1e-300
    exact, personal = single(whole).all(), seen[PERSONAL].any()
    shared = not personal or seen[WEIGHT].sum() >= SHARED * len(seen.drop_duplicates([FLOW, name]))
    # People differ by age in almost everything, and that makes no covariate an age group's own.
    if exact or (shared and unexplained([key for key in whole if key != "age"]) < BETWEEN):
        # The fewest columns that fix the value also fix it in cells that the data lack.
        candidates, least = [*labels, ORIGIN, DESTINATION], unexplained(whole)
        subsets = (list(k) for n in range(len(candidates)) for k in combinations(candidates, n + 1))
        enough = (
            k for k in subsets if (single(k).all() if exact else unexplained(k) < least + 1e-3)
        )
        keys = next(enough, whole)
        known = seen if exact else seen.assign(**{name: means(keys)})
        return _looked_up(cells, known.drop_duplicates(keys), keys, name)
    if personal:
        return np.full(len(cells), np.nan)  # a cell that has one person has no value of its own
    # A value that changes only with the period is still the cell's own, and has a mean there.
    steady = single([*whole, PERIOD]).groupby([seen[key] for key in whole]).transform("all")
    known = seen.assign(**{name: values.where(single(whole), means(whole))})[steady]
    return _looked_up(cells, known.drop_duplicates(whole), whole, name)


def _looked_up(cells: pd.DataFrame, known: pd.DataFrame, keys: list[str], name: str) -> np.ndarray:
    """Each cell's value in ``known``. A period with none takes the one before, or the first."""
    values = cells[keys].merge(known[[*keys, name]], how="left")[name].astype(float)
    if "time" in keys:
        others = [cells[key].to_numpy() for key in keys if key != "time"]
        series = [np.zeros(len(cells)), *others]
        values = values.groupby(series).ffill().groupby(series).bfill()
    return values.to_numpy()
