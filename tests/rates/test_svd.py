"""Age patterns from schedules: their components, their ages, and the set that is shipped."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import bayesdemog as bd
from bayesdemog.rates.grid import Grid
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.schedules import decomposed, on_ages
from bayesdemog.rates.terms.schedule_tables import SHIPPED
from bayesdemog.tables.labels import age_label
from benchmarks import danish_schedules
from tests.rates.processes import assert_goes_on_as_a_longer_one, design, model, prior_draws
from tests.support import crossed

DANISH = "denmark-mortality"
ABRIDGED = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 85, 5)), "85+"]
AGES = ["0-9", "10-19", "20-29", "30-39", "40-49"]
LOGS = (
    np.random.default_rng(0).normal(-5, 0.3, (2, 6, 5)) + np.outer([0, 1], [0, 1, 1, 0, 0])[:, None]
)
SCHEDULES = crossed(sex=["F", "M"], place=list("abcdef"), age=AGES).assign(
    rate=np.exp(LOGS).ravel()
)


def effect(term, **levels):
    return design({"term": term}, 2, **levels).effects["term"]


def test_the_components_have_the_covariance_of_the_schedules_shapes():
    layout = effect(bd.SVD(SCHEDULES, 4, by="sex"), sex=["men", "women"], age=AGES).layout
    mean, components = decomposed(layout)
    shapes = LOGS - LOGS.mean(axis=2, keepdims=True)
    pooled = np.mean([np.cov(of_sex.T) for of_sex in shapes], axis=0)
    np.testing.assert_allclose(components @ components.T, pooled, atol=1e-12)
    np.testing.assert_allclose(mean, LOGS.mean(axis=1)[::-1] - LOGS.mean(), atol=1e-12)


def test_without_sex_the_gap_between_the_sexes_is_the_first_component():
    first = decomposed(effect(bd.SVD(SCHEDULES), age=AGES).layout).components[:, 0]
    assert np.corrcoef(first, [0, 1, 1, 0, 0])[0, 1] > 0.9


def test_the_mean_schedule_is_counted_once():
    terms = {
        "areas": bd.SVD(SCHEDULES, by="area"),
        "sexes": bd.SVD(SCHEDULES, by="sex", over="time"),
    }
    effects = design(terms, sex=["f", "m"], area=["x", "y"], age=AGES).effects
    areas, sexes = (effects[name].mean.reshape(effects[name].layout.shape) for name in terms)
    wanted = LOGS.mean(axis=1) - LOGS.mean() + np.log(0.05)
    np.testing.assert_allclose(areas[0, 0] + sexes[0, ..., 0], wanted)
    known = bd.Offset(crossed(age=AGES).assign(rate=0.01), per="all")
    assert (
        not design({"known": known, "term": terms["areas"]}, area=["x", "y"], age=AGES)
        .effects["term"]
        .mean.any()
    )


def centres(**wheres):
    """For each sex and area, the prior mean of the log rates, less its mean over age."""
    terms = {name: bd.SVD(SCHEDULES, where=where) for name, where in wheres.items()}
    terms["level"] = bd.Fixed(by=["sex", "area"])
    of = design(terms, 1, sex=["f", "m"], area=["x", "y"], age=AGES)
    cells = of.cells["deaths"]
    logs = sum(
        k.layout.matrix(cells.frame, cells.flow) @ k.mean.ravel() for k in of.effects.values()
    )
    wide = cells.frame.assign(log=logs).pivot(index=["sex", "area"], columns="age", values="log")
    return wide.sub(wide.mean(axis=1), axis=0).to_numpy()


@pytest.mark.parametrize(
    "wheres",
    [
        {"town": {"area": "x"}, "all": None},
        {"women": {"sex": "f"}, "men": {"sex": "m"}},
        {"town": {"area": "x", "sex": "f"}, "women": {"sex": "f"}, "men": {"sex": "m"}},
    ],
    ids=str,
)
def test_each_cell_gets_the_mean_schedule_once_whatever_the_terms_where(wheres):
    np.testing.assert_allclose(centres(**wheres), [LOGS.mean(axis=(0, 1)) - LOGS.mean()] * 4)


def test_terms_that_share_only_some_cells_are_refused():
    with pytest.raises(bd.InputError, match="add the `where` of one to the other's"):
        centres(town={"area": "x"}, women={"sex": "f"})


def gompertz(level, start, end):
    """Deaths over years lived between two ages, for the hazard level·exp(age/10)."""

    def alive(age):
        return np.exp(-10 * level * np.expm1(age / 10))

    return (alive(start) - alive(min(end, 150))) / integrate.quad(alive, start, min(end, 150))[0]


def gompertz_rates(edges):
    return np.array(
        [[gompertz(level, *pair) for pair in pairwise(edges)] for level in (2e-5, 4e-5)]
    )


@pytest.mark.parametrize("width", [1, 5])
def test_any_groups_get_the_rates_of_the_schedules_life_tables(width):
    theirs = [*range(40, 101, width), np.inf]
    table = crossed(place=["a", "b"], age=[age_label(*pair) for pair in pairwise(theirs)])
    term = bd.SVD(table.assign(rate=gompertz_rates(theirs).ravel()), 1)

    @settings(max_examples=25)
    @given(st.sets(st.integers(41, 95), min_size=2, max_size=8))
    def check(breaks):
        grid = Grid({"age": np.array([40, *sorted(breaks), np.inf])})
        layout = Layout(
            "term", term, grid, np.zeros(1), ["all"], {"age": grid.labels("age")}, True, exits=True
        )
        wanted = gompertz_rates(grid.breaks["age"])
        np.testing.assert_allclose(on_ages(layout, term), wanted, rtol=0.001 + 0.002 * width**2)

    check()


def test_the_shipped_rates_go_on_rising_past_their_open_age():
    layout = effect(bd.SVD(DANISH), age=[*map(str, range(95, 105)), "105+"]).layout
    rates = on_ages(layout, layout.term).mean(axis=0)
    assert (np.diff(rates) > 0).all() and 0.4 < rates[5] < 0.6 and rates[-1] < 1


def test_the_shipped_file_is_what_its_script_makes():
    made = danish_schedules.schedules(bd.examples.folder() / "denmark")
    pd.testing.assert_frame_equal(pd.read_csv(SHIPPED / f"{DANISH}.csv"), made, rtol=1e-3, atol=0)


def test_the_weights_give_back_the_effects_and_walk_on():
    term = bd.SVD(SCHEDULES, 2, by="sex", over="time")
    of = design({"term": term}, sex=["f", "m"], age=AGES)
    draws, (mean, components) = prior_draws(of, 5), decomposed(of.effects["term"].layout)
    rest = draws["term"].values - mean[..., None] - components @ draws["term__weight"].values
    np.testing.assert_allclose(np.ptp(rest, axis=-2), 0, atol=1e-10)
    assert_goes_on_as_a_longer_one(term, sex=["f", "m"], age=AGES)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: bd.SVD(SCHEDULES.drop(7)),
            "row.*the schedule for sex F, place b has no rate at age 20-29",
        ),
        (lambda: bd.SVD(SCHEDULES.query("age != '20-29'")), "does not end where the next"),
        (lambda: bd.SVD(SCHEDULES.assign(rate=0.0)), "must be above zero"),
        (lambda: bd.SVD(SCHEDULES, 5), "have only 4 components"),
        (lambda: bd.SVD(SCHEDULES.query("age != '40-49'")), "covers the ages 0-39"),
        (lambda: bd.SVD(SCHEDULES.query("sex == 'F'"), by="sex"), 'no schedule for sex "m"'),
        (lambda: bd.SVD(SCHEDULES, drift=True), "needs `over`"),
        (lambda: bd.SVD(SCHEDULES, scale=1), "needs `by`"),
        (lambda: bd.SVD(SCHEDULES, by="age"), "leave it out of `by`"),
        (lambda: bd.SVD("denmark-mortalty"), 'Did you mean "denmark-mortality"'),
    ],
)
def test_bad_schedules_are_refused(make, message):
    with pytest.raises(bd.InputError, match=message):
        model({"term": make()}, sex=["f", "m"], age=AGES)


def test_where_keeps_a_term_to_its_schedules_ages():
    term = bd.SVD(SCHEDULES.query("age != '40-49'"), where={"age": {"to": 39}})
    assert effect(term, age=AGES).layout.shape == (1, 4)


def test_infants_cannot_be_split_from_a_wide_first_group():
    with pytest.raises(bd.InputError, match="too steeply"):
        effect(bd.SVD(SCHEDULES), age=["0", "1-9", *AGES[1:]])


def test_death_rates_are_not_for_moves():
    with pytest.raises(bd.InputError, match="has death rates, but the term is on a → b"):
        bd.Rates(bd.States(["a", "b"], exits=["dead"]), {"term": bd.SVD(DANISH)})


@pytest.mark.extended
def test_a_village_gets_a_life_table_from_a_few_deaths():
    """Its people die at the raw Danish rates of 2012, and most of its cells have no death."""
    folder, starts = bd.examples.folder() / "denmark", [0, 1, *range(5, 90, 5)]
    died, lived = (
        rows.groupby(
            ["sex", np.searchsorted(starts, rows["age"].str.strip("+").astype(int), "right")]
        )["count"].sum()
        for name in ("deaths.csv", "population.csv")
        for rows in [pd.read_csv(folder / name).query("time == 2012")]
    )
    counts, exposure = np.random.default_rng(0).poisson(died / 1000), lived.to_numpy() / 1000
    village = model(
        {"term": bd.SVD(DANISH, by="sex")},
        1,
        counts=counts,
        exposure=exposure,
        sex=["Females", "Males"],
        age=ABRIDGED,
    )
    fit = village.fit(seed=1, draws=500, cores=1, progress=False)
    errors = np.log(fit.rates()["median"] / (died / lived).to_numpy())
    assert fit.diagnose().converged and (counts == 0).mean() > 0.5
    assert (np.abs(errors) < np.log(fit.rates()["upper"] / fit.rates()["median"])).mean() > 0.9
    assert np.sqrt((errors**2).mean()) < 0.6
