"""Births beside person-years. Every expected figure is worked out from the raw tables."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from tests.support import crossed

MOTHERS = {"sex": "female", "age": "15-49"}
BORN = bd.States(births=True, mothers=MOTHERS)
VITAL = bd.States(exits=["dead"], births=True, mothers=MOTHERS)
SEXES, AGES = ["female", "male"], [f"{a}-{a + 4}" for a in range(0, 70, 5)] + ["70+"]
FERTILITY = dict(zip(AGES[3:10], [0.02, 0.08, 0.12, 0.1, 0.05, 0.012, 0.002], strict=True))
TOTAL, GIRLS = 5 * sum(FERTILITY.values()), 0.48
QUICK = {"seed": 1, "cores": 1, "chains": 2, "draws": 300, "progress": False}
BY_AGE = {"age": bd.Fixed(by="age", on="births")}
BY_BOTH = BY_AGE | {"sex": bd.Fixed(by="sex", on="births")}

pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")


def country(seed=0, **levels):
    """Person-years, births by the child's sex, and deaths. Men are three times as many."""
    rng, people = np.random.default_rng(seed), crossed(**levels, sex=SEXES, age=AGES)
    people["count"] = rng.integers(20_000, 60_000, len(people)) * (1 + 2 * (people.sex == "male"))
    women = people[(people.sex == "female") & people.age.isin(FERTILITY)]
    mean = women["count"] * women.age.map(FERTILITY)
    births = pd.concat(
        women.assign(sex=sex, count=rng.poisson(share * mean))
        for sex, share in zip(SEXES, (GIRLS, 1 - GIRLS), strict=True)
    )
    deaths = people.assign(count=rng.poisson(people["count"] * 0.01))
    return people, births.reset_index(drop=True), deaths


PEOPLE, BIRTHS, DEATHS = country()
WOMEN = PEOPLE[PEOPLE.sex == "female"].set_index("age")["count"]
ALL_CHILDREN = BIRTHS.groupby("age", as_index=False)["count"].sum()
CRUDE = ALL_CHILDREN.set_index("age")["count"] / WOMEN[list(FERTILITY)]
TOGETHER = pd.concat(
    [
        DEATHS.assign(origin="alive", destination="dead"),
        BIRTHS.assign(origin="births", destination="alive"),
    ],
    ignore_index=True,
)


def register(births=BIRTHS, people=PEOPLE, **options):
    return bd.Registration(flows=births, exposure=people, **options)


def model(births=BIRTHS, people=PEOPLE, states=BORN, terms=BY_BOTH, **options):
    return bd.Model(bd.Rates(states, terms), {"register": register(births, people, **options)})


def by_age(births=BIRTHS, people=PEOPLE, states=BORN, **options):
    rates = bd.classical(states, register(births, people, **options)).rates()
    return rates[rates.component == "births"].groupby("age")["rate"].sum().to_dict()


def with_row(table, **row):
    return pd.concat([table, pd.DataFrame([row])], ignore_index=True)


def test_each_sex_of_child_is_set_against_the_women():
    rates = bd.classical(BORN, register()).rates().set_index(["sex", "age"])
    expected = BIRTHS.set_index(["sex", "age"])["count"].div(WOMEN, level="age").dropna()
    assert rates["rate"].to_dict() == pytest.approx(expected.to_dict())
    assert set(rates["component"]) == {"births"} and set(rates["unit"]) == {"per person-year"}


@pytest.mark.parametrize("births", [BIRTHS, ALL_CHILDREN], ids=["by sex", "all children"])
@pytest.mark.parametrize(
    "mothers",
    [MOTHERS, {"sex": ["female"], "age": {"from": 15, "to": 49}}, {"sex": "Female"}, None],
)
def test_every_way_to_name_the_mothers_gives_the_same_rates(births, mothers):
    people = PEOPLE if mothers else WOMEN.reset_index()
    states = bd.States(births=True, mothers=mothers)
    assert by_age(births, people, states) == pytest.approx(CRUDE.to_dict())


def test_births_with_no_age_have_a_general_fertility_rate():
    births = BIRTHS.groupby("sex", as_index=False)["count"].sum()
    rates = bd.classical(BORN, register(births)).rates()
    assert "age" not in rates
    assert rates["rate"].tolist() == pytest.approx(births["count"] / WOMEN[list(FERTILITY)].sum())
    with pytest.raises(bd.InputError, match="no row has age 20"):
        bd.classical(BORN, register(births, PEOPLE[PEOPLE.age != "20-24"]))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.data())
