"""How the data divide a family's rates. It is all that the rules know of them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesdemog.auto.families import Family
from bayesdemog.entries import about_entry, bind_entry, check_format
from bayesdemog.errors import warn
from bayesdemog.kind import AccountHooks, DataKind, Divisions
from bayesdemog.rates.grid import AXES, Grid, make_grid
from bayesdemog.rates.rates import YEARS, Rates
from bayesdemog.rates.reported import nestings
from bayesdemog.rates.terms import Fixed, Offset, Term
from bayesdemog.rates.view import View, merged_labels
from bayesdemog.states import flows_of
from bayesdemog.tables.table import as_text


class Groups(NamedTuple):
    """Age groups or periods, in the rates' unit."""

    lower: np.ndarray
    upper: np.ndarray
    labels: Sequence[str]

    @property
    def width(self) -> float:
        """That of a typical one."""
        return float(np.median(self.upper - self.lower))


@dataclass(frozen=True)
class Tabulation:
    """The columns by which every data entry that sees a family can tell its rates apart."""

    levels: Mapping[str, Sequence[str]]  # of each such column, age and time included
    ages: Groups
    times: Groups
    youngest: float  # the model's first age and
    oldest: float  # its last, which a family's own may stop short of
    nested: frozenset[tuple[str, str]]  # the pairs (finer, coarser) among the columns
    years: float  # in the rates' unit
    people: bool  # some entry has a row for each person, so most cells are thin
    net_changes: bool  # the entries see fewer changes of stocks than there are rates
    has_standard: bool  # the user's terms give known rates to start from
    in_account: bool
    counted_by_triangle: bool  # some source of an account has the family by Lexis triangle
    counted_by_cohort: bool  # its sources give only the age at a period's end
    counted_periods: int  # the spans of time in which an account's sources show it apart
    sometimes_uncounted: frozenset[str]  # the columns by which a pool lacks a source in some period
    takes_dispersion: bool  # some entry can have a Dispersion
    needs_scatter: bool  # some table of counts cannot, and has no scatter of its own

    @property
    def life_course(self) -> str:
        """The column that tells the young from the old."""
        return "cohort" if "cohort" in self.levels else "age"

    def size(self, column: str) -> int:
        """Its number of levels, which is zero if the data lack it."""
        return len(self.levels.get(column, ()))

    def ages_between(self, youngest: float, oldest: float) -> dict[str, float] | None:
        """A condition for the groups that start from one age in years, and before another."""
        starts = self.ages.lower * self.years
        if not (inside := (starts >= youngest) & (starts < oldest)).any():
            return None
        lower, upper = self.ages.lower[inside], self.ages.upper[inside]
        ends = {"from": float(lower[0]), "to": float(max(lower[-1], upper[-1] - 1))}
        return {key: age for key, age in ends.items() if np.isfinite(age)}


@runtime_checkable
class AccountChoices(Protocol):
    """What the choice of terms asks of an account, beside its ``_divisions``."""

    def _counts_by_triangle(self, components: Collection[str]) -> bool:
        """Whether a source of one of these components has a column for the Lexis triangle."""

    def _counts_by_cohort(self, components: Collection[str]) -> bool:
        """Whether their sources give ages, and none gives that at the event."""

    def _counted_periods(self, components: Collection[str]) -> int:
        """The gaps between counts of the population, or the components' times if those are more."""

    def _sometimes_uncounted(self, components: Collection[str]) -> frozenset[str]:
        """If these are pooled moves, the columns by which no source counts them in some period."""

    def _with_spread(self, terms: Mapping[str, Term]) -> DataKind:
        """The validated account with these terms for ``spread``, and a ``balance`` to suit them.

        What the user gave is kept.
        """


class _Seen(NamedTuple):
    """The rates that one entry asks for, when terms read every column that it offers."""

    entry: DataKind
    divisions: Divisions
    grid: Grid
    frame: pd.DataFrame
    flow: np.ndarray  # of each row, among the entry's own flows
    stands_for: np.ndarray  # the entry's flow that holds each of the model's, or -1
    composition: Sequence[str]  # the columns that its composition can supply


