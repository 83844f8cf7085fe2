"""A walk that is multiplied by a known profile over age."""

import numpy as np
import pytest

import bayesdemog as bd
from tests.support import crossed

CELLS = crossed(age=["0-9", "10-19", "20-29", "30-39"], time=range(2000, 2008))
WEIGHTS = np.array([0.2, 0.6, 0.75, 0.5])  # at the ages 5, 15, 25 and 35


def test_each_age_takes_its_share_of_every_shock_in_the_fit_and_its_forecast(tmp_path):
    shocks = np.array([0, 0.4, -0.2, 0.5, 0.1, -0.4, 0.3, 0])
    counts = np.round(1e5 * np.exp(np.outer(WEIGHTS, shocks))).ravel()
    data = bd.Registration(flows=CELLS.assign(count=counts), exposure=CELLS.assign(count=1e7))
    terms = {"shocks": bd.Walk("time", profile={30: 0.5, 10: 0.2, "20": 1})}
    model = bd.Model(bd.Rates(bd.States(exits=["left"]), terms), {"register": data})
    assert list(model.terms) == ["shocks", "level"]
    model.fit(method="laplace", draws=100, seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.rates()["median"], counts / 1e7, rtol=0.005)
    later = fit.forecast(2010).rates().query("time == 2009")
    widths = np.log(later["upper"] / later["lower"]).to_numpy()
    np.testing.assert_allclose(widths / widths[0], WEIGHTS / WEIGHTS[0], rtol=0.02)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        ({20: 1}, "two or more ages"),
        ({"young": 1, 60: 2}, "distinct numbers"),
        ({20: 1, "20.0": 2}, "distinct numbers"),
        ({20: 1, 60: -1}, r"profile\[60\]"),
    ],
)
def test_a_bad_profile_is_refused(profile, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.Walk("time", profile=profile)
