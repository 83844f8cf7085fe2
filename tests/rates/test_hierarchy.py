import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.rates.hierarchy import SIZES, hierarchy


def mixes_and_covers(model, truth, tolerance):
    fit = model.fit(seed=1, progress=False)
    assert fit.diagnose().converged
    assert fit.effects()["ess"].min() > 600
    assert fit._sample.groups["sample_stats"]["n_steps"].mean() < 64
    table = fit.rates().merge(truth)
    assert len(table) == len(truth)
    assert table["truth"].between(table["lower"], table["upper"]).mean() > 0.95 - tolerance


@pytest.mark.slow
@pytest.mark.parametrize("local", [0, 0.05])
@pytest.mark.parametrize("size", SIZES)
def test_terms_mix_with_sparse_counts_and_with_millions(size, local):
    # With no local effects, the cells' errors come from only 30 or so parameters.
    mixes_and_covers(*hierarchy(SIZES[size], local), tolerance=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("years", [30, 1e7])
def test_many_areas_of_very_unequal_size(years):
    rng, areas = np.random.default_rng(1), pd.DataFrame({"area": [f"A{k}" for k in range(400)]})
    lived, truth = years * rng.lognormal(0, 2, 400), 0.01 * rng.lognormal(0, 0.3, 400)
    flows = areas.assign(count=rng.poisson(lived * truth))
    data = bd.Registration(flows=flows, exposure=areas.assign(count=lived))
    rates = bd.Rates(bd.States(exits=["dead"]), {"area": bd.Pooled(by="area")})
    mixes_and_covers(bd.Model(rates, {"deaths": data}), areas.assign(truth=truth), tolerance=0.05)
