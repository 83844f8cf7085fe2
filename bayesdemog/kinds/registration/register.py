"""A register's two tables, checked against the states and arranged as arrays by group."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within
from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, plural, warn
from bayesdemog.kinds.registration.ages import in_common_ages
from bayesdemog.kinds.registration.completions import closing_doubt, note_ranges, with_likely_counts
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States, edges_of, flows_of
from bayesdemog.tables.censoring import Censoring, warn_of_missing, whole_ranges
from bayesdemog.tables.groups import age_labels, refuse_overlapping_ages
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.suppression import suppression_doubt
from bayesdemog.tables.table import Table, as_text, describe_cell, first_rows, group_codes

EXPOSURE_FLOOR = 1 / 12  # of a period, for one person


@dataclass(eq=False)
class Register:
    """A group is one cohort in one period, or one cell of a table with known person-years."""

    states: States
    length: float
    followed: bool  # True if ``people`` is the opening stock, False if it is person-years
    groups: pd.DataFrame
    people: np.ndarray  # (group, state)
    people_row: np.ndarray  # the table's row for each of those, or -1
    counts: np.ndarray  # (group, flow), with a last column for each state's unnamed arrivals
    counts_row: np.ndarray
    # What was published, unless every count is known. ``counts`` is then one likely completion.
    censoring: Censoring | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.flows = flows_of(self.states)
        self.origin, self.destination = map(np.array, edges_of(self.states))
        size = len(self.states.order)
        self.leaving, self.entering = np.eye(size)[self.origin], np.eye(size)[self.destination]
        self.moves = self.counts[:, : len(self.origin)]
        targets = [flow.destination for flow in self.flows] + list(self.states.names)
        into = np.eye(size)[[self.states.order.index(name) for name in targets]]
        self.landing = into[len(self.origin) :]
        self.arrivals = self.counts[:, len(self.origin) :] @ self.landing

    @property
    def modelled(self) -> np.ndarray:
        """The flows that the register informs: all moves, and the arrivals that it mentions."""
        mentioned = self.counts_row.max(axis=0) >= 0
        seen = {flow.component for k, flow in enumerate(self.flows) if mentioned[k]}
        return np.flatnonzero([flow.in_generator or flow.component in seen for flow in self.flows])

    @property
    def closing(self) -> np.ndarray:
        gross = self.people + self.arrivals + self.moves @ self.entering
        closing = gross - self.moves @ self.leaving
        return np.where(np.abs(closing) <= 1e-12 * gross, 0.0, closing)

    @property
    def emptied(self) -> np.ndarray:
        return (self.closing == 0) & (self.moves @ self.leaving > 0)

    @property
    def possible(self) -> np.ndarray:
        """Whether each cohort's people could have made its moves."""
        reached = self.reached(self.people + self.arrivals, self.moves)
        return ((self.closing >= 0) & (reached | (self.moves @ self.leaving == 0))).all(axis=1)

    def reached(self, people: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The states that some moves can bring these people to, over (group, state)."""
        reached = people > 0
        for _ in self.states.order:
            reached |= (reached[:, self.origin] * moves) @ self.entering > 0
        return reached

    def with_counts(self, groups: np.ndarray, counts: np.ndarray) -> "Register":
        """Some groups, which may repeat, with other counts that are taken as known."""
        return replace(
            self,
            groups=self.groups.iloc[groups],
            people=self.people[groups],
            people_row=self.people_row[groups],
            counts=counts,
            counts_row=np.broadcast_to(self.counts_row.max(axis=0), counts.shape),
            censoring=None,
        )

    def ages(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.array([parse_age(label) for label in self.groups["age"]]).T
        return lower, upper

    def times(self) -> np.ndarray:
        return self.groups["time"].to_numpy(dtype=float)

    def within(self, group: int) -> str:
        """A phrase that names a group, or nothing if the table has only one."""
        return f" ({describe_cell(self.groups.iloc[group])})" if self.groups.shape[1] else ""

    def note(self, message: str, loud: bool = False) -> None:
        if loud:
            warn(message)
        else:
            self.notes.append(message)


def observed(
    states: States, people: Table, flows: Table, followed: bool, by: tuple[str, ...] | None
) -> tuple[Table, Table, list[str], str | None]:
    """The tables on the same ages, without impossible empty cells or groups that cannot be used.

    Notes follow, and a doubt if the missing flows look suppressed.
    """
    notes = []
    if states.pairs:
        void = _flows(flows, states, whole_ranges(flows)[0] == 0) < 0
        if void.any() and not void.all():
            what = f"{plural(void.sum(), 'empty cell')} left out, for moves that cannot happen"
            flows, notes = flows.keep(~void), [f"{flows.name}: {what}."]
    if doubt := suppression_doubt(flows):
        warn(doubt)
    columns = _group_columns(people, flows, by)
    people.counts(blank=True, censored=True)
    if "age" in columns:
        peers = _shared_codes(people, flows, [name for name in columns if name != "age"])
        people, flows, summed = in_common_ages(people, flows, peers)
        notes += summed
    if not states.pairs or not any(
        np.isnan(t.numbers("count", True)).any() for t in (people, flows)
    ):
        return people, flows, notes, doubt

    group = np.split(_shared_codes(people, flows, columns), [len(people)])
    gaps = [np.isnan(people.numbers("count", True)), _unusable(states, flows, group[1], followed)]
    lost = np.unique(np.append(group[0][gaps[0]], group[1][gaps[1]]))
    kept = [~np.isin(codes, lost) for codes in group]
    warn_of_missing(flows, kept[1])
    if not len(lost):
        return people, flows, notes, doubt
    table, gap = next(pair for pair in zip((people, flows), gaps, strict=True) if pair[1].any())
    cause = "count is empty or missing, which is not zero"
    if table.censored_rows()[gap.argmax()]:
        cause = "count is censored, but the likelihood is conditional on it"
    if not all(map(np.any, kept)):
        raise table.error(int(gap.argmax()), f"{cause}, and no group has all its counts.")
    message = f"{plural(len(lost), 'group')} with a missing count left out, as unobserved"
    warn(f"{table.place(int(gap.argmax()))}: {cause}. In all, {message}.")
    return people.keep(kept[0]), flows.keep(kept[1]), [*notes, f"{message}."], doubt


def _shared_codes(people: Table, flows: Table, columns: list[str]) -> np.ndarray:
    keys = [_keys(table, columns) for table in (people, flows)]
    return group_codes(pd.concat(keys, ignore_index=True))


def _unusable(states: States, flows: Table, group: np.ndarray, followed: bool) -> np.ndarray:
    """The flows for lack of whose counts a group is left out."""
    (lower, upper), flow = whole_ranges(flows), _flows(flows, states)
    unreported = (lower == 0) & (upper == np.inf)
    # Fits of formats 1 and 2 left out every group that lacked a count.
    if flows.saved in (1, 2):
        return unreported
    nothing_known = np.bincount(group, ~unreported)[group] == 0
    unnamed, arrival = flow >= len(flows_of(states)), flow >= len(states.pairs)
    return nothing_known | (unnamed & (lower < upper)) | (followed & arrival & unreported)


def arrange(
    states: States,
    people: Table,
    flows: Table,
    followed: bool,
    length: float | None,
    by: tuple[str, ...] | None,
    rounded: int | None = None,
) -> Register:
    """Check the stocks (or exposures) and the flows, and put them side by side."""
    if not states.pairs:
        raise InputError(f"{flows.name}: the states allow no move or exit for it to count.")
    stock, state = people.counts(), _states(people, states)
    (lower, upper), flow = whole_ranges(flows), _flows(flows, states)
    if rounded:
        cause = f"is no multiple of {rounded}, so it was not rounded so. Check `rounded`."
        flows.refuse((lower == upper) & (lower % rounded != 0), "count", cause)
    columns = _group_columns(people, flows, by)
    people_keys, flow_keys = _keys(people, columns), _keys(flows, columns)
    people.refuse_duplicates(
        people_keys.assign(state=np.array(states.order)[state]), _hint(people, columns)
    )
    names = [flow.label for flow in flows_of(states)] + [f"→ {name}" for name in states.names]
    flows.refuse_duplicates(flow_keys.assign(move=np.array(names)[flow]), _hint(flows, columns))
    if "age" in columns:
        _check_ages(people, people_keys, followed)

    # Stocks at a time with no flows close a period, and open none.
    opens = np.ones(len(people), dtype=bool)
    if "time" in columns:
        opens = people_keys["time"].isin(flow_keys["time"]).to_numpy()
    rows = np.flatnonzero(opens)
    codes = group_codes(pd.concat([people_keys.iloc[rows], flow_keys], ignore_index=True))
    people_group, flow_group = codes[: len(rows)], codes[len(rows) :]
    groups = people_keys.iloc[rows[first_rows(people_group)]].reset_index(drop=True)
    if (flow_group >= len(groups)).any():
        position = int(np.argmax(flow_group >= len(groups)))
        cell = describe_cell(flow_keys.iloc[position])
        raise flows.error(position, f"{people.name} has no row for {cell}.")

    within("rate cells", len(groups) * len(names), flows.name, "Use fewer groups or states.")
    length = length or (flows.lengths[0] if len(flows.lengths) == 1 else _spacing(groups))
    people.require_length(length)
    flows.require_length(length)
    people_row = np.full((len(groups), len(states.order)), -1)
    people_row[people_group, state[rows]] = rows
    counts_row = np.full((len(groups), len(names)), -1)
    counts_row[flow_group, flow] = np.arange(len(flows))
    register = Register(
        states,
        length,
        followed,
        groups,
        np.append(stock, 0.0)[people_row],
        people_row,
        np.append(lower, 0.0)[counts_row],
        counts_row,
    )
    if rounded or (lower < upper).any():
        most = np.append(upper, 0.0)[counts_row]
        register.censoring = Censoring(register.counts, most, counts_row >= 0, rounded or 1)
        register = with_likely_counts(register)
        note_ranges(register, flows)
    _note_oddities(register, people, flows)
    unused = ~opens
    if followed:
        _check_stocks(register, people, flows)
        if "time" in columns:
            unused &= ~_compare_closing(register, people, people_keys, state)
    else:
        _check_exposure(register, people, flows)
    if unused.any():
        times = listing(people_keys["time"][unused].unique())
        message = f"{people.name}: {plural(unused.sum(), 'row')} at time {times} not used"
        register.note(f"{message}, as no flows match.", loud=not followed)
    return register


def _states(table: Table, states: States) -> np.ndarray:
    if "state" not in table and len(states.names) == 1:
        return np.zeros(len(table), dtype=int)
    return table.codes("state", states.order, "a state")


def _flows(table: Table, states: States, spared: np.ndarray | bool = False) -> np.ndarray:
    """Each row's flow, or -1 if it is ``spared`` and has none. Unnamed arrivals come last."""
    flows, origins = flows_of(states), [*states.order, *states.arrivals, ""]
    origin = np.zeros(len(table), dtype=int)
    if "origin" in table or len(states.names) > 1:
        origin = table.codes("origin", origins, "a state")
    destination = np.full(len(table), states.order.index(states.pairs[0][1]))
    if "destination" in table or len(states.pairs) > 1 or origin.any():
        destination = table.codes("destination", states.order, "a state")

    lookup = np.full((len(origins), len(states.order)), -1)
    for k, flow in enumerate(flows):
        if flow.in_generator or flow.role == "arrival":
            row = origins.index(flow.origin or flow.component)
            lookup[row, states.order.index(flow.destination)] = k
    if len(states.arrivals) > 1:
        cause = f"origin is empty. Say which arrival this is: {listing(states.arrivals)}."
        if (origin == len(origins) - 1).any():
            raise table.error(int(np.argmax(origin == len(origins) - 1)), cause)
    elif states.arrivals:
        lookup[-1] = lookup[-2]
    else:
        lookup[-1, : len(states.names)] = len(flows) + np.arange(len(states.names))

    flow = lookup[origin, destination]
    if (wrong := (flow < 0) > spared).any():
        position = int(np.argmax(wrong))
        start, end = origins[origin[position]] or "outside", states.order[destination[position]]
        advice = "Add it to `moves`, or correct the row."
        if start == end:
            advice = "Leave such rows out, or read the table with diagonal = false."
        raise table.error(position, f'the states allow no move from "{start}" to "{end}". {advice}')
    return flow


def _group_columns(people: Table, flows: Table, by: tuple[str, ...] | None) -> list[str]:
    axes = [name for name in ("cohort", "age", "time") if name in people or name in flows]
    shared = [name for name in people.extra_columns if name in flows]
    columns = list(dict.fromkeys([*(shared if by is None else by), *axes]))
    for table in (people, flows):
        table.require(*columns)
        table.forbid(["triangle", "duration", "person", "previous"], "has no use in a register.")
    return columns


def _keys(table: Table, columns: list[str]) -> pd.DataFrame:
    keys = pd.DataFrame(index=range(len(table)))
    for column in columns:
        if column == "age":
            keys[column] = age_labels(*table.ages())
        elif column == "time":
            keys[column] = as_text(pd.Series(table.numbers(column).round(ROUNDING)))
        else:
            keys[column] = table.classification(column)
    return keys.astype(object)


def _hint(table: Table, columns: list[str]) -> str:
    spare = [name for name in table.extra_columns if name not in columns]
    return f"To divide people by {listing(spare)}, both tables need it." if spare else ""


def _check_ages(people: Table, keys: pd.DataFrame, followed: bool) -> None:
    (lower, upper), others = people.ages(), keys.drop(columns="age")
    refuse_overlapping_ages(people, others, lower, upper)
    peers = group_codes(others)
    # One cohort, seen every five years, rightly has single ages five years apart.
    if not followed or len(set(zip(peers, lower, strict=True))) > peers.max() + 1:
        people.refuse_age_starts()


def _spacing(groups: pd.DataFrame) -> float:
    times = np.unique(groups["time"].astype(float)) if "time" in groups else np.empty(0)
    return float(np.diff(times).min().round(ROUNDING)) if len(times) > 1 else 1.0


def _note_oddities(register: Register, people: Table, flows: Table) -> None:
    left_out = int((register.counts_row[:, register.modelled] < 0).sum())
    if left_out:
        register.note(f"{flows.name}: {plural(left_out, 'cell')} with no row, taken as zero.")
    unnamed = register.counts_row[:, len(register.flows) :]
    if (unnamed >= 0).any():
        register.note(
            f"{flows.place(unnamed[unnamed >= 0].min())}: origin is empty, so these people are "
            "taken to arrive from outside. To confirm that, name `arrivals` in the states.",
            loud=True,
        )
    if (register.counts % 1 != 0).any():
        register.note(
            f"{flows.name}: some counts are fractions. Intervals treat each count as that many "
            "people, so they are too narrow for weighted estimates.",
            loud=True,
        )
    times = np.unique(register.times()) if "time" in register.groups else np.empty(0)
    if np.diff(times).min(initial=np.inf) < register.length * (1 - 1e-6):
        register.note(
            f"{flows.name}: periods start less than length = {register.length:g} apart. "
            "If they share people, moves are counted twice and intervals are too narrow.",
            loud=True,
        )


def _check_stocks(register: Register, stocks: Table, flows: Table) -> None:
    names = register.states.order
    for group, state in np.argwhere(register.people_row[:, : len(register.states.names)] < 0):
        raise stocks.error(
            register.people_row[group].max(),
            f'no row gives the stock of "{names[state]}"{register.within(group)}. '
            "If there was nobody, add a row with count 0.",
        )
    closing, leavers = register.closing, register.moves @ register.leaving

    def largest_exit(group: int, state: int) -> int:
        move = np.argmax(register.moves[group] * (register.origin == state))
        return int(register.counts_row[group, move])

    for group, state in np.argwhere(closing < 0):
        there = leavers[group, state] + closing[group, state]
        raise flows.error(
            largest_exit(group, state),
            f'the closing stock of "{names[state]}"{register.within(group)} is negative: '
            f"{text(leavers[group, state])} leave, but only {text(there)} start in it or enter "
            f"({stocks.place(register.people_row[group, state])}).",
        )
    reached = register.reached(register.people + register.arrivals, register.moves)
    for group, state in np.argwhere((leavers > 0) & ~reached):
        raise flows.error(
            largest_exit(group, state),
            f'people leave "{names[state]}"{register.within(group)}, but nobody in the opening '
            "stocks can have reached it.",
        )


def _check_exposure(register: Register, exposure: Table, flows: Table) -> None:
    lacking = (register.moves > 0) & (register.people_row[:, register.origin] < 0)
    for group, move in np.argwhere(lacking):
        state = register.states.order[register.origin[move]]
        cause = f'{exposure.name} has no row for "{state}"{register.within(group)}.'
        raise flows.error(register.counts_row[group, move], cause)
    empty = (register.moves @ register.leaving > 0) & (register.people == 0)
    if empty.any():
        register.people[empty] = floor = EXPOSURE_FLOOR * register.length
        register.note(
            f"{exposure.place(register.people_row[empty].min())}: events but no person-years "
            f"({plural(empty.sum(), 'cell')} in all). Each was given an exposure of {floor:.3g}.",
            loud=True,
        )


def _compare_closing(
    register: Register, stocks: Table, keys: pd.DataFrame, state: np.ndarray
) -> np.ndarray:
    """Report observed closing stocks that the flows do not give. Return the rows compared."""
    later = register.groups.copy()
    later["time"] = as_text(pd.Series((register.times() + register.length).round(ROUNDING)))
    if "age" in later:
        lower, upper = (bound + register.length for bound in register.ages())
        # Cohorts that end in the open group are compared as one.
        top = stocks.ages()[0][np.isinf(stocks.ages()[1])].min(initial=np.inf)
        upper[lower >= top], lower[lower >= top] = np.inf, top
        later["age"] = list(map(age_label, lower, upper))
    codes = group_codes(pd.concat([later.astype(object), keys], ignore_index=True))
    implied = np.zeros((codes.max() + 1, len(register.states.order)))
    np.add.at(implied, codes[: len(later)], register.closing)
    row_group = codes[len(later) :]
    compared = np.isin(row_group, codes[: len(later)]) & (state < len(register.states.names))
    gap = np.where(compared, stocks.counts() - implied[row_group, state], 0.0)
    slack = np.zeros(implied.shape)
    np.add.at(slack, codes[: len(later)], closing_doubt(register))
    wrong = np.abs(gap) > 1e-9 * (1 + stocks.counts()) + slack[row_group, state]
    if wrong.any():
        worst = int(np.abs(gap * wrong).argmax())
        register.note(
            f"{stocks.place(worst)}: the stock is {text(stocks.counts()[worst])}, but the earlier "
            f"stocks and the flows give {text(implied[row_group[worst], state[worst]])} "
            f"({wrong.sum()} of {compared.sum()} closing stocks disagree; this is the worst). "
            "Rates use each period's opening stocks and flows. An Account reconciles such data.",
            loud=True,
        )
    return compared