def test_open_groups_count_at_the_first_and_last_ages(data):
    """Single years of exposure, beside births in any groups whose ends are open."""
    cuts = sorted(data.draw(st.sets(st.integers(16, 49), min_size=1, max_size=5)))
    cuts = [0, *[15] * data.draw(st.booleans()), *cuts, *[50] * data.draw(st.booleans())]
    ages = [f"{a}-{b - 1}" for a, b in pairwise(cuts)] + [f"{cuts[-1]}+"]
    counts = data.draw(st.lists(st.integers(0, 900), min_size=len(ages), max_size=len(ages)))
    births = pd.DataFrame({"age": ages, "count": counts}).iloc[
        data.draw(st.permutations(range(len(ages))))
    ]
    people = crossed(sex=SEXES, age=range(90)).assign(count=lambda f: 1000 + f.index)
    edges = [15, *(cut for cut in cuts if 15 < cut < 50), 50]
    born = np.bincount(np.searchsorted(edges, np.clip(cuts, 15, 49), "right") - 1, counts)
    lived = np.add.reduceat(1000 + np.arange(50), edges[:-1])
    rates = bd.classical(BORN, register(births, people)).rates()
    assert rates["rate"].tolist() == pytest.approx(born / lived)
    total = bd.total_fertility(rates).table()["value"].item()
    assert total == pytest.approx(np.diff(edges) @ (born / lived))


def test_an_open_group_whose_neighbour_has_no_row_takes_its_place():
    births = ALL_CHILDREN.replace({"age": {"15-19": "<15", "45-49": "50+"}})
    assert by_age(births) == pytest.approx(CRUDE.to_dict())
    said = repr(model(births, terms=BY_AGE))
    assert 'births at age "0-14" count at 15-19' in said and '"50+" count at 45-49' in said
    assert "used by no term" not in said


def test_births_outside_the_mothers_ages_are_refused_until_they_have_a_place():
    births = with_row(ALL_CHILDREN, age="50-54", count=3)
    with pytest.raises(bd.InputError, match=r'row 7: age "50-54" has births.*Widen.*`values`'):
        by_age(births)
    wider = bd.States(births=True, mothers=MOTHERS | {"age": "15-54"})
    assert by_age(births, states=wider)["50-54"] == 3 / WOMEN["50-54"]
    moved = bd.read_table(births, values={"age": {"50-54": "45-49"}})
    assert by_age(moved)["45-49"] == pytest.approx(CRUDE["45-49"] + 3 / WOMEN["45-49"])
    empty = with_row(ALL_CHILDREN, age="50-54", count=0)
    assert "1 empty cell left out" in repr(model(empty, terms=BY_AGE))


def test_an_open_group_needs_the_mothers_ages():
    births = with_row(ALL_CHILDREN, age="<15", count=3)
    with pytest.raises(bd.InputError, match=r'age "0-14" takes in.*age = "15-49"'):
        by_age(births, states=bd.States(births=True, mothers={"sex": "female"}))
    assert by_age(births)["15-19"] == pytest.approx(CRUDE["15-19"] + 3 / WOMEN["15-19"])


def test_births_of_unknown_age_are_left_out_with_a_warning():
    with pytest.warns(bd.DataWarning, match='"no information" left out. They count 7'):
        rates = by_age(with_row(ALL_CHILDREN, age="no information", count=7))
    assert rates == pytest.approx(CRUDE.to_dict())


def test_births_with_no_mothers_are_refused():
    last = (PEOPLE.sex == "female") & (PEOPLE.age == "45-49")
    with pytest.raises(bd.InputError, match=r"row 6: .* no row for the mothers .*\(age 45-49\)"):
        by_age(people=PEOPLE[~last])
    assert len(by_age(people=PEOPLE[~last], where={"age": {"to": 44}})) == 6
    none = PEOPLE.assign(count=PEOPLE["count"] * ~last)
    with pytest.raises(bd.InputError, match=r"row 6: .* no person-years \(.*row 9\).*`values`"):
        by_age(people=none)
    joined = by_age(people=none, values={"age": {"40-49": ["40-44", "45-49"]}})
    assert joined["40-49"] == pytest.approx(ALL_CHILDREN["count"][5:].sum() / WOMEN["40-44"])


