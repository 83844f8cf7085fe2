"""The pilot run of a Gibbs sampler, on an account whose dispersions are unlike each other."""

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog.inference import pilot


@pytest.mark.extended
def test_a_dispersion_of_ten_counts_stays_near_its_posterior_beside_one_of_thousands(monkeypatch):
    """Exact chains put both of Denmark's dispersions near 0.015, and hardly ever above 0.05."""
    find_mode, found = pilot.find_mode, []

    def recorded(latent, *options):
        mode = find_mode(latent, *options)
        peaks = mode.point[latent.dispersions] + mode.marginals.step[len(latent.scales) :]
        found.append(np.exp(peaks))
        return mode

    monkeypatch.setattr(pilot, "find_mode", recorded)
    model = bd.read_recipe(bd.examples.folder() / "denmark")
    fit = model.fit(seed=1, chains=1, tune=30, draws=10, thin=2, progress=False)
    assert len(found) == pilot.ROUNDS and np.max(found) < 0.05
    assert fit.draws.sample_stats["step_size"].min() > 0.2
