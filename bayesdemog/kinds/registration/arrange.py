"""From a register's two tables to a ``Register``.

Rows that cannot be used are left out first. The rest are matched to the states and to each other.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within, within_memory
from bayesdemog.errors import InputError, listing, plural, warn
from bayesdemog.kinds.registration import births, consistency
from bayesdemog.kinds.registration.ages import in_common_ages
from bayesdemog.kinds.registration.completions import check_ranges, with_likely_counts
from bayesdemog.kinds.registration.keys import group_columns, keys_of, repeat_hint, shared_codes
from bayesdemog.kinds.registration.register import Register, child_columns
from bayesdemog.kinds.registration.stacking import stacked
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.states import States, flows_of
from bayesdemog.tables.censoring import Censoring, warn_of_missing, whole_ranges
from bayesdemog.tables.groups import age_spans, refuse_overlapping_ages
from bayesdemog.tables.labels import any_overlap
from bayesdemog.tables.omissions import suppression_doubt
from bayesdemog.tables.table import (
    Table,
    count_cells,
    describe_cell,
    first_rows,
    group_codes,
)

# What is held up to the first gradient: for each row, and for each cohort over pairs of states.
ROW_BYTES, MATRICES = 450, 10


def arrange(
    states: States,
    people: Table,
    flows: Table,
    followed: bool,
    length: float | None,
    by: tuple[str, ...] | None,
    rounded: int | None,
) -> Register:
    """Check the two tables against the states, and put them side by side.

    ``people`` holds the opening stocks if the cohorts are ``followed``, and else the person-years.
    """
    subject = f"{flows.name} and {people.name}, with {len(flows) + len(people):,} rows,"
    within_memory(ROW_BYTES * (len(flows) + len(people)), subject, "Use fewer groups.")
    born = births.birth_rows(states, flows)
    if followed and born.any():
        raise flows.error(
            int(born.argmax()),
            "births need the mothers' person-years. Give them a data entry of their own, with "
            "`exposure`: mid-year populations, or stocks that are read with `person_years`.",
        )
    if not (states.pairs or born.all()):
        raise InputError(
            f"{flows.name}: the states allow no move or exit for it to count."
            + ' The origin of a birth is "births".' * states.births
        )
    matched = partial(_matched, states, followed=followed, by=by, rounded=rounded)
    if not born.any():
        births.warn_of_unnamed_births(states, people, flows)
        return matched(people, flows, length)

    # New births are drawn for the exposure as it was given, so no group of it may be left out.
    matched = partial(matched, keep_unreported=True)
    others = None if born.all() else matched(people, flows.keep(~born), length)
    mothers, flows, notes = births.with_mothers(states, people, flows.keep(born), by)
    register = matched(mothers, flows, others.length if others else length, of_births=True)
    notes = [*(f"{flows.name}: {note}." for note in notes), *register.notes]
    register = replace(register, notes=tuple(notes))
    return replace(stacked(others, register) if others else register, given=people)


def _matched(
    states: States,
    people: Table,
    flows: Table,
    length: float | None,
    *,
    followed: bool,
    by: tuple[str, ...] | None,
    rounded: int | None,
    keep_unreported: bool = False,
    of_births: bool = False,
) -> Register:
    """The register of two tables that have the same labels: all births, or none."""
    people, flows, dropped, doubt = _usable_rows(
        states, people, flows, followed, by, keep_unreported
    )
    stock, state = people.counts(), np.zeros(len(people), dtype=int)
    if "state" in people or len(states.names) > 1:
        state = people.codes("state", states.order, "a state")
    (lower, upper), flow = whole_ranges(flows), _flow_codes(flows, states)
    if rounded:
        cause = f"is no multiple of {rounded}, so it was not rounded so. Check `rounded`."
        flows.refuse((lower == upper) & (lower % rounded != 0), "count", cause)
    columns = group_columns(people, flows, by)
    people_keys, flow_keys = keys_of(people, columns), keys_of(flows, columns)
    named_state = pd.Categorical.from_codes(state, states.order)
    people.refuse_duplicates(people_keys.assign(state=named_state), repeat_hint(people, columns))
    names = [flow.label for flow in flows_of(states)] + [f"→ {name}" for name in states.names]
    move = pd.Series(np.array(names, dtype=object)[flow], dtype=object)
    flows.refuse_duplicates(flow_keys.assign(move=move), repeat_hint(flows, columns))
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
        if of_births:
            cell = describe_cell(
                flow_keys.iloc[position].drop(child_columns(states), errors="ignore")
            )
            cell = f"the mothers of these births ({cell})"
        raise flows.error(position, f"{people.name} has no row for {cell}. {consistency.NO_ROW}")

    within("rate cells", len(groups) * len(names), flows.name, "Use fewer groups or states.")
    if followed:
        size = MATRICES * 8 * len(groups) * (len(states.order) + 1) ** 2
        advice = "Give `exposure`, or use fewer groups or states."
        within_memory(size, f"{flows.name}: its cohorts' transition matrices", advice)
    length = length or (flows.lengths[0] if len(flows.lengths) == 1 else _spacing(groups))
    people.require_length(length)
    flows.require_length(length)
    people_row = np.full((len(groups), len(states.order)), -1)
    people_row[people_group, state[rows]] = rows
    counts_row = np.full((len(groups), len(names)), -1)
    counts_row[flow_group, flow] = np.arange(len(flows))
    register = Register(
        states=states,
        length=length,
        followed=followed,
        groups=groups,
        of_births=np.full(len(groups), of_births),
        people_table=people,
        people=np.append(stock, 0.0)[people_row],
        people_row=people_row,
        flows_table=flows,
        counts=np.append(lower, 0.0)[counts_row],
        counts_row=counts_row,
    )
    notes = []
    if rounded or (lower < upper).any():
        most = np.append(upper, 0.0)[counts_row]
        censoring = Censoring(register.counts, most, counts_row >= 0, rounded or 1)
        register = with_likely_counts(replace(register, censoring=censoring))
        notes += [f"{flows.name}: {line}." for line in censoring.describe()]
        check_ranges(register, censoring)
    if absent := int((counts_row[:, register.modelled] < 0).sum()):
        notes.append(f"{flows.name}: {plural(absent, 'cell')} with no row, taken as zero.")
    consistency.warn_of_oddities(register)
    unused = ~opens
    if followed:
        consistency.check_stocks(register)
        if "time" in columns:
            unused &= ~consistency.compare_closing(register, people_keys, state)
    else:
        register = consistency.with_exposure_for_every_move(register)
    if unused.any():
        times = listing(people_keys["time"][unused].unique())
        message = f"{people.name}: {plural(unused.sum(), 'row')} at time {times} not used"
        if followed:
            notes.append(f"{message}, as no flows match.")
        else:
            warn(f"{message}, as no flows match.")
    return replace(register, notes=(*notes, *dropped), doubt=doubt)


def _usable_rows(
    states: States,
    people: Table,
    flows: Table,
    followed: bool,
    by: tuple[str, ...] | None,
    keep_unreported: bool,
) -> tuple[Table, Table, list[str], str | None]:
    """The tables on the same ages, less empty cells of impossible moves and unusable groups.

    Notes on what was changed follow, and a doubt if the missing flows look suppressed.
    """
    notes = []
    void = _flow_codes(flows, states, whole_ranges(flows)[0] == 0) < 0
    if void.any() and not void.all():
        what = f"{plural(void.sum(), 'empty cell')} left out, for moves that cannot happen"
        flows, notes = flows.keep(~void), [f"{flows.name}: {what}."]
    if doubt := suppression_doubt(flows):
        warn(doubt)
    columns = group_columns(people, flows, by)
    people.counts(blank=True, censored=True)
    if "age" in columns and any_overlap(age_spans(people) | age_spans(flows)):
        peers = shared_codes(people, flows, [name for name in columns if name != "age"])
        people, flows, summed = in_common_ages(people, flows, peers)
        notes += summed
    if not any(np.isnan(t.numbers("count", True)).any() for t in (people, flows)):
        return people, flows, notes, doubt

    group = np.split(shared_codes(people, flows, columns), [len(people)])
    unusable = _unusable(states, flows, group[1], followed, keep_unreported)
    gaps = [np.isnan(people.numbers("count", True)), unusable]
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


def _unusable(
    states: States, flows: Table, group: np.ndarray, followed: bool, keep_unreported: bool
) -> np.ndarray:
    """The rows of ``flows`` for lack of whose counts a group is left out.

    The likelihood can sum over an unknown move. It cannot do so for arrivals that have no rate, or
    for unreported arrivals into a cohort.
    """
    (lower, upper), flow = whole_ranges(flows), _flow_codes(flows, states)
    unreported = (lower == 0) & (upper == np.inf)
    # Fits of formats 1 and 2 left out every group that lacked a count.
    if flows.saved in (1, 2):
        return unreported
    nothing_known = np.bincount(group, ~unreported)[group] == 0
    nothing_known &= not keep_unreported or unreported.all()
    unnamed, arrival = flow >= len(flows_of(states)), flow >= len(states.pairs)
    return nothing_known | (unnamed & (lower < upper)) | (followed & arrival & unreported)


def _flow_codes(table: Table, states: States, spared: np.ndarray | bool = False) -> np.ndarray:
    """Each row's column in ``Register.counts``.

    A row for a move that the states forbid is an error, unless it is ``spared``: then it gets -1.
    """
    flows = flows_of(states)
    origins = [*states.order, *[births.BIRTHS] * states.births, *states.arrivals, ""]
    origin = np.zeros(len(table), dtype=int)
    if "origin" in table or len(states.names) > 1:
        origin = table.codes("origin", origins, "a state")
    if "destination" in table or len(states.pairs) != 1 or origin.any():
        destination = table.codes("destination", states.order, "a state")
    else:
        destination = np.full(len(table), states.order.index(states.pairs[0][1]))

    lookup = np.full((len(origins), len(states.order)), -1)
    for k, flow in enumerate(flows):
        if flow.in_generator or flow.role in ("birth", "arrival"):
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


def _check_ages(people: Table, keys: pd.DataFrame, followed: bool) -> None:
    """Refuse age groups that overlap, and single ages that look like the starts of wider groups."""
    (lower, upper), others = people.ages(), keys.drop(columns="age")
    if any_overlap(age_spans(people)):
        refuse_overlapping_ages(people, others, lower, upper)
    # One cohort, seen every five years, rightly has single ages five years apart.
    if not followed or count_cells(others.assign(age=lower)) > count_cells(others):
        people.refuse_age_starts()


def _spacing(groups: pd.DataFrame) -> float:
    """The least gap between the groups' times, or one if they have no gap."""
    times = np.unique(groups["time"].astype(float)) if "time" in groups else np.empty(0)
    return float(np.diff(times).min().round(ROUNDING)) if len(times) > 1 else 1.0
