"""Starting shares, Sullivan's method, discounts, means and decompositions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayesdemog as bd
from tests.kinds.histories import lives
from tests.support import crossed

PAIRS = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
STATES = bd.States(["well", "ill"], exits="dead")
PARTS = "age", "origin", "destination"


def rates(seed=1, ages=("60-69", "70-79", "80+")):
    frame = crossed(sex=["female", "male"], age=ages).merge(
        pd.DataFrame(PAIRS, columns=["origin", "destination"]), how="cross"
    )
    return frame.assign(rate=np.random.default_rng(seed).lognormal(-2.5, 0.8, len(frame)))


def values(quantity):
    return quantity.draws.values.squeeze((0, 1))


SHARES = crossed(sex=["female", "male"], state=["well", "ill"]).assign(count=[90, 10, 30, 20])


def test_each_group_starts_with_its_own_shares():
    table = bd.life_table(rates(), start=SHARES).expectancy()
    for sex, start in (("female", {"well": 9, "ill": 1}), ("male", {"well": 3, "ill": 2})):
        assert_allclose(
            values(table.where(sex=sex)),
            values(bd.life_table(rates(), start=start).expectancy().where(sex=sex)),
        )
    with pytest.raises(bd.InputError, match="it has nobody for sex male"):
        bd.life_table(rates(), start=SHARES[:2]).expectancy()
    with pytest.raises(bd.InputError, match='row 3: state "dead" is not one of the living'):
        bd.life_table(rates(), start=SHARES.assign(state=["well", "ill", "well", "dead"]))


def test_sullivans_method_shares_out_the_tables_years():
    seen = crossed(age=["60-69", "70+"], state=["well", "ill"]).assign(count=[8, 2, 5, 5])
    table = bd.life_table(rates(), where={"sex": "male"})
    both, years = table.sullivan(seen).where(age=60), values(table.person_years().sum("state"))
    assert_allclose(
        values(both.where(method="Sullivan")), [years @ [0.8, 0.5, 0.5], years @ [0.2, 0.5, 0.5]]
    )
    assert_allclose(
        values(both.where(method="multistate")), values(table.expectancy().where(age=60))
    )


def test_discounted_and_weighted_years_are_their_integral():
    table = bd.life_table(rates(), where={"sex": "male"}, to=95)

    def worth(age):
        alive = bd.life_table(rates(), where={"sex": "male"}, ages=60, to=age).survivorship()
        return values(alive)[2:] @ [1, 0.6] / 1.03 ** (age - 60)

    expected = sum(quad(worth, *ends, epsrel=1e-7)[0] for ends in ((60, 70), (70, 80), (80, 95)))
    found = table.expectancy(discount=0.03, weights={"well": 1, "ill": 0.6})
    assert (values(found)[0], found.unit) == (pytest.approx(expected), "discounted weighted years")
    with pytest.raises(bd.InputError, match='lacks "ill"'):
        table.expectancy(weights={"well": 1})


def test_a_sum_over_groups_is_questioned_and_a_mean_is_weighted(recwarn):
    years = bd.life_table(rates()).expectancy().where(age=60)
    female, male = values(years).reshape(2, 2)
    assert_allclose(values(years.mean("sex")), (female + male) / 2)
    assert_allclose(
        values(years.mean("sex", {"female": 3, "Male": 1})), 0.75 * female + 0.25 * male
    )
    assert_allclose(
        values(years.mean("sex", SHARES.drop(columns="state").assign(area=[1, 2, 1, 2]))),
        (2 * female + male) / 3,
    )
    years.sum("state"), years.where(sex="male").sum("sex")
    assert not recwarn.list
    with pytest.warns(bd.DataWarning, match=r'a sum over "sex" means nothing.*mean\("sex"'):
        (years * 2).sum("sex")
    for weights, message in (
        ({"female": 1}, "no row gives a weight for sex male"),
        ({"female": 1, "male": 1, "other": 1}, "there is no result for it"),
        ({"female": 0, "male": 0}, "all zero"),
    ):
        with pytest.raises(bd.InputError, match=message):
            years.mean("sex", weights)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([None, 85, 200]), st.booleans())
def test_a_decomposition_adds_up_and_is_the_same_both_ways(seed, to, apart):
    options = {"start": SHARES if apart else "well", "to": to, "ages": [60, 75]}
    gap = bd.life_table(rates(seed), **options).expectancy().where(age=60).difference("sex", "male")
    parts = bd.decompose(rates(seed), "sex", "male", **options)
    assert_allclose(values(parts.sum(*PARTS)), values(gap), atol=1e-9)
    assert_allclose(values(parts), -values(bd.decompose(rates(seed), "sex", **options)), atol=1e-9)


def test_a_small_gap_is_split_as_each_rate_alone_would_make_it():
    base = rates().query("sex == 'male'").reset_index(drop=True)
    changes = 1 + 1e-4 * np.random.default_rng(2).normal(size=len(base))

    def years(factors):
        return values(
            bd.life_table(base.assign(rate=base["rate"] * factors)).expectancy().where(age=60)
        )

    alone = [years(np.where(base.index == k, changes, 1)) - years(1) for k in base.index]
    other = base.assign(sex="female", rate=base["rate"] * changes)
    assert_allclose(
        values(bd.decompose(pd.concat([base, other]), "sex")), np.ravel(alone), rtol=2e-3, atol=1e-9
    )


def gompertz(level, slope):
    return lambda age: level * np.exp(slope * (age + 0.5 - 65))


def truth(factor):
    moves = [gompertz(0.03 * factor, 0.05), gompertz(0.01, 0.09), 0.15, gompertz(0.04, 0.07)]
    return lives.Truth(dict(zip(PAIRS, moves, strict=True)))


@pytest.fixture(scope="module")
def visits():
    rng, parts = np.random.default_rng(1), []
    for sex, factor in (("female", 2), ("male", 1)):
        part = lives.panel(truth(factor), 1200, rng, visits=4, since=50, entry=(62, 88))
        parts.append(part.assign(sex=sex, person=sex + part["person"].astype(str)))
    return pd.concat(parts, ignore_index=True)


TERMS = {"level": bd.Fixed(by="sex"), "age": bd.Fixed(x="age")}


@pytest.fixture(scope="module")
def fit(visits):
    model = bd.Model(
        bd.Rates(STATES, TERMS, ages=[*range(60, 100, 2), np.inf]),
        {"v": bd.Histories(visits, exact="dead")},
    )
    return model.fit(method="laplace", seed=1, chains=1, draws=400, progress=False)


def test_the_start_from_the_data_is_their_prevalence_with_its_uncertainty(fit, visits):
    table = bd.life_table(fit, ages=72, start="prevalence")
    ill = table.survivorship().where(age=72, state="ill").table().set_index("sex")
    near = visits.query("68 < age < 76 and state != 'dead'").groupby("sex")
    assert_allclose(ill["mean"], near["state"].agg(lambda seen: (seen == "ill").mean()), atol=0.035)
    # People are seen several times, so their visits say less than as many people would.
    by_visit = np.sqrt(ill["mean"] * (1 - ill["mean"]) / visits.groupby("sex").size())
    assert (ill["sd"] > 1.3 * by_visit).all() and (ill["sd"] < 3 * by_visit).all()
    for sex, factor in (("female", 2), ("male", 1)):
        years = lives.years_lived(truth(factor), 1500, np.random.default_rng(2), since=50, start=72)
        found = table.sullivan().where(sex=sex, age=72).table()
        error = np.hypot(found["sd"], np.tile(years.sem(), 2))
        assert (abs(found["mean"] - np.tile(years.mean(), 2)) < 3.5 * error).all()


def test_a_decomposition_adds_up_in_every_draw(fit):
    options = {"ages": [66, 80], "start": "prevalence"}
    gap = bd.life_table(fit, **options).expectancy().where(age=66).difference("sex", "male")
    parts = bd.decompose(fit, "sex", "male", **options)
    assert_allclose(parts.sum(*PARTS).draws, gap.draws, atol=1e-9)
    by_move = parts.where(state="ill").sum("age").table().set_index(["origin", "destination"])
    assert by_move["mean"].idxmax() == ("well", "ill")


def test_a_decomposition_adds_up_with_memory(visits):
    states = bd.States(STATES.names, exits="dead", stays={"ill": "weibull"})
    terms = {
        "level": bd.Fixed(by="sex", mean=-3, sd=0.5),
        "age": bd.Fixed(by="age", sd=0.3),
        "f": bd.Classes(2),
    }
    model = bd.Model(
        bd.Rates(states, terms, ages=[50, 70, np.inf]),
        {"v": bd.Histories(visits[::1], exact="dead", since=50)},
    )
    prior = model.fit(prior_only=True, seed=1, chains=2, draws=5)
    gap = bd.life_table(prior, ages=65).expectancy().difference("sex")
    assert_allclose(bd.decompose(prior, "sex", ages=65).sum(*PARTS).draws, gap.draws, atol=1e-8)


def test_the_check_of_prevalence_finds_a_term_that_is_missing(fit, visits):
    table = fit.replicate(60, by=["age", "sex"]).table()
    assert table.columns[:5].tolist() == ["data", "statistic", "age", "sex", "state"]
    assert (
        table["observed"].sum()
        == (visits["person"].duplicated() & (visits["state"] != "dead")).sum()
    )
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85
    alike = bd.Model(bd.Rates(STATES), {"v": bd.Histories(visits, exact="dead")})
    checked = alike.fit(method="laplace", seed=1, progress=False).replicate(60, by="sex").table()
    assert checked.query("state == 'ill'")["p"].round(1).tolist() == [1, 0]


def test_a_slope_on_age_gives_its_gompertz_table(visits):
    estimate = bd.classical(
        bd.Rates(bd.States(exits="dead"), {"age": bd.Fixed(x="age")}),
        bd.Histories(visits.replace({"well": "alive", "ill": "alive"}), exact="dead"),
        at={},
    )
    (row,), slope = (
        estimate.rates().itertuples(),
        estimate.table("effects").query("term == 'age'")["effect"].item(),
    )

    def surviving(age):
        return np.exp(
            -row.rate / slope * (np.exp(slope * (age - row.age)) - np.exp(slope * (65 - row.age)))
        )

    with pytest.warns(bd.DataWarning) as caught:
        found = values(bd.life_table(estimate, ages=65).expectancy())
        bd.life_table(
            bd.classical(
                bd.Rates(STATES, TERMS),
                bd.Histories(visits.groupby("person").nth([0, -1]), exact="dead"),
            )
        )
    assert found == pytest.approx(quad(surviving, 65, 130)[0], 1e-3)
    assert "held each person's age at their last visit" in str(caught[-1].message)


def test_intervals_from_maximum_likelihood_are_near_the_posteriors(fit, visits):
    estimate = bd.classical(fit.model.rates, bd.Histories(visits, exact="dead"))
    ours, theirs = (
        bd.life_table(k, ages=66).expectancy().table() for k in (estimate.with_intervals(400), fit)
    )
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.2)
    assert (
        abs(ours["median"] - values(bd.life_table(estimate, ages=66).expectancy()))
        < 0.4 * ours["sd"]
    ).all()
    counted = bd.Registration(
        flows=pd.DataFrame({"count": [2]}), exposure=pd.DataFrame({"count": [9]})
    )
    with pytest.raises(bd.InputError, match="gives no covariance"):
        bd.classical(bd.States(exits="dead"), counted).with_intervals()


def test_predictions_follow_each_persons_age_and_group(fit):
    people = pd.DataFrame({"age": [70, 81.5], "sex": ["male", "female"], "state": ["ill", "well"]})
    found = fit.predict(people, [0, 5], draws=400)
    for person, (age, sex, state) in enumerate(people.values, 1):
        expected = bd.transition_probabilities(fit, 5, age=age, where={"sex": sex}).where(
            origin=state
        )
        assert_allclose(found.where(person=person, span=5).draws, expected.draws)
        assert_allclose(found.where(person=person, span=0, state=state).draws, 1)
    with pytest.raises(bd.InputError, match='the rates depend on "sex"'):
        fit.predict(people.drop(columns="sex"), 1)
    with pytest.raises(bd.InputError, match='has sex "other", which the fit has not met'):
        fit.predict(people.assign(sex="other"), 1)
    with pytest.warns(bd.DataWarning, match='each row is one, and "id" is not read'):
        fit.predict(people.assign(id=7), 1, draws=2)


def test_a_table_of_shares_that_may_be_misread_is_warned_of():
    with pytest.warns(bd.DataWarning, match='is summed over "gender", and has no column "sex"'):
        bd.life_table(rates(), start=SHARES.rename(columns={"sex": "gender"})).expectancy()
    with pytest.warns(bd.DataWarning, match="ends at age 70"):
        bd.life_table(rates(), ages=85, start=SHARES.assign(age="65-69")).expectancy()
