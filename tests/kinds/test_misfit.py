import numpy as np
import pytest
from scipy.special import xlogy

from bayesdemog.kinds import misfit


@pytest.mark.parametrize("mean", [0.1, 1.3, 50])
def test_poisson_counts_seldom_pass_the_deviance_limit_and_overdispersed_ones_do(mean):
    def share_beyond(counts):
        deviance = 2 * (xlogy(counts, counts / mean) - counts + mean).sum(axis=1)
        return np.mean(deviance > misfit.deviance_limit(counts.shape[1]))

    rng, shape = np.random.default_rng(0), (2000, 500)
    assert share_beyond(rng.poisson(mean, shape)) <= 0.003
    if mean > 1:
        assert share_beyond(rng.negative_binomial(mean, 0.5, shape)) > 0.99
