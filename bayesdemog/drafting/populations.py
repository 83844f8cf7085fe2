"""When in the year a population was counted, and whether it is in thousands."""

import numpy as np
import pandas as pd

from bayesdemog.drafting.table import DraftTable, of_part
from bayesdemog.drafting.vocabulary import says
from bayesdemog.tables.axes import age_bounds

DATES = {"year-start": "1 January", "mid-year": "the middle", "year-end": "31 December"}
WORDS = {
    "year-start": "jan|january|pjan|start",
    "mid-year": "mid|midyear|june|july",
    "year-end": "dec|december|end",
}
OLD = 80  # from this age, a cohort changes by little but its deaths
FEWEST_YEARS = 8


def counted_at(people: DraftTable, flows: list[DraftTable], otherwise: str) -> tuple[str, str]:
    """One of ``DATES``, and a sentence that says it was assumed, and why."""
    when, why = _evidence(people, flows) or (otherwise, "nothing in the files gives a date")
    return when, (
        f"The populations in {people.path.name} are taken to be those of {DATES[when]} of each "
        f"year, because {why}."
    )


def _evidence(people: DraftTable, flows: list[DraftTable]) -> tuple[str, str] | None:
    if any("dates are read" in note for note in people.table.notes):
        return "year-start", "its dates say so, and 31 December is read as the next day"
    header = people.section.values.get(("columns", "count"), "")
    for when, words in WORDS.items():
        if says(f"{people.path.name} {header}", words):
            return when, "its name suggests it"
    dates = people.times()
    periods = np.unique(np.concatenate([np.empty(0), *(table.times() for table in flows)]))
    if len(dates) < 2 or not len(periods):
        return None
    for deaths in of_part(flows, "deaths"):
        if best := _by_extinction(people, deaths):
            return best, "the yearly losses of the oldest cohorts then match their deaths best"
    if dates[0] == periods[0] and dates[-1] > periods[-1]:
        return "year-start", "they start with the events and end after them"
    if dates[0] < periods[0] and dates[-1] == periods[-1]:
        return "year-end", "they start before the events and end with them"
    return None


def _by_extinction(people: DraftTable, deaths: DraftTable) -> str | None:
    """The dating under which the old cohorts' yearly losses follow their deaths, if one is clear.

    Year-to-year changes are compared, so that steady migration and the trend drop out.
    """
    if "age" not in people or "age" not in deaths or people.step() != 1 or deaths.step() != 1:
        return None

    def from_age(table: DraftTable, age: int) -> pd.Series:
        counts = table.numbers("count") * (age_bounds(table.table)[0] >= age)
        return pd.Series(counts).groupby(table.numbers("time")).sum()

    if not np.isin([OLD, OLD + 1], age_bounds(people.table)[0]).all():
        return None
    lost = from_age(people, OLD) - from_age(people, OLD + 1).rename(lambda year: year - 1)
    died = (from_age(deaths, OLD) + from_age(deaths, OLD + 1)) / 2
    later = died.rename(lambda year: year - 1)
    expected = {"year-start": died, "mid-year": (died + later) / 2, "year-end": later}
    errors = pd.DataFrame({when: lost - count for when, count in expected.items()}).diff().dropna()
    spread = errors.std().sort_values()
    clear = len(errors) >= FEWEST_YEARS and spread.iloc[0] < 0.7 * spread.iloc[1]
    return str(spread.index[0]) if clear else None


def rescale(people: DraftTable, flows: DraftTable) -> None:
    """Far more events than people means that the people are in thousands or millions."""
    events, total = (table.total() / max(len(table.times()), 1) for table in (flows, people))
    scaled = people.section.values.get(("scale",), 1)
    total *= scaled
    if 0 < 2 * total < events and not (people.ambiguous or flows.ambiguous):
        scale, word = (1000, "thousands") if 1000 * total > events else (10**6, "millions")
        people.section.ask(
            f"The people in {people.path.name} are far fewer than their events, so they are taken "
            f"to be in {word}. If not, change this scale.",
            scale=scale * scaled,
        )
