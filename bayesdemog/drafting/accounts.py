"""The entry for a demographic account, with a source for each table."""

import numpy as np

from bayesdemog.drafting import matching, populations
from bayesdemog.drafting.document import Document, Section
from bayesdemog.drafting.registers import add_states, exit_of
from bayesdemog.drafting.states import StateSpace
from bayesdemog.drafting.table import DraftTable, of_part, plain
from bayesdemog.tables.axes import age_bounds
from bayesdemog.tables.labels import age_label, parse_age

SHIFTS = {"year-start": 0, "mid-year": 0.5, "year-end": 1}
REGISTERED = ("births", "deaths", "events")  # the parts that are taken to be exact
CV = 0.01


def add_account(
    document: Document, states: StateSpace, flows: list[DraftTable], people: list[DraftTable]
) -> None:
    add_states([*people, *flows], people, states)
    migration = of_part(flows, "immigration", "emigration", "net migration")
    unmeasured = len({table.part for table in migration} & {"immigration", "emigration"}) < 2
    if unmeasured:
        states.section.set(
            "Net migration takes up whatever change in the population the other flows leave. If "
            "nobody enters or leaves by other means, delete this line.",
            net=["migration"],
        )
    entry = document.section("data", "account")
    length = _length(people)
    entry.set(kind="account")
    entry.set("Periods and age groups have this length, in years.", length=plain(length))
    dates, usual = [], people[0].step() or length  # the period of a flow that has only one
    for table in [*people, *flows]:
        source = document.section("data", "account", "sources", table.name)
        source.set(table=table.name, measures=_measures(table, states))
        if table in people:
            dates.append(_date(source, table, flows))
            exact = unmeasured and not migration and len(people) == 1
            _population_errors(source, table, exact, first=table is people[0])
            continue
        spare = [name for name in matching.classifications(table) if name not in people[0]]
        matching.sum_over(table, spare, people[0])
        if (step := table.step() or usual) != length or step != 1:
            source.set(
                f"Each row of {table.path.name} is taken to count the events of this many years.",
                unsettled=not table.table.lengths and step != 1,
                length=plain(step),
            )
        _flow_errors(source, table)
        if table.part == "births" and "age" in table:
            _close_open_ages(table, states.section.values.get(("mothers", "age"), ""))
    _span(entry, np.unique(np.concatenate(dates)), flows, length, usual)


def _length(people: list[DraftTable]) -> float:
    """The usual width of an age group, or else the gap between the dates."""
    widths = [np.subtract(*age_bounds(table.table)[::-1]) for table in people if "age" in table]
    closed = [
        float(np.median(width[np.isfinite(width)])) for width in widths if len(set(width)) > 1
    ]
    return max(closed, default=min(table.step() or 1 for table in people))


def _measures(table: DraftTable, states: StateSpace) -> str:
    if table.part in ("deaths", "emigration", "events"):
        states.add((), [exit_of(table)])
        return exit_of(table)
    if table.part == "immigration":
        states.section.set(arrivals=["immigration"])
    elif table.part == "net migration":
        states.section.set(net=["migration"])
    others = {"net migration": "migration", "sent": "moves", "received": "moves"}
    return "population" if table.part == "person-years" else others.get(table.part, table.part)


def _date(source: Section, people: DraftTable, flows: list[DraftTable]) -> np.ndarray:
    """Say when the people were counted, and return those dates."""
    if people.part == "person-years":
        source.set("The counts are taken to be mean populations over each period.", mean=True)
        return np.union1d(people.times(), people.times() + (people.step() or 1))
    if (people.times() % 1).any():
        return people.times()
    when, assumed = populations.counted_at(people, flows, "year-start")
    source.ask(
        f"{assumed} Write shift = 0 for 1 January, 0.5 for mid-year and 1 for 31 December, and "
        "move the account's `start` and `end` to match.",
        shift=SHIFTS[when],
    )
    return people.times() + SHIFTS[when]


def _population_errors(source: Section, people: DraftTable, exact: bool, first: bool) -> None:
    """Exact counts can be met only if an unmeasured flow takes up the error of closure."""
    name, settings = people.path.name, source.settings()
    between = settings.get("mean") or settings.get("shift", 0) % 1 or (people.times() % 1).any()
    if exact and not between and not (people.numbers("count") % 1 > 0).any():
        source.ask(f"{name} is taken to be exact. If it has errors of about 1%, add cv = {CV}.")
    elif first:
        source.ask(
            f"{name} is taken to be unbiased, with errors of about 1% in each count. Change the "
            "coefficient of variation to what you know of its accuracy.",
            cv=CV,
        )
    else:
        source.ask(
            f"{name} is taken to be less reliable than the first population, so its coverage is "
            "estimated. If it is the better source, swap their settings.",
            model="poisson",
            coverage="learnt",
        )


def _flow_errors(source: Section, flows: DraftTable) -> None:
    name = flows.path.name
    if flows.part in REGISTERED:
        source.ask(
            f'{name} is taken to be exact. If it misses some events, add model = "binomial" and '
            "the share that it counts, as in coverage = 0.95."
        )
    elif flows.part == "net migration":
        source.ask(f"{name} is taken to have errors of this many people in each count.", sd=10)
    else:
        source.ask(
            f"{name} is taken to be right on average, with Poisson errors. If it counts too few "
            'or too many, add a known coverage, or coverage = "learnt".',
            model="poisson",
        )
    codes = flows.table.label_codes()
    cells = np.prod(codes.nunique().to_numpy(float))
    if len(codes) < cells and not (flows.numbers("count") == 0).any() and "origin" not in flows:
        source.ask(
            f"{name} has no zeros and lacks some rows, so those are taken to be zeros. If they "
            "are unknown, delete this line.",
            absent="zero",
        )


def _close_open_ages(births: DraftTable, mothers: str) -> None:
    """Count the births under "<15" and "50+" at the mothers' first and last ages."""
    spans = {label: span for label in births.labels("age") if (span := parse_age(label))}
    first, end = parse_age(mothers) or (0, np.inf)
    inside = sorted(span for span in spans.values() if first <= span[0] and span[1] <= end)
    new = {}
    for label, (lower, upper) in spans.items():
        if inside and lower == 0 < first:
            new[label] = age_label(*((first, upper) if upper > first else inside[0]))
        elif inside and upper == np.inf > end:
            new[label] = age_label(*((lower, end) if lower < end else inside[-1]))
    if new:
        births.section.set(
            "Births in an open age group are counted at the first or the last of the mothers' "
            "ages, as in official fertility rates. Change these if you change `mothers`.",
            values={"age": new},
        )


def _span(
    entry: Section, dates: np.ndarray, flows: list[DraftTable], length: float, usual: float
) -> None:
    """From the first date to the last that every flow reaches, in whole periods."""
    spans = [(k[0], k[-1] + (table.step() or usual)) for table in flows if len(k := table.times())]
    if not len(dates):
        return
    first = max((start for start, _ in spans), default=dates[0])
    last = min([dates[-1], *(end for _, end in spans)])
    start = dates[dates >= first].min(initial=dates[-1])
    start = first + (start - first) // length * length if start % 1 else start
    entry.set(
        "The account spans the dates that the populations and every flow cover. Rows outside them "
        "are not used. A shorter span is quicker to fit.",
        start=plain(start),
        end=plain(start + max((last - start) // length, 1) * length),
    )
