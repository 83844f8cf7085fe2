"""Lay a model's data entries over one grid of rates, with its memory and its dispersions."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayesdemog.errors import InputError, about
from bayesdemog.kind import AccountHooks, DataKind
from bayesdemog.memory import Memory, memory_of
from bayesdemog.rates import dispersion, priors
from bayesdemog.rates.design import Design, make_design
from bayesdemog.rates.grid import Cells, Grid, make_grid
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.room import require_room_for_cells
from bayesdemog.rates.terms import Dispersion, with_effects
from bayesdemog.rates.view import View
from bayesdemog.states import States, flows_of

Entry = TypeVar("Entry", bound=DataKind)


def remembering(name: str, entry: Entry, memory: Memory) -> Entry:
    """The validated entry with the model's memory, which it must be able to follow."""
    if memory and (cause := entry._no_memory()):
        raise InputError(f'Data entry "{name}" cannot inform {memory.parts}: {cause}')
    return entry._remembering(memory)


def with_memory(
    rates: Rates, entries: Mapping[str, Entry], views: Mapping[str, View]
) -> tuple[dict[str, Entry], Memory]:
    """The same for all of a model's entries, which agree on where selection begins."""
    memory, found = memory_of(rates), {}
    ages = [since for entry in entries.values() if memory and (since := entry._since())]
    if ages:
        memory = memory.selected_since(
            min(ages, key=lambda since: (not since.stated, since.age)).age
        )
    for name, entry in entries.items():
        seen = memory
        if memory and name in views and views[name].merged:
            with about_entry(name):
                seen = memory.merged(views[name].label, rates.states.pairs)
        found[name] = remembering(name, entry, seen)
    return found, memory


def bind_entry(entry: Entry, grid: Grid, view: View | None = None) -> tuple[Entry, Cells, Grid]:
    """A copy of a validated entry that is laid over a grid, the rates that it needs, and that grid.

    The weights of a ``view`` may need a finer grid than the one given.
    """
    bound = copy.copy(entry)
    if view is None:
        return bound, bound.cells(grid), grid
    return bound, *view.cells(bound.cells, entry.axes(), grid)


def bind_entries(
    rates: Rates, entries: Mapping[str, Entry], views: Mapping[str, View] | None = None
) -> tuple[dict[str, Entry], Design]:
    """Lay validated entries over one grid, and the terms over the cells that they ask for.

    ``views`` say how each entry sees the rates, where it may be coarser than they are.
    """
    for name, entry in entries.items():
        check_format(name, entry, rates.states)
    entries, memory = with_memory(rates, entries, views or {})
    grid, views = make_grid(rates, [entry.axes() for entry in entries.values()]), views or {}
    flows, terms = flows_of(rates.states), with_effects(rates.terms)
    sizes = {name: entry._fewest_cells() for name, entry in entries.items()}

    def require_room() -> None:
        counted = sum(sizes[k] for k, entry in entries.items() if isinstance(entry, AccountHooks))
        require_room_for_cells(sum(sizes.values()), terms.values(), flows, counted)

    require_room()
    bound, cells, grids = {}, {}, {}
    for name, entry in entries.items():
        with about_entry(name):
            bound[name], cells[name], grids[name] = bind_entry(entry, grid, views.get(name))
        sizes[name] = len(cells[name].flow)
        require_room()
    unrefined = list(cells.values())
    for name, view in views.items():
        with about_entry(name):
            cells[name] = view.refine(cells[name], grids[name], unrefined)
        sizes[name] = len(cells[name].flow)
        require_room()
    baseline = np.array([priors.baseline(flow, rates.unit) for flow in flows])
    design = make_design(flows, terms, grid, cells, baseline, views)
    return with_dispersions(rates, bound, replace(design, memory=memory or None))


def with_dispersions(
    rates: Rates, entries: Mapping[str, Entry], design: Design
) -> tuple[dict[str, Entry], Design]:
    """The bound entries and their design, with any ``Dispersion`` terms laid over them."""
    terms = {name: term for name, term in rates.terms.items() if isinstance(term, Dispersion)}
    refusals = {name: entry._no_dispersion() for name, entry in entries.items()}
    found, scatters = dispersion.lay_out(terms, design.flows, design.grid, design.cells, refusals)
    scattered = {name: entries[name]._scattered(scatter) for name, scatter in scatters.items()}
    return {**entries, **scattered}, replace(design, dispersions=found, scatters=scatters)


def check_format(name: str, entry: DataKind, states: States) -> None:
    special = states.exposure or states.format in ("pool", "net")
    if special and not isinstance(entry, AccountHooks):
        raise InputError(f'Data entry "{name}": `format` and `exposure` suit only an account.')


def about_entry(name: str) -> AbstractContextManager[None]:
    """Name the data entry in any error about input."""
    return about(f'Data entry "{name}"')
