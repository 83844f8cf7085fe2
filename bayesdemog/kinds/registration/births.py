"""A register's births, and the person-years of the mothers who could have borne them.

As in an account, a births table's ``age`` is the mother's, a column that ``mothers`` names is the
child's, and in any other the child is like its mother. :func:`with_mothers` makes a table of
exposure with the labels of the births, so that the two can be matched as deaths and exposure are.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError, listing, plural, suggest, warn
from bayesdemog.kinds.registration.ages import added_up, summed_into
from bayesdemog.kinds.registration.keys import group_columns, keys_of, repeat_hint
from bayesdemog.states import MOTHER, States
from bayesdemog.tables.censoring import whole_ranges
from bayesdemog.tables.filters import age_range, matches
from bayesdemog.tables.groups import age_labels, refuse_overlapping_ages
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import Table, group_codes, is_blank
from bayesdemog.tables.words import fold, is_sex, is_unknown

BIRTHS = "births"  # the origin of a birth
PAST_BEARING = 60  # a table of flows that has no older age may be one of births


class Births(NamedTuple):
    mothers: Table  # their person-years, once for each kind of child
    births: Table
    notes: list[str]


def birth_rows(states: States, flows: Table) -> np.ndarray:
    """A mask of the rows that count births. If nothing else can happen, they need no origin."""
    if not states.births:
        return np.zeros(len(flows), dtype=bool)
    if "origin" not in flows:
        return np.full(len(flows), not states.pairs)
    names = (BIRTHS,) if states.pairs or states.arrivals else (BIRTHS, "")
    return flows.marked("origin", lambda label: fold(label) in names and label not in states.order)


def warn_of_unnamed_births(states: States, people: Table, flows: Table) -> None:
    """A table that names no flow counts the only exit, though its ages may be those of mothers."""
    unnamed = len(states.pairs) == 1 and "origin" not in flows and "destination" not in flows
    if not (states.births and unnamed and "age" in flows and "age" in people):
        return
    if flows.ages()[0].max() < PAST_BEARING <= people.ages()[0].max():
        exit = states.pairs[0][1]
        warn(
            f'{flows.name} is taken to count "{exit}", but it has no old ages. If it counts '
            'births, read it with constants = { origin = "births" }. If not, say so with '
            f'constants = {{ destination = "{exit}" }}.'
        )


def with_mothers(
    states: States, people: Table, births: Table, by: tuple[str, ...] | None
) -> Births:
    """The births at the mothers' ages, and the mothers' person-years under the births' labels."""
    mothers: dict[str, Any] = dict(states.mothers or {})
    births, notes = _as_flows(states, people, births), list[str]()
    people.counts(blank=True, censored=True)
    people = _with_columns_of(mothers, states, people)
    ages, child = _bearing_ages(mothers, births), [name for name in mothers if name != "age"]
    for name in child:
        people = _only(people, births, name, mothers[name])
    if "age" in people:
        people = _at_ages(people, ages)
    people, births = _without_idle_sexes(people, births, child, notes)

    aged = "age" in births
    columns = group_columns(people if aged else people.without(_held(people, "age")), births, by)
    if "age" in people and not aged:
        people = _all_ages_together(people, list(dict.fromkeys([*columns, *child])), ages)
    people = _for_each_child(states, people, births, columns, child)
    if aged:
        births = _within_ages(births, people, columns, ages, notes)
    notes += [
        f"{name} is the child's" if name in births else f"children of every {name} count together"
        for name in child
        if name != "state"
    ]
    return Births(people, births, notes + ["age is the mother's"] * aged)


def _held(table: Table, *columns: str) -> list[str]:
    return [name for name in columns if name in table]


def _as_flows(states: States, people: Table, births: Table) -> Table:
    """The births with an origin and a destination, and without columns that they leave empty."""
    empty = [name for name in births.label_columns if is_blank(births.frame[name]).all()]
    births = births.without(empty)
    for name in births.extra_columns:
        own = name.removeprefix(MOTHER)
        if own != name and name not in people and (own in people or own in ("age", "state")):
            summed = f', once they are added up with sum_over = ["{own}"]' if own in births else ""
            raise InputError(
                f'{births.name}, header row: a register has no use for "{name}". To match it to '
                f'the exposure, read the births with columns = {{ {own} = "{name}" }}{summed}.'
            )
    if "state" in births and "destination" not in births:
        births = births.with_headers({"state": "destination"})
    if "destination" not in births and len(states.names) == 1:
        births = births.assign("destination", np.full(len(births), states.names[0], dtype=object))
    births.codes("destination", states.names, "a state to be born in")
    return births.assign("origin", np.full(len(births), BIRTHS, dtype=object))


