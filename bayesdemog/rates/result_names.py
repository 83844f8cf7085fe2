"""Columns of the data that are named like a column of some result.

A name that would spoil what every fit gives (its rates, effects, account or draws) is refused. One
that spoils only a result that may never be asked for gets a warning, before any sampling. Tables of
effects, replicates and contrasts give way by themselves.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from bayesdemog._utils.spec import RAW, as_list
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.errors import InputError
from bayesdemog.rates.terms import Offset, Term
from bayesdemog.rates.unused import READ
from bayesdemog.tables.groups import dividing_columns
from bayesdemog.tables.table import Table

OF_RATES = ("component", "unit", "flow", "variance_ratio", *COLUMNS)
OF_ACCOUNTS = ("series", "rate", "dispersion", RAW)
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
OF_REPLICATES = ("statistic", "observed")
OF_TABLES = {
    "stocks": COLUMNS,
    "last-move": COLUMNS,
    "account": ("source", "observed", "basis"),
}
_FIGURES = ("se", "lower", "upper")
OF_ESTIMATES = {
    "rates": ("component", "unit", "rate", "se"),
    "transitions": ("probability",),
    "attraction": ("k",),
    "survival": ("survival",),
    "effects": ("applies_to", "effect"),
    "ratios": ("applies_to", "against", "ratio"),
}
OF_NPMLE = {
    "masses": ("mass",),
    "starts": ("start", "mass"),
    "check": ("verdict", "least_eigenvalue", "step"),
    "covariance": ("of", "at", "other_of", "other_at", "covariance"),
}
_OF_PEOPLE = ("histories", "durations")

Spec = Mapping[str, Any]  # a data entry's arguments


def objection(column: str, result: str) -> str:
    return (
        f'The column "{column}" has a name that is needed in {result}. Call it something else: '
        f'read its tables with `columns = {{"my_{column}": "{column}"}}`, and use that name '
        "wherever the model has this one."
    )


def check_model(
    kind: str, spec: Spec, terms: Collection[Term], tables: Collection[Table], moves: bool
) -> None:
    """Refuse the names that would spoil any fit. ``moves`` says if an account has a move axis."""
    shared = columns_of(term for term in terms if term.source is None)
    found = {name: "the table of rates" for name in shared if name in OF_RATES}
    for term in (*terms, *_side_terms(spec)):
        if not isinstance(term, Offset):
            found |= {name: "the table of effects" for name in term._dims if name in COLUMNS}
            found |= {name: "the draws" for name in term._dims if name in (term.per, RAW)}
    if kind == "account":
        taken = (*OF_RATES, *OF_ACCOUNTS, *["move"] * moves)
        taken += ("source",) * any(_is_noisy(source) for source in spec["sources"].values())
        found |= {name: "the account" for name in classifications(kind, spec) if name in taken}
    for name, result in found.items():
        if not _harmless(name, tables):
            raise InputError(objection(name, result))


def doubts(kind: str, spec: Spec, terms: Collection[Term], joint: bool) -> Iterator[str]:
    """A warning for each name that will spoil some further result of a fit."""
    divided = classifications(kind, spec)
    shown = [*columns_of(term for term in terms if term.source is None)]
    shown += divided if kind == "account" else []
    clashes: list[tuple[list[str], str, Collection[str]]]
    clashes = [(shown, result, names) for result, names in BY_TERMS.items()]
    clashes += [(shown, "the verdict's contributions", OF_CONTRIBUTIONS if joint else ())]
    if kind != "account" or any(map(_is_noisy, spec["sources"].values())):
        clashes += [(divided, "the fit's tables", OF_TABLES.get(kind, ()))]
    for name in dict.fromkeys([*shown, *divided]):
        if spoilt := [result for where, result, names in clashes if name in {*where} & {*names}]:
            yield f"{objection(name, ', and in '.join(spoilt))} Other results are not affected."


def check_method(kind: str, method: str, terms: Collection[Term], by: Any) -> None:
    """Refuse the names that would spoil all that a method for people's records gives."""
    if kind in _OF_PEOPLE:
        found = [k for k in _method_columns(method, terms, by) if k in _FIGURES]
        if method != "mle":
            found += [k for k in _method_columns(method, terms, by) if k == "rate"]
        if method != "npmle":
            taken = ("term", "applies_to") if kind == "histories" else ("term",)
            found += [k for term in terms for k in term._dims if k in taken]
        if found:
            raise InputError(objection(found[0], f'the results of "{method}"'))


def spoilt_tables(
    kind: str, spec: Spec, method: str, terms: Collection[Term], by: Any, tables: Collection[Table]
) -> dict[str, str]:
    """The tables that an estimate cannot give, each with the reason."""
    columns = _method_columns(method, terms, by) if kind in _OF_PEOPLE else None
    columns = classifications(kind, spec) if columns is None else columns
    columns = [name for name in columns if not _harmless(name, tables)]
    dimensions = [name for term in terms for name in term._dims]
    return {
        table: objection(name, f'the table "{table}"')
        for table, names in (OF_ESTIMATES | (OF_NPMLE if method == "npmle" else {})).items()
        for name in (dimensions if table in ("effects", "ratios") else columns)
        if name in names
    }


def columns_of(terms: Iterable[Term]) -> list[str]:
    return [column for term in terms for column in (*term._labelled, term.x) if column]


def classifications(kind: str, spec: Spec) -> list[str]:
    """The further columns that divide an entry's counts, whether or not a term reads them."""
    if kind not in ("account", "registration", "stocks", "last-move"):
        return []
    if spec.get("by") is not None:
        return list(spec["by"])
    if kind == "account":
        return [
            name
            for source in spec["sources"].values()
            if source["measures"] == "population"
            for name in source["table"].extra_columns
            if name not in (source.get("cv"), source.get("sd"))
        ]
    if kind == "registration":
        people = spec["stocks"] if "stocks" in spec else spec["exposure"]
        return [name for name in people.extra_columns if name in spec["flows"]]
    table = spec["table"]
    return dividing_columns(table, [name for name in table.extra_columns if name not in READ[kind]])


def _method_columns(method: str, terms: Collection[Term], by: Any) -> list[str]:
    if method != "npmle":
        return columns_of(terms)
    return [name for term in terms for name in term._labelled] if by is None else as_list(by)


def _side_terms(value: Any) -> Iterator[Term]:
    """An entry's own terms, such as those of a coverage ratio."""
    if isinstance(value, Term):
        yield value
    for item in value.values() if isinstance(value, Mapping) else ():
        yield from _side_terms(item)


def _is_noisy(source: Spec) -> bool:
    return bool(source["model"] != "exact")


def _harmless(name: str, tables: Collection[Table]) -> bool:
    labels = (label for table in tables if name in table for label in table.frame[name].unique())
    return name in OVERWRITTEN and len(set(labels)) == 1
