"""The slice step for a dispersion, against quadrature of SciPy's negative binomial."""

import numpy as np
import pytest
from scipy import stats

from bayesdemog._utils.summary import summarise
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD
from bayesdemog.kinds.account.sampler.dispersions import PRIOR, _slice_step


@pytest.mark.parametrize(("cells", "mean"), [(3, 2.0), (20, 60.0), (600, 5000.0)])
def test_the_draws_have_the_conditional_distribution(cells, mean):
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.5, 1.5, cells)
    counts = rng.poisson(mean * exposure * rng.gamma(100, 0.01, cells)).astype(float)
    grid = np.linspace(-9, 3, 4001)
    shape = np.exp(-2 * grid)[:, None]
    height = stats.nbinom.logpmf(counts, shape, shape / (shape + mean * exposure)).sum(axis=1)
    height += stats.norm.logpdf(grid, np.log(DISPERSION), DISPERSION_LOG_SD)
    mass = np.exp(height - height.max())

    draws = [-2.3]
    for _ in range(4000):
        draws.append(_slice_step(draws[-1], np.full(cells, mean), counts, exposure, PRIOR, rng))
    level = np.interp(draws, grid, (mass.cumsum() - mass / 2) / mass.sum())
    gaps = np.column_stack([(level < share) - share for share in (0.1, 0.3, 0.5, 0.7, 0.9)])
    moments = summarise(gaps[None])
    assert (moments["mean"].abs() < 4 * moments["sd"] / np.sqrt(moments["ess"])).all()
    assert moments["ess"].min() > 500
    assert np.corrcoef(level[1:], level[:-1])[0, 1] < -0.5  # it is over-relaxed
