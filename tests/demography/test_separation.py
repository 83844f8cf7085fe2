"""Life tables with `ax`, against a published table and the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.demography.support import rate_table, values, with_draws
from tests.support import crossed

pytestmark = pytest.mark.filterwarnings("error::bayesdemog.DataWarning")

# Austrian males in 1992, from Preston, Heuveline and Guillot (2001), page 49.
STARTS = [0, 1, *range(5, 90, 5)]
GROUPS = ["0", "1-4", *(f"{x}-{x + 4}" for x in range(5, 85, 5)), "85+"]
PEOPLE, DEATHS, AX, SURVIVORS, YEARS = np.array(
    [
        (47925, 419, 0.068, 100000, 99192),
        (189127, 70, 1.626, 99133, 396183),
        (234793, 36, 2.5, 98986, 494741),
        (238790, 46, 3.143, 98910, 494375),
        (254996, 249, 2.724, 98815, 492980),
        (326831, 420, 2.520, 98334, 490106),
        (355086, 403, 2.481, 97704, 487127),
        (324222, 441, 2.601, 97151, 484175),
        (269963, 508, 2.701, 96492, 480384),
        (261971, 769, 2.663, 95588, 474686),
        (238011, 1154, 2.698, 94195, 465777),
        (261612, 1866, 2.676, 91937, 452188),
        (181385, 2043, 2.645, 88711, 432096),
        (187962, 3496, 2.624, 83845, 401480),
        (153832, 4366, 2.619, 76377, 357713),
        (105169, 4337, 2.593, 66225, 301224),
        (73694, 5279, 2.518, 53803, 228404),
        (57512, 6460, 2.423, 37441, 145182),
        (32248, 6146, 5.247, 21134, 110889),
    ]
).T
AUSTRIA = pd.DataFrame({"age": GROUPS, "sex": "male", "rate": DEATHS / PEOPLE})
AGES, WIDTHS = ["0", "1-4", "5-49", "50+"], [1, 4, 45]
HIGH = pd.DataFrame({"age": AGES, "rate": [0.15, 0.03, 0.008, 0.06]})


def columns(life):
    return life.ordinary().table().pivot(index="age", columns="measure", values="value")


def implied_ax(life):
    table = columns(life)
    survivors, widths = table["lx"].to_numpy()[1:], np.diff(table.index)
    return ((table["Lx"].iloc[:-1] - widths * survivors) / table["dx"].iloc[:-1]).to_numpy()


def textbook(rates, ax):
    """Life expectancy at birth, with a constant rate where there is no ax."""
    alive, years = 1.0, 0.0
    for m, n, a in zip(rates, WIDTHS, [*ax, None], strict=False):
        dying = alive * (1 - np.exp(-n * m) if a is None else n * m / (1 + (n - a) * m))
        years += dying / m if a is None else n * (alive - dying) + a * dying
        alive = alive - dying
    return years + alive / rates[-1]


@pytest.mark.parametrize("ages", [GROUPS, STARTS])
def test_a_table_of_ax_gives_the_published_life_table(ages):
    table = columns(bd.life_table(AUSTRIA, ax=pd.DataFrame({"age": ages, "ax": AX}), radix=1e5))
    # The printed ax are rounded, which moves Lx by up to 0.0005 times the deaths.
    assert_allclose(table["lx"], SURVIVORS, atol=1.5)
    assert_allclose(table["Lx"], YEARS, atol=10)
    assert_allclose(table["mx"], AUSTRIA["rate"])
    assert table["ex"][0] == pytest.approx(YEARS.sum() / 1e5, abs=0.0005)


def test_coale_and_demenys_rule_gives_the_published_first_rows():
    life = bd.life_table(AUSTRIA, ax="coale-demeny", radix=1e5)
    assert_allclose(implied_ax(life)[:2], AX[:2], atol=0.0005)
    assert_allclose(columns(life)["lx"][:3], SURVIVORS[:3], atol=0.5)
    assert_allclose(columns(life)["Lx"][:2], YEARS[:2], atol=0.5)


@pytest.mark.parametrize(
    ("rule", "sex", "m0", "expected"),
    [
        ("coale-demeny", "Females", 0.05, [0.193, 1.4461]),
        ("coale-demeny", "M", 0.05, [0.1792, 1.5102]),
        ("coale-demeny", "female", 0.107, [0.35, 1.361]),
        ("coale-demeny", "men", 0.2, [0.33, 1.352]),
        ("coale-demeny", "Both sexes", 0.2, [0.34, 1.3565]),
        ("andreev-kingkade", "female", 0.01, [0.1284773, 1.50682]),
        ("andreev-kingkade", "female", 0.05, [0.2407145, 1.4461]),
        ("andreev-kingkade", "female", 0.07, [0.31411, 1.41574]),
        ("andreev-kingkade", "male", 0.02, [0.109381, 1.59468]),
        ("andreev-kingkade", "male", 0.08, [0.2891368, 1.42572]),
        ("andreev-kingkade", "male", 0.2, [0.29915, 1.352]),
    ],
)
def test_each_line_of_each_rule(rule, sex, m0, expected):
    rates = HIGH.assign(sex=sex, rate=[m0, *HIGH["rate"][1:]])
    assert_allclose(implied_ax(bd.life_table(rates, ax=rule))[:2], expected)


def test_a_rule_leaves_the_other_ages_as_the_default_has_them():
    plain, ruled = (columns(bd.life_table(HIGH, ax=ax))["ex"][0] for ax in (None, "coale-demeny"))
    assert plain == pytest.approx(textbook(list(HIGH["rate"]), [None, None]))
    assert ruled == pytest.approx(textbook(list(HIGH["rate"]), [0.34, 1.3565]))


def test_each_draw_and_sex_has_its_own_ax_from_all_causes():
    cells = crossed(sex=["female", "male"], age=AGES)
    flows = cells.merge(crossed(origin=["alive"], destination=["fever", "other"]), how="cross")
    data = bd.Registration(flows=flows.assign(count=9), exposure=cells.assign(count=500))
    rates = bd.Rates(bd.States(exits=["fever", "other"]), {"cell": bd.Fixed(by=["sex", "age"])})
    rng = np.random.default_rng(1)
    logs = {"cell": lambda old: rng.uniform(-5, -2.5, old.shape)}
    fit = with_draws(bd.Model(rates, {"d": data}), **logs)
    life = bd.life_table(fit, ax="coale-demeny")
    for sex, a0, a1 in (
        ("female", lambda m: (0.053 + 2.8 * m, 0.35), lambda m: (1.522 - 1.518 * m, 1.361)),
        ("male", lambda m: (0.045 + 2.684 * m, 0.33), lambda m: (1.651 - 2.816 * m, 1.352)),
    ):
        total = bd.rate_draws(fit).sum("destination", "component")
        m = [total.where(sex=sex, age=age).draws.values[..., 0] for age in AGES]
        assert 0 < (m[0] < 0.107).mean() < 1
        ax = [np.where(m[0] < 0.107, *rule(m[0])) for rule in (a0, a1)]
        assert_allclose(life.expectancy().where(sex=sex, age=0).draws[..., 0], textbook(m, ax))
    infants = life.moves(by_age=True).where(age=0, sex="male").ratio("destination").draws
    causes = bd.rate_draws(fit).where(age="0", sex="male")
    fever, other = (causes.where(destination=name).draws.values for name in ("fever", "other"))
    assert_allclose(infants, other / fever)
    assert_allclose(life.ever(["fever", "other"]).sum("state").draws, 1)


@given(st.floats(0.01, 6), st.floats(0.02, 0.9), st.floats(0.1, 3.9))
def test_rows_inside_a_group_change_nothing_and_all_results_agree(cut, a0, a1):
    ax = pd.DataFrame({"age": AGES[:2], "ax": [a0, a1]})
    life = bd.life_table(HIGH, ages=[0, cut], ax=ax)
    expected = textbook(list(HIGH["rate"]), [a0, a1])
    assert values(life.expectancy())[0] == pytest.approx(expected)
    assert values(life.person_years()).sum() == pytest.approx(expected)
    assert values(life.mean_age()) == pytest.approx([expected])
    assert_allclose(values(life.survivorship(exits=True).sum("state")), 1)
    later = bd.life_table(HIGH, ages=cut, ax=ax).expectancy()
    assert values(later) == pytest.approx(values(life.expectancy())[1:])


def test_a_cohort_meets_each_periods_ax():
    rates = pd.concat([HIGH.assign(time=0), HIGH.assign(time=1, rate=HIGH["rate"] / 2)])
    ax = crossed(time=[0, 1], age=AGES[:2]).assign(ax=[0.3, 1.2, 0.1, 1.8])
    with pytest.warns(bd.DataWarning, match="rates end in 2"):
        life = bd.life_table(rates, born=0, ax=ax)
    expected = textbook([0.15, 0.015, 0.004, 0.03], [0.3, 1.8])
    assert values(life.expectancy())[0] == pytest.approx(expected)


def test_doubts_about_ax_are_said():
    with pytest.warns(bd.DataWarning, match='sex "2" is not known'):
        bd.life_table(HIGH.assign(sex=2), ax="coale-demeny")
    with pytest.warns(bd.DataWarning, match="age 1-4, ax times the rate"):
        rates, ax = HIGH.replace(0.03, 0.6), pd.DataFrame({"age": ["1-4"], "ax": [2]})
        assert_allclose(columns(bd.life_table(rates, ax=ax)), columns(bd.life_table(rates)))
    leaving = pd.concat([HIGH.assign(component=name) for name in ("dead", "emigration")])
    with pytest.warns(bd.DataWarning, match='"emigration" too'):
        bd.life_table(leaving, ax="coale-demeny")
    staying = bd.life_table(bd.Scenario(leaving, scale={"emigration": 0}), ax="coale-demeny")
    assert_allclose(columns(staying), columns(bd.life_table(HIGH, ax="coale-demeny")))


@pytest.mark.parametrize(
    ("rates", "ax", "message"),
    [
        (rate_table({("a", "b"): 0.1, ("b", "dead"): 0.1}), "coale-demeny", "one living state"),
        (HIGH, "coale", "Choices|Did you mean"),
        (HIGH, 0.5, "or a table"),
        (HIGH[1:].replace("1-4", "0-4"), "coale-demeny", "age 0 alone, .* start with 0-4"),
        (HIGH.assign(unit="per person-month"), "coale-demeny", "in years"),
        (HIGH, {"age": ["1-9"], "ax": [2]}, 'row 0: age "1-9" is not one of the age groups'),
        (HIGH[1:].replace("1-4", "0-4"), {"age": [0], "ax": [0.1]}, "not one of the age groups"),
        (HIGH, {"age": [0, 1], "ax": [1.5, 2]}, 'row 0: ax "1.5" must lie between'),
        (HIGH, {"age": ["1", "1-4"], "ax": [1.5, 2]}, "has two rows"),
        (HIGH, {"age": [0], "ax": [0.1], "sex": ["f"]}, '"sex" is not one that the rates vary by'),
        (AUSTRIA, {"age": [0], "ax": [0.1], "sex": ["female"]}, "no row gives ax for sex male"),
    ],
)
def test_an_ax_that_cannot_apply_is_refused(rates, ax, message):
    with pytest.raises(bd.InputError, match=message):
        bd.life_table(rates, ax=pd.DataFrame(ax) if isinstance(ax, dict) else ax)
