"""A model's terms as the sections of a recipe."""

import inspect
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import tomlkit

from bayesdemog._utils.spec import arguments, plain
from bayesdemog.binding.entries import tables_in
from bayesdemog.errors import InputError
from bayesdemog.kind import DataKind
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Term
from bayesdemog.recipe import Recipe


def terms_as_toml(recipe: Recipe) -> str:
    """The ``[terms]`` of the recipe's model, after its ``[rates]`` if the model chose breaks."""
    model, document = recipe.model(), tomlkit.document()
    rates = model.rates
    if (rates.ages, rates.times) != (recipe.rates.ages, recipe.rates.times):
        settings = _stated(rates)
        document["rates"] = _section(
            {k: settings[k] for k in settings if k not in ("states", "terms")}
        )
    terms = tomlkit.table(is_super_table=True)
    for name, term in rates.terms.items():
        if not tables_in(term):
            terms[name] = _section(_as_written(term))
        elif name in recipe.written_terms:
            # A table that has been read no longer says how, so its term stays as it was written.
            terms[name] = _section(recipe.written_terms[name])
        else:
            raise InputError(f'Term "{name}" holds a table that {recipe.path} does not name.')
    document["terms"] = terms
    entries = (_chosen(name, entry, recipe.data[name]) for name, entry in model.data.items())
    return "\n".join([tomlkit.dumps(document), *chain.from_iterable(entries)])


def _chosen(name: str, entry: DataKind, written: DataKind) -> Iterator[str]:
    """The settings that ``auto`` gave an entry, such as the terms of an account's spread.

    TOML cannot open the entry's own section twice, so a plain value comes as a comment.
    """
    before = written.to_spec()
    for key, value in entry.to_spec().items():
        if key not in before and isinstance(value, Mapping):
            sections = {part: _section(_as_written(term)) for part, term in value.items()}
            yield tomlkit.dumps({"data": {name: {key: sections}}})
        elif key not in before:
            yield f"# Add this to [data.{tomlkit.key(name)}]: {tomlkit.dumps({key: value})}"


def _as_written(term: Term) -> dict[str, Any]:
    return {"kind": term.kind, **_stated(term)}


def _stated(specification: Term | Rates) -> dict[str, Any]:
    """The constructor's arguments that differ from its defaults. One `by` needs no list."""
    parameters = inspect.signature(type(specification)).parameters
    stated = {k: v for k, v in arguments(specification).items() if v != parameters[k].default}
    if len(stated.get("by", ())) == 1:
        (stated["by"],) = stated["by"]
    return stated


def _section(settings: Mapping[str, Any]) -> tomlkit.items.Table:
    """A line for each key."""
    section = tomlkit.table()
    section.update({key: _inline(plain(value)) for key, value in settings.items()})
    return section


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(item) for key, item in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
