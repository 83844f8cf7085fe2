"""Checks on the columns of a model's tables: names that results need, and columns left unread."""

from collections.abc import Iterable, Mapping
from itertools import chain

from bayesdemog.binding.entries import tables_in, words_in
from bayesdemog.errors import warn
from bayesdemog.kind import DataKind, about_entry
from bayesdemog.rates import result_names, unused
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Term
from bayesdemog.states import flows_of
from bayesdemog.tables.table import Table


def terms_of(rates: Rates, entry: str) -> list[Term]:
    return [term for term in rates.terms.values() if term.source in (None, entry)]


def check_names(rates: Rates, entries: Mapping[str, DataKind]) -> None:
    moves = any(flow.role in ("move", "net") for flow in flows_of(rates.states))
    for name, entry in entries.items():
        spec, terms = entry.to_spec(), terms_of(rates, name)
        with about_entry(name):
            result_names.check_model(entry.kind, spec, terms, tables_in(spec), moves)


def doubt_names(rates: Rates, entries: Mapping[str, DataKind]) -> None:
    doubts = (
        result_names.doubts(v.kind, v.to_spec(), terms_of(rates, k), len(entries) > 1)
        for k, v in entries.items()
    )
    for doubt in dict.fromkeys(chain.from_iterable(doubts)):
        warn(doubt)


def unused_columns(entry: DataKind, used: Iterable[str]) -> list[tuple[Table, str]]:
    """The columns that neither the entry nor ``used`` names. It warns of any that matter."""
    settings = list(entry.to_spec().values())
    found = unused.unused(entry.kind, tables_in(settings), {*used, *words_in(settings)})
    for doubt in unused.doubts(entry.kind, found):
        warn(doubt)
    return found
