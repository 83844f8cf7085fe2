"""Single ages and years are summed into an account of five-year groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.results.sources import SourceDraws
from bayesdemog.kinds.account.structure import counting
from tests.support import crossed

AGES = [*map(str, range(12)), "12+"]
GROUPS = dict(zip(AGES, ["0-4"] * 5 + ["5-9"] * 5 + ["10+"] * 3, strict=True))
RNG = np.random.default_rng(0)
PEOPLE = crossed(sex=["f", "m"], time=[2000, 2005, 2010], age=AGES)
PEOPLE["count"] = RNG.integers(200, 300, len(PEOPLE))
DEATHS = crossed(sex=["f", "m"], time=range(1998, 2012), age=AGES)
DEATHS["count"] = RNG.integers(0, 3, len(DEATHS))

INFANTS, LATER = bd.Fixed(where={"age": 0}), bd.Fixed(where={"time": {"from": 2003}})


def built(people=PEOPLE, deaths=DEATHS, **options):
    sources = {
        "people": bd.Source(people, measures="population"),
        "deaths": bd.Source(deaths, measures="dead", **options),
    }
    states = bd.States(exits="dead", births=True, net="moved")
    levels = {name: bd.Fixed(on=name, mean=-4, sd=0.1) for name in ("dead", "births", "moved")}
    return bd.Model(bd.Rates(states, levels), {"town": bd.Account(sources, length=5)})


def summed(table):
    keys = [table["sex"], table["time"] // 5 * 5, table["age"].map(GROUPS)]
    return table["count"].groupby(keys, sort=False).sum().reset_index()


@pytest.mark.parametrize("options", [{}, {"model": "poisson"}])
def test_the_account_is_that_of_the_summed_tables(options):
    ours = built(length=1, **options)
    theirs = built(summed(PEOPLE), summed(DEATHS.query("2000 <= time < 2010")), **options)
    observed = (model.data["town"]._plan.system.observed for model in (ours, theirs))
    for one, other in zip(*observed, strict=True):
        one, other = one.measurement, other.measurement
        pd.testing.assert_frame_equal(one.labels, other.labels)
        assert (one.counts == other.counts).all() and (one.matrix != other.matrix).nnz == 0
    assert "its 364 rows are summed" in repr(ours)
    assert len(ours.simulate(seed=1)["town"].sources["deaths"].table) == 12


@pytest.mark.parametrize(
    ("deaths", "options", "message"),
    [
        (DEATHS, {}, "1 apart.*`length = 1`"),
        (DEATHS.drop(30), {"length": 1}, r"row 26: .*time 2000, age 0-4\), but another part"),
        (
            DEATHS.mask(DEATHS.index.to_series() == 30, DEATHS.assign(count=-1)),
            {"length": 1},
            "neg",
        ),
        (DEATHS.query("time != 2003"), {"length": 1}, "another part has no count"),
        (pd.concat([DEATHS, DEATHS[30:31]]), {"length": 1}, "repeats the cell"),
        (DEATHS, {"length": 1, "model": "rounded"}, "row 26: .*no multiple of 3"),
        (DEATHS, {"length": 1, "age_at": "end"}, "must cover one period"),
        (DEATHS, {"length": 1, "cv": 0.1, "coverage": {"x": INFANTS}}, 'term "x".* by "age"'),
        (DEATHS, {"length": 1, "cv": 0.1, "coverage": {"x": LATER}}, 'term "x".* by "time"'),
        (
            DEATHS.assign(effort=DEATHS["time"] % 3),
            {"length": 1, "cv": 0.1, "coverage": {"x": bd.Fixed(x="effort")}},
            'term "x".* by "effort"',
        ),
    ],
)
def test_a_sum_that_would_be_wrong_is_refused(deaths, options, message):
    with pytest.raises(bd.InputError, match=message):
        built(deaths=deaths, **options)


def test_one_year_is_not_taken_for_five_in_silence():
    with pytest.warns(bd.DataWarning, match="leaves one time.*whole period of 5"):
        built(where={"time": 2000})


def deaths_of(model):
    return model.data["town"]._plan.system.observed[1].measurement


@pytest.mark.parametrize(
    ("options", "draw"),
    [
        ({"sd": 2.0}, lambda n, rng: rng.normal(n, 2)),
        ({"cv": 0.1}, lambda n, rng: rng.normal(n, 0.1 * n)),
        ({"cv": 0.1, "sd": 3.0}, lambda n, rng: rng.normal(n, 3 + 0.1 * n)),
        ({"sd": "sd"}, lambda n, rng: rng.normal(n, n % 7 + 1)),
        (
            {"model": "student-t", "df": 8, "cv": 0.1},
            lambda n, rng: n + 0.1 * n * rng.standard_t(8, n.shape),
        ),
        (
            {"model": "negative-binomial", "cv": 0.5},
            lambda n, rng: rng.negative_binomial(4, 4 / (4 + n)),
        ),
    ],
)
def test_a_noisy_sum_has_the_variance_of_its_parts_errors(options, draw):
    rng, deaths = np.random.default_rng(1), DEATHS.query("2000 <= time < 2010")
    deaths = deaths.assign(count=rng.integers(10, 90, len(deaths)))
    table = deaths.assign(sd=deaths["count"] % 7 + 1) if options.get("sd") == "sd" else deaths
    model = built(PEOPLE.assign(count=9000), table, length=1, **options)
    ours, errors = deaths_of(model), draw(np.tile(deaths["count"], (4000, 1)), rng)
    theirs = summed(deaths.assign(count=errors.var(axis=0)))["count"]
    true = np.tile(ours.counts, (20_000, 1))
    found = counting.observe(ours, true, 1.0, ours.cv**2, rng).var(axis=0)
    np.testing.assert_allclose(found, theirs, rtol=0.06)
    assert "errors are taken as independent" in repr(model)
    assert len(model.simulate(seed=1)["town"].sources["deaths"].table) == 12


def rounded_sum(total, parts):
    """The chances of each sum, by a recursion over the parts, for people placed at random."""
    chances = {(total, 0): 1.0}
    for remaining in range(parts, 0, -1):
        before, chances = chances, {}
        for (left, shown), chance in before.items():
            for n, p in enumerate(stats.binom.pmf(range(left + 1), left, 1 / remaining)):
                for y, q in ((n - n % 3, 1 - n % 3 / 3), (n - n % 3 + 3, n % 3 / 3)):
                    key = left - n, shown + y
                    chances[key] = chances.get(key, 0) + chance * p * q
    return {shown: chance for (_, shown), chance in chances.items() if chance > 0}


@pytest.mark.parametrize("parts", [1, 2, 5])
@pytest.mark.parametrize("total", [0, 1, 2, 4, 9, 20])
def test_a_sum_of_rounded_counts_has_nearly_its_exact_distribution(total, parts):
    exact = rounded_sum(total, parts)
    ours = np.exp([factors._rounded(float(y), float(total), float(parts)) for y in exact])
    assert np.abs(ours - list(exact.values())).max() < (1e-12 if parts == 1 else 0.1)
    assert ours.sum() > 0.97 and ours @ list(exact) == pytest.approx(total, abs=0.08 + total / 30)


def test_rounded_years_are_summed_with_absent_rows_as_zeros_and_simulated_as_sums():
    deaths = DEATHS.assign(count=DEATHS["count"] // 2 * 3)
    model = built(deaths=deaths[deaths["count"] > 0], length=1, model="rounded", absent="zero")
    ours, expected = deaths_of(model), summed(deaths.query("2000 <= time < 2010"))
    found = ours.labels.astype({"time": int}).assign(n=ours.counts, parts=ours.parts)
    found = found.merge(expected)
    assert len(found) == 12 and (found["n"] == found["count"]).all()
    assert (found["parts"] == np.where(found["age"] == "10+", 15, 25)).all()
    true = np.full((20_000, 12), 400.0)
    drawn = counting.observe(ours, true, 1.0, 0.0, np.random.default_rng(0))
    variance = SourceDraws(ours, true, 1.0, 0.0).moments()[1][0]
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.05)
    again = deaths_of(bd.Model(model.rates, model.simulate(seed=1)))
    assert (again.parts == ours.parts).all()


def test_a_censored_part_makes_a_rounded_sum_a_range_for_the_true_count():
    deaths = DEATHS.query("2000 <= time < 2010").assign(count="6")
    deaths.iloc[0, -1] = "..C"
    table = bd.read_table(deaths, censored={"..C": [0, 2]})
    ours = deaths_of(built(PEOPLE.assign(count=9000), table, length=1, model="rounded"))
    assert (ours.lower[0], ours.upper[0]) == (24 * 4, 24 * 8 + 2)


def test_coverage_terms_that_treat_a_sums_rows_alike_are_kept():
    terms = {"sex": bd.Fixed(by="sex"), "young": bd.Fixed(where={"age": "0-4"})}
    lines = repr(built(length=1, model="poisson", coverage=terms))
    assert "the terms of its coverage apply to the sums" in lines and "coverage young" in lines


def test_an_age_at_the_periods_end_is_a_cohort():
    model = built(deaths=summed(DEATHS.query("2000 <= time < 2010")), age_at="end")
    ours, series = deaths_of(model), model.data["town"]._plan.network.series["dead"]
    found = {
        age: {*series.frame()[row[series.edges] > 0][["age", "triangle"]].itertuples(False, None)}
        for age, row in zip(ours.labels["age"], ours.matrix.toarray(), strict=True)
    }
    assert found == {
        "0-4": {("0-4", "lower")},
        "5-9": {("0-4", "upper"), ("5-9", "lower")},
        "10+": {("5-9", "upper"), ("10+", "lower"), ("10+", "upper")},
    }
