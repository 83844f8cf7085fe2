"""How a data entry that is coarser than the rates sees them.

Each of its rates is a weighted sum of finer ones. Weights over the states that it merges, and the
columns that it lacks, come from a composition.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdemog._utils.deferred import deferred
from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import arguments, text
from bayesdemog.errors import InputError, listing, suggest
from bayesdemog.rates.composition import SHARE, TRACE, Composition, require_few_parts
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.rates import Rates
from bayesdemog.states import States, flows_of
from bayesdemog.tables.table import Table, is_blank

Merged = Mapping[str, Sequence[str]]  # the model's states that each of the entry's stands for


class View:
    """One data entry's way of seeing the rates.

    :meth:`cells` has the entry ask for rates in its own terms, and :meth:`refine` writes each as a
    weighted sum of the model's. ``states`` are the entry's, in which some of the model's may be
    ``merged``. ``joint`` says that the model has other entries too.
    """

    def __init__(
        self, name: str, rates: Rates, merged: Merged, composition: Table | None, joint: bool
    ) -> None:
        self._name, self._rates, self._joint = name, rates, joint
        self.merged, self.label = merged, merged_labels(rates.states, merged)
        self.states = coarse_states(rates.states, self.label) if merged else rates.states
        self.composition = (
            None if composition is None else Composition.checked(composition, rates.states)
        )

    def describe(self) -> list[str]:
        lines = [f'"{name}" stands for {listing(members)}' for name, members in self.merged.items()]
        if self.composition is not None:
            summary = self.composition.table.summary()
            lines.append(f"weights for what it does not tell apart: {summary}")
        return lines

    def cells(self, make: Callable[[Grid], Cells], axes: Axes, grid: Grid) -> tuple[Cells, Grid]:
        """The entry's own cells, and the grid that they are on.

        If weights are needed, that grid also has the columns by which they vary.
        """
        weights = self.composition
        grid = replace(grid, ages_weighted=weights is not None and "age" in weights)
        cells = make(grid)
        if weights is None:
            return cells, grid
        cut = cells.even and len(cells.slot) > len(cells.crude) and "age" in grid.breaks
        lacking = self._lacking(weights, cells, self.states).to_numpy().any()
        if self.merged or lacking or (cut and "age" in weights):
            grid = weights.widened(grid, axes)
            cells = make(grid)
        return cells, grid

    def refine(self, cells: Cells, grid: Grid, entries: Sequence[Cells] = ()) -> Cells:
        """Those cells, with pieces that have the model's flows and every column that terms read.

        A slot's weights need not then sum to one, so its crude rate and information are rescaled.
        """
        fine = self._add_up_ages(cells, grid) if self._joint else cells
        if self.composition is not None and cells.even and "age" in self.composition:
            fine = self._weigh_ages(self.composition, fine, grid)
        if self.merged:
            fine = self._split_flows(fine, grid)
        if self.composition is not None:
            fine = self._add_columns(self.composition, fine, grid, entries)
        if fine is cells:
            return cells
        total, flows = np.bincount(fine.slot, fine.weight), flows_of(self._rates.states)
        net = (
            np.bincount(fine.slot, np.array([flow.role == "net" for flow in flows])[fine.flow]) > 0
        )
        return replace(
            fine,
            crude=deferred(
                len(net), lambda: np.where(net, cells.crude / total, cells.crude - np.log(total))
            ),
            information=deferred(
                len(net), lambda: cells.information * np.where(net, total, 1 / total)
            ),
        )

    def _add_up_ages(self, cells: Cells, grid: Grid) -> Cells:
        """People who arrive are counted for each of the rates' age groups, and add up."""
        counted = _counted(cells, self.states)
        used = any("age" in term._columns for term in self._rates.terms.values())
        if not (used and counted.any() and "age" in cells.frame and cells.width is not None):
            return cells
        ages, width = cells.frame["age"], cells.width[cells.slot]
        in_group = pd.Series(cells.weight).groupby([cells.slot, ages.to_numpy()]).transform("sum")
        many = np.where(np.isfinite(width), width / _widths(grid, ages), 1 / in_group)
        return replace(cells, weight=cells.weight * np.where(counted, many, 1))

    def _parts(
        self, composition: Composition, cells: Cells, states: States, rows: np.ndarray
    ) -> Iterator[tuple[Composition, pd.DataFrame]]:
        """Pieces that have the same columns, with the people to whom their rates apply."""
        flows = flows_of(states)
        # Births, and arrivals at a rate, are in proportion to the state that they join.
        at_risk = np.array([flow.origin or flow.destination for flow in flows], dtype=object)
        known = cells.frame.assign(state=at_risk[cells.flow]).reset_index(drop=True)
        known = known[[name for name in known if name in composition]]
        birth = np.array([flow.role == "birth" for flow in flows])[cells.flow]
        for pieces in _patterns(known[rows & ~birth]):
            yield composition, pieces
        for pieces in _patterns(known[rows & birth].drop(columns=self._child, errors="ignore")):
            yield composition.only(states.mothers or {}), pieces

    @property
    def _child(self) -> list[str]:
        """The columns that pick out mothers, and that in a birth's cell are the child's."""
        return [name for name in self._rates.states.mothers or () if name not in ("age", "state")]

    def _weigh_ages(self, composition: Composition, cells: Cells, grid: Grid) -> Cells:
        """Within an age group of the entry, people are spread as in the composition."""
        if "age" not in cells.frame or "age" not in grid.breaks:
            return cells
        ages = cells.frame["age"].groupby(cells.slot).transform("nunique").to_numpy()
        cut, density = (ages > 1) & ~_counted(cells, self.states), np.ones(len(ages))
        if not cut.any():
            return cells
        for weights, pieces in self._parts(composition, cells, self.states, cut):
            people = weights.matched(pieces, weights.people(grid, list(pieces), self.label))
            density[pieces.index] = (people["count"].to_numpy() + TRACE) / _widths(
                grid, pieces["age"]
            )
        after = cells.weight * density
        scale = np.bincount(cells.slot, cells.weight) / np.bincount(cells.slot, after)
        return _reweighted(cells, after * scale[cells.slot])

    def _split_flows(self, cells: Cells, grid: Grid) -> Cells:
        """Replace each flow between merged states by the model's flows that make it up.

        The rate from A to B is the sum over i in A and j in B of Q[i, j], times the share of A's
        people who are in i.
        """
        states, label = self._rates.states, self.label
        flows, place = flows_of(states), {f.label: k for k, f in enumerate(flows_of(self.states))}
        wide = [f._replace(origin=label[f.origin], destination=label[f.destination]) for f in flows]
        holds = sparse.csr_array(
            (
                np.ones(len(wide)),
                ([place.get(f.label, len(place)) for f in wide], range(len(wide))),
            ),
            (len(place) + 1, len(wide)),
        )
        size = np.diff(holds.indptr)[cells.flow].sum()
        within("rate cells", size, "divided among the states that it merges", "Use fewer groups.")
        piece, flow = (index.astype(int) for index in holds[cells.flow].nonzero())
        cells = replace(_taken(cells, piece), flow=flow)
        groups = np.array(
            [wide_flow.origin or wide_flow.destination for wide_flow in wide], dtype=object
        )
        members_of = Counter(label.values())
        shared = np.array([members_of[name] > 1 for name in groups])
        rows = shared[flow] & ~_counted(cells, states)
        if not rows.any():
            return cells
        if self.composition is None or "state" not in self.composition:
            group = groups[flow[rows.argmax()]]
            members = listing(name for name in label if label[name] == group)
            raise InputError(
                f'the rates out of "{group}" depend on how it is divided among {members}. Give '
                "`composition`: a table of `count` by `state`, and by age and time if you can."
            )
        weight = cells.weight.copy()
        for weights, pieces in self._parts(self.composition, cells, states, rows):
            people = weights.people(grid, list(pieces))
            people["count"] += TRACE * (people.groupby("state")["count"].transform("sum") + TRACE)
            keys = [people[key].map(label) if key == "state" else people[key] for key in pieces]
            people["count"] /= people.groupby(keys)["count"].transform("sum")
            weight[pieces.index] *= weights.matched(pieces, people)["count"].to_numpy()
        return _reweighted(cells, weight)

    def _lacking(self, composition: Composition, cells: Cells, states: States) -> pd.DataFrame:
        """For each piece, which columns its terms need and the composition can supply."""
        flows, lacking = flows_of(self._rates.states), pd.DataFrame(index=range(len(cells.flow)))
        birth = np.array([flow.role == "birth" for flow in flows_of(states)])[cells.flow]
        for term in self._rates.terms.values():
            on = np.isin(cells.flow, term._select(flows)) & (term.source in (None, self._name))
            for name in term._columns:
                # A date is never guessed, nor are the ages of mothers.
                if name in composition and name != "time":
                    absent = is_blank(cells.frame[name]) if name in cells.frame else True
                    lacking[name] = lacking.get(name, False) | (
                        on & absent & ~(birth & (name == "age"))
                    )
        return lacking

    def _add_columns(
        self, composition: Composition, cells: Cells, grid: Grid, entries: Sequence[Cells]
    ) -> Cells:
        """Split each piece over the levels of the columns that it lacks.

        A rate is averaged over them by the composition's shares, and a count is summed.
        """
        states = self._rates.states
        lacking = self._lacking(composition, cells, states)
        some = lacking.any(axis=1).to_numpy()
        if not some.any():
            return cells
        for name in set(lacking.columns[lacking.any()]) & set(grid.labelled):
            _check_levels(composition.table, name, entries)
        frame, counted = cells.frame.reset_index(drop=True), _counted(cells, states)
        parts = [frame[~some].assign(**{SHARE: 1.0})]
        for _, rows in lacking[some].groupby([*lacking.columns, counted[some]]):
            unknown = list(rows.columns[rows.iloc[0]])
            for weights, pieces in self._parts(
                composition, cells, states, lacking.index.isin(rows.index)
            ):
                # Counts add up over what an entry lacks, and so do births over the child's sex.
                child = [] if weights is composition else self._child
                summed = [k for k in unknown if counted[pieces.index[0]] or k in child]
                split = pd.DataFrame({SHARE: 1.0}, pieces.index)
                if averaged := [name for name in unknown if name not in summed]:
                    pieces = pieces.drop(columns=unknown, errors="ignore")
                    split = weights.shares(grid, pieces, averaged)[[*averaged, SHARE]]
                if summed:
                    levels = composition.people(grid, summed)[summed]
                    require_few_parts(len(split) * len(levels))
                    place = split.index.repeat(len(levels))
                    split = split.merge(levels, "cross").set_axis(place)
                require_few_parts(sum(map(len, parts)) + len(split))
                parts.append(
                    frame.loc[split.index].assign(**{k: v.values for k, v in split.items()})
                )
        frame = pd.concat(parts).sort_index(kind="stable")
        cells = _taken(cells, frame.index.to_numpy())
        cells = _reweighted(cells, cells.weight * frame.pop(SHARE).to_numpy())
        return replace(cells, frame=frame.reset_index(drop=True))


