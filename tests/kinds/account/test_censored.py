"""Censored counts in an account's sources. The enumeration tests have some such accounts too."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.structure import counting
from tests.kinds.account.enumeration import data_model
from tests.kinds.censored import DYING, table_of

INF = np.inf
MODELS = [
    {"model": "normal", "sd": 1.5, "coverage": 0.8},
    {"model": "normal", "cv": 0.3, "coverage": 0.8},
    {"model": "student-t", "cv": 0.2, "df": 3, "coverage": 0.8},
    {"model": "student-t", "sd": 2.0, "df": 40, "coverage": 1.1},
    {"model": "poisson", "coverage": 1.3},
    {"model": "negative-binomial", "cv": 0.5, "coverage": 0.9},
    {"model": "binomial", "coverage": 0.7},
    {"model": "poisson-binomial", "coverage": 0.6},
    {"model": "rounded"},
]


def account(rows, measures="dead", length=1, states=DYING, **settings):
    people = bd.Source(pd.DataFrame({"time": [0], "count": [60]}), measures="population")
    source = bd.Source(table_of(rows, "time"), measures=measures, **settings)
    data = bd.Account({"people": people, "seen": source}, end=len(rows), length=length)
    return data.validate(states)


@pytest.mark.parametrize("settings", MODELS, ids=lambda settings: settings["model"])
@pytest.mark.parametrize("ends", [(0, 5), (1, 2), (6, INF)], ids=str)
def test_each_data_models_range_and_its_gradient(settings, ends):
    system = account([(0, ends)], **settings)._plan.system
    (f,), true = range(system.factor_count)[system.observed[1].factors], np.array([1, 2, 4, 7, 11])
    a = settings.get("coverage", 1.0)
    b = settings["cv"] ** 2 if settings["model"] == "negative-binomial" else 0.0
    one = system.density._replace(
        kind=system.density.kind[[f] * 5],
        cell=np.arange(5, dtype=np.int32),
        other=np.arange(5, dtype=np.int32),
        constants=system.density.constants[[f] * 5],
    )

    def factor(a, b):
        return factors.log_factors(one, true.astype(float), np.full(5, a), np.full(5, b))

    if settings["model"] == "poisson-binomial":
        ends = ends[0], min(ends[1], 45)
    value, by_a, by_b = factor(a, b)
    np.testing.assert_allclose(
        np.exp(value), np.exp(data_model(ends, true, **settings)), 1e-7, 1e-14
    )
    if settings["model"] not in ("poisson-binomial", "rounded"):
        with np.errstate(invalid="ignore"):
            slope = (factor(a + 1e-6, b)[0] - factor(a - 1e-6, b)[0]) / 2e-6
        np.testing.assert_allclose(by_a, np.nan_to_num(slope), 1e-5, 1e-7)
    if b:
        slope = (factor(a, b + 1e-6)[0] - factor(a, b - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(by_b, slope, 1e-5, 1e-7)


def test_a_rounded_count_that_the_account_is_far_from_is_impossible():
    density = account([(0, 3)], model="rounded")._plan.system.density
    ones = np.ones(len(density.kind))
    assert factors.log_factors(density, np.full(len(density.least), 9.0), ones, ones)[0, -1] == -INF


@pytest.mark.parametrize("settings", MODELS[:-1], ids=lambda settings: settings["model"])
def test_counts_completed_within_their_ranges_are_distributed_as_the_uncensored(settings):
    """Which is why their residuals have mean 0 and spread 1."""
    measurement = account([(0, (1, 4))], **settings)._plan.system.observed[1].measurement
    true, rng = np.full((20_000, 1), 4.0), np.random.default_rng(1)
    given = true, true * 0 + settings["coverage"], true * 0 + 0.25
    counts = counting.observe(measurement, *given, rng)
    inside, completed = (
        counts[(counts > 0.5) & (counts < 4.5)],
        counting.completed(measurement, *given),
    )
    assert completed.mean() == pytest.approx(inside.mean(), abs=0.06)
    assert completed.std() == pytest.approx(inside.std(), abs=0.04)


def test_ranges_add_up_when_a_source_is_finer_than_the_account():
    people = bd.Source(pd.DataFrame({"time": [0], "count": [60]}), measures="population")
    deaths = bd.Source(table_of([(0, (1, 2)), (1, 4)], "time"), measures="dead", length=1)
    data = bd.Account({"people": people, "deaths": deaths}, end=2, length=2).validate(DYING)
    seen = data._plan.system.observed[1]
    assert (seen.least.tolist(), seen.most.tolist()) == ([5], [6])


def test_a_net_flows_range_may_be_negative():
    states = bd.States(exits=["dead"], net=["net"])
    seen = account([(0, (-4, 4)), (1, (0, INF))], "net", states=states)._plan.system.observed[1]
    assert (seen.least.tolist(), seen.most.tolist()) == ([-4, 0], [4, INF])


def test_a_range_of_anything_is_unobserved():
    data = account([(0, (0, INF)), (1, 3), (2, (1, 2))])
    assert len(data._plan.system.observed[1].cells) == 2
    assert "1 empty; total about 4.5\n  1 censored count, each 1 to 2" in "\n".join(data.describe())


def test_a_range_that_no_account_can_meet_is_named():
    with pytest.raises(bd.InputError, match="70 to 80"):
        people = bd.Source(table_of([(0, 60), (1, (70, 80))], "time"), measures="population")
        bd.Account({"people": people}).validate(DYING)


def test_an_open_range_does_not_fix_a_cohorts_size():
    people = bd.Source(table_of([(0, (5, INF)), (1, (5, INF))], "time"), measures="population")
    with pytest.raises(bd.InputError, match="nothing fixes its size"):
        bd.Account({"people": people}).validate(DYING)
