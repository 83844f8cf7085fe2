"""How a data entry that is coarser than the rates sees them.

Each of its rates is a weighted sum of finer ones. Weights over the states that it merges, and the
columns that it lacks, come from a composition.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, suggest
from bayesdemog.rates.composition import SHARE, TRACE, Composition
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.rates import Rates
from bayesdemog.spec import arguments, text
from bayesdemog.states import States, flows_of
from bayesdemog.tables.table import Table

Merged = Mapping[str, Sequence[str]]


class View:
    """``states`` are those of the entry itself."""

    def __init__(
        self, name: str, rates: Rates, merged: Merged, composition: Table | None, joint: bool
    ) -> None:
        self._name, self._rates, self._joint = name, rates, joint
        self.merged, self._label = merged, _merged_labels(rates.states, merged)
        self.states = _coarse_states(rates.states, self._label) if merged else rates.states
        self.composition = None if composition is None else Composition(composition, rates.states)

    def describe(self) -> list[str]:
        lines = [f'"{name}" stands for {listing(own)}' for name, own in self.merged.items()]
        if self.composition is not None:
            lines.append(
                f"weights for what it does not tell apart: {self.composition.table.summary()}"
            )
        return lines

    def grid(self, grid: Grid) -> Grid:
        return replace(grid, ages_weighted=bool(self.composition and "age" in self.composition))

    def refine(self, cells: Cells, grid: Grid, entries: Sequence[Cells] = ()) -> Cells:
        """The entry's cells, with pieces that have the rates' own flows and columns."""
        flows, fine = flows_of(self._rates.states), cells
        # Births and arrivals at a rate are in proportion to the people of the state they join.
        at_risk = np.array([own.origin or own.destination for own in flows], dtype=object)
        if self.states is not self._rates.states:
            fine = self._split_flows(fine, grid, at_risk)
        if self.composition is not None:
            if cells.even and "age" in self.composition and "age" in cells.frame:
                fine = self._weigh_ages(fine, grid, at_risk)
            for name in grid.labelled:
                if name in self.composition and name not in cells.frame:
                    _check_levels(self.composition.table, name, entries)
            fine = self._add_columns(fine, grid, at_risk)
        counted = np.array([own.counted for own in flows])[fine.flow]
        if self._joint and counted.any() and cells.width is not None and "age" in grid.breaks:
            # People who arrive are counted for each of the grid's age groups, and add up.
            widths = _widths(grid, fine.frame["age"])
            many = np.where(np.isfinite(cells.width), cells.width, 1)[fine.slot] / widths
            fine = replace(fine, weight=fine.weight * np.where(counted, many, 1))
        if fine is cells:
            return cells
        total = np.bincount(fine.slot, fine.weight)
        net = np.bincount(fine.slot, [flows[k].role == "net" for k in fine.flow]) > 0
        return replace(
            fine,
            crude=np.where(net, cells.crude / total, cells.crude - np.log(total)),
            information=cells.information * np.where(net, total, 1 / total),
        )

    def _split_flows(self, cells: Cells, grid: Grid, at_risk: np.ndarray) -> Cells:
        flows, label = flows_of(self._rates.states), self._label
        place = {own.label: k for k, own in enumerate(flows_of(self.states))}
        within = [
            f._replace(origin=label[f.origin], destination=label[f.destination]) for f in flows
        ]
        piece, flow = np.nonzero(cells.flow[:, None] == [place.get(f.label, -1) for f in within])
        cells = replace(_taken(cells, piece), flow=flow)
        shared = [list(label.values()).count(label[name]) > 1 for name in at_risk]
        rows = np.flatnonzero((np.array(shared) & [not own.counted for own in flows])[flow])
        if len(rows) == 0:
            return cells
        if self.composition is None or "state" not in self.composition:
            group = label[at_risk[flow[rows[0]]]]
            members = listing(name for name in label if label[name] == group)
            raise InputError(
                f'the rates out of "{group}" depend on how it is divided among {members}. Give '
                "`composition`: a table of `count` by `state`, and by age and time if you can."
            )
        weight = cells.weight.copy()
        for part, known in _patterns(cells.frame.iloc[rows].set_axis(rows)):
            keys = [name for name in known if name in self.composition]
            people = self.composition.people(grid, [*keys, "state"])
            people["count"] += TRACE * (people.groupby("state")["count"].transform("sum") + TRACE)
            groups = [*(people[key] for key in keys), people["state"].map(label)]
            people["count"] /= people.groupby(groups)["count"].transform("sum")
            wanted = known[keys].assign(state=at_risk[flow[part]])
            weight[part] *= self.composition.matched(wanted, people)["count"].to_numpy()
        return _reweighted(cells, weight)

    def _known(self, cells: Cells, at_risk: np.ndarray) -> pd.DataFrame:
        return cells.frame.assign(state=at_risk[cells.flow]).reset_index(drop=True)

    def _weigh_ages(self, cells: Cells, grid: Grid, at_risk: np.ndarray) -> Cells:
        """Within an age group of the entry, people are spread as in the composition."""
        assert self.composition is not None
        known, flows = self._known(cells, at_risk), flows_of(self._rates.states)
        ages = known["age"].groupby(cells.slot).transform("nunique").to_numpy()
        cut = (ages > 1) & np.array([not own.counted for own in flows])[cells.flow]
        density = np.ones(len(known))
        for part, own in _patterns(known[cut]):
            keys = [name for name in own if name in self.composition]
            people = self.composition.matched(own[keys], self.composition.people(grid, keys))
            density[part] = (people["count"].to_numpy() + TRACE) / _widths(grid, own["age"])
        weights = pd.DataFrame({"before": cells.weight, "after": cells.weight * density})
        totals = weights.groupby([cells.slot, cells.flow]).transform("sum")
        return _reweighted(cells, (weights["after"] * totals["before"] / totals["after"]).values)

    def _add_columns(self, cells: Cells, grid: Grid, at_risk: np.ndarray) -> Cells:
        assert self.composition is not None
        flows, states = flows_of(self._rates.states), self._rates.states
        needed: dict[str, np.ndarray] = {}
        for term in self._rates.terms.values():
            on = np.isin(cells.flow, term._select(flows)) & (term.source in (None, self._name))
            for name in filter(None, (*term._labelled, term.x)):
                needed[name] = needed.get(name, False) | on
        birth = np.array([own.role == "birth" for own in flows])[cells.flow]
        known, lacking = self._known(cells, at_risk), pd.DataFrame(index=range(len(birth)))
        for name, on in needed.items():
            # A date is never guessed, nor is the age of mothers, who are not the whole population.
            if name in self.composition and name != "time":
                absent = _blank(known[name]) if name in known else True
                lacking[name] = on & absent & ~(birth & (name == "age"))
        if not lacking.to_numpy().any():
            return cells

        parts = [known[~lacking.any(axis=1)].assign(**{SHARE: 1.0})]
        lacking = lacking[lacking.any(axis=1)]
        counted = np.array([own.counted for own in flows])[cells.flow]
        for _, rows in lacking.groupby([*lacking.columns, birth[lacking.index]]):
            unknown = list(rows.columns[rows.iloc[0]])
            for _, own in _patterns(known.loc[rows.index].drop(columns=unknown, errors="ignore")):
                found = self.composition.shares(grid, own, unknown)
                share = found[SHARE].to_numpy()
                # Counts add up over what an entry lacks, and so do births over the child's sex.
                if birth[own.index[0]] and (child := set(unknown) & set(states.mothers or ())):
                    others = [found.index, *(found[name] for name in set(unknown) - child)]
                    share = found.groupby(others)[SHARE].transform("sum").to_numpy()
                extra = {name: found[name].to_numpy() for name in unknown}
                extra[SHARE] = np.where(counted[found.index], 1.0, share)
                parts.append(known.loc[found.index].assign(**extra))
        frame = pd.concat(parts).sort_index(kind="stable")
        cells = _taken(cells, frame.index.to_numpy())
        cells = _reweighted(cells, cells.weight * frame.pop(SHARE).to_numpy())
        return replace(cells, frame=frame.drop(columns="state").reset_index(drop=True))


def _check_levels(table: Table, name: str, entries: Sequence[Cells]) -> None:
    """A label that only the composition has would get an effect that nothing informs."""
    seen = {text(v) for own in entries if name in own.frame for v in own.frame[name].unique()}
    if levels := sorted(seen - {""}):
        table.codes(name, levels, "in any data entry")


def _blank(column: pd.Series) -> np.ndarray:
    return (column.isna() | (column == "")).to_numpy()


def _patterns(frame: pd.DataFrame) -> list[tuple[np.ndarray, pd.DataFrame]]:
    """Sets of rows that have the same columns filled in, with only those columns."""
    filled = pd.DataFrame({name: ~_blank(frame[name]) for name in frame}, frame.index)
    groups = filled.groupby([np.zeros(len(frame)), *filled.columns])
    return [(own.index.to_numpy(), frame.loc[own.index, own.all()]) for _, own in groups]


def _widths(grid: Grid, ages: pd.Series) -> np.ndarray:
    """The width of each age group, or one for a group that is open or empty."""
    widths = np.append(np.diff(grid.breaks["age"]), 1.0)
    return np.where(np.isinf(widths), 1.0, widths)[pd.Index(grid.labels("age")).get_indexer(ages)]


def _taken(cells: Cells, piece: np.ndarray) -> Cells:
    arrays = {key: getattr(cells, key)[piece] for key in ("flow", "slot", "weight")}
    rows = None if cells.rows is None else cells.rows[piece]
    return replace(cells, frame=cells.frame.iloc[piece].reset_index(drop=True), rows=rows, **arrays)


def _reweighted(cells: Cells, weight: np.ndarray) -> Cells:
    rows = None if cells.rows is None else cells.rows * weight / cells.weight
    return replace(cells, weight=weight, rows=rows)


def _merged_labels(states: States, merged: Merged) -> dict[str, str]:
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


def _coarse_states(states: States, label: Mapping[str, str]) -> States:
    if states.format in ("pool", "net"):
        raise InputError(f'merged: states cannot be merged in format "{states.format}".')
    names, exits = (
        list(dict.fromkeys(map(label.get, own))) for own in (states.names, states.exits)
    )
    moves: dict[str, set[str]] = {str(name): set() for name in names}
    for flow in flows_of(states):
        if flow.origin and label[flow.origin] != label[flow.destination]:
            moves[label[flow.origin]].add(label[flow.destination])
    exposure = {label.get(key, key): own for key, own in (states.exposure or {}).items()}
    changed: dict[str, Any] = {"names": names, "exits": exits, "exposure": exposure}
    changed["moves"] = {name: sorted(own) for name, own in moves.items()}
    return States(**arguments(states) | changed)
