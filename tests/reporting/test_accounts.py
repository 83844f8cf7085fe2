"""What the report and the plots show of an account with emigration, or with many areas."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.posterior import sample
from bayesdemog.reporting import life_tables, results
from tests.accounts import AREAS, DYING, drawn_account
from tests.demography.support import rate_table


@pytest.mark.parametrize(("format", "count"), [("pool", 3), ("net", 1)])
def test_each_areas_life_expectancy_leaves_emigration_out(format, count):
    own, *cohort = life_tables.section(drawn_account(format))
    assert len(cohort) == count - 1
    assert "emigration=False, moves=False" in own.caption
    start, median = map(own.header.index, ["start", "median"])
    assert {row[start] for row in own.rows} == set(AREAS)
    for row in own.rows:
        assert float(row[median]) == pytest.approx(1 / DYING[AREAS.index(row[start])], rel=0.05)
    assert all('Nobody leaves by "emigration"' in part.caption for part in cohort)


@pytest.mark.extended
def test_of_many_areas_some_are_drawn(monkeypatch):
    monkeypatch.setattr(results, "MOST_MOVES", 3)
    monkeypatch.setattr(results, "MOST_PANELS", 3)
    fit = drawn_account("net")
    figures = [part for part in (*results.account(fit), *results.rates(fit)) if not part.rows]
    assert all(part.image for part in figures)
    captions = " ".join(part.caption for part in figures)
    assert '"West" with the lowest population, "North" with the highest' in captions
    assert captions.count('"sex" is that of the child') == 1
    assert 'for all 4 levels of "state"' in captions


@pytest.mark.parametrize(
    ("exits", "rate"), [({"dead": 0.01, "emigration": 0.04}, 0.01), ({"emigration": 0.04}, 0.04)]
)
def test_a_survival_curve_leaves_emigration_out_unless_it_is_all(exits, rate):
    rates = rate_table({("alive", name): value for name, value in exits.items()})
    ages, alive = bd.plots.survival(rates, ax=Figure()).lines[0].get_data()
    np.testing.assert_allclose(alive, np.exp(-rate * np.asarray(ages)))


def test_an_account_of_too_many_cells_still_has_each_areas_life_expectancy(monkeypatch):
    fit = drawn_account("pool")
    whole, *_ = life_tables.section(fit)
    monkeypatch.setattr(sample, "MOST_CELLS_UNASKED", 10)
    (last,) = life_tables.section(fit)
    assert last.rows == tuple(row for row in whole.rows if "2012" in row) != ()
