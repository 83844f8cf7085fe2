"""The error of closure, and the warning that the stocks are a year out."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.kinds.account.checks import closure
from bayesdemog.kinds.account.structure.measure import measure_all
from bayesdemog.kinds.account.structure.network import Network
from bayesdemog.kinds.account.structure.shape import infer_dates, infer_shape
from benchmarks.large_accounts.simulate import grow
from tests.support import ROOT, crossed

AREAS = ["A", "B", "C"]


def measured(states, sources):
    every = list(sources.values())
    shape = infer_shape(states, every, *infer_dates(every, None, None, 1), 1, None, None, False, ())
    network = Network(shape)
    return network, measure_all(sources, network)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), form=st.sampled_from(["pairs", "margins", "pool", "net"]))
def test_the_error_is_the_change_less_the_components_in_any_format(seed, form):
    rng = np.random.default_rng(seed)
    people, deaths = rng.integers(100, 200, (3, 2, 3)), rng.integers(0, 9, (3, 2, 3))
    moves = rng.integers(0, 9, (3, 3, 3)) * (1 - np.eye(3, dtype=int))[..., None]
    net = moves.sum(axis=0) - moves.sum(axis=1)

    def source(counts, measures, time=(0, 1, 2), coverage=1.0, **axes):
        table = crossed(**axes, time=time).assign(count=coverage * counts.ravel())
        return bd.Source(table, measures=measures, sd=1, coverage=coverage)

    sources = {
        "people": source(people, "population", (0, 2, 3), state=AREAS, sex=["f", "m"]),
        "deaths": source(deaths, "dead", coverage=0.5, state=AREAS, sex=["f", "m"]),
    }
    if form == "pairs":
        sources["moves"] = source(moves, "moves", origin=AREAS, destination=AREAS)
    elif form == "net":
        sources["moves"] = source(net, "moves", state=AREAS)
    else:
        sources["in"] = source(moves.sum(axis=0), "moves", destination=AREAS)
        sources["out"] = source(moves.sum(axis=1), "moves", origin=AREAS)
    format = {"pool": "pool", "net": rng.choice(["net", "pool", None])}.get(form)
    states = bd.States(AREAS, exits="dead", arrivals="came", format=format)
    found = closure.closure(*measured(states, sources), "state", np.array([1, 0, 1, 1], bool))
    gains = np.add.reduceat(net - deaths.sum(axis=1), [0, 2], axis=1)
    np.testing.assert_allclose(found.error, np.diff(people.sum(axis=1)) - gains)
    assert [name for name, lacking in found.missing.items() if lacking.any()] == ["came"]


def test_hundreds_of_areas_take_a_few_lines_that_name_the_worst():
    areas = [f"R{k}" for k in range(300)]
    people = crossed(state=areas, time=range(31)).eval("count = 1000 - time")
    people.loc[people.eval("state == 'R77' and time >= 5"), "count"] += 50
    deaths = crossed(state=areas, time=range(30)).assign(count=1)
    sources = {
        "people": bd.Source(people, measures="population"),
        "deaths": bd.Source(deaths, measures="dead"),
    }
    states = bd.States(areas, moves={}, exits="dead", net="migration")
    lines = list(closure.describe(*measured(states, sources)))
    assert len(lines) < 14 and max(map(len, lines)) < 100
    text = "\n".join(lines)
    assert 'includes "migration", which no source counts' in text and "4–5 +50 (+0.02%)" in text
    assert 'most in\n    "R77" +50 (+5.00%)\n' in text and 'most in "R77", 4–5 +50' in text


def test_a_component_with_a_missing_row_is_not_taken_as_counted():
    people = crossed(sex=["f", "m"], time=range(3)).eval("count = 100 - time")
    deaths = crossed(sex=["f", "m"], time=range(2)).assign(count=1)[:-1]
    sources = {
        "people": bd.Source(people, measures="population"),
        "deaths": bd.Source(deaths, measures="dead"),
    }
    lines = repr(bd.Model(bd.Rates(bd.States(exits="dead")), {"town": bd.Account(sources)}))
    assert '"dead" where no source counts' in lines and "0–1 +0 (+0.00%); 1–2 -2 (-1.01%)" in lines


@pytest.mark.parametrize("slip", [-1, 0, 1])
def test_denmark_is_warned_of_only_with_a_slip_and_the_advice_mends_it(slip):
    def doubts(shift):
        tables = {
            k: pd.read_csv(ROOT / f"models/denmark/{k}.csv") for k in ("population", "births")
        }
        people = tables["population"].eval(f"time = time + {slip}").query("2003 <= time <= 2013")
        sources = {
            "register": bd.Source(people, measures="population", shift=shift),
            "births": bd.Source(tables["births"], measures="births"),
        }
        states = bd.States(exits="dead", births=True, net="migration")
        return list(closure.shift_doubts(*measured(states, sources)))

    found = doubts(0)
    assert len(found) == abs(slip)
    if slip:
        shift = int(re.search(r'source "register" shift = (-?\d+)', found[0])[1])
        assert shift == -slip and "births against infants" in found[0] and not doubts(shift)


def simulated_doubts(seed, slip, moves):
    rng = np.random.default_rng(seed)
    country = grow(3, rng, ages=70, years=8)
    true, table = country.counts, country.table
    sources = {
        "people": bd.Source(table(true["population"]), measures="population", shift=slip),
        "deaths": bd.Source(table(true["dead"]), measures="dead"),
        "births": bd.Source(table(true["births"]), measures="births"),
    }
    if moves:
        net = table(true["moves_in"] - true["moves_out"])
        sources["moves"] = bd.Source(net, measures="moves")
    states = bd.States(country.areas, exits="dead", births=True, format="net")
    return list(closure.shift_doubts(*measured(states, sources)))


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 16), marks=pytest.mark.extended)])
@pytest.mark.parametrize("moves", [False, True])
def test_simulated_areas_are_warned_of_only_with_a_slip(seeds, moves):
    assert not any(simulated_doubts(seed, 0, moves) for seed in seeds)
    assert all('"people" shift = 1.' in simulated_doubts(seed, -1, moves)[0] for seed in seeds)


def test_a_slip_is_warned_of_or_told_with_the_contradiction_that_it_causes():
    deaths = pd.DataFrame({"time": range(12), "count": np.random.default_rng(0).poisson(400, 12)})
    people = deaths.assign(count=20_000 - deaths["count"].cumsum())

    def build(**options):
        sources = {
            "people": bd.Source(people[:-1], measures="population", **options),
            "deaths": bd.Source(deaths, measures="dead"),
        }
        return bd.Model(bd.Rates(bd.States(exits="dead")), {"town": bd.Account(sources)})

    with pytest.raises(bd.InputError, match=r"31 December.*shift = 1.*\n.*counts conflict"):
        build()
    with pytest.warns(bd.DataWarning, match="31 December"):
        build(sd=50)
    with warnings.catch_warnings(action="error"):
        assert "by period: none" in repr(build(shift=1))