def _with_columns_of(mothers: Mapping[str, Any], states: States, people: Table) -> Table:
    """Exposure that lacks the sex or the age of mothers is taken to be theirs, with a warning."""
    if "state" in people or len(states.names) > 1:
        codes = people.codes("state", states.order, "a state")
        people = people.assign("state", np.array(states.order, dtype=object)[codes])
    elif "state" in mothers:
        people = people.assign("state", np.full(len(people), states.names[0], dtype=object))
    for name in (name for name in mothers if name not in people):
        if name not in ("sex", "age"):
            known = suggest(name, people.label_columns)
            raise InputError(f'{people.name}, header row: `mothers` names "{name}". {known}')
        label = age_label(*_stated_ages(mothers)) if name == "age" else mothers[name]
        if isinstance(label, str):
            warn(
                f'{people.name} has no "{name}", so all its person-years are taken to be the '
                f'mothers\'. To confirm that, read it with constants = {{ {name} = "{label}" }}.'
            )
            people = people.assign(name, np.full(len(people), label, dtype=object))
        people.require(name)
    return people


def _stated_ages(mothers: Mapping[str, Any]) -> tuple[float, float]:
    if (ages := age_range(mothers["age"])) is None:
        raise InputError(
            f'mothers: give the ages as one range, such as "15-49", not {mothers["age"]!r}.'
        )
    return ages


def _bearing_ages(mothers: Mapping[str, Any], births: Table) -> tuple[float, float]:
    """The exact ages between which mothers lie: those stated, or else those of the births."""
    if "age" in mothers:
        return _stated_ages(mothers)
    if "age" not in births:
        return 0.0, np.inf
    lower, upper = births.ages()
    cause = (
        "takes in ages at which nobody gives birth. Give the mothers' ages in the states, as in "
        'mothers = { age = "15-49" }, and such births will count at the first and the last.'
    )
    births.refuse((lower == 0) | (upper == np.inf), "age", cause)
    return lower.min(), upper.max()


def _only(people: Table, births: Table, name: str, condition: object) -> Table:
    """The rows that meet one condition of ``mothers``."""
    labels = people.labels(name)
    try:
        kept = matches(name, labels, condition, strict=True)
    except InputError as error:
        cause = str(error).removeprefix("where: ")
        raise InputError(f"{people.name}: for `mothers`, {cause}") from None
    if not kept.any():
        raise InputError(f"{people.name}: no {name} is that of `mothers`.")
    if name in births and not kept.all() and set(births.levels(name)) <= set(labels[kept]):
        warn(
            f"{births.name}: {name} is taken to be the child's, so these are only the births of "
            f"{listing(births.levels(name))} children. If it is the mother's, read the table with "
            f'ignore = ["{name}"].'
        )
    return people.keep(kept)


def _at_ages(people: Table, ages: tuple[float, float]) -> Table:
    """The rows at the mothers' ages, which must be whole age groups."""
    lower, upper = people.ages()
    inside = (lower < ages[1]) & (upper > ages[0])
    if not inside.any():
        raise InputError(f"{people.name}: no row is for mothers aged {age_label(*ages)}.")
    cause = (
        f"is only partly among the mothers' ages, {age_label(*ages)}. Give `mothers` ages that "
        "start and end with this table's groups."
    )
    people.refuse(inside & ((lower < ages[0]) | (upper > ages[1])), "age", cause)
    return people.keep(inside)


def _without_idle_sexes(
    people: Table, births: Table, child: list[str], notes: list[str]
) -> tuple[Table, Table]:
    """Settle a column of sexes that ``mothers`` does not name.

    If the exposure has one sex or none, the births of both are its own. If it has both, each sex
    bears its own children, as in an account: that suits only a crude rate, or the parent's sex.
    """

    def both_sexes(table: Table, name: str) -> bool:
        stated = [k for k in table.levels(name) if not is_unknown(k)] if name in table else []
        return len(stated) > 1 and all(map(is_sex, stated))

    for name in dict.fromkeys([*people.extra_columns, *births.extra_columns]):
        if name in child:
            continue
        if both_sexes(people, name):
            advice = f"Say who bears them in the states, as in mothers = {{ {name} = … }}"
            if name not in births:
                raise InputError(
                    f"{people.name} has both sexes, and the births in {births.name} have no "
                    f'"{name}". {advice}. For a rate among both, read {people.name} with '
                    f'sum_over = ["{name}"].'
                )
            if "age" in births:
                warn(
                    f"{births.name}: the births of each {name} are set against the person-years "
                    f"of that {name}, which is right only if it is the parent's. {advice}."
                )
        elif both_sexes(births, name):
            labels = births.label_codes()
            births.refuse_duplicates(births.frame[births.label_columns])
            births = births.without([name]).added_up(group_codes(labels.drop(columns=name)))
            notes.append(f"births are added up over {name}, which `mothers` does not name")
    return people, births