@pytest.mark.parametrize(
    ("mothers", "births", "message"),
    [
        (MOTHERS | {"sex": "females"}, BIRTHS, 'no sex is "females". Did you mean "female"'),
        ({"sx": "female"}, BIRTHS, '`mothers` names "sx". Did you mean "sex"'),
        (MOTHERS | {"age": "15-47"}, BIRTHS, 'age "45-49" is only partly among'),
        (MOTHERS | {"age": ["15-19", "20-24"]}, BIRTHS, "as one range"),
        (None, ALL_CHILDREN, "has both sexes.*mothers = { sex"),
        (MOTHERS, pd.concat([BIRTHS, BIRTHS[:1]]), "repeats the cell"),
        (
            MOTHERS,
            with_row(with_row(ALL_CHILDREN, age="50+", count=1), age="50+", count=1),
            "repeats",
        ),
        (MOTHERS, BIRTHS.assign(origin="alive"), 'The origin of a birth is "births"'),
        (MOTHERS, BIRTHS.rename(columns={"age": "mother_age"}), 'columns = { age = "mother_age" }'),
    ],
)
def test_refusals(mothers, births, message):
    with pytest.raises(bd.InputError, match=message):
        by_age(births, states=bd.States(births=True, mothers=mothers))


def test_the_mothers_age_can_have_another_header():
    births = BIRTHS.rename(columns={"age": "mother_age"})
    assert by_age(births, columns={"age": "mother_age"}) == pytest.approx(CRUDE.to_dict())


def test_codes_of_areas_are_not_taken_for_sexes():
    people, births, _ = country(county=["F", "M", "W", "Z"])
    assert bd.classical(BORN, register(births, people)).rates()["county"].nunique() == 4


def test_repeated_exposure_is_not_added_up():
    with pytest.raises(bd.InputError, match="repeats the cell in row 4"):
        by_age(people=pd.concat([PEOPLE, PEOPLE[4:5]], ignore_index=True))


def test_doubts_about_whose_sex_a_column_is():
    with pytest.warns(bd.DataWarning, match=r'has no "sex".*constants = { sex = "female" }'):
        assert by_age(people=WOMEN.reset_index()) == pytest.approx(CRUDE.to_dict())
    by_age(people=bd.read_table(WOMEN.reset_index(), constants={"sex": "female"}))
    of_women = ALL_CHILDREN.assign(sex="female")
    with pytest.warns(bd.DataWarning, match=r'only the births of "female".*ignore = \["sex"\]'):
        by_age(of_women)
    assert by_age(bd.read_table(of_women, ignore="sex")) == pytest.approx(CRUDE.to_dict())
    with pytest.warns(bd.DataWarning, match="right only if it is the parent's"):
        by_age(states=bd.States(births=True))


def test_without_mothers_both_sexes_can_have_a_crude_birth_rate():
    births, people = pd.DataFrame({"count": [9000]}), bd.read_table(PEOPLE, sum_over="sex")
    rate = bd.classical(bd.States(births=True), register(births, people)).rates()["rate"].item()
    assert rate == pytest.approx(9000 / PEOPLE["count"].sum())


def test_children_take_their_mothers_state_unless_mothers_names_it():
    people, births, _ = country(state=["north", "south"])
    women = people[people.sex == "female"].set_index(["state", "age"])["count"]
    born = births.groupby(["state", "age"])["count"].sum()
    for mothers, exposure in (MOTHERS, women), (MOTHERS | {"state": "north"}, women["north"]):
        states = bd.States(["north", "south"], exits=["dead"], births=True, mothers=mothers)
        rates = bd.classical(states, register(births.assign(origin="births"), people)).rates()
        found = rates.groupby(["destination", "age"])["rate"].sum().to_dict()
        assert found == pytest.approx((born / exposure).dropna().to_dict())


def test_births_are_refused_with_stocks_until_those_are_person_years():
    stocks = pd.concat([PEOPLE.assign(time=2020), PEOPLE.assign(time=2021, count=0)])
    births = BIRTHS.assign(time=2020)
    with pytest.raises(bd.InputError, match=r"need the mothers' person-years.*`person_years`"):
        bd.classical(BORN, bd.Registration(stocks, births, length=1))
    exposure = bd.read_table(stocks, person_years="year-start")
    assert by_age(births, exposure) == pytest.approx((2 * CRUDE).to_dict())


def test_births_that_would_pass_for_deaths_get_a_warning():
    with pytest.warns(bd.DataWarning, match=r'taken to count "dead".*origin = "births"'):
        bd.classical(VITAL, register())
    named = bd.read_table(BIRTHS, constants={"origin": "births"})
    assert by_age(named, states=VITAL) == pytest.approx(CRUDE.to_dict())
    bd.classical(VITAL, register(bd.read_table(BIRTHS, constants={"destination": "dead"})))


