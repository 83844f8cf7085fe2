"""Revisions, against their definition and against what a right model implies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.forecasts import DYING, at_birth, deaths_fit, fitted, quietly


def summary(areas, medians, sd=2.0):
    return pd.DataFrame({"area": areas, "median": medians, "sd": sd})


@given(st.permutations("abcdef"), st.integers(1, 6), st.integers(0, 2))
def test_rows_are_matched_by_label_and_none_is_lost(order, old, start):
    values = {area: float(ord(area)) for area in order}
    before, now = order[:old], sorted(order[min(start, old - 1) :])
    earlier = summary(before, [values[k] for k in before])
    table = bd.revisions(summary(now, [3 * values[k] for k in now], sd=1.0), earlier)
    assert sorted(table["area"]) == sorted({*before, *now})
    both = table.dropna(subset="revision")
    assert set(both["area"]) == set(before) & set(now)
    assert_allclose(both["revision"], both["area"].map(values))


def test_a_figure_that_was_exact_is_unrevised_or_infinitely_so():
    table = bd.revisions(summary(["a", "b"], [5, 7], 0), summary(["a", "b"], [5, 8], 0))
    assert table["revision"].tolist() == [0, -np.inf]


def test_more_data_revise_by_as_much_as_they_narrow():
    """Doubling the exposure halves the variance, so revisions have a variance of a half."""
    rng, areas = np.random.default_rng(1), pd.DataFrame({"area": range(300)})
    counts = rng.poisson(400, (2, len(areas))).cumsum(axis=0)
    earlier, new = (
        fitted(
            bd.Model(
                bd.Rates(DYING, {"area": bd.Fixed(by="area")}),
                {"d": bd.Registration(flows=areas.assign(count=y), exposure=areas.assign(count=e))},
            )
        )
        for y, e in zip(counts, (1e4, 2e4), strict=True)
    )
    table = bd.revisions(new, earlier)
    assert table["revision"].std() == pytest.approx(0.5**0.5, rel=0.13)
    assert table["approximate"].all()


def test_a_forecast_is_set_beside_what_came_and_a_file_beside_a_fit(tmp_path):
    earlier, new = deaths_fit(years=range(2000, 2019)), deaths_fit()
    came = bd.revisions(at_birth(new), at_birth(quietly(earlier, 2021)))
    assert came.dropna(subset="revision")["time"].tolist() == [2019, 2019]
    at_birth(earlier).to_csv(tmp_path / "published.csv")
    from_file = bd.revisions(at_birth(new), pd.read_csv(tmp_path / "published.csv"))
    direct = bd.revisions(at_birth(new), at_birth(earlier))
    assert_allclose(from_file["revision"], direct["revision"], atol=1e-6)


@pytest.mark.parametrize(
    "earlier, cause",
    [
        (summary(["z"], [1]), "No figure is in both"),
        (summary(["a", "a"], [1, 2]), r"two rows for \(area a\)"),
        (summary(["a"], [1]).assign(sex="male"), "same columns"),
        (summary(["a"], [1]).drop(columns="sd"), 'needs a "median" and an "sd"'),
        ("fit.nc", "not a str"),
    ],
)
def test_results_that_cannot_be_compared_are_refused(earlier, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.revisions(summary(["a"], [1]), earlier)
