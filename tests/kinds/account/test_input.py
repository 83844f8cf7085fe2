"""What an account refuses, or warns of, before any sampling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.sampler.markov_basis import Lattice
from bayesdemog.kinds.account.sampler.sweep import dispersed_start
from tests.kinds.account import countries
from tests.support import ROOT, crossed

CLOSED = bd.States(exits="dead", births=True)
PEOPLE = crossed(time=[2000, 2001], age=["0", "1", "2+"]).assign(count=[50, 60, 300, 40, 48, 340])
DEATHS = crossed(time=[2000], age=["0", "1", "2+"]).assign(count=[2, 2, 19])
BIRTHS = pd.DataFrame({"time": [2000], "count": [41]})


def build(people=PEOPLE, deaths=DEATHS, register=None, dead=None, states=CLOSED, **options):
    sources = {
        "register": bd.Source(people, measures="population", **(register or {})),
        "deaths": bd.Source(deaths, **{"measures": "dead", **(dead or {})}),
        "births": bd.Source(BIRTHS, measures="births"),
    }
    return bd.Model(bd.Rates(states), {"town": bd.Account(sources, **options)})


def changed(table, row, **values):
    table = table.astype(object)
    table.loc[row, list(values)] = list(values.values())
    return table


def test_consistent_exact_sources_fix_the_triangles():
    plan = build().data["town"]._plan
    assert plan.first_account[plan.network.series["dead"].edges[:3]].tolist() == [1, 1, 1]


def test_denmarks_exact_sources_fix_its_published_net_migration():
    plan = bd.read_recipe(ROOT / "models" / "denmark").data["denmark"]._plan
    net = plan.network.series["migration"]
    start = dispersed_start(
        Lattice(plan.estimate),
        plan.first_account,
        plan.estimate.dispersed(np.random.default_rng(0)),
    )
    for counts in (plan.first_account, start):
        totals = counts[net.edges].reshape(-1, 10).sum(axis=0)
        assert totals[[0, 1, 5, 9]].tolist() == [7025, 4962, 25213, 16521]
    assert (start != plan.first_account)[net.edges].mean() > 0.9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"people": changed(PEOPLE, 4, count=55)},
            r'"register", row \d .*at (most|least) .*row.*'
            r"cohort born in \d{4}.*, in the period 2000–2001",
        ),
        (
            {"people": PEOPLE[:3], "deaths": changed(DEATHS, 1, count=500), "end": 2001},
            "no negative stock.*cohort born in 199",
        ),
        ({"deaths": changed(DEATHS, 1, count=2.5)}, 'row 1: count "2.5" is a fraction.*`cv`'),
        ({"deaths": changed(DEATHS, 1, count=2.5), "dead": {"model": "poisson"}}, "is a fraction"),
        ({"deaths": changed(DEATHS, 1, count=-2)}, "row 1: count .* is negative"),
        ({"deaths": changed(DEATHS, 1, age="0")}, "row 1: repeats the cell in row 0"),
        ({"deaths": changed(DEATHS, 1, age="0-1")}, "row 1: overlaps the cell in row 0"),
        ({"deaths": changed(DEATHS, 1, age="9999")}, "row 1: age .* is older than anyone"),
        ({"deaths": DEATHS.assign(time=2000.5)}, "row 0: time .* only partly inside"),
        ({"deaths": changed(DEATHS, 1, time=2000.5)}, "are 0.5 apart.*`length = 0.5`"),
        (
            {"deaths": changed(DEATHS, 1, time=2000.5), "dead": {"length": 1}, "end": 2002},
            "row 1: time .* starts none of the account's periods",
        ),
        ({"dead": {"length": 0.4, "sd": 1}}, "length of 0.4 does not nest"),
        ({"dead": {"length": 0.5}}, r"row 0: it is part of .*time 2000, age 0\), but another"),
        ({"length": 0.5, "end": 2001, "dead": {"length": 0.75}}, "does not nest"),
        ({"length": 1.5, "end": 2001.5, "register": {"sd": 1}}, 'row 0: age "0" does not nest'),
        ({"people": changed(PEOPLE, 4, time=2000.5)}, "row 4: time .* between the account's dates"),
        ({"people": changed(PEOPLE, 4, time=20001)}, "row 4: time .* over 1,000 years"),
        ({"end": 20001}, "over 1,000 periods"),
        (
            {"register": {"cv": 0.1, "coverage": "learnt"}},
            r'"register", row 0 \(age 0, time 2000\): nothing fixes the level',
        ),
        (
            {"people": PEOPLE.replace("2+", "2")},
            r"cell \(state alive, age 3\+, time 2000\).*must be open",
        ),
        (
            {"dead": {"measures": "deaths"}},
            'source "deaths": measures cannot be "deaths". Did you mean "dead"',
        ),
        ({"dead": {"model": "rounded"}}, "no multiple of 3"),
        ({"dead": {"coverage": 0.9}}, 'coverage has no use when the model is "exact"'),
        ({"dead": {"model": "binomial"}}, "needs a `coverage`"),
        ({"zeros": [{"measures": "dead", "age": "2+"}]}, '"deaths", row 2.*no such people'),
        ({"zeros": [{"measures": "dead", "agee": 1}]}, 'Did you mean "age"'),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(bd.InputError, match=message):
        build(**arguments)


@pytest.mark.filterwarnings("ignore:No source counts")
def test_doubtful_input_gets_a_warning():
    with pytest.warns(bd.DataWarning, match="cannot reach every account"):
        build(states=bd.States(exits="dead", births=True, net="moved"), moves="paper")
    with pytest.warns(bd.DataWarning, match='No source counts "dead" in .* under 20 people'):
        build(
            PEOPLE.assign(count=5)[:3], DEATHS[2:].assign(count=1), end=2001, exposure_rule="paper"
        )
    with pytest.warns(bd.DataWarning, match="5 apart, but each row is read as one period"):
        build(PEOPLE[:3], pd.DataFrame({"time": [2000, 2005], "count": [9, 9]}), end=2010)


@pytest.mark.parametrize(
    ("rate", "people", "arrivals", "warned"),
    [(1.2, 1000, 0, True), (0.9, 1000, 0, False), (1.2, 50, 0, False), (1.2, 1000, 700, False)],
)
def test_fast_leaving_gets_a_warning_where_it_biases_the_rate(rate, people, arrivals, warned):
    deaths = round(people * (1 - np.exp(-rate)))
    tables = {"population": [people, people - deaths + arrivals], "dead": [deaths]}
    sources = {
        name: bd.Source(pd.DataFrame({"time": range(len(counts)), "count": counts}), measures=name)
        for name, counts in tables.items()
    }
    rates = bd.Rates(bd.States(exits="dead", arrivals="arrived"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bd.Model(rates, {"town": bd.Account(sources)})
    assert any("overstates their exposure" in str(warning.message) for warning in caught) == warned


def test_no_row_or_level_is_lost_or_widened():
    def model(states=CLOSED, length=1, **tables):
        sources = {
            name: bd.Source(table, measures=name.rstrip("2"), sd=5)
            for name, table in tables.items()
        }
        return bd.Model(bd.Rates(states), {"town": bd.Account(sources, length=length)})

    mothers = bd.States(exits="dead", births=True, mothers={"age": "1+"})
    with pytest.raises(bd.InputError, match=r"row 0: .* an age that `mothers` leaves out"):
        model(mothers, population=PEOPLE, births=DEATHS)
    total, regions = (
        crossed(time=[2000, 2001]).assign(count=300),
        crossed(region=list("abc"), time=[2000, 2001]),
    )
    with pytest.raises(bd.InputError, match="only one in the other tables"):
        model(population=total, population2=regions[:2].assign(count=100))
    three = model(population=total, population2=regions.assign(count=[100] * 4 + [None] * 2))
    assert 'region: "a", "b", "c"' in repr(three)
    with pytest.raises(bd.InputError, match='mothers: age "1\\+" does not nest'):
        model(mothers, 5, population=crossed(age=["0-4", "5+"], time=[0, 5]).assign(count=99))
    with pytest.warns(
        bd.DataWarning, match='divided by "sex", so each row is taken to count everyone'
    ):
        model(population=PEOPLE, dead=DEATHS.assign(sex="female"))
    with pytest.warns(bd.DataWarning, match="row 2: the last age is closed"):
        model(population=PEOPLE, dead=DEATHS.replace("2+", "2"))


def test_terms_can_run_along_cohorts():
    account = build().data["town"]
    model = bd.Model(bd.Rates(CLOSED, {"cohort": bd.Walk("cohort")}), {"town": account})
    assert list(model._bound.design.effects["cohort"].layout.levels["cohort"]) == [
        "1997 or earlier",
        "1998",
        "1999",
        "2000",
    ]


def test_a_missing_count_is_unobserved_and_is_reported():
    model = build(changed(PEOPLE, 4, count=np.nan), changed(DEATHS, 0, count=np.nan))
    assert "6 rows, 1 empty;" in repr(model)
    assert model.data["town"]._checked.moves.lattice.free.any()


@pytest.fixture(scope="module")
def truth():
    return countries.grow(np.random.default_rng(0), 3000, 3, 4, 2, 20)


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_directions_span_what_any_exact_margins_leave_free(truth, seed):
    (tables, states), rng = truth, np.random.default_rng(seed)
    sources = {"rough": bd.Source(tables["population"], measures="population", cv=0.1)}
    for k, name in enumerate(rng.choice(list(tables), 4)):
        kept = [
            column
            for column in tables[name]
            if column == "time" or (column != "count" and rng.random() < 0.6)
        ]
        margin = tables[name].groupby(kept, as_index=False)["count"].sum()
        sources[f"s{k}"] = bd.Source(margin, measures=name)
    plan = bd.Account(sources, length=20).validate(states)._plan
    system, basis = plan.system, Lattice(plan.estimate).basis.toarray()
    rules = np.vstack(
        [
            plan.network.balance.toarray(),
            system.matrix[system.density.least == system.density.most].toarray(),
        ]
    )
    assert not (rules @ basis.T).any()
    assert (
        len(basis)
        == np.linalg.matrix_rank(basis @ basis.T, hermitian=True)
        == system.n_edges - np.linalg.matrix_rank(rules.T @ rules, hermitian=True)
    )
    start = dispersed_start(
        Lattice(plan.estimate), plan.first_account, plan.estimate.dispersed(rng)
    )
    assert factors.is_valid(system.density, factors.all_cells(system.density, start))
    assert (start != plan.first_account).mean() > 0.3