def test_one_table_gives_what_two_do():
    apart = [register(TOGETHER, where={"origin": rule}) for rule in ({"not": "births"}, "births")]
    estimates = [bd.classical(VITAL, data) for data in apart]
    together = bd.classical(VITAL, register(TOGETHER))
    expected = pd.concat([estimate.rates() for estimate in estimates], ignore_index=True)
    pd.testing.assert_frame_equal(together.rates(), expected)
    pd.testing.assert_frame_equal(together.table("transitions"), estimates[0].table("transitions"))
    unsexed = pd.concat([TOGETHER[: len(DEATHS)], ALL_CHILDREN.assign(origin="births")])
    with pytest.raises(bd.InputError, match=r'not both divided by "sex". Make them two'):
        bd.classical(VITAL, register(unsexed))
    assert by_age(unsexed, states=VITAL, where={"origin": "births"}) == pytest.approx(
        CRUDE.to_dict()
    )


@pytest.mark.parametrize("sd", [0, 0.2])
def test_the_likelihood_of_one_table_with_censored_and_missing_births(sd):
    flows = TOGETHER.astype({"count": object})
    flows.loc[len(flows) - 1, "count"], flows.loc[len(flows) - 2, "count"] = "few", ".."
    terms = BY_BOTH | ({"cells": bd.Dispersion(per="all")} if sd else {})
    with pytest.warns(bd.DataWarning, match="taken as unobserved"):
        bound = model(
            bd.read_table(flows, censored={"few": [1, 30]}), states=VITAL, terms=terms
        )._bound
    draw = bound.design.draw_prior(np.random.default_rng(1), 1, 1)
    draw = draw.assign({name: draw[name] * 0 + sd for name in draw if name.endswith("sd")})
    rates = np.append(np.full(len(DEATHS), 0.01), np.full(len(BIRTHS), 0.001))
    found = bound.entries["register"].log_likelihood("r", draw, lambda _: rates[None, None])["r"]

    def chance(counts, mean):
        if sd:
            return stats.nbinom.logpmf(counts, sd**-2, 1 / (1 + sd**2 * mean))
        return stats.poisson.logpmf(counts, mean)

    means = rates * np.append(PEOPLE["count"], WOMEN[BIRTHS.age])
    expected = chance(TOGETHER["count"][:-2], means[:-2]).sum()
    expected += np.logaddexp.reduce(chance(np.arange(1, 31), means[-1]))
    assert found.sum().item() == pytest.approx(expected)
    assert found.indexes["r__group"].is_unique


def check_total(fit):
    (total,) = bd.total_fertility(fit).table().to_dict("records")
    sd = 5 * np.sqrt((CRUDE / WOMEN).sum())
    assert total["mean"] == pytest.approx(5 * CRUDE.sum(), abs=0.3 * sd)
    assert total["sd"] == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize("method", [pytest.param("nuts", marks=pytest.mark.extended), "laplace"])
def test_total_fertility_and_the_sex_ratio_are_those_of_the_counts(method):
    fit = model().fit(method=method, **QUICK)
    check_total(fit)
    boys, girls = (BIRTHS["count"][BIRTHS.sex == sex].sum() for sex in SEXES[::-1])
    ratio = bd.hazard_ratios(fit, "sex", distinct=True).table()["mean"].item()
    assert ratio == pytest.approx(boys / girls, abs=0.005)
    assert list(fit.rates()["age"].unique()) == list(FERTILITY)
    assert fit.diagnose().fits


def test_total_fertility_counts_every_child_though_no_term_has_its_sex():
    check_total(model(ALL_CHILDREN, terms=BY_AGE).fit(method="laplace", **QUICK))
    with pytest.warns(bd.DataWarning, match=r'no term varies by the child.*sum_over = \["sex"\]'):
        fit = model(terms=BY_AGE).fit(method="laplace", **QUICK)
    check_total(fit)
    model(bd.read_table(BIRTHS, sum_over="sex"), terms=BY_AGE)


def test_a_term_by_sex_on_deaths_alone_leaves_the_warning_about_births():
    with pytest.warns(bd.DataWarning, match="no term varies by the child's sex"):
        model(TOGETHER, states=VITAL, terms=BY_AGE | {"sex": bd.Fixed(by="sex", on="dead")})


