"""Intervals against the truth, for populations that lived one person at a time."""

import numpy as np
import pandas as pd
import pytest

from tests.kinds.account import countries

REPLICATES = 24


def true_ranks(seed):
    """Where each true value falls among its draws, with ties broken at random."""
    rng = np.random.default_rng(seed)
    country = countries.nation(rng, people=40_000, ages=17, periods=3, length=5, census_cv=0.03)
    fit = country.model().fit(seed=seed, draws=300, tune=40, thin=2, chains=1, progress=False)
    entry, posterior, ranks = fit.model.data["country"], fit._sample.posterior, {}

    def add(group, draws, truth):
        below, equal = (draws < truth).mean(axis=(0, 1)), (draws == truth).mean(axis=(0, 1))
        ranks.setdefault(group, []).extend(below + equal * rng.random(len(truth)))

    for labels, draws in entry.account("country", posterior, None):
        name = labels["series"][0]
        truth = labels.astype({"time": int}).merge(country.truth[name])["count"].to_numpy()
        add("population" if name == "population" else "components", draws, truth)
    labels, draws = entry.tables()["coverage"]("country", posterior, None)
    learnt = labels["basis"] == "learnt"
    add("coverage", draws[..., learnt], labels["sex"][learnt].map(country.coverage).to_numpy(float))
    return {group: np.array(values) for group, values in ranks.items()}


@pytest.mark.slow
def test_intervals_cover_at_their_stated_rates():
    replicates, rows = [true_ranks(seed) for seed in range(REPLICATES)], []
    for group in replicates[0]:
        for level in (0.5, 0.95):
            inside = [np.abs(ranks[group] - 0.5) < level / 2 for ranks in replicates]
            # Cells of one replicate are not independent, so the error comes from the replicates.
            shares, least = np.mean(inside, axis=1), np.sqrt(level * (1 - level) / np.size(inside))
            error = max(shares.std(ddof=1) / np.sqrt(REPLICATES), least)
            rows.append((group, level, np.size(inside), shares.mean(), error))
    table = pd.DataFrame(rows, columns=["group", "level", "values", "covered", "error"])
    print(table.round(3))
    assert (np.abs(table["covered"] - table["level"]) < 3 * table["error"]).all()
