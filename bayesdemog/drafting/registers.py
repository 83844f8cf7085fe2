"""Entries for counts of events with the people at risk: registrations and two-ended reports."""

import numpy as np

from bayesdemog.drafting import matching, populations
from bayesdemog.drafting.document import Document, Section
from bayesdemog.drafting.states import StateSpace
from bayesdemog.drafting.table import DraftTable, of_part, plain
from bayesdemog.drafting.vocabulary import says, spaced
from bayesdemog.errors import listing
from bayesdemog.tables.axes import age_bounds

BETWEEN_STATES = ("moves", "sent", "received")
ADULT = 15
OTHER_READINGS = (
    "Ask how it counts somebody who went from A to B to C. As A to B and B to C, it counts moves "
    "(--kind registration). As A to C, it counts transitions (--kind histories). As B to C, it "
    "counts last moves (--kind last-move). If the guess is wrong, draft again with that option."
)


def add_states(tables: list[DraftTable], people: list[DraftTable], states: StateSpace) -> None:
    """Find the column of states in each table, and the states that they show."""
    moves = of_part(tables, *BETWEEN_STATES)
    for table in (table for table in tables if moves and table not in moves):
        header = matching.column_with(table, moves[0].labels("origin", "destination"))
        if header and "state" not in table:
            table.rename(header, "state", f"its labels are those of {moves[0].path.name}")
    matching.match_columns(tables, people[0])
    living = people[0].known_labels("state")
    states.add(living)
    states.closed = not moves
    for table in moves:
        states.add_flows(table, living)
        stayed = table.table.frame["origin"] == table.table.frame["destination"]
        if table.part == "moves":
            table.section.ask(f"{table.path.name} is taken to count every move. {OTHER_READINGS}")
        if stayed.any():
            table.section.set(
                f"The {stayed.sum():,} rows whose origin is their destination are left out, since "
                "they are no moves between states.",
                diagonal=False,
            )
    births = of_part(tables, "births")
    if births or states.section.values.get(("births",)):
        states.add_births(births[0] if births else None, people[0])


def exit_of(table: DraftTable) -> str:
    """The name of the exit that a table of deaths, emigration or other events counts."""
    words = spaced(table.path.name.partition(".")[0]) if table.part == "events" else ""
    return "dead" if table.part == "deaths" else words or table.part


def add_register(
    document: Document, states: StateSpace, flows: list[DraftTable], people: DraftTable
) -> None:
    """An entry for each table of flows, or one for the reports from both ends."""
    reports = of_part(flows, "sent", "received")
    add_states([people, *flows], [people], states)
    cohorts = people.part == "population" and says(people.path.name, "stocks?|opening")
    cohorts = cohorts and len(of_part(flows, "moves")) == len(flows)
    for table in flows:
        _name_the_flow(table, states, alone=len(flows) == 1)
        _match(table, people, flows)
    if "state" not in people:
        states.living.clear()
    populations.rescale(people, flows[0])
    entries = [document.section("data", "reports" if reports else table.name) for table in flows]
    for entry, table in zip(entries, flows, strict=True):
        if table in reports:
            entry.set("", False, kind="reports", **{table.part: table.name})
        else:
            entry.set(kind="registration", flows=table.name)
        _match_ages(entry, table, people)
    if cohorts:
        entries[0].ask(
            f"{people.path.name} is taken to count people at the start of a period of this length, "
            "in years, and the flows to follow those people through it. Change the length if it "
            "is wrong. If the file holds person-years, write `exposure` in place of `stocks`.",
            length=plain(flows[0].step() or 1),
            stocks=people.name,
        )
        return
    periods = _person_years(people, flows)
    for entry, table in zip(entries, flows, strict=True):
        entry.set(exposure=people.name)
        _match_times(entry, table, people, periods)
    if reports:
        side = reports[-1].part
        entries[0].ask(
            f"The reports of moves {side} are taken to count every move, on average, which fixes "
            f'the level of all flows. Name only the reporters that you trust: {side} = ["a", "b"].',
            complete={side: True},
        )


def _name_the_flow(table: DraftTable, states: StateSpace, alone: bool) -> None:
    """Add the origin or the destination that a table of one kind of event leaves unsaid."""
    if table.part in BETWEEN_STATES:
        return
    if table.part == "births":
        if not alone or states.living:
            table.section.set("Every row counts births.", constants={"origin": "births"})
        return
    if "state" in table:
        table.rename("state", "origin", "it is the state that people left")
    causes = [name for name in matching.classifications(table) if says(name, "causes?|icd")]
    if table.part == "deaths" and causes and len(labels := table.known_labels(causes[0])) > 1:
        table.rename(causes[0], "destination", "each cause of death is an exit of its own")
        states.section.set("Every exit is a cause of death.", roles=dict.fromkeys(labels, "death"))
    if "destination" not in table:
        reason = f'Its rows count the exit "{exit_of(table)}". Rename that here and under [states].'
        table.section.set(reason, constants={"destination": exit_of(table)})
    states.add((), table.known_labels("destination"))


