"""Results that are too large to hold are worked out as they are read, and come out the same."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.demography import projection, schedule
from bayesdemog.posterior.quantities import values
from tests.posterior.test_own_rates import as_posterior, register
from tests.support import crossed


def fit_of(towns, ages, draws):
    labels = [*map(str, range(ages - 1)), f"{ages - 1}+"]
    cells = crossed(town=[f"t{k}" for k in range(towns)], sex=["f", "m"], age=labels)
    terms = {"town": bd.Pooled(by="town", scale=0.1)}
    return as_posterior(register(cells, np.arange(len(cells)) % 9, 40), terms, draws), cells


def results(fit, cells):
    life = bd.life_table(fit)
    years = life.expectancy()
    return [
        years.sum("state").where(age=0).difference("sex"),
        years.ratio("town") * 2 - 1,
        life.person_years().share("age"),
        life.person_years().sum("town", "age") / life.moves().sum("town").draws.size,
        life.ordinary(),
        bd.mean_stays(fit) + bd.mean_stays(fit),
        bd.transition_probabilities(fit, 2),
        bd.hazard_ratios(bd.Scenario(fit, expected=True), "town", distinct=True),
        bd.project(fit, cells.assign(count=10), steps=2),
    ]


def test_results_are_the_same_when_they_are_put_off(monkeypatch):
    fit, cells = fit_of(3, 4, 10)
    expected = [quantity.table() for quantity in results(fit, cells)]
    monkeypatch.setattr(values, "AT_ONCE", 0)
    monkeypatch.setattr(
        values, "batches", lambda n, _: (slice(k, min(k + 5, n)) for k in range(0, n, 5))
    )
    monkeypatch.setattr(projection, "KEPT", 0)
    monkeypatch.setattr(schedule, "BATCH", 200)
    for kept in (0, 10**6):
        monkeypatch.setattr(values, "KEPT", kept)
        monkeypatch.setattr(schedule, "READ", kept)
        for quantity, table in zip(results(fit, cells), expected, strict=True):
            pd.testing.assert_frame_equal(quantity.table(), table, rtol=1e-9)
    pd.testing.assert_frame_equal(copy.deepcopy(quantity).table(), table, rtol=1e-9)


def test_a_projection_keeps_together_the_groups_that_births_tie(monkeypatch):
    cells = crossed(town=["a", "b"], sex=["female", "male"], age=["0-14", "15-29", "30+"])
    deaths = cells.assign(component="dead", origin="alive", destination="dead", rate=0.02)
    births = cells.query("age == '15-29'").assign(
        component="births", origin="", destination="alive", rate=[0.03, 0.04, 0.05, 0.06]
    )
    rates, start = pd.concat([deaths, births]), cells.assign(count=np.arange(12) + 100)
    options = {"steps": 2, "mothers": {"sex": "female", "age": "15-29"}}
    together = bd.project(rates, start, **options).table()
    monkeypatch.setattr(projection, "KEPT", 0)
    pd.testing.assert_frame_equal(bd.project(rates, start, **options).table(), together)


@pytest.mark.extended
def test_life_expectancy_never_holds_the_draws_of_every_cell():
    fit, cells = fit_of(100, 100, 1000)
    bd.rate_draws(fit).where(town="t0").table()  # which compiles the kernel
    tracemalloc.start()
    table = bd.life_table(fit).expectancy().sum("state").where(age=0).table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 200 and peak < 8 * len(cells) * 2000 / 2
