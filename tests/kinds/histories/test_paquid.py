"""The Paquid cohort (Letenneur and others), against msm 1.7. The project does not ship it."""

import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.support import SHARED

VISITS = SHARED / "data" / "outside" / "paquid" / "visits.csv"
STATES = bd.States(["healthy", "demented"], {"healthy": "demented"}, exits="dead")
TERMS = {
    "level": bd.Fixed(),
    "age": bd.Fixed(x="age"),
    "sex": bd.Fixed(by="sex"),
    "educ": bd.Fixed(by="educ"),
}
BIRTHDAYS = bd.Rates(STATES, TERMS, ages=range(65, 111))

pytestmark = pytest.mark.skipif(not VISITS.exists(), reason="the Paquid data are not here")


def paquid():
    return bd.Histories(VISITS, exact="dead", sets={"alive": STATES.names})


def test_the_likelihood_with_the_age_at_the_start_of_each_gap():
    estimate = bd.classical(bd.Rates(STATES, TERMS), paquid())
    assert -2 * estimate.log_likelihood == pytest.approx(5642.126, abs=1e-3)


def test_the_likelihood_and_the_expectancies_with_gaps_cut_at_birthdays():
    estimate = bd.classical(BIRTHDAYS, paquid())
    assert -2 * estimate.log_likelihood == pytest.approx(6099.867, abs=1e-3)
    years = bd.life_table(estimate, ages=65, to=110).expectancy().table()
    found = years.pivot(index=["sex", "educ"], columns="state", values="value")[list(STATES.names)]
    assert_allclose(
        found, [[18.791, 2.134], [17.583, 2.735], [16.226, 0.959], [15.796, 1.309]], atol=1e-3
    )


@pytest.mark.extended
def test_keeping_only_the_ends_of_each_run_raises_no_false_alarm():
    fit = bd.Model(BIRTHDAYS, {"paquid": paquid()}).fit(method="laplace", seed=1, progress=False)
    assert fit.diagnose().fits


def test_an_age_that_is_held_over_such_gaps_fails_the_verdict():
    model = bd.Model(bd.Rates(STATES, TERMS), {"paquid": paquid()})
    verdict = model.fit(method="laplace", seed=1, progress=False).diagnose()
    assert not verdict.fits and "Give `ages`" in str(verdict)
