"""Coarse data entries see weighted sums of the shared rates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog.io import fingerprints
from tests.joint import DYING, FOLDER, KINDS, deaths, known, model_of, shipped
from tests.support import crossed

HEALTH = bd.States(["well", "mild", "severe"], exits=["heart", "other"])
ILL = {"ill": ["mild", "severe"]}
PEOPLE = crossed(state=HEALTH.names, sex=["f", "m"]).assign(count=[50, 30, 6, 9, 1, 4])


def seen(model, name):
    draw = model._bound.design.draw_prior(np.random.default_rng(0), 1, 1)
    return model._bound.design.entry_rates(draw, name)[0, 0]


def register(names, **labels):
    years = crossed(state=names, **labels).assign(count=100.0)
    flows = years.iloc[:1].rename(columns={"state": "origin"}).assign(destination=names[1], count=1)
    return bd.Registration(flows=flows, exposure=years)


def health_rates(values):
    table = pd.DataFrame(HEALTH.pairs, columns=["origin", "destination"])
    return table.merge(pd.DataFrame({"sex": ["f", "m"]}), how="cross").assign(rate=values)


@pytest.mark.statistical
@given(st.lists(st.floats(1e-4, 5), min_size=24, max_size=24))
def test_merged_states_without_sex_expect_the_same_number_of_moves(values):
    table, merged = health_rates(values), {"survey": ILL | {"dead": ["heart", "other"]}}
    data = {"survey": register(["well", "ill"])}
    model = bd.Model(known(table, HEALTH), data, composition=PEOPLE, merged=merged)
    moves = table.merge(PEOPLE.rename(columns={"state": "origin"})).eval("moves = rate * count")
    moves = moves.replace({"mild": "ill", "severe": "ill", "heart": "dead", "other": "dead"})
    totals = moves.groupby(["origin", "destination"])["moves"].sum()
    pairs = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
    np.testing.assert_allclose(seen(model, "survey") * [80, 80, 20, 20], totals[pairs], rtol=1e-7)


def test_merged_exits_need_no_weights():
    table = health_rates(np.arange(1, 25) / 100)
    data = {"survey": register(list(HEALTH.names), sex=["f"])}
    model = bd.Model(known(table, HEALTH), data, merged={"survey": {"dead": ["heart", "other"]}})
    assert seen(model, "survey")[:3] == pytest.approx([0.01, 0.03, 0.05 + 0.07])


def test_wide_and_open_ages_follow_the_composition():
    ages = ["0", "1", "2-3", "4-9", "10+"]
    table = pd.DataFrame({"age": ages, "rate": [0.1, 0.2, 0.3, 0.4, 0.5]})
    rates = known(table, ages=[0, 1, 2, 4, 10, np.inf])
    even = bd.Model(rates, {"wide": deaths([1], [10], age=["0-3"])})
    assert seen(even, "wide") == pytest.approx([(0.1 + 0.2 + 2 * 0.3) / 4])

    data = {"wide": deaths([1, 1], [10, 10], age=["0-3", "4+"])}
    with pytest.raises(bd.InputError, match="`composition` by age can divide"):
        bd.Model(rates, data)
    people = pd.DataFrame({"age": ["0-1", "2", "3", "4-9", "10-14", "15+"]})
    model = bd.Model(rates, data, composition=people.assign(count=[10, 2, 3, 6, 3, 1]))
    assert seen(model, "wide") == pytest.approx([(0.5 + 1 + 1.5) / 15, (2.4 + 2) / 10])


def test_a_period_takes_the_composition_at_its_middle():
    table = crossed(sex=["f", "m"], time=[2000, 2010]).assign(rate=[0.1, 0.1, 0.3, 0.3])
    people = crossed(time=[2000, 2010], sex=["f", "m"]).assign(count=[80, 20, 40, 60])
    data = {"all": deaths([1, 1], [9, 9], time=[2000, 2010])}
    assert seen(bd.Model(known(table), data, composition=people), "all") == pytest.approx(
        [0.6 * 0.1 + 0.4 * 0.3, 0.4 * 0.1 + 0.6 * 0.3]
    )


def town(length=5, **labels):
    people = crossed(time=[0, length], **labels).assign(count=100)
    return bd.Account({"census": bd.Source(people, measures="population", cv=0.1)}, length=length)


def test_a_triangle_averages_over_its_own_ages():
    table = pd.DataFrame({"age": [*range(5), "5+"], "rate": [1, 2, 3, 4, 5, 9]})
    model = bd.Model(known(table), {"town": town(age=["0-4", "5+"])})
    # Each year of age has 9, 7, 5, 3 and 1 twenty-fifths of the lower triangle.
    lower = np.arange(1, 6) @ np.array([9, 7, 5, 3, 1]) / 25
    assert sorted(seen(model, "town")) == pytest.approx([lower, 6 - lower, 9, 9], rel=0.005)


def test_arrivals_add_up_over_what_an_entry_lacks():
    states, ages = bd.States(exits="dead", arrivals="new"), ["0-4", "5-9", "10+"]
    data = {"fine": town(age=ages, sex=["f", "m"]), "wide": town(10, age=["0-9", "10+"])}
    terms = {"arriving": bd.Fixed(by=["sex", "age"], on="new")}
    people = pd.DataFrame({"sex": ["f", "m"], "count": [1, 3]})
    model = bd.Model(bd.Rates(states, terms), data, composition=people)
    draw = model._bound.design.draw_prior(np.random.default_rng(0), 1, 1)
    draw["arriving"].values[:] = np.log([[2.0], [5.0]])
    assert model._bound.design.entry_rates(draw, "wide")[0, 0, -4:] == pytest.approx([14, 14, 7, 7])


@pytest.mark.parametrize(
    ("views", "message"),
    [
        ({}, 'rates out of "ill" depend on how it is divided among "mild", "severe". Give `comp'),
        ({"composition": PEOPLE.query("sex == 'f'").drop(columns="sex")}, "To average over it"),
        ({"composition": PEOPLE.query("state != 'mild'")}, "no row covers state mild"),
        ({"composition": PEOPLE.replace("m", "male")}, 'row 1: sex "male" is not in any data'),
        ({"composition": PEOPLE.replace("mild", "mlid")}, 'Did you mean "mild"'),
        ({"composition": pd.concat([PEOPLE, PEOPLE])}, "repeats the cell"),
        ({"composition": {"survy": PEOPLE}}, 'Did you mean "survey"'),
        ({"merged": ILL}, "merged must be by data entry"),
        ({"merged": {"survey": {"ill": ["mild", "heart"]}}}, "but not both"),
        ({"merged": {"survey": {"well": ["mild", "severe"]}}}, "already another state"),
        ({"merged": {"survey": ILL | {"x": ["mild", "well"]}}}, 'in both "ill" and "x"'),
    ],
)
def test_what_is_missing_is_asked_for(views, message):
    data = {"full": register(HEALTH.names, sex=["f", "m"]), "survey": register(["well", "ill"])}
    rates = bd.Rates(HEALTH, {"sex": bd.Fixed(by="sex")})
    with pytest.raises(bd.InputError, match=message):
        bd.Model(rates, data, **{"merged": {"survey": ILL}} | views)


def test_a_bias_needs_a_reference():
    data = {"a": deaths([5], [100]), "b": deaths([5], [100])}
    terms = {f"bias_{name}": bd.Fixed(source=name) for name in data}
    with pytest.raises(bd.InputError, match="none is the reference"):
        bd.Model(bd.Rates(DYING, terms), data)
    bd.Model(bd.Rates(DYING, terms | {"bias_a": bd.Fixed(source="a", sd=0.1)}), data)


@pytest.mark.parametrize("names", list(itertools.combinations(KINDS, 2)), ids=" and ".join)
def test_any_two_kinds_see_the_rates_that_they_see_among_all_five(names):
    pair, whole = model_of(names), shipped()
    draws = whole._bound.design.draw_prior(np.random.default_rng(1), 1, 2)
    draws["unreported"] *= 0
    for name in names:
        rates = (joint._bound.design.entry_rates(draws, name) for joint in (pair, whole))
        np.testing.assert_allclose(*rates)


def test_the_sampler_has_the_same_coarse_rates_and_their_gradient():
    import pymc as pm

    from bayesdemog.rates.build import Effects

    design = model_of(["counts"])._bound.design
    with pm.Model() as built, compat.quiet_compiler():
        rates = Effects(design).rates("counts")
        pm.Potential("total", 1e3 * rates.sum())
        names = [name for name, effect in design.effects.items() if effect.subspaces]
        outputs = built.replace_rvs_by_values([rates, *(built[name] for name in names)])
        options = {"mode": "FAST_COMPILE"}
        point = {name: value + 0.3 for name, value in built.initial_point().items()}
        found, *effects = built.compile_fn(outputs, inputs=built.value_vars, **options)(point)
        density, gradient = built.compile_logp(**options), built.compile_dlogp(**options)(point)
    draw = design.draw_prior(np.random.default_rng(0), 1, 1)
    for name, values in zip(names, effects, strict=True):
        draw[name].values[:] = values
    np.testing.assert_allclose(found, design.entry_rates(draw, "counts")[0, 0])
    ahead, behind = ({k: value + step for k, value in point.items()} for step in (1e-5, -1e-5))
    assert gradient.sum() == pytest.approx((density(ahead) - density(behind)) / 2e-5, rel=1e-6)


def test_a_saved_fit_keeps_its_weights_and_merged_states(tmp_path):
    fit = model_of(["register", "counts"]).fit(seed=1, prior_only=True, draws=5)
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc").model
    assert fingerprints.fingerprint(again._bound) == fingerprints.fingerprint(fit.model._bound)
    np.testing.assert_array_equal(seen(again, "counts"), seen(fit.model, "counts"))
    assert '"Provinces" stands for "North", "South"' in repr(bd.read_recipe(FOLDER))


def test_merged_states_in_a_wide_age_group_expect_the_same_deaths():
    states = bd.States(["divorced", "widowed"], moves={}, exits="dead")
    cells = crossed(origin=states.names, destination=["dead"], age=["50-69", "70-89"])
    people = crossed(state=states.names, age=["50-69", "70-89"]).assign(
        count=[8000, 200, 1000, 800]
    )
    rates = known(cells.assign(rate=[0.01, 0.05, 0.02, 0.1]), states, ages=[50, 70, 90])
    views = {"composition": people, "merged": {"wide": {"alone": states.names}}}
    model = bd.Model(rates, {"wide": deaths([1], [9], age=["50-89"])}, **views)
    assert seen(model, "wide") == pytest.approx([(80 + 10 + 20 + 80) / 10_000])


def test_weights_follow_the_entrys_columns_that_no_term_uses():
    people = crossed(region=["N", "S"], age=["0-79", "80-99"], sex=["f", "m"])
    people["count"] = [5000, 5000, 800, 200, 10, 10, 1, 9]
    data = {"old": deaths([1, 1], [9, 9], age=["80-99"] * 2, region=["N", "S"])}
    model = bd.Model(known({"sex": ["f", "m"], "rate": [0.1, 0.2]}), data, composition=people)
    assert seen(model, "old") == pytest.approx([0.12, 0.19])


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
def test_an_entry_without_ages_gets_every_ages_arrivals():
    ages, states = ["0-4", "5-9", "10+"], bd.States(exits="dead", arrivals="new")
    rates = bd.Rates(states, {"arriving": bd.Fixed(by="age", on="new")})
    people = pd.DataFrame({"age": ages, "count": [5, 5, 90]})
    model = bd.Model(rates, {"fine": town(age=ages), "ageless": town()}, composition=people)
    draw = model._bound.design.draw_prior(np.random.default_rng(0), 1, 1)
    draw["arriving"].values[:] = np.log([1.0, 2.0, 4.0])
    assert model._bound.design.entry_rates(draw, "ageless")[0, 0, -1] == pytest.approx(7)


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
def test_births_of_both_sexes_are_weighted_by_their_mothers():
    states = bd.States(["North", "South"], births=True, mothers={"sex": "f"})
    people = crossed(state=states.names, sex=["f", "m"]).assign(count=[90, 10, 10, 90])
    views = {"composition": people, "merged": {"all": {"land": states.names}}}
    model = bd.Model(bd.Rates(states), {"all": town(sex=["f", "m"])}, **views)
    draw = model._bound.design.draw_prior(np.random.default_rng(0), 1, 1)
    draw["births_level"].values[:] = np.log([0.1, 0.2])
    assert model._bound.design.entry_rates(draw, "all")[0, 0] == pytest.approx([0.11, 0.11])