class Tabulator:
    """Lays each entry over a grid of its own, to see which columns each flow has there.

    Attributes
    ----------
    breaks
        Those to give the rates: the user's, or else any that entries with exact ages or dates
        propose, if no entry has groups of its own.
    """

    def __init__(
        self, rates: Rates, entries: Mapping[str, DataKind], views: Mapping[str, View]
    ) -> None:
        self._rates = rates
        divisions = {name: entry._divisions(rates.unit) for name, entry in entries.items()}
        self.breaks: dict[str, Sequence[float] | None] = {"age": rates.ages, "time": rates.times}
        grouped = {axis for entry in entries.values() for axis in entry.axes().breaks}
        for axis in (axis for axis in AXES if self.breaks[axis] is None and axis not in grouped):
            proposed = [each.breaks[axis] for each in divisions.values() if axis in each.breaks]
            self.breaks[axis] = _joined(proposed) if proposed else None
        self._seen = {}
        for name, entry in entries.items():
            check_format(name, entry, rates.states)
            with about_entry(name), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are given when the entry is bound
                self._seen[name] = self._look(entry, divisions[name], views[name])

    def _look(self, entry: DataKind, divisions: Divisions, view: View) -> _Seen:
        rates, axes = self._rates, entry.axes()
        spanned = [axis for axis in AXES if axis in axes.breaks or axis in divisions.breaks]
        every = Fixed(by=[*divisions.columns, *spanned], on=flows_of(rates.states)[0].component)
        ages, times = (self.breaks[axis] or divisions.breaks.get(axis) for axis in AXES)
        reading = Rates(rates.states, {"all": every}, ages=ages, times=times, unit=rates.unit)
        grid = replace(make_grid(reading, [axes]), ages_weighted=True)
        cells = bind_entry(entry, grid)[1]
        label = merged_labels(rates.states, view.merged)
        place = {flow.label: k for k, flow in enumerate(flows_of(view.states))}
        coarse = [
            flow._replace(origin=label[flow.origin], destination=label.get(flow.destination, ""))
            if view.merged
            else flow
            for flow in flows_of(rates.states)
        ]
        stands_for = np.array([place.get(flow.label, -1) for flow in coarse])
        supplied = [] if view.composition is None else list(view.composition.table.frame)
        frame = cells.frame.drop(columns=list(divisions.hidden))
        return _Seen(entry, divisions, grid, frame, cells.flow, stands_for, supplied)

    def of(self, family: Family, without: Collection[str | None]) -> Tabulation | None:
        """Leaving some columns out. It is None if no entry has the family's flows."""
        frames = {}
        for name, seen in self._seen.items():
            if (rows := np.isin(seen.flow, seen.stands_for[list(family.numbers)])).any():
                frames[name] = _filled(seen.frame[rows])
        if not frames:
            return None
        entries = [self._seen[name] for name in frames]
        # Entries that follow cohorts see the ages only blurred, unless another shows them.
        blurred = all(seen.divisions.ageless for seen in entries)
        without = {*without, "age" if blurred else "cohort"}
        columns = [
            column
            for column in dict.fromkeys(column for frame in frames.values() for column in frame)
            if column not in without and self._all_have(column, family, frames)
        ]
        groups = {axis: self._groups(axis, frames if axis in columns else {}) for axis in AXES}
        levels: dict[str, Sequence[str]] = {
            column: list(
                dict.fromkeys(k for f in frames.values() for k in f.get(column, [""]) if k)
            )
            for column in columns
        }
        levels |= {axis: groups[axis].labels for axis in AXES if axis in columns}
        flows = flows_of(self._rates.states)
        ages = np.concatenate([[], *(s.grid.breaks.get("age", ()) for s in self._seen.values())])
        accounts = [seen.entry for seen in entries if isinstance(seen.entry, AccountChoices)]
        components = {flow.component for flow in family.flows}
        return Tabulation(
            {column: labels for column, labels in levels.items() if len(labels) > 1},
            groups["age"],
            groups["time"],
            ages.min(initial=np.inf),
            ages.max(initial=-np.inf),
            frozenset(pair for frame in frames.values() for pair in nestings(frame, columns)),
            YEARS[self._rates.unit],
            people=any(seen.divisions.people for seen in entries),
            net_changes=all(seen.divisions.net_changes for seen in entries),
            has_standard=any(
                isinstance(term, Offset)
                and not term.source
                and family.numbers[0] in term._select(flows)
                for term in self._rates.terms.values()
            ),
            in_account=any(isinstance(seen.entry, AccountHooks) for seen in entries),
            counted_by_triangle=any(each._counts_by_triangle(components) for each in accounts),
            counted_by_cohort=any(each._counts_by_cohort(components) for each in accounts),
            counted_periods=max((k._counted_periods(components) for k in accounts), default=0),
            sometimes_uncounted=frozenset(
                column for each in accounts for column in each._sometimes_uncounted(components)
            ),
            takes_dispersion=any(not seen.entry._no_dispersion() for seen in entries),
            needs_scatter=any(
                s.divisions.rigid and bool(s.entry._no_dispersion()) for s in entries
            ),
        )

    def _all_have(self, column: str, family: Family, frames: Mapping[str, pd.DataFrame]) -> bool:
        """Whether each entry has a column, or a composition by it. If not, the user is told."""
        guessed = column != "time" and not (column == "age" and family.role == "birth")
        for name, frame in frames.items():
            if column not in frame and not (guessed and column in self._seen[name].composition):
                having = [other[column] for other in frames.values() if column in other]
                if column != "triangle" and any(labels.nunique() > 1 for labels in having):
                    advice = f' Give that entry a `composition` by "{column}" to have them.'
                    warn(
                        f'auto: no terms for "{family.name}" vary by "{column}", which data entry '
                        f'"{name}" does not have.{advice * guessed}'
                    )
                return False
        return True

    def _groups(self, axis: str, frames: Mapping[str, pd.DataFrame]) -> Groups:
        """The groups of the entry that has the most."""
        found = [Groups(np.empty(0), np.empty(0), ())]
        for name in (name for name, frame in frames.items() if axis in frame):
            grid = self._seen[name].grid
            used = pd.Index(grid.labels(axis)).isin(frames[name][axis])
            edges, labels = grid.breaks[axis], list(grid.labels(axis)[used])
            found.append(Groups(edges[:-1][used], edges[1:][used], labels))
        return max(found, key=lambda groups: len(groups.lower))


def _filled(frame: pd.DataFrame) -> pd.DataFrame:
    """The distinct rows as text, in the columns that have no blank."""
    frame = frame.drop_duplicates() if len(frame.columns) else frame
    texts = {name: as_text(column) for name, column in frame.items()}
    return pd.DataFrame({name: labels for name, labels in texts.items() if (labels != "").all()})


def _joined(proposals: Sequence[Sequence[float]]) -> list[float]:
    """The breaks that are most in number, with the others' beyond their ends."""
    most, every = max(proposals, key=len), {edge for breaks in proposals for edge in breaks}
    last = max(edge for edge in most if np.isfinite(edge))
    return sorted({*most, *(edge for edge in every if edge < most[0] or edge > last)})