def _counted(cells: Cells, states: States) -> np.ndarray:
    """A mask of the pieces whose flow is a number of people, and not a rate per person."""
    return np.array([flow.counted for flow in flows_of(states)])[cells.flow]


def _check_levels(table: Table, name: str, entries: Sequence[Cells]) -> None:
    """Refuse a label that only the composition has, whose effect nothing would inform."""
    seen = {text(v) for cells in entries if name in cells.frame for v in cells.frame[name].unique()}
    if levels := sorted(seen - {""}):
        table.codes(name, levels, "in any data entry")


def _patterns(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """Sets of rows that have the same columns filled in, with only those columns."""
    filled = pd.DataFrame({name: ~is_blank(frame[name]) for name in frame}, frame.index)
    groups = filled.groupby([np.zeros(len(frame)), *filled.columns]) if len(frame) else ()
    return [frame.loc[pattern.index, pattern.all().astype(bool)] for _, pattern in groups]


def _widths(grid: Grid, ages: pd.Series) -> np.ndarray:
    """The width of each age group, or one for a group that is open or empty."""
    widths = np.append(np.diff(grid.breaks["age"]), 1.0)
    return np.where(np.isinf(widths), 1.0, widths)[pd.Index(grid.labels("age")).get_indexer(ages)]


def _taken(cells: Cells, piece: np.ndarray) -> Cells:
    """The cells with these pieces, some of which may be repeated."""
    return replace(
        cells,
        frame=cells.frame.iloc[piece].reset_index(drop=True),
        flow=cells.flow[piece],
        slot=cells.slot[piece],
        weight=cells.weight[piece],
        rows=None if cells.rows is None else cells.rows[piece],
    )


def _reweighted(cells: Cells, weight: np.ndarray) -> Cells:
    rows = None if cells.rows is None else cells.rows * weight / cells.weight
    return replace(cells, weight=weight, rows=rows)


def merged_labels(states: States, merged: Merged) -> dict[str, str]:
    """Each state's name in the entry."""
    label = {name: name for name in ("", *states.order)}
    for group, members in merged.items():
        for name in members:
            if name not in states.order:
                raise InputError(f'merged: "{name}" is not a state. {suggest(name, states.order)}')
            if label[name] != name:
                raise InputError(f'merged: "{name}" is in both "{label[name]}" and "{group}".')
            label[name] = group
        if len({name in states.exits for name in members}) != 1:
            raise InputError(f'merged: "{group}" must list living states, or exits, but not both.')
        if group in states.order and group not in members:
            raise InputError(f'merged: "{group}" is already another state.')
    return label


def coarse_states(states: States, label: Mapping[str, str]) -> States:
    """The states as the entry has them. A move within one of those is no move."""
    if states.format in ("pool", "net"):
        raise InputError(f'merged: states cannot be merged in format "{states.format}".')
    names, exits = (
        list(dict.fromkeys(map(label.get, group))) for group in (states.names, states.exits)
    )
    pairs = {(label[flow.origin], label[flow.destination]) for flow in flows_of(states)}
    moves = {name: sorted(to for origin, to in pairs if origin == name != to) for name in names}
    exposure = {label.get(key, key): scale for key, scale in (states.exposure or {}).items()}
    changed = {"names": names, "exits": exits, "exposure": exposure, "moves": moves, "roles": None}
    for name in states.stays or ():
        if label[name] != name or Counter(label.values())[name] > 1:
            raise InputError(
                f'merged: the stays in "{name}" age, and those in a merged state would have no '
                "such shape. Leave it apart, or for Histories use `sets`."
            )
    return States(**dict(arguments(states), **changed))
