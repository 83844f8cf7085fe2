"""The phases of a stay and the points of a frailty, against SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from bayesdemog.ctmc import mixing, phases
from bayesdemog.states import STAY_FAMILIES


def generator(family, shape):
    place = np.log(shape) / np.log(phases.WIDEST[family])
    advance, leave, shares = phases.coxian(phases.COEFFICIENTS[STAY_FAMILIES.index(family)], place)
    return np.diag(advance[:-1], 1) - np.diag(advance + leave), shares


@pytest.mark.parametrize(
    "family, shape, gap",
    [
        *(
            ("weibull", *case)
            for case in [(0.5, 0.035), (0.7, 0.01), (1, 1e-12), (1.5, 0.005), (2, 0.015)]
        ),
        *(
            ("gamma", *case)
            for case in [(0.5, 0.025), (0.8, 0.005), (1, 1e-12), (2, 0.005), (3, 0.005)]
        ),
    ],
)
def test_the_phases_have_the_familys_distribution(family, shape, gap):
    q, stay = (
        generator(family, shape)[0],
        (stats.gamma if family == "gamma" else stats.weibull_min)(shape),
    )
    times = np.geomspace(0.05, 10, 40)
    surviving = [expm(q * time)[0].sum() for time in times]
    assert_allclose(surviving, stay.sf(times * stay.mean()), atol=gap, rtol=0)


@given(st.sampled_from(STAY_FAMILIES), st.floats(-1, 1))
def test_a_stay_has_a_mean_of_one_and_is_found_in_its_phases_by_their_times(family, place):
    q, shares = generator(family, phases.WIDEST[family] ** place)
    assert_allclose(np.linalg.inv(-q)[0], shares, atol=1e-12)
    assert shares.sum() == pytest.approx(1)


@given(st.floats(0.01, 2), st.integers(2, 8))
def test_a_frailtys_points_have_the_gammas_moments(sd, count):
    weights, points = mixing.gamma_points(np.log(sd), count)
    moments = np.cumprod([1, *(1 + np.arange(2 * count - 1) * sd**2)])
    assert_allclose([weights @ points**k for k in range(2 * count)], moments, rtol=1e-8)


@given(st.lists(st.floats(-3, 2), min_size=6, max_size=6))
def test_classes_are_in_order_and_have_a_mean_of_one(scores):
    shares, multipliers = mixing.ordered_classes(np.array(scores), 3)
    assert (np.diff(multipliers[:, 0]) > 0).all()
    assert_allclose([shares.sum(), *shares @ multipliers], 1)
