"""Checks on the headers of a model's tables.

A column may be named like a column of some result. A name that would spoil what every fit gives
(its rates, effects, account or draws) is refused. One that spoils only a result that may never be
asked for gets a warning, before any sampling. Tables of effects, replicates and contrasts give way
by themselves.

A column may also be used by no term or option. Most such are covariates that this model leaves
out, and are only listed. One that seems to say how the data arose (when people came under
observation, who was censored, what each row weighs) gets a warning, because the rates are wrong
without it.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from bayesdemog._utils.spec import RAW
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.binding.entries import tables_in, words_in
from bayesdemog.entries import about_entry
from bayesdemog.errors import InputError, listing, name_clash, warn
from bayesdemog.kind import AccountHooks, DataKind
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Offset, Term, columns_of
from bayesdemog.tables.table import RANGE, Table

OF_RATES = ("component", "unit", "flow", "variance_ratio", *COLUMNS)
# With one label, such as the unit that an office prints in every row, these lose nothing.
OVERWRITTEN = ("unit", "flow")
# Results that a fit may be asked for. The first go by the terms' columns, the others by the data's.
BY_TERMS = {
    "life tables": ("start", "to", "born", "quantity", "measure"),
    "transition probabilities": ("span",),
    "a Quantity's draws": ("chain", "draw", "row"),
    "plots": ("value", "rate", "se", "probability", "survival", "observed", "p"),
}
OF_CONTRIBUTIONS = ("data", "share", "conflict")
OF_ESTIMATES = {
    "rates": ("component", "unit", "rate", "se"),
    "transitions": ("probability",),
    "attraction": ("k",),
    "survival": ("survival",),
    "effects": ("applies_to", "effect"),
    "ratios": ("applies_to", "against", "ratio"),
}


def check_names(rates: Rates, entries: Mapping[str, DataKind]) -> None:
    """Refuse the names that would spoil any fit."""
    for key, entry in entries.items():
        found = {name: "the table of rates" for name in _shared(rates) if name in OF_RATES}
        for term in (*rates._terms_of(key), *_side_terms(entry.to_spec())):
            if not isinstance(term, Offset):
                found |= {name: "the table of effects" for name in term._dims if name in COLUMNS}
                found |= {name: "the draws" for name in term._dims if name in (term.per, RAW)}
        if isinstance(entry, AccountHooks):
            taken = *OF_RATES, *entry._account_columns(rates.states)
            found |= {name: "the account" for name in entry._classifications() if name in taken}
        with about_entry(key):
            for name, result in found.items():
                if not _harmless(name, entry):
                    raise InputError(name_clash(name, result))


def name_doubts(rates: Rates, entries: Mapping[str, DataKind]) -> Iterator[str]:
    """A warning for each name that will spoil some further result of a fit."""
    joint = {"the verdict's contributions": OF_CONTRIBUTIONS} if len(entries) > 1 else {}
    for entry in entries.values():
        divided = entry._classifications()
        shown = _shared(rates) + (divided if isinstance(entry, AccountHooks) else [])
        clashes = {result: {*shown} & {*names} for result, names in (BY_TERMS | joint).items()}
        clashes["the fit's tables"] = {*divided} & {*entry._table_columns()}
        for name in [*shown, *divided]:
            if spoilt := ", and in ".join(key for key, names in clashes.items() if name in names):
                yield f"{name_clash(name, spoilt)} Other results are not affected."


def spoilt_tables(
    entry: DataKind, method: str, terms: Collection[Term], by: str | Sequence[str] | None
) -> dict[str, str]:
    """The tables that a classical method cannot give, each with the reason."""
    columns, further = entry._method_columns(method, terms, by)
    columns = [name for name in columns if not _harmless(name, entry)]
    dimensions = [name for term in terms for name in term._dims]
    return {
        table: name_clash(name, f'the table "{table}"')
        for table, names in {**OF_ESTIMATES, **further}.items()
        for name in (dimensions if table in ("effects", "ratios") else columns)
        if name in names
    }


def _shared(rates: Rates) -> list[str]:
    """The columns by which the table of rates goes."""
    return columns_of(term for term in rates.terms.values() if term.source is None)


def _side_terms(value: object) -> Iterator[Term]:
    """An entry's own terms, such as those of a coverage ratio."""
    if isinstance(value, Term):
        yield value
    for item in value.values() if isinstance(value, Mapping) else ():
        yield from _side_terms(item)


def _harmless(name: str, entry: DataKind) -> bool:
    tables = tables_in(entry.to_spec())
    labels = (label for table in tables if name in table for label in table.frame[name].unique())
    return name in OVERWRITTEN and len(set(labels)) == 1


def unused_columns(entry: DataKind, used: Iterable[str]) -> list[tuple[Table, str]]:
    """The columns that neither the entry nor ``used`` names. It warns of any that matter."""
    if entry._reads is None:
        return []
    settings = list(entry.to_spec().values())
    read = {*entry._reads, *RANGE, *used, *words_in(settings)}
    found = [(table, k) for table in tables_in(settings) for k in table.frame if k not in read]
    for table, name in found:
        if advice := entry._advice_on(table, name):
            warn(
                f'{table.name}: nothing uses the column "{name}". {advice} If the column means '
                f'something else, read the table with `ignore = ["{name}"]`.'
            )
    return found


def describe_unused(columns: Iterable[tuple[Table, str]]) -> list[str]:
    """A line for ``print(model)``, if there are any."""
    names = dict.fromkeys(name for _, name in columns)
    return [f"used by no term or option: {listing(names)}"] if names else []