def _match(table: DraftTable, people: DraftTable, flows: list[DraftTable]) -> None:
    """Leave both tables with the same classifications. A birth has a mother of one sex."""
    ours, theirs = (
        [*matching.classifications(each), *(k for k in ("age", "triangle") if k in each)]
        for each in (table, people)
    )
    theirs += ["state"] * ("state" in people and "origin" not in table and table.part != "births")
    spare = [name for name in ours if name not in theirs]
    if table.part == "births" and "sex" in ours:
        spare = [name for name in spare if name != "sex"]
        table.section.set("The sex in this table is taken to be the child's, and age the mother's.")
    matching.sum_over(table, spare, people)
    of_mothers = ("sex", "age") if table.part == "births" else ()
    matching.sum_over(people, [k for k in theirs if k not in (*ours, *of_mothers)], table)
    shared = [name for name in matching.classifications(table) if name in people]
    matching.match_labels(table, people, shared)


def _match_ages(entry: Section, flows: DraftTable, people: DraftTable) -> None:
    """Ages that the flows do not reach would count as having no events."""
    if flows.part == "births" or "age" not in flows or "age" not in people:
        return
    lower, upper = age_bounds(flows.table)
    first, end, ages = np.nanmin(lower), np.nanmax(upper), age_bounds(people.table)[0]
    limits = {"from": plain(first)} if first >= ADULT and (ages < first).any() else {}
    limits |= {"to": plain(end - 1)} if (ages >= end).any() else {}
    if limits:
        entry.ask(
            f"Only the ages that {flows.path.name} spans are used. If the other ages had no "
            "events, and were not just left out of the file, delete this condition.",
            where={"age": limits},
        )


def _person_years(people: DraftTable, flows: list[DraftTable]) -> np.ndarray:
    """Say how the populations give person-years, and return the periods that have some."""
    dates, step, name = people.times(), people.step(), people.path.name
    if people.part == "person-years":
        people.section.set(
            "The counts are taken to be person-years, or mean populations over one year. For "
            'populations on 1 January, add person_years = "year-start", and for those on 31 '
            'December, "year-end".'
        )
        return dates
    when, assumed = populations.counted_at(people, flows, "mid-year")
    regular = step is not None and np.ptp(np.diff(dates)) < 1e-6 and not people.table.lengths
    if step and regular and all((table.step() or 1) == step for table in flows):
        advice = (
            'For 1 January this table needs person_years = "year-start", for 31 December '
            '"year-end", and for mid-year no such line. If you change it, let `where.time` under '
            "[data] name the years that then have both events and person-years."
        )
        if when != "mid-year":
            people.section.ask(f"{assumed} {advice}", person_years=when)
            return dates[:-1] + (when == "year-end")
        assumed = f"{assumed} {advice}"
    else:
        assumed = f"The populations in {name} are taken to be those of the middle of each period."
    length = plain((flows[0].table.lengths or (1,))[0])
    people.section.ask(
        f"{assumed} As it stands, each count of events covers {length:g} "
        f"year{'s' * (length != 1)}. For another length, give it as this table's `scale`.",
        **{"scale": length * people.section.values.get(("scale",), 1)} if length != 1 else {},
    )
    return dates


def _match_times(
    entry: Section, flows: DraftTable, people: DraftTable, periods: np.ndarray
) -> None:
    """A period with no person-years is refused, and one with no flows would seem to have no events.

    So the condition is written for any population, whose dating the user may change.
    """
    times, periods = flows.times().round(6), periods.round(6)
    common, lacking = np.intersect1d(times, periods), np.setxor1d(times, periods)
    if not len(common) or not (len(lacking) or people.part == "population"):
        return
    within = ((common[0] < lacking) & (lacking < common[-1])).any()
    span = {"from": plain(common[0]), "to": plain(common[-1])}
    left_out = (
        f" That leaves out {listing(map(plain, lacking))}. If a period has no rows because it had "
        "no events, put it back."
    )
    advice = " A forecast carries on their average trend, so for one keep only the last 10 to 20."
    entry.set(
        f"The periods are those that both {flows.path.name} and {people.path.name} cover."
        + left_out * bool(len(lacking))
        + advice * (len(common) > 20),
        unsettled=bool(within),
        where={"time": [*map(plain, common)] if within else span},
    )
