"""Entries for records of people: visits of a panel, and stays."""

import pandas as pd

from bayesdemog._utils.roles import role_by_name
from bayesdemog.drafting.columns import other_columns
from bayesdemog.drafting.document import Document, Section
from bayesdemog.drafting.states import StateSpace
from bayesdemog.drafting.table import DraftTable
from bayesdemog.drafting.vocabulary import says, spaced
from bayesdemog.errors import listing
from bayesdemog.tables.roles import seems_entry, seems_outcome, seems_weight
from bayesdemog.tables.words import is_unknown

VAGUE = ("alive", "living", "censored", "lost", "lost to follow up", "missing")
DESIGN = {"strata": "strat(a|um)", "clusters": "clusters?|psu"}
LIFETIME = 125


def add_visits(document: Document, states: StateSpace, visits: DraftTable) -> None:
    entry, clock = document.section("data", visits.name), "time" if "time" in visits else "age"
    entry.set(kind="histories", table=visits.name)
    rows = pd.DataFrame(
        {name: visits.table.labels(name, blank=True) for name in ("person", "state")}
    )
    rows = rows.assign(time=visits.numbers(clock))[rows["state"] != ""]
    rows = rows.sort_values("time", kind="stable")
    rows["next"] = rows.groupby("person")["state"].shift(-1)
    labels = visits.labels("state")
    exits = [label for label in labels if role_by_name(label) == "death"]
    vague = [label for label in labels if is_unknown(label) or spaced(label) in VAGUE]
    vague = vague if len(labels) - len(exits) - len(vague) > 1 else []
    followed = set(rows.dropna(subset="next")["state"])
    if final := [label for label in labels if label not in {*followed, *exits, *vague}]:
        states.section.ask(
            f"Nobody in {visits.path.name} is seen again after {listing(final)}, so that is taken "
            'as an exit. If it is a death, add roles = { "its label" = "death" }. If it only means '
            "that the state is unknown, list it in the entry's `sets` instead."
        )
    exits += final
    living = [label for label in labels if label not in (*exits, *vague)]
    states.add(living, exits)
    known = rows[~rows["state"].isin(vague)]
    changes = known.assign(next=known.groupby("person")["state"].shift(-1))[["state", "next"]]
    states.saw(changes.dropna().drop_duplicates().itertuples(index=False))
    if vague:
        entry.ask(
            f"The label {listing(vague)} is taken to mean that the person was living, in a state "
            "that is not known. If it is a state of its own, delete this line, and add it to "
            "`names` and `moves` under [states].",
            sets=dict.fromkeys(vague, living),
        )
    _observation(entry, rows, living, exits)
    _unit(document.section("rates"), visits, rows)
    _other_columns(entry, visits)


def _observation(entry: Section, rows: pd.DataFrame, living: list[str], exits: list[str]) -> None:
    """Whether every move is dated, or else whether the exits are."""
    last = rows.groupby("person")["next"].shift(-1).isna()
    between = rows[~last & rows["next"].notna()]
    if len(living) > 1 and len(between) and (between["state"] != between["next"]).all():
        entry.ask(
            "Every row but a person's last is a change of state, so each is taken to be the date "
            "of a move, with none unseen. If the rows are visits, delete this line.",
            complete=True,
        )
        return
    entry.set(
        "The rows are taken to be visits, between which people can move unseen. If each is the "
        "date of a move, add complete = true."
    )
    left = rows["state"].isin(exits)
    waves = rows.loc[~left, "time"].unique()
    if left.any() and len(waves) < left.sum() and rows.loc[left, "time"].isin(waves).all():
        entry.ask(
            f"Rows of {listing(exits)} fall at the times of the visits, so the exit is taken to "
            "have come at some time since the visit before. If they are exact dates, list the "
            "exit in `exact`."
        )
    elif exits:
        entry.ask(
            f"A row of {listing(exits)} is taken to give the exact date of that exit. If it is the "
            "visit at which the exit came to light, take it out of this list.",
            exact=exits,
        )


def _unit(rates: Section, visits: DraftTable, rows: pd.DataFrame) -> None:
    if "time" not in visits or visits.table.frame["time"].dtype.kind == "M":
        return
    header = visits.section.values.get(("columns", "time"), "")
    times = rows.groupby("person")["time"]
    long = (times.max() - times.min()).max() > LIFETIME
    unit = "month" if says(header, "months") else "day" if long or says(header, "days") else "year"
    rates.set(
        f"The times in {visits.path.name} are taken to be in {unit}s, and rates are per {unit}. "
        'If not, write "year", "month", "week" or "day".',
        unsettled=not says(header, f"{unit}s?") and not rows["time"].between(1500, 2200).all(),
        unit=unit,
    )


def add_stays(document: Document, states: StateSpace, stays: DraftTable) -> None:
    entry = document.section("data", stays.name)
    entry.set(kind="durations", table=stays.name)
    entry.ask(
        f"The bounds in {stays.path.name} are taken to be years or dates, and a stay with no upper "
        "bound on its end to be still going on. For other units, give `unit` under [rates]."
    )
    states.add((), ["ended"])
    for name in [k for k in other_columns(stays.table) if seems_entry(stays.table, k)][:1]:
        entry.ask(
            f'The column "{name}" is taken to say when each stay came under observation. If it '
            "does not, delete this line.",
            entry=name,
        )
    _other_columns(entry, stays)


def _other_columns(entry: Section, records: DraftTable) -> None:
    """Name the columns of a survey's design, and say what becomes of the rest."""
    table = records.table
    names = [name for name in table.extra_columns if name in (*other_columns(table), "weight")]
    found = {"weights": [name for name in names if seems_weight(table, name)]}
    found |= {key: [k for k in names if says(k, words)] for key, words in DESIGN.items()}
    for key, headers in found.items():
        for header in headers[:1]:
            entry.ask(
                f'The column "{header}" is taken to hold the survey\'s {key}. If it does not, '
                "delete this line. A design can have `weights`, `strata` and `clusters`.",
                **{key: header},
            )
    rest = [name for name in names if name not in entry.values.values()]
    if rest:
        outcomes = [name for name in rest if seems_outcome(table, name)]
        entry.set(
            f"The table also has {listing(rest, len(rest))}. A column of words or of a few numbers "
            'gets a term, and "bayesdemog check" lists any that does not. For a slope, add a '
            '[terms.NAME] with kind = "fixed" and x = "the column". To leave a column out, list it '
            "in the table's `ignore`."
            + f" {listing(outcomes)} is not read as an outcome."
            * bool(outcomes),
            unsettled=bool(outcomes),
        )
