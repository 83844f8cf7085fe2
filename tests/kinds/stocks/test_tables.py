import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesdemog as bd
from tests.kinds.stocks.tables import MARITAL, STANDARD, TWO, generator, rate_table, stocks

MORTAL = bd.States(["a", "b"], exits=["dead"])
OPENING = [500, 400, 100]


def model_of(states, table, **options):
    return bd.Model(bd.Rates(states), {"stocks": bd.Stocks(table, **options)})


def legs_of(ages_by_time, **options):
    rows = [(age, time) for time, ages in ages_by_time.items() for age in ages]
    table = pd.DataFrame(rows, columns=["age", "time"]).assign(state="a", count=10)
    cohorts = model_of(bd.States("a", exits="dead"), table, **options).data["stocks"]._cohorts
    names = cohorts.labels["age"] + "@" + cohorts.labels["time"]
    return list(zip(names[cohorts.parent], names[cohorts.child], strict=True))


@pytest.mark.parametrize(
    ("closing", "options", "message"),
    [
        (
            [520, 380, 100],
            {},
            r'stocks.csv, rows 2, 5: 520 people are in "single" \(time 1\).* held 500',
        ),
        ([900, 50, 50], {"cv": 0.01}, r'rows 2, 5: 900 people are in "single"'),
        (
            [9000, 500, 500],
            {"sampling": "independent"},
            r'rows 2, 5: 90.0% are in "single".* 50.0%',
        ),
        ([450, 460, 100], {}, r"rows 2, 3, 4, 5, 6, 7: 1,000 people become 1,010 .* no way in"),
        (
            [450, 440, 100],
            {},
            r"1,000 people become 990 .* no uncounted way out.*total = \"given\"",
        ),
        ([450, -1, 100], {}, r'row 6: count "-1" is negative'),
        (OPENING, {"cv": 5}, "Write 5% as 0.05"),
        (OPENING, {"sample_size": 100}, 'need sampling = "independent"'),
        (OPENING, {"sampling": "independent", "cv": 0.1}, "not a `cv`"),
        (OPENING, {"sampling": "independant"}, 'Did you mean "independent"'),
        (OPENING, {"where": {"time": 0}}, "no group of people is counted at two times"),
    ],
)
def test_bad_input(tmp_path, closing, options, message):
    stocks(MARITAL, [OPENING, closing]).to_csv(tmp_path / "stocks.csv", index=False)
    with pytest.raises(bd.InputError, match=message):
        model_of(MARITAL, tmp_path / "stocks.csv", **options)


def test_states_that_compete_for_one_source():
    states = bd.States(list("abcd"), moves={"a": ["b", "c"]})
    model_of(states, stocks(states, [[10, 0, 0, 5], [0, 6, 4, 5]]))
    with pytest.raises(bd.InputError, match=r'12 people are in "b", "c".* which held 10'):
        model_of(states, stocks(states, [[10, 0, 0, 5], [0, 6, 6, 3]]))


def test_one_person_too_many_among_millions_is_seen():
    with pytest.raises(bd.InputError, match='50,000,001 people are in "single"'):
        model_of(MARITAL, stocks(MARITAL, [[5e7, 5e7, 0], [5e7 + 1, 5e7 - 1, 0]]))


def test_only_some_states_lead_to_an_exit():
    states = bd.States(["a", "b"], moves={"a": "dead"}, exits=["dead"])
    with pytest.raises(bd.InputError, match="7 people have left"):
        model_of(states, stocks(states, [[5, 9], [0, 7]]))


def test_repeated_rows():
    table = stocks(TWO, [[5, 5], [5, 5]], [0, 0])
    with pytest.raises(bd.InputError, match="row 2: repeats the cell in row 0"):
        model_of(TWO, table)


def test_young_groups_and_the_open_group_merge():
    ages = ["0", "1-4", "5-9", "10+"]
    assert legs_of({0: ages, 5: ages}) == [
        ("0@0", "5-9@5"),
        ("1-4@0", "5-9@5"),
        ("5-9@0", "10+@5"),
        ("10+@0", "10+@5"),
    ]


