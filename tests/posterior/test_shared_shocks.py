"""The warning that areas' migration moved together, on simulated series of known correlation."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.posterior.forecast.shared_shocks import shared_shock_doubts
from tests.support import crossed

AREAS = list("abcde")


def counts(rng, draws, periods, correlation):
    """Shocks that fade as the automatic terms' do, in areas of unequal size."""
    shocks = np.sqrt(1 - correlation) * rng.normal(size=(draws, len(AREAS), periods))
    shocks += np.sqrt(correlation) * rng.normal(size=(draws, 1, periods))
    for period in range(1, periods):
        shocks[..., period] += 0.6 * shocks[..., period - 1]
    values = (shocks * np.array([3, 2, 2, 1, 1])[:, None]).reshape(1, draws, -1)
    labels = crossed(area=AREAS, time=range(periods))
    return lambda *_: bd.Quantity("migration", "people", labels, values, True)


@pytest.mark.parametrize(
    "past, future, least, most", [(0, 0, 0, 0.03), (0.9, 0, 0.95, 1), (0.9, 0.9, 0, 0)]
)
def test_it_is_given_if_the_past_was_correlated_and_the_future_is_not(past, future, least, most):
    rng = np.random.default_rng(1)
    warned = [
        any(
            shared_shock_doubts(
                ["migration"], ["area"], counts(rng, 1, 10, past), counts(rng, 200, 2, future)
            )
        )
        for _ in range(200)
    ]
    assert least <= np.mean(warned) <= most