def test_births_with_and_without_the_childs_sex_share_no_rate_until_they_agree():
    data = {"by_sex": register(), "all": register(ALL_CHILDREN)}
    with pytest.raises(bd.InputError, match=r'"all" has all children.*sum_over.*`composition`'):
        bd.Model(bd.Rates(BORN, BY_AGE), data)
    summed = data | {"by_sex": register(bd.read_table(BIRTHS, sum_over=["sex"]))}
    for joint in (
        bd.Model(bd.Rates(BORN, BY_AGE), summed),
        bd.Model(bd.Rates(BORN, BY_BOTH), data, composition={"all": PEOPLE}),
    ):
        total = bd.total_fertility(joint.fit(method="laplace", **QUICK)).table()["mean"].item()
        assert total == pytest.approx(5 * CRUDE.sum(), rel=0.002)


@pytest.mark.extended
def test_boys_and_girls_who_scatter_together_fail_the_verdict_until_the_advice_is_taken():
    rng, women = np.random.default_rng(0), crossed(sex=["female"], age=FERTILITY, time=range(12))
    women["count"], mean = 1e5, 1e5 * women["age"].map(FERTILITY)
    factors = rng.gamma(100, 0.01, (2, len(women)))

    def births(of_girls, of_boys):
        girls = women.assign(count=rng.poisson(GIRLS * mean * of_girls))
        boys = women.assign(sex="male", count=rng.poisson((1 - GIRLS) * mean * of_boys))
        return pd.concat([girls, boys])

    def fitted(births, terms):
        fit = model(births, women, terms=terms | {"cells": bd.Dispersion()}).fit(
            method="laplace", **QUICK
        )
        return fit.diagnose(), bd.total_fertility(bd.Scenario(fit, expected=True)).table()["sd"]

    assert fitted(births(*factors), BY_BOTH)[0].fits
    together = births(factors[0], factors[0])
    verdict, _ = fitted(together, BY_BOTH)
    assert not verdict.fits
    assert "sum_over=['sex'], or add bd.Pooled(by=['age', 'time']" in str(verdict)
    verdict, sd = fitted(bd.read_table(together, sum_over=["sex"]), BY_AGE)
    exact = 5 * factors[0].std() * np.sqrt(sum(rate**2 for rate in FERTILITY.values()) / 12)
    assert verdict.fits and sd[0] == pytest.approx(exact, rel=0.15)
    assert fitted(together, BY_BOTH | {"both": bd.Pooled(by=["age", "time"], on="births")})[0].fits


def yearly_births(source, **options):
    """By sex, from a projection of adults over so short a step that hardly anybody dies or ages."""
    start, step = PEOPLE.assign(count=PEOPLE["count"] * PEOPLE.age.isin(FERTILITY)), 0.25
    people = bd.project(source, start, steps=1, length=step, time=0, **options).table()
    babies = people.query("time > 0 and age == '0-4'").set_index("sex")
    return (babies.get("mean", babies.get("value")) / step).to_dict()


def test_a_table_of_birth_rates_with_no_sex_is_not_doubled_in_silence():
    deaths = pd.DataFrame({"component": ["dead"], "age": "", "rate": 0.01})
    rates = pd.concat([deaths, CRUDE.rename("rate").reset_index().assign(component="births")])
    with pytest.warns(bd.DataWarning, match="each sex are born at the whole rate"):
        yearly_births(rates, mothers=MOTHERS)
    halves = rates[1:].assign(rate=rates.rate[1:] / 2).merge(pd.DataFrame({"sex": SEXES}), "cross")
    born = yearly_births(pd.concat([deaths, halves]), mothers=MOTHERS)
    assert sum(born.values()) == pytest.approx(BIRTHS["count"].sum(), rel=0.02)


