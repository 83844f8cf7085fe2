"""Quantities in ArviZ under their labels, and one row for each distinct ratio."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import bayesdemog as bd
from bayesdemog._utils.compat import import_arviz
from tests.demography.support import with_draws
from tests.support import crossed

AGES = ["0-39", "40-69", "70+"]


def quantity(labels):
    labels = pd.DataFrame(labels)
    draws = np.random.default_rng(0).normal(np.arange(len(labels)), size=(2, 20, len(labels)))
    return bd.Quantity("years", "years", labels, draws, sampled=True)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ({"age": [5, 5, 0, 0], "state": ["w", "i"] * 2}, ["5, w", "5, i", "0, w", "0, i"]),
        ({"origin": ["a", "b"], "to": ["b", ""]}, ["origin=a, to=b", "origin=b"]),
        ({"a": ["x, y", "x"], "b": ["z", "y, z"]}, ['a="x, y", b=z', 'a=x, b="y, z"']),
        ({"area": [1, "1", 2]}, ["area=1", "area=1 (2)", "area=2"]),
        ({"time": [2010, np.nan], "sex": "f"}, ["2010, f", ", f"]),
        ({"chain": ["a"], "years": [3]}, ["a, 3"]),
    ],
)
def test_arviz_names_each_row_by_its_labels(labels, names):
    years = quantity(labels)
    summary = import_arviz().summary(years.to_dataset(), kind="stats", round_to="none")
    assert list(summary.index) == [f"years[{name}]" for name in names]
    assert_allclose(summary["mean"], years.table()["mean"])


def test_a_column_that_crosses_ragged_ones_is_still_a_dimension():
    moves = pd.DataFrame({"origin": ["a", "a", "b"], "destination": ["b", "c", "a"]})
    years = quantity(moves.merge(crossed(age=AGES), how="cross").iloc[[4, 0, 8, 2, 6, 1, 3, 7, 5]])
    draws = years.to_dataset()["years"]
    assert draws.dims == ("chain", "draw", "age", "row")
    for row, (origin, destination, age) in enumerate(years.labels.to_numpy()):
        found = draws.sel(age=age, row=f"origin={origin}, destination={destination}")
        assert_array_equal(found, years.draws[..., row])
        assert (found["origin"], found["destination"]) == (origin, destination)
    import_arviz().plot_forest(years.to_dataset(), backend="matplotlib")
    axes = pyplot.gcf().axes
    shown = [text.get_text() for one in axes for text in (*one.get_yticklabels(), *one.texts)]
    pyplot.close("all")
    assert "origin=b, destination=a" in " ".join(shown)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_known_value_with_no_labels_is_one_draw():
    years = bd.mean_stays(pd.DataFrame({"rate": [0.125]})).sum("state").to_dataset()
    assert dict(years.sizes) == {"chain": 1, "draw": 1}
    summary = import_arviz().summary(years, kind="stats", round_to="none")
    assert summary["mean"].to_dict() == {"mean stay": 8}


def illness(**terms):
    states = bd.States(["well", "ill"], exits=["dead"])
    people = crossed(sex=["f", "m"], age=AGES, time=[2000, 2001])
    moves = pd.DataFrame(states.pairs, columns=["origin", "destination"])
    data = bd.Registration(
        flows=moves.merge(people, how="cross").assign(count=5),
        exposure=crossed(state=["well", "ill"]).merge(people, how="cross").assign(count=100.0),
    )
    terms |= {"age": bd.Fixed(by="age"), "trend": bd.Fixed(x="time")}
    return with_draws(bd.Model(bd.Rates(states, terms), {"register": data}), draws=10)


def assert_says_the_same(distinct, every):
    """Each original row is described by some distinct row, and has the draws of all that do."""
    short, described = distinct.labels, np.zeros(len(every.labels), dtype=bool)
    for row in range(len(short)):
        given = {name: level for name, level in short.iloc[row].dropna().items() if level != ""}
        rows = (every.labels[list(given)] == pd.Series(given)).all(axis=1).to_numpy()
        assert_allclose(every.draws.values[..., rows] / distinct.draws.values[..., [row]], 1)
        described |= rows
    assert described.all()


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        (bd.Fixed(by="sex", per="all"), {}),
        (bd.Fixed(by="sex", per="destination"), {"destination": ["ill", "dead", "well"]}),
        (bd.Fixed(by="sex", per="all", on="dead"), {"component": ["moves", "dead"]}),
        (
            bd.Fixed(by=["sex", "age"], per="all", on="dead"),
            {"component": ["moves", "dead", "dead", "dead"], "age": ["", *AGES]},
        ),
    ],
)
def test_distinct_ratios_keep_the_labels_that_tell_them_apart(term, labels):
    fit = illness(sex=term)
    distinct, every = (bd.hazard_ratios(fit, "sex", distinct=flag) for flag in (True, False))
    assert len(every.labels) == 24
    assert distinct.labels.drop(columns=["sex", "against"]).to_dict("list") == labels
    assert (distinct.labels[["sex", "against"]] == ["m", "f"]).all(axis=None)
    assert_says_the_same(distinct, every)


def test_ratios_that_differ_on_one_draw_stay_apart():
    rates = bd.rate_draws(illness(sex=bd.Fixed(by="sex", per="all"))).where(origin="ill", time=2000)
    draws = rates.where(destination="dead").draws
    draws = draws.assign_coords(row="sex=" + draws["sex"].values + ", age=" + draws["age"].values)
    assert len(bd.hazard_ratios(draws, "sex", distinct=True).labels) == 1
    draws.loc[{"row": "sex=m, age=70+"}][1, 7] *= 1 + 1e-8
    assert bd.hazard_ratios(draws, "sex", distinct=True).labels["age"].tolist() == AGES


def test_equal_ratios_stay_apart_if_one_row_would_cover_another():
    table = crossed(sex=["f", "m"], area=["a", "b"], group=["x", "y"])
    table["rate"] = np.array([1, 1, 1, 1, 2, 3, 3, 2]) / 100
    distinct = bd.hazard_ratios(table, "sex", distinct=True)
    every = bd.hazard_ratios(table, "sex").table()
    pd.testing.assert_frame_equal(distinct.table(), every.loc[:, "sex":])


def test_a_blank_in_the_source_is_not_left_to_stand_for_other_moves():
    deaths = crossed(destination=["dead"], sex=["f", "m"], age=["0-39", "40+"])
    leaving = crossed(destination=["abroad"], sex=["f", "m"], age=[""])
    table = pd.concat([deaths, leaving]).assign(origin="here", rate=np.r_[1, 1, 2, 3, 1, 4] / 100)
    found = bd.hazard_ratios(table, "sex", distinct=True).labels
    assert found["destination"].tolist() == ["dead", "dead", "abroad"]
