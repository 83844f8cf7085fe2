"""Accounts that are found area by area, against one linear programme over the whole account."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import bayesdemog as bd
from bayesdemog.kinds.account import data
from bayesdemog.kinds.account.density import (
    existence,
    factors,
    feasible,
    initial_estimate,
    programme,
)
from bayesdemog.kinds.account.structure import areas
from tests.kinds.account.areas import LAYOUTS, small_country
from tests.kinds.account.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")


@pytest.fixture(autouse=True, scope="module")
def as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"FEW_AREAS": 0, "FEW_NODES": 0, "BLOCK_NODES": 1}.items():
            patch.setattr(areas, name, value)
        yield


def unchecked(layout, edit, **sizes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(data, "check", lambda *_: None)
        return small_country(layout, edit, **sizes).data["country"]._plan


def any_account(system):
    """Whether one programme in whole numbers, with every limit written out, has a solution."""
    density, limits = system.density, system.pool_limits(np.arange(system.pool[0].size))
    if (density.least > density.most).any():
        return False
    rules = [
        LinearConstraint(system.network.balance, 0, 0),
        LinearConstraint(system.matrix, density.least, density.most),
        LinearConstraint(limits, 0, np.inf),
    ]
    return milp(np.zeros(system.n_edges), constraints=rules, integrality=1, bounds=Bounds()).success


def is_valid(plan):
    density = plan.system.density
    return factors.is_valid(density, factors.all_cells(density, plan.first_account))


@pytest.mark.parametrize("name", [*CASES, *LAYOUTS])
def test_the_first_account_is_valid(name):
    model = CASES[name].model() if name in CASES else small_country(name, areas=5)
    assert is_valid(next(iter(model.data.values()))._plan)


@pytest.mark.extended
@settings(max_examples=20, deadline=None)
@given(layout=st.sampled_from(LAYOUTS), seed=st.integers(0, 10**6))
def test_sources_are_refused_just_when_no_account_meets_them(layout, seed):
    rng = np.random.default_rng(seed)

    def slip(tables):
        rows = tables[rng.choice(list(tables))]
        row, change = rng.choice(rows.index), rng.choice([-1, 1]) * rng.choice([1, 30, 10**6])
        rows.loc[row, "count"] = max(rows.loc[row, "count"] + change, 0)

    plan = unchecked(layout, slip, areas=5, ages=2)
    if any_account(plan.system):
        feasible.require_account(plan.estimate)
        assert is_valid(plan)
    else:
        for find in (feasible.require_account, feasible.valid_account):
            with pytest.raises(bd.InputError, match=r"row \d+.*the count is"):
                find(plan.estimate)


@pytest.mark.parametrize(
    "layout", ["pooled areas", "net areas", "exact net areas", "pairs of areas"]
)
def test_the_merged_account_is_smaller_than_one_area(layout, monkeypatch):
    sizes, solve = [], programme.milp
    monkeypatch.setattr(programme, "milp", lambda c, **k: sizes.append(len(c)) or solve(c, **k))
    plan = unchecked(layout, lambda _: None, areas=12, ages=10)
    assert existence.judge(programme.Programme(plan.system)).exists
    # A programme has a rise and a fall for each edge.
    assert max(sizes, default=0) / 2 < plan.network.size / 12


def test_a_slip_in_one_area_is_blamed_on_that_area():
    def slip(tables):
        people = tables["population"]
        people.loc[40, "count"] += 500
        assert people.loc[40, "state"] == "A003"

    with pytest.raises(bd.InputError, match=r"\(state A003, sex female.*2011.*at most") as error:
        small_country("exact pool", slip, areas=5)
    assert "conflict too" not in str(error.value)


def test_the_pools_limits_are_kept_where_they_bind():
    def one_busy_area(tables):
        for name, side in (("moves_out", "origin"), ("moves_in", "destination")):
            tables[name]["count"] = np.where(tables[name][side] == "A001", 200, 1)

    plan = unchecked("pooled areas", one_busy_area, areas=5)
    assert (plan.system.pool_room(plan.estimate.cells.round()) < 0).any()
    assert is_valid(plan)
    with pytest.raises(bd.InputError, match=r"row \d+.*these rows allow"):
        small_country("exact moves, pooled", one_busy_area, areas=5)


@pytest.mark.parametrize(("share", "warned"), [(0.9, True), (0.3, False)])
def test_fast_leaving_is_seen_without_least_squares(share, warned, monkeypatch):
    """Nobody is born, and the same share of a cohort dies in each of its two triangles."""
    monkeypatch.setattr(initial_estimate, "ConstrainedLeastSquares", None)
    ages, people = ["0", "1", "2+"], np.array([10_000, 0, 0])
    first, second = people * share, people * (1 - share) * share
    tables = {
        "population": {2000: people, 2001: np.roll(people - first - second, 1)},
        "dead": {2000: first + np.roll(second, 1)},
    }
    sources = {
        name: bd.Source(
            pd.concat(
                pd.DataFrame({"age": ages, "time": k, "count": n.round()}) for k, n in by.items()
            ),
            measures=name,
        )
        for name, by in tables.items()
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bd.Model(bd.Rates(bd.States(exits="dead")), {"town": bd.Account(sources)})
    assert any("overstates their exposure" in str(each.message) for each in caught) == warned
