"""Life expectancy for each district of England and Wales, from the deaths of 2014."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from benchmarks.small_areas import data

JOINED = "Cornwall and Isles of Scilly"


def from_raw_rates():
    """Life expectancy at birth from each cell's deaths over its people, and its standard error."""
    deaths, people = (
        pd.read_csv(data.ENGLAND_WALES / f"{name}.csv.gz", dtype={"age": str})
        .assign(start=lambda table: table["age"].str.extract(r"(\d+)")[0].astype(int))
        .replace({"region": dict.fromkeys(["Cornwall", "Isles of Scilly"], JOINED)})
        for name in ("deaths", "population")
    )
    starts = np.unique(deaths["start"])
    people["start"] = starts[np.searchsorted(starts, people["start"], "right") - 1]
    deaths, people = (
        table.pivot_table("count", ["region", "sex"], "start", "sum") for table in (deaths, people)
    )
    counts, widths = deaths.loc[people.index].to_numpy(), np.diff(starts)

    def years(counts):
        rates = (counts / people.to_numpy()).clip(1e-12)
        alive = np.exp(-np.pad((rates[..., :-1] * widths).cumsum(-1), [(0, 0), (1, 0)]))
        return (-np.diff(alive, append=0) / rates).sum(axis=-1)

    again = [years(each) for each in np.random.default_rng(0).poisson(counts, (400, *counts.shape))]
    low, high = np.quantile(again, [0.1587, 0.8413], axis=0)
    return pd.DataFrame({"raw": years(counts), "se": (high - low) / 2}, people.index).reset_index()


@pytest.mark.slow
@pytest.mark.skipif(not data.ENGLAND_WALES.exists(), reason="the tables are not on this machine")
def test_each_district_has_a_life_expectancy_under_a_passing_verdict():
    fit = data.england_wales_model().fit(method="laplace", seed=1, progress=False)
    assert all(finding.ok for finding in fit.diagnose().findings)
    table = bd.life_table(fit).expectancy().where(age=0).table().merge(from_raw_rates())
    assert len(table) == 347 * 2
    # The raw figures differ from the model's by no more than their own noise, which it smooths.
    z = (table["raw"] - table["median"]) / table["se"]
    assert abs(z.mean()) < 0.15 and z.std() < 1 and z.abs().max() < 4
    assert (table["sd"] < table["se"]).mean() > 0.9