def _all_ages_together(people: Table, columns: list[str], ages: tuple[float, float]) -> Table:
    """The mothers' person-years at all their ages, for births that have no age."""
    columns = [name for name in columns if name in people and name != "state"]
    keys, (lower, upper) = keys_of(people, columns), people.ages()
    whole = keys_of(people, [*columns, *_held(people, "state"), "age"])
    people.refuse_duplicates(whole, repeat_hint(people, columns))
    spans = pd.DataFrame({"peer": group_codes(keys), "lower": lower, "upper": upper})
    ends = np.full(len(people), ages[0] or lower.min()), np.full(len(people), ages[1])
    return summed_into(people, spans, *ends, complete=True).without(["age"])


def _for_each_child(
    states: States, people: Table, births: Table, columns: list[str], child: list[str]
) -> Table:
    """Add the mothers up over the ``child``'s columns, and repeat them for each kind of child."""
    if not child:
        return people
    shared = [name for name in (*columns, *_held(people, "state")) if name not in child]
    keys = keys_of(people, [*shared, *child])
    people.refuse_duplicates(keys, repeat_hint(people, [*columns, *child]))
    people = added_up(people.without(child), group_codes(keys[shared]))
    for name in (name for name in child if name == "state" or name in columns):
        levels = np.array(states.names, object) if name == "state" else births.levels(name)
        level, rows = np.divmod(np.arange(len(people) * len(levels)), len(people))
        people = replace(people, frame=people.frame.iloc[rows]).assign(name, levels[level])
        people = people.with_roles(name, **vars(births.roles_in(name)))
    return people


def _within_ages(
    births: Table, people: Table, columns: list[str], ages: tuple[float, float], notes: list[str]
) -> Table:
    """The births, with those of open-ended groups at the mothers' first and last ages.

    That is how offices treat "under 15" and "50 and over", whose few births would otherwise be set
    against every girl and every old woman. Any other age outside the mothers' must have no births.
    """
    (start, end), (lower, upper) = ages, births.ages()
    young = (lower == 0) & (upper >= start) & (start > 0)
    old = (upper == np.inf) & (lower <= end) & (end < np.inf)
    lower, upper = np.where(young, start, lower), np.where(old, end, upper)
    outside = (lower < start) | (upper > end)
    cause = (
        f"has births, but is not among the mothers' ages, {age_label(*ages)}. Widen those in "
        "`mothers`, or give it another age with `values`."
    )
    births.refuse(outside & (whole_ranges(births)[0] > 0), "age", cause)
    if outside.all():
        raise InputError(f"{births.name}: no row is for mothers aged {age_label(*ages)}.")
    if outside.any():
        notes.append(f"{plural(outside.sum(), 'empty cell')} left out, at ages that mothers lack")
    if not (young | old).any():
        return births.keep(~outside)

    keys = keys_of(births, [*columns, "destination"])
    births.refuse_duplicates(keys, repeat_hint(births, columns))
    refuse_overlapping_ages(births, keys.drop(columns="age"), *births.ages())
    # A group that lies wholly outside joins its neighbour, or failing that the exposure's.
    peer, beyond = group_codes(keys.drop(columns="age")), lower == upper
    theirs = people.ages()
    for rows, edge, own, other, side in (
        (young & beyond, start, lower, upper, 0),
        (old & beyond, end, upper, lower, 1),
    ):
        candidates = theirs[1 - side][theirs[side] == edge]
        fallback = candidates[0] if len(candidates) else edge + (1, -1)[side]
        joined, neighbours = np.full(peer.max() + 1, fallback), (own == edge) & ~beyond & ~outside
        joined[peer[neighbours]] = other[neighbours]
        other[rows] = joined[peer[rows]]
    labels = age_labels(lower, upper)
    moved = dict.fromkeys(zip(keys["age"][young | old], labels[young | old], strict=True))
    notes += [f'births at age "{before}" count at {after}' for before, after in moved]
    # A sum keeps the place and the covariates of its first row.
    order = np.flatnonzero(~outside)[np.argsort(beyond[~outside], kind="stable")]
    cell = group_codes(pd.DataFrame({"peer": peer, "age": labels}))
    births = births.assign("age", labels)
    return replace(births, frame=births.frame.iloc[order]).added_up(cell[order])
