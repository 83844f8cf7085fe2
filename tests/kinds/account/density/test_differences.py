"""The changes in a negative binomial's log probability, against sums of its terms in full."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesdemog.kinds.account.density.differences import count_change, exposure_change

COUNTS = st.integers(0, 30) | st.integers(0, 3000)
EXPOSURES = st.floats(0.5, 1e5)


def log_probability(k, exposure, a, cv2, lost):
    mean = a * exposure
    none = -math.log1p(mean * cv2) / cv2 if cv2 else -mean
    odds = a * (exposure + lost) / (1 + mean * cv2)
    return none + math.fsum(math.log(odds * (1 + cv2 * j) / (j + 1)) for j in range(k))


@given(
    k=COUNTS,
    new_k=COUNTS,
    exposure=EXPOSURES,
    growth=st.floats(0.85, 1.15) | st.floats(0.01, 100),
    a=st.floats(1e-6, 1),
    cv2=st.sampled_from([0.0, 1e-10]) | st.floats(1e-4, 50),
    lost=st.sampled_from([0.0, 1.0, 3.0]),
)
def test_a_change_is_the_difference_of_the_logs(k, new_k, exposure, growth, a, cv2, lost):
    new = exposure * growth
    ends = (k, exposure), (k, new), (new_k, new)
    before, between, after = (log_probability(*end, a, cv2, lost) for end in ends)
    found = exposure_change(float(k), exposure, new, a, cv2, lost)
    assert found == pytest.approx(between - before, rel=1e-9, abs=1e-8)
    found = count_change(float(k), float(new_k - k), new, a, cv2, lost)
    assert found == pytest.approx(after - between, rel=1e-9, abs=1e-8)


def test_a_count_of_zero_may_have_no_exposure():
    assert exposure_change(0.0, 0.0, 2.0, 0.9, 0.0, 0.0) == pytest.approx(-1.8)
    assert exposure_change(0.0, 2.0, 0.0, 0.9, 0.0, 0.0) == pytest.approx(1.8)
