"""The states, exits and allowed moves that a draft's tables show between them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from bayesdemog._utils.roles import role_by_name, seem_places
from bayesdemog.drafting.document import Section
from bayesdemog.drafting.table import DraftTable
from bayesdemog.errors import listing
from bayesdemog.tables.axes import age_bounds
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.words import fold, is_female

FERTILE = 15, 50


@dataclass
class StateSpace:
    """What has been seen so far. Labels are held by their folded spelling."""

    section: Section
    living: dict[str, str] = field(default_factory=dict)
    exits: dict[str, str] = field(default_factory=dict)
    seen: set[tuple[str, str]] = field(default_factory=set)
    closed: bool = False  # whether nobody moves between the states, as no table counts moves

    def add(self, labels: Iterable[str], exits: Iterable[str] = ()) -> None:
        """A label that speaks of death is an exit."""
        labels = list(labels)
        for label in [*exits, *(label for label in labels if role_by_name(label) == "death")]:
            self.exits.setdefault(fold(label), label)
        for label in labels:
            self.living.setdefault(fold(label), label)
        self.living = {key: name for key, name in self.living.items() if key not in self.exits}

    def saw(self, pairs: Iterable[tuple[str, str]]) -> None:
        self.seen |= {(fold(origin), fold(destination)) for origin, destination in pairs}

    def add_flows(self, table: DraftTable, living: list[str]) -> None:
        """The two ends of a table of moves, where the ``living`` states may be known already."""
        origins, destinations = (table.known_labels(end) for end in ("origin", "destination"))
        living = living or [label for label in origins if fold(label) != "births"]
        known = set(map(fold, living))
        exits = [label for label in destinations if fold(label) not in known]
        arrivals = [label for label in origins if fold(label) not in {*known, "births"}]
        if unnamed := [label for label in exits + arrivals if not role_by_name(label)]:
            self.section.ask(
                f"In {table.path.name}, nobody is at risk in {listing(unnamed)}, so moves to there "
                "are taken as exits, and moves from there as arrivals. If one is a state that is "
                "misspelt, mend it with `values`. If it is a cause of death, say so with `roles`."
            )
        self.add(living, exits)
        if arrivals:
            self.section.set("These origins lie outside the states.", arrivals=arrivals)
        if "births" in map(fold, origins):
            self.section.set(births=True)
        ends = table.table.frame[["origin", "destination"]].astype(str)
        counted = table.numbers("count") != 0 if "count" in table else slice(None)
        self.saw(ends[counted].drop_duplicates().itertuples(index=False))

    def add_births(self, births: DraftTable | None, people: DraftTable) -> None:
        """Mothers are the women of 15 to 49, and of any other closed age group that has births."""
        mothers = dict(zip(["sex"], filter(is_female, people.labels("sex")), strict=False))
        if "age" in people:
            first, end = FERTILE
            if births is not None and "age" in births:
                lower, upper = age_bounds(births.table)
                bearing = (lower > 0) & np.isfinite(upper) & (births.numbers("count") > 0)
                first, end = lower[bearing].min(initial=first), upper[bearing].max(initial=end)
            lower, upper = age_bounds(people.table)
            inside = (upper > first) & (lower < end)
            if inside.any():
                mothers["age"] = age_label(lower[inside].min(), upper[inside].max())
        self.section.set(births=True)
        if mothers:
            reason = "Birth rates are per person-year of these people. Change the ages if need be."
            self.section.set(reason, mothers=mothers)
        if "sex" not in mothers:
            self.section.ask(
                f"No label in {people.path.name} says who the women are, so birth rates are per "
                'person of either sex. If it has a column for that, add mothers.sex = "its label".'
            )

    def write(self) -> None:
        """Put the names, exits and moves before the section's other settings."""
        section, rest = self.section, dict(self.section.values)
        section.values.clear()
        if self.living:
            reason = "These are the states that people can be in. Join two with a table's `values`."
            section.set(reason, names=list(self.living.values()))
        if self.exits:
            reason = "Nobody returns from an exit. If people can, list it under `names` instead."
            section.set(reason, exits=list(self.exits.values()))
        self._write_moves()
        section.values |= rest

    def _write_moves(self) -> None:
        pairs, names = list(permutations(self.living, 2)), self.living
        unseen = [pair for pair in pairs if pair not in self.seen]
        if not pairs:
            return
        if self.closed:
            self.section.set("No table counts moves between the states, so none is made.", moves={})
        elif not unseen or (len(names) > 2 and 2 * len(unseen) < len(pairs) and self._places()):
            self.section.set(
                "Every move between two states is allowed, in both directions. If some cannot "
                "happen, or only by way of another state, list those that can, as in "
                'moves = { "a" = ["b"] }.',
                unsettled=not self._places(),
            )
        elif len(unseen) == len(pairs):
            self.section.ask(
                "The tables do not show which moves can happen, so every one is allowed. List "
                'those that can, as in moves = { "a" = ["b"] }.'
            )
        else:
            allowed = [pair for pair in pairs if pair in self.seen]
            moves = {
                name: [names[to] for origin, to in allowed if origin == key]
                for key, name in names.items()
            }
            origin, destination = (names[key] for key in unseen[0])
            self.section.ask(
                f'Only the moves that the data show are allowed, so nobody can go from "{origin}" '
                f'to "{destination}". If people can recover or return, add those moves. If a move '
                "can only happen by way of another state, take it out.",
                moves={name: ends for name, ends in moves.items() if ends},
            )

    def _places(self) -> bool:
        return seem_places(self.living.values()) and not any(map(str.isdigit, self.living))