LAYOUTS = {
    "births alone": (BORN, {"register": register()}),
    "one entry": (VITAL, {"register": register(TOGETHER)}),
    "two entries": (
        VITAL,
        {"deaths": register(DEATHS), "register": register(BIRTHS.assign(origin="births"))},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_simulated_data_have_the_design_of_the_real(layout):
    states, data = LAYOUTS[layout]
    terms = {
        "level": bd.Fixed(on="births", mean=np.log(0.05), sd=1e-6),
        "sex": bd.Fixed(by="sex", on="births", sd=1e-6),
    }
    real = bd.Model(bd.Rates(states, terms), data)
    made = real.simulate(seed=1)
    again = bd.Model(real.rates, made)
    assert len(again._bound.design.cells["register"].flow) == len(
        real._bound.design.cells["register"].flow
    )
    births = made["register"].flows.frame.query("origin == 'births'")
    assert births[["sex", "age"]].values.tolist() == BIRTHS[["sex", "age"]].values.tolist()
    mean = 0.05 * WOMEN[births.age].to_numpy()
    assert (np.abs(births["count"] - mean) < 4 * np.sqrt(mean)).all()


def test_a_projection_shares_out_births_that_have_no_sex():
    data = {"deaths": register(DEATHS), "births": register(ALL_CHILDREN.assign(origin="births"))}
    rates = bd.Rates(VITAL, BY_AGE | {"sex": bd.Fixed(by="sex", on="dead")})
    fit = bd.Model(rates, data).fit(method="laplace", **QUICK)
    check_total(fit)
    with pytest.warns(bd.DataWarning, match="105 boys"):
        born = yearly_births(fit)
    assert sum(born.values()) == pytest.approx(BIRTHS["count"].sum(), rel=0.02)
    assert born["male"] / born["female"] == pytest.approx(1.05, abs=0.002)


def test_an_estimate_knows_its_mothers():
    total = bd.total_fertility(bd.classical(BORN, register())).table()["value"].item()
    assert total == pytest.approx(5 * CRUDE.sum())
    with pytest.raises(bd.InputError, match="needs deaths"):
        yearly_births(bd.classical(BORN, register()))
    born = yearly_births(bd.classical(VITAL, register(TOGETHER)))
    assert born == pytest.approx(BIRTHS.groupby("sex")["count"].sum().to_dict(), rel=0.02)


def test_terms_are_on_births_if_there_is_nothing_else():
    terms = {"age": bd.Fixed(by="age"), "sex": bd.Fixed(by="sex")}
    check_total(model(terms=terms).fit(method="laplace", **QUICK))


@pytest.mark.parametrize(("states", "flows"), [(BORN, BIRTHS), (VITAL, TOGETHER)])
def test_births_are_simulated_from_a_table_of_rates(states, flows):
    real = model(flows, states=states)
    truth = bd.classical(states, real.data).rates()
    made = bd.classical(states, real.simulate(truth.assign(rate=2 * truth.rate), seed=1)).rates()
    assert (abs(made.rate - 2 * truth.rate) < 4 * 2**0.5 * truth.se).all()


@pytest.mark.extended
@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_that_follows_a_fit(layout, tmp_path):
    states, data = LAYOUTS[layout]
    terms = BY_BOTH | {"cells": bd.Dispersion(scale=0.01)}
    fit = bd.Model(bd.Rates(states, terms), data).fit(**QUICK)
    assert fit.diagnose().fits
    (total,) = bd.total_fertility(fit).table().to_dict("records")
    assert total["lower"] < 5 * CRUDE.sum() < total["upper"] < total["lower"] + 0.1
    rates = fit.rates().query("component == 'births'")
    assert len(rates) == len(BIRTHS)

    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").rates(), fit.rates())
    replicates = fit.replicate().table().query("origin == 'births'")
    assert replicates["observed"].tolist() == BIRTHS["count"].tolist()
    assert replicates["mean"].sum() == pytest.approx(BIRTHS["count"].sum(), rel=0.02)

    if states.exits:
        born = BIRTHS.groupby("sex")["count"].sum().to_dict()
        assert yearly_births(fit) == pytest.approx(born, rel=0.02)

    flat = bd.Model(bd.Rates(states, terms | {"age": bd.Fixed(on="births")}), data).fit(**QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.DataWarning)
        ranking = bd.compare({"flat": flat, "by age": fit})
        bd.report(fit, tmp_path / "report.html")
    assert repr(ranking).index("by age") < repr(ranking).index("flat")
    assert "births" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.extended
def test_the_declared_model_has_the_same_likelihood_and_gradient():
    declared = model(TOGETHER, states=VITAL, terms=BY_BOTH | {"cells": bd.Dispersion()}).to_pymc()
    point, logp = declared.initial_point(), declared.compile_logp(mode="FAST_COMPILE")
    gradient = declared.compile_dlogp(mode="FAST_COMPILE")(point)
    differences = []
    for name in (value.name for value in declared.value_vars):
        for step in 1e-6 * np.eye(point[name].size).reshape(-1, *point[name].shape):
            ends = [logp(point | {name: point[name] + sign * step}) for sign in (1, -1)]
            differences.append((ends[0] - ends[1]) / 2e-6)
    assert gradient == pytest.approx(differences, rel=1e-4, abs=1e-4)
