"""A model whose data are checked and laid over its rates, and the steps that make one."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from bayesdemog._utils.limits import LIMITS
from bayesdemog._utils.spec import check_name, labels, text
from bayesdemog.auto.choice import choose
from bayesdemog.binding import columns
from bayesdemog.binding.children import check_children
from bayesdemog.binding.entries import repairs, spelt_alike, tables_in, validated, warn_of
from bayesdemog.binding.withheld import Outline, Withheld, bind_to_outline
from bayesdemog.entries import about_entry, bind_entries
from bayesdemog.errors import DataWarning, InputError, choice, listing, warn, warn_each
from bayesdemog.kind import DataKind, Finding, RatesOf
from bayesdemog.rates.design import Design
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Term, columns_of
from bayesdemog.rates.view import View
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table

Compositions = TableLike | Mapping[str, TableLike]
Merges = Mapping[str, Mapping[str, Sequence[str]]]


@dataclass(frozen=True, eq=False)
class BoundModel:
    """All that sampling, the verdict and storage know of a model.

    A variant, such as a fold of a cross-validation, is a ``dataclasses.replace`` of it.
    """

    rates: Rates
    entries: dict[str, DataKind]  # validated, and laid over the design's grid
    design: Design
    composition: dict[str, Table]
    merged: dict[str, dict[str, tuple[str, ...]]]
    unused: dict[str, list[tuple[Table, str]]]  # each entry's columns that nothing reads
    warnings: tuple[str, ...]  # what binding warned of, for the report to repeat
    choices: tuple[str, ...] = ()  # what `auto` understood, if it chose the terms

    def rates_of(self, name: str) -> RatesOf:
        """From any draws of the terms to the rates that an entry asked for."""
        if isinstance(entry := self.entries[name], Withheld):
            return entry.refuse
        return partial(self.design.entry_rates, name=name)

    def require_records(self) -> None:
        """Refuse if this model comes from a fit that was saved without its records."""
        for entry in self.entries.values():
            if isinstance(entry, Withheld):
                entry.refuse()

    def before_sampling(self, name: str) -> list[Finding]:
        """What an entry cannot identify, as far as can be told without a fit."""
        return self.entries[name]._before_sampling(name, self.design, len(self.entries) == 1)

    def describe(self) -> list[str]:
        """What was understood, in lines for ``print(model)`` and ``bayesdemog check``."""
        states = self.rates.states
        others = {"exits": states.exits, "arrivals": states.arrivals, "net flows": states.net}
        parts = [f"States: {listing(states.names)}", *(["births"] if states.births else [])]
        parts += [f"{key} {listing(names)}" for key, names in others.items() if names]
        lines = ["; ".join(parts), f"Terms (rates per {self.rates.unit})"]
        terms = *self.choices, *self.design.describe(), *repairs(self.rates)
        lines += [f"  {line}" for line in terms]
        for name, entry in self.entries.items():
            described = [*entry.describe(), *self.design.views[name].describe()]
            # Most kinds already say which of their columns wait for a term.
            said = " ".join(described)
            described += columns.describe_unused(
                k for k in self.unused[name] if f'"{k[1]}"' not in said
            )
            described += repairs([entry.to_spec(), self.composition.get(name)])
            described += [finding.text for finding in self.before_sampling(name)]
            lines += [f'Data "{name}" ({entry.kind})', *(f"  {line}" for line in described)]
        return lines


def bind_model(
    rates: Rates,
    data: Mapping[str, DataKind],
    composition: Compositions | None = None,
    merged: Merges | None = None,
    outline: Outline | None = None,
) -> BoundModel:
    """Spell the tables alike, validate each entry, and lay the entries and terms over one grid.

    The arguments are ``Model``'s, and none is changed. A fit that was saved without its records
    has an ``outline`` of what the terms took from them.
    """
    _check_arguments(rates, data)
    merges = _merges(merged, data)
    data, weights = spelt_alike(rates, data, compositions(composition, data), merges)
    views, choices = _views(rates, data, merges, weights), tuple[str, ...]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        entries = validated(rates, data, {name: view.states for name, view in views.items()})
        if rates.auto:
            rates, choices = choose(rates, entries, views)
            views = _views(rates, data, merges, weights)
        if (supplied := _with_own_terms(rates, entries)) is not rates:
            rates, views = supplied, _views(supplied, data, merges, weights)
        tables = tables_in([entry.to_spec() for entry in entries.values()])
        # A saved fit must open, whatever its columns are called.
        if fresh := bool(tables) and not any(table.saved for table in tables):
            columns.check_names(rates, entries)
            warn_each(dict.fromkeys(columns.name_doubts(rates, entries)))
        if outline is None:
            entries, design = bind_entries(rates, entries, views)
            check_children(rates.states, entries, design)
        else:
            entries, design = bind_to_outline(rates, entries, views, outline)
        if fresh:
            _require_room_for_results(design)
        for table in weights.values():
            warn_of(table)
        unread = {
            name: columns.unused_columns(entry, columns_of(rates._terms_of(name)))
            for name, entry in entries.items()
        }
    for warning in caught:
        warn(str(warning.message), warning.category)
    doubts = tuple(str(warning.message) for warning in caught if warning.category is DataWarning)
    return BoundModel(rates, entries, design, weights, merges, unread, doubts, choices)


def _with_own_terms(rates: Rates, entries: Mapping[str, DataKind]) -> Rates:
    """The rates with the terms that the entries need. The user's own of those names are kept."""
    needed: dict[str, Term] = {}
    for name, entry in entries.items():
        with about_entry(name):
            needed |= entry._own_terms(name, rates.terms, len(entries) == 1)
    if not (lacking := {name: term for name, term in needed.items() if name not in rates.terms}):
        return rates
    return rates._with_terms(rates.terms | lacking)


