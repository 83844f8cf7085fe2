"""From ``Rates(auto=True)`` and the data to rates with ordinary terms."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from bayesdemog.auto import net_flows, rules
from bayesdemog.auto.families import families_of
from bayesdemog.auto.tabulation import AccountChoices, Tabulator
from bayesdemog.kind import DataKind
from bayesdemog.rates.grid import AXES
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import SVD, Dispersion, LeeCarter, Mixture, Offset, Term, columns_of
from bayesdemog.rates.view import View
from bayesdemog.states import Flow, flows_of


class Choice(NamedTuple):
    rates: Rates
    notes: tuple[str, ...]  # for `print(model)`


def choose(rates: Rates, entries: dict[str, DataKind], views: Mapping[str, View]) -> Choice:
    """The chosen terms, less those that the user's take the place of, and then the user's.

    An account among ``entries`` is replaced by a copy that has the terms of its net flows' spread.
    """
    flows, stated = flows_of(rates.states), rates.terms
    tabulator, families = Tabulator(rates, entries, views), families_of(rates.states)
    covariates = {term.x for term in stated.values()} - {"age", "time"}
    chosen: dict[str, Term] = {}
    for family in families:
        if tabulation := tabulator.of(family, without=covariates):
            for part, term in rules.terms_for(family, tabulation).items():
                chosen[_free_name(f"{family.name}_{part}", [*chosen, *entries])] = term
            for name, entry in entries.items():
                if family.is_net and isinstance(entry, AccountChoices):
                    entries[name] = entry._with_spread(net_flows.spread_terms(tabulation))
    notes = [f"auto chose terms named {', '.join(family.describe() for family in families)}"]
    for name, term in list(chosen.items()):
        rivals = [key for key, other in stated.items() if _does_the_work(other, term, flows)]
        if rivals and name not in stated:
            notes.append(f'"{rivals[0]}" takes the place of "{name}"')
            del chosen[name]
    terms = chosen | stated
    read = columns_of(terms.values())
    ages = tabulator.breaks["age"] if "age" in read else rates.ages
    times = tabulator.breaks["time"] if "time" in read else rates.times
    return Choice(Rates(rates.states, terms, ages=ages, times=times, unit=rates.unit), tuple(notes))


def _free_name(wanted: str, taken: Collection[str]) -> str:
    """A name that a term can have, though it is made from a user's headers."""
    name = re.sub(r"[\W_]+", "_", wanted).strip("_")
    while name in taken:
        name = f"other_{name}"
    return name


def _does_the_work(stated: Term, chosen: Term, flows: tuple[Flow, ...]) -> bool:
    """Whether a user's term varies as a chosen one does, over all its flows and as finely."""
    reached, wanted = set(stated._select(flows)), chosen._select(flows)
    if isinstance(stated, Dispersion) or isinstance(chosen, Dispersion):
        # A cell can have only one.
        return type(stated) is type(chosen) and not reached.isdisjoint(wanted)
    if isinstance(stated, Offset | Mixture) or stated.source or not reached.issuperset(wanted):
        return False
    columns = {*chosen._dims}
    alike = columns == {*stated._dims}
    if isinstance(stated, SVD | LeeCarter):
        # It is a whole model of change. A few components may leave an age pattern to correct.
        axes = ["time"] if isinstance(stated, SVD) else AXES
        alike = columns <= {*stated._dims} and not columns.isdisjoint(axes)
    # A chosen term's `where` may only keep it to the ages at which the flow happens.
    trimmed = "age" in columns and stated.where is None and [*(chosen.where or ())] == ["age"]
    alike &= trimmed or stated.where == chosen.where
    pairs = {(stated._copy_of(flows[k]), chosen._copy_of(flows[k])) for k in wanted}
    return alike and stated._slope == chosen._slope and len(pairs) == len(dict(pairs))
