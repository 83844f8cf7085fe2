"""A model's terms as the sections of a recipe."""

import inspect
from collections.abc import Mapping
from typing import Any

import tomlkit

from bayesdemog._utils.spec import arguments, plain
from bayesdemog.binding.entries import tables_in
from bayesdemog.errors import InputError
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Term
from bayesdemog.recipe import Recipe


def terms_as_toml(recipe: Recipe) -> str:
    """The ``[terms]`` of the recipe's model, after its ``[rates]`` if the model chose breaks."""
    rates, document = recipe.model().rates, tomlkit.document()
    if (rates.ages, rates.times) != (recipe.rates.ages, recipe.rates.times):
        settings = _stated(rates)
        document["rates"] = _section(
            {k: settings[k] for k in settings if k not in ("states", "terms")}
        )
    terms = tomlkit.table(is_super_table=True)
    for name, term in rates.terms.items():
        if not tables_in(term):
            terms[name] = _section({"kind": term.kind, **_stated(term)})
        elif name in recipe.written_terms:
            # A table that has been read no longer says how, so its term stays as it was written.
            terms[name] = _section(recipe.written_terms[name])
        else:
            raise InputError(f'Term "{name}" holds a table that {recipe.path} does not name.')
    document["terms"] = terms
    return tomlkit.dumps(document)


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
