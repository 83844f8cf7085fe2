"""What `auto` chooses, and how a user's own terms join it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.states import roles_of
from tests.auto.tables import ABRIDGED, COUNTY, DYING, automatic, register, written
from tests.every_kind import EVERY_FORM
from tests.support import MARITAL, crossed

PLACES = bd.States(list("ABCDE"))
STATES = [
    DYING,
    MARITAL,
    PLACES,
    bd.States(["North", "South"], exits=["cancer death", "other death", "emigration"]),
    bd.States(["well", "ill", "dead"], {"well": ["ill", "dead"], "ill": ["dead"]}),
]


SMALL = COUNTY | {"area": ["u"], "age": ABRIDGED[:4]}


@settings(max_examples=12)
@example(states=PLACES, ages=4, periods=4, length=30, sizes=[2])
@example(states=PLACES, ages=0, periods=4, length=1 / 400, sizes=[])
@given(
    states=st.sampled_from(STATES),
    ages=st.sampled_from([0, 1, 2, 3, 4]),
    periods=st.sampled_from([0, 1, 2, 4]),
    length=st.sampled_from([1, 5, 30]),
    sizes=st.lists(st.sampled_from([1, 2, 4]), max_size=2),
)
def test_any_shape_of_table_gets_terms_and_the_counts_have_no_say(
    states, ages, periods, length, sizes
):
    levels = {f"class/{k}_": [f"level {n}" for n in range(size)] for k, size in enumerate(sizes)}
    levels |= {"age": ABRIDGED[:ages]} if ages else {}
    levels |= {"time": 1900 + length * np.arange(periods)} if periods else {}
    one, other = (automatic(states, seed=seed, **levels) for seed in (1, 2))
    assert written(one) == written(other)
    read = {column for term in one.terms.values() for column in term._labelled}
    assert read == {name for name, labels in levels.items() if len(labels) > 1}


@pytest.mark.filterwarnings("ignore:auto")
@pytest.mark.parametrize("form", EVERY_FORM)
def test_every_form_of_data_gets_ordinary_terms(form):
    given = EVERY_FORM[form]()
    data = {name: entry.from_spec(entry.to_spec()) for name, entry in given.data.items()}
    model = bd.Model(bd.Rates(given.rates.states, auto=True), data)
    again = bd.Model(model.rates, model.data)
    assert written(again) == written(model)
    assert str(model).replace(f"  {model._bound.choices[0]}\n", "") == str(again)


def test_mortality_drifts_by_age_and_sex_and_its_infants_differ():
    model = automatic(**COUNTY)
    terms = model.terms
    assert terms["mortality_infants"].where == {"age": "0"} and terms["mortality_time"].drift
    pace = terms["mortality_time_age"]
    assert (pace.drift, pace.smooth, pace.by) == (True, "age", ("sex",))
    assert [terms[f"mortality_{name}"].kind for name in ("sex", "area", "cells")] == [
        "fixed",
        "pooled",
        "dispersion",
    ]
    assert 'auto chose terms named "mortality" for deaths' in str(model)
    few = automatic(**{"region": ["North", "South"]} | SMALL)
    assert few.terms["mortality_time_age"].by == ("sex",)
    assert "mortality_infants" not in automatic(**COUNTY | {"age": ABRIDGED[8:]}).terms


def test_a_role_is_told_by_the_name_unless_it_is_stated():
    assert roles_of(bd.States(exits=["Dödsfall", "out-migration", "C34"], arrivals="in")) == (
        *("death", "migration", "other", "migration"),
    )
    assert set(roles_of(bd.States(["employed", "unemployed", "inactive"]))) == {"other"}
    levels = {"age": ABRIDGED, "time": range(2000, 2005)}
    unknown, stated = (
        automatic(bd.States(exits=["C34"], roles=roles), **levels)
        for roles in (None, {"C34": "death"})
    )
    assert not unknown.terms["C34_time"].drift and "other changes of state" in str(unknown)
    assert stated.terms["mortality_time"].drift
    jobs = bd.States(["clerk", "cook", "judge"], roles={"moves": "other"})
    assert automatic(jobs, **levels).terms["moves_age"].per == "move"
    assert automatic(bd.States(jobs.names), **levels).terms["moves_age"].per == "all"


@pytest.mark.parametrize(
    ("roles", "cause"),
    [
        ({"deed": "death"}, 'Did you mean "dead"'),
        ({"dead": "dying"}, 'The role of "dead"'),
        (["dead"], "roles must map"),
    ],
)
def test_a_slip_in_the_roles_is_refused(roles, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.States(exits=["dead"], roles=roles)


def test_a_users_term_is_added_or_takes_a_place():
    usual = written(automatic(**COUNTY))
    own = {
        "mortality_time": bd.Walk("time"),
        "curve": bd.Smooth("age"),
        "noise": bd.Dispersion(by="sex"),
        "old": bd.Fixed(where={"age": "85+", "area": "u"}),
    }
    model = automatic(terms=own, **COUNTY)
    kept = {name: usual[name] for name in usual.keys() - {"mortality_age", "mortality_cells"}}
    assert written(model) == kept | {name: repr(term) for name, term in own.items()}
    assert '"curve" takes the place of "mortality_age"' in str(model)


def test_a_term_on_some_flows_leaves_the_chosen_one_for_the_rest():
    model = automatic(PLACES, {"capital": bd.Walk("age", on="A", per="all")}, age=ABRIDGED)
    assert {"capital", "moves_age"} <= model.terms.keys()


def test_a_column_that_the_user_takes_as_a_number_is_not_read_as_labels():
    model = automatic(terms={"slope": bd.Fixed(x="decile")}, decile=range(1, 11), sex=["f", "m"])
    assert not any("decile" in term._labelled for term in model.terms.values())


def test_a_chosen_name_gives_way_to_a_data_entrys():
    data = {"mortality_sex": register(sex=["f", "m"])}
    assert list(bd.Model(bd.Rates(DYING, auto=True), data).terms) == ["other_mortality_sex"]


def test_nested_areas_are_not_crossed():
    cells = crossed(district=range(12), sex=["f", "m"])
    cells = cells.assign(county=cells["district"] // 3, label=cells["district"].map("d{}".format))
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=900))
    terms = bd.Model(bd.Rates(DYING, auto=True), {"deaths": data}).terms.values()
    divided = [set(term.by) for term in terms]
    assert {"county"} in divided and {"county", "sex"} in divided
    assert not any(len(by - {"sex"}) > 1 for by in divided)
    assert sum(by in ({"district"}, {"label"}) for by in divided) == 1


def test_a_column_that_one_entry_lacks_is_used_only_with_a_composition():
    data = {"fine": register(sex=["f", "m"]), "coarse": register()}
    with pytest.warns(bd.DataWarning, match='"sex", which data entry "coarse".*`composition`'):
        assert "mortality_sex" not in bd.Model(bd.Rates(DYING, auto=True), data).terms
    people = {"coarse": pd.DataFrame({"sex": ["f", "m"], "count": [51, 49]})}
    assert "mortality_sex" in bd.Model(bd.Rates(DYING, auto=True), data, composition=people).terms


def test_a_panel_gets_breaks_and_the_columns_that_group_its_people():
    rng, visits = np.random.default_rng(0), crossed(person=range(60), time=[2001.5, 2005, 2009])
    visits = visits.assign(
        age=visits["person"] / 2 + visits["time"] - 1940,
        state=rng.choice(["well", "ill"], len(visits)),
        sex=np.where(visits["person"] % 2, "f", "m"),
        income=visits["person"] * 1.5,
        cause=np.where(visits["person"] % 7, "", "fall"),
        died=visits["person"] % 3 == 0,
    )
    model = bd.Model(bd.Rates(bd.States(["well", "ill"]), auto=True), {"p": bd.Histories(visits)})
    assert {name for term in model.terms.values() for name in term._columns} == {
        "age",
        "time",
        "sex",
    }
    assert model.rates.ages == (*range(60, 100, 2), np.inf)
    assert model.rates.times == tuple(range(2001, 2011))
    assert 'read only if a term names them: "income", "cause", "died"' in str(model)
    since_entry = bd.Histories(visits.assign(time=visits["time"] - 2001.5))
    rates = bd.Rates(model.rates.states, auto=True, ages=[60, 70, 80, np.inf])
    rates = bd.Model(rates, {"p": since_entry}).rates
    assert (rates.ages, rates.times) == ((60, 70, 80, np.inf), None)


def test_a_saved_fit_holds_the_chosen_terms_and_chooses_none(tmp_path, monkeypatch):
    model = automatic(bd.States(exits=["C34"], roles={"C34": "death"}), **SMALL)
    fit = model.fit(prior_only=True, draws=5, chains=1, seed=1)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("bayesdemog.auto.rules.terms_for")
    loaded = bd.load(tmp_path / "fit.nc")
    assert written(loaded.model) == written(model)
    assert loaded.model.rates.states.roles == {"C34": "death"}
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())


def test_each_group_of_fit_by_gets_terms_of_its_own():
    data = {"register": register(sex=["f", "m"], age=ABRIDGED)}
    fits = bd.fit_by(bd.Rates(DYING, auto=True), data, "sex", prior_only=True, draws=5, seed=1)
    assert [list(fit.model.terms) for fit in fits.fits.values()] == 2 * [
        ["mortality_age", "mortality_infants"]
    ]


def test_terms_on_births_keep_to_the_mothers_ages_and_share_no_effect():
    states = bd.States(exits=["dead"], births=True, mothers={"sex": "female", "age": "15-49"})
    people = crossed(**COUNTY).assign(count=5000)
    births = crossed(**COUNTY | {"age": ABRIDGED[4:11]}).assign(origin="births", count=100)
    data = {
        "deaths": bd.Registration(
            flows=people.assign(destination="dead", count=9), exposure=people
        ),
        "births": bd.Registration(flows=births, exposure=people),
    }
    model = bd.Model(bd.Rates(states, auto=True), data)
    design = model._bound.design
    assert list(design.effects["fertility_age"].layout.levels["age"]) == ABRIDGED[4:11]
    assert model.terms["fertility_sex_ratio"].by == ("sex",)
    cells = design.cells["births"]
    columns = np.hstack(
        [
            effect.layout.matrix(cells.frame, cells.flow) @ subspace.matrix()
            for name, effect in design.effects.items()
            if not name.startswith("mortality")
            for subspace in effect.subspaces
        ]
    )
    assert np.linalg.matrix_rank(columns) == columns.shape[1]


NEIGHBOURS = pd.DataFrame({"area": list("uvwx"), "beside": list("vwxy")})


@pytest.mark.parametrize(
    ("term", "replaced"),
    [
        (bd.LeeCarter(), {"age", "time"}),
        (bd.LeeCarter(by="sex"), {"age", "age_sex", "time", "time_age"}),
        (bd.SVD("denmark-mortality", by="sex"), set()),
        (
            bd.SVD("denmark-mortality", by="sex", over="time"),
            {"time", "time_age"},
        ),
        (bd.Spatial("area", NEIGHBOURS), {"area"}),
        (bd.AR("time"), {"time"}),
        (bd.Smooth(["age", "time"]), set()),
        (bd.Walk("time", drift=True, prior={"dist": "StudentT", "nu": 4}), {"time"}),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_each_kind_of_term_can_stand_beside_the_chosen_ones(term, replaced):
    usual, terms = automatic(**COUNTY).terms, automatic(terms={"own": term}, **COUNTY).terms
    assert usual.keys() - terms.keys() == {f"mortality_{name}" for name in replaced}
