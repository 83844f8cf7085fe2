"""The interface is frozen: names, signatures, flags, recipe keys and the columns of results."""

import difflib
import inspect
import tomllib

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog._utils.spec import arguments, as_list, plain
from bayesdemog.recipe import Recipe
from bayesdemog.tables.table import Table
from tests import interface

EVERY_KEY = interface.FIXTURES / "recipe" / "every-key.toml"
ADVICE = """The public interface differs from tests/interface.txt.
An addition (+) is fine, as is a new argument with a default: describe it in docs/, and record it
with `python -m tests.interface`. A removal (-), a new name or a new default breaks users' programs:
put the old one back."""


def test_the_interface_is_as_recorded():
    recorded, found = interface.RECORD.read_text(encoding="utf-8"), interface.describe()
    changes = difflib.ndiff(recorded.splitlines(), found.splitlines())
    if changed := [line for line in changes if line[0] in "+-"]:
        pytest.fail("\n".join([ADVICE, *changed]), pytrace=False)


def test_every_public_function_has_an_example():
    modules = bd, bd.ctmc, bd.examples, bd.kind, bd.plots
    public = [getattr(module, name) for module in modules for name in module.__all__]
    functions = [value for value in public if inspect.isfunction(value)]
    assert (
        functions
        and [function.__name__ for function in functions if ">>>" not in function.__doc__] == []
    )


def sections_of(top, parts):
    """Each section of the recipe: its sort, its keys and values, and what was made from them."""
    yield "top", top, None
    yield "fit", top.get("fit", {}), None
    yield "states", top["states"], parts.rates.states
    yield "rates", top.get("rates", {}), parts.rates
    yield from (("tables", section, None) for section in top.get("tables", {}).values())
    for name, section in top["terms"].items():
        yield f"term {section['kind']}", section, parts.rates.terms[name]
    for name, section in top["data"].items():
        yield f"data {section['kind']}", section, parts.data[name]
        for key, source in section.get("sources", {}).items():
            yield "source", source, parts.data[name].sources[key]


def test_a_recipe_with_every_key_is_read():
    top, parts = tomllib.loads(EVERY_KEY.read_text(encoding="utf-8")), Recipe(EVERY_KEY)
    unused, more = interface.recipe_keys(), []
    for file in map(EVERY_KEY.with_name, ("memory-keys.toml", "migration-keys.toml")):
        more += sections_of(tomllib.loads(file.read_text(encoding="utf-8")), Recipe(file))
    for sort, section, made in [*sections_of(top, parts), *more]:
        unused[sort] -= set(section)
        for key, given in section.items():
            kept = getattr(made, key, None)
            if not isinstance(kept, Table | dict | None):
                assert as_list(plain(kept)) == as_list(given), (sort, key)
    later = Recipe(EVERY_KEY.with_name("format-3-keys.toml")).model().data["register"]
    assert later.rounded == 3 and np.array(later.flows.ranges()).tolist() == [[0, 9], [5, 9]]
    assert Recipe(EVERY_KEY.with_name("backend-key.toml")).settings == {"backend": "pytensor"}
    for term in Recipe(EVERY_KEY.with_name("prior-key.toml")).rates.terms.values():
        unused[f"term {term.kind}"] -= {"prior"} if term.prior else set()
    for term in Recipe(EVERY_KEY.with_name("dispersion-keys.toml")).rates.terms.values():
        unused["term dispersion"] -= {key for key, value in vars(term).items() if value}
    for file in map(EVERY_KEY.with_name, ("process-keys.toml", "pattern-keys.toml")):
        terms = Recipe(file).rates.terms
        for name, section in tomllib.loads(file.read_text(encoding="utf-8"))["terms"].items():
            unused[f"term {section.pop('kind')}"] -= set(section)
            for key, given in section.items():
                if not isinstance(kept := arguments(terms[name])[key], Table | dict):
                    assert as_list(plain(kept)) == as_list(given), (name, key)
    chosen = Recipe(EVERY_KEY.with_name("auto-keys.toml"))
    assert chosen.rates.auto and chosen.rates.states.roles == {"C34": "death"}
    assert chosen.data["country"].balance == "shared"
    assert chosen.tables["people"].frame["count"].tolist() == [100]
    large = Recipe(EVERY_KEY.with_name("source-keys.toml"))
    census, deaths = large.data["country"].sources.values()
    assert (census.parts, census.absent, deaths.age_at) == (2, "zero", "end")
    assert census.table.numbers("time").min() == 2001 and "state" in census.unstated
    assert large.settings == {"keep": {"population": ["state"]}}
    unused["source"] -= {"parts", "absent", "shift", "unstated", "age_at"}
    unused["fit"].remove("keep")
    unused["rates"].remove("auto")
    unused["states"].remove("roles")
    unused["tables"].remove("person_years")
    unused["data account"].remove("balance")
    unused["fit"].remove("backend")
    unused["tables"].remove("censored")
    unused["data registration"].remove("rounded")
    assert {sort: keys for sort, keys in unused.items() if keys} == {}
    assert parts.settings == top["fit"]
    assert parts.tables["wide"].frame[["origin", "destination", "count"]].values.tolist() == [
        ["a", "b", 45.0],
        ["b", "a", 20.0],
    ]


STAYS = pd.DataFrame({"lower": [1, 2], "upper": [3, 4]})
COUNTS = pd.DataFrame({"time": [2020], "count": [5]})


@pytest.mark.parametrize(
    "make",
    [
        # A last-move table's `stayers` can be a known share, and that of stays cannot.
        lambda: bd.Durations(STAYS, stayers=0.3),
        lambda: bd.States(exits="dead", births="no"),
        lambda: bd.Source(COUNTS, measures="population", mean="no"),
        lambda: bd.Account(
            {"census": bd.Source(COUNTS, measures="population")}, end=2021, population_prior=None
        ).validate(bd.States(exits="dead")),
        lambda: bd.read_table(COUNTS, diagonal="no"),
        lambda: bd.Scenario(COUNTS, vital="known"),
    ],
)
def test_a_switch_is_not_set_by_a_word_or_a_number(make):
    with pytest.raises(bd.InputError, match="must be true or false"):
        make()


def test_a_switch_can_come_from_numpy():
    assert bd.Durations(STAYS, stayers=np.True_).stayers is True


def test_last_moves_name_their_weights_as_histories_do():
    people = pd.DataFrame({"state": list("aabb"), "previous": list("abab"), "w": [90, 10, 20, 80]})
    named, usual = (
        bd.classical(bd.States(["a", "b"]), data).rates()
        for data in (
            bd.LastMove(people, window=5, weights="w"),
            bd.LastMove(people.rename(columns={"w": "weight"}), window=5),
        )
    )
    pd.testing.assert_frame_equal(named, usual)