def with_chosen_terms(rates: Rates, entry: DataKind) -> Rates:
    """Rates whose terms are all there, for one validated entry outside a model."""
    entries = {"data": entry}
    return choose(rates, entries, _views(rates, entries, {}, {})).rates if rates.auto else rates


def _views(
    rates: Rates, data: Mapping[str, DataKind], merges: Merges, weights: Mapping[str, Table]
) -> dict[str, View]:
    views, joint = {}, len(data) > 1
    for name in data:
        with about_entry(name):
            views[name] = View(name, rates, merges.get(name, {}), weights.get(name), joint)
    return views


def _require_room_for_results(design: Design) -> None:
    """Refuse a table of rates that is past its limit now, and not once the model is fitted."""
    shared = [effect.layout for effect in design.active(None)]
    levels = {name: len(labels) for layout in shared for name, labels in layout.levels.items()}
    if len(design.flows) * math.prod(levels.values()) > LIMITS["rate cells"]:
        design.report_cells()  # which is smaller if some columns are nested


def _check_arguments(rates: Rates, data: Mapping[str, DataKind]) -> None:
    if not isinstance(rates, Rates):
        raise InputError(f"Model takes a Rates first, not {type(rates).__name__}.")
    if not isinstance(data, Mapping) or not data:
        raise InputError('data must map names to data: {"register": bd.Registration(...)}.')
    for name, entry in data.items():
        check_name("A data entry", name)
        if name in rates.terms:
            raise InputError(f'"{name}" names both a term and a data entry.')
        if not isinstance(entry, DataKind):
            raise InputError(
                f'Data entry "{name}" is a {type(entry).__name__}, not a kind of data.'
            )


def compositions(given: Compositions | None, data: Mapping[str, DataKind]) -> dict[str, Table]:
    """Each entry's table of how its population is made up. One table serves them all."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(data, read_tables({"composition": given})["composition"])
    return {
        choice("A key of composition", name, data): read_tables({"composition": table})[
            "composition"
        ]
        for name, table in given.items()
    }


def _merges(
    given: Merges | None, data: Mapping[str, DataKind]
) -> dict[str, dict[str, tuple[str, ...]]]:
    """``merged`` as plain labels, by entry and then by the label that stands for several."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(k, Mapping) for k in given.values()):
        raise InputError('merged must be by data entry: {"census": {"ill": ["mild", "severe"]}}.')
    return {
        choice("A key of merged", name, data): {
            text(group): labels(f'merged "{group}"', members) for group, members in groups.items()
        }
        for name, groups in given.items()
    }