def test_uneven_gaps_and_a_time_that_does_not_line_up():
    ages = ["0-4", "5-9", "10-14", "15-19"]
    with pytest.warns(bd.DataWarning, match="aged 2 to 7 at time 5, which no later age group"):
        legs = legs_of({0: ages[:1], 3: ages[:1], 5: ages[1:2], 15: ages[3:]})
    assert legs == [("0-4@0", "5-9@5"), ("5-9@5", "15-19@15")]
    with pytest.raises(bd.InputError, match=r"row 0: .* Regroup the ages"):
        legs_of({0: ages, 3: ages})


def test_one_cohort_may_be_seen_at_ages_far_apart():
    assert legs_of({0: [20], 5: [25], 12: [32]}) == [("20@0", "25@5"), ("25@5", "32@12")]


def test_shares_are_not_taken_for_people_in_silence():
    model = model_of(TWO, stocks(TWO, [[0.6, 0.4], [0.5, 0.5]]))
    with pytest.warns(bd.DataWarning, match="look like shares"):
        model.to_pymc()


def simulated(states, counts, rates, times=(0, 2), **options):
    """The closing stocks of 600 copies of one cohort. A variance of them has an sd of 6%."""
    table = stocks(states, counts, times).merge(pd.DataFrame({"copy": range(600)}), how="cross")
    frame = (
        model_of(states, table, **options)
        .simulate(rate_table(states, rates), seed=1)["stocks"]
        .table.frame
    )
    last = frame[frame["time"] == times[-1]].pivot(index="copy", columns="state", values="count")
    return last[list(states.names)].to_numpy(dtype=float)


def test_simulated_people_have_the_moments_of_a_sum_of_multinomials():
    closing = simulated(MARITAL, [OPENING] * 3, STANDARD, (0, 0.5, 2))
    p = expm(generator(MARITAL, STANDARD) * 2)
    covariance = np.diag(OPENING @ p) - p.T @ np.diag(OPENING) @ p
    assert closing.mean(axis=0) == pytest.approx(OPENING @ p, abs=1.7)
    assert closing.var(axis=0) == pytest.approx(np.diag(covariance), rel=0.2)


def test_simulated_samples_and_errors_have_their_variance():
    share = ([0.6, 0.4] @ expm(generator(TWO, [0.1, 0.05]) * 2))[0]
    options = {"sampling": "independent", "sample_size": 800, "design_effect": 2}
    closing = simulated(TWO, [[0.6, 0.4]] * 2, [0.1, 0.05], **options)[:, 0]
    assert closing.mean() == pytest.approx(share, abs=0.003)
    assert closing.var() == pytest.approx(share * (1 - share) / 400, rel=0.2)
    closing = simulated(TWO, [[6e6, 4e6]] * 2, [0.1, 0.05], cv=0.03)[:, 0]
    assert closing.std() / (1e7 * share) == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("total", [700, 1500])
def test_given_totals_are_kept(total):
    closing = simulated(TWO, [[600, 400], [total / 2] * 2], [0.1, 0.05], total="given")
    assert (closing.sum(axis=1) == total).all()


def test_simulated_births_are_a_birth_and_death_process():
    states = bd.States(exits=["dead"], births=True)
    table = stocks(states, [[1000], [1000]], [0, 10]).merge(
        pd.DataFrame({"copy": range(200)}), how="cross"
    )
    data = model_of(states, table).data["stocks"]
    frame = data.simulate(np.array([0.02, 0.05]), np.random.default_rng(0)).table.frame
    closing, growth = frame.query("time == 10")["count"], np.exp(0.3)
    assert closing.mean() == pytest.approx(1000 * growth, abs=8)
    assert closing.var() == pytest.approx(1000 * 7 / 3 * growth * (growth - 1), rel=0.35)
