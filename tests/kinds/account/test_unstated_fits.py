"""Accounts whose arrivals have unstated labels: every result, and their coverage."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import crossed

NS, AREAS, SEXES, YEARS = "Not stated", ["A", "B", "C", "D"], ["f", "m"], 12
RECIPE = """
[states]
names = ["A", "B", "C", "D"]
moves = {}
arrivals = ["came"]

[data.land]
kind = "account"
end = 12

[data.land.sources.people]
measures = "population"
table = "people.csv"

[data.land.sources.border]
measures = "came"
table = "came.csv"
unstated = { state = "Not stated", sex = "Not stated" }
"""
PEOPLE = crossed(state=AREAS, sex=SEXES, time=[0]).assign(count=1000)
COUNTERS = {
    "": lambda true, rng: true,
    'model = "poisson"': lambda true, rng: rng.poisson(true),
    "cv = 0.02": lambda true, rng: rng.normal(true, 0.02 * true).round(),
    'model = "negative-binomial"\ncv = 0.1': lambda true, rng: rng.poisson(
        true * rng.gamma(100, 0.01, true.shape)
    ),
}


def write(folder, errors, rng, counter=None):
    """Write the recipe and its files, with labels lost by chance. Return the truth."""
    means = np.array([60, 120, 240, 480])[:, None, None]
    true = rng.poisson(means * rng.gamma(11, 1 / 11, (4, 2, YEARS)))
    cells = crossed(state=AREAS, sex=SEXES, time=range(YEARS))
    people = cells.loc[cells.index.repeat((counter or COUNTERS[errors])(true, rng).ravel())]
    lost = rng.random(len(people)) < np.where(people["sex"] == "f", 0.5, 0.2)
    people = people.assign(state=people["state"].mask(lost, NS))
    people = people.assign(sex=people["sex"].mask(rng.random(len(people)) < 0.1, NS))
    people.value_counts().reset_index().to_csv(folder / "came.csv", index=False)
    PEOPLE.to_csv(folder / "people.csv", index=False)
    (folder / "model.toml").write_text(RECIPE + errors)
    return true


@pytest.mark.extended
def test_check_prints_the_unstated(tmp_path):
    write(tmp_path, "", np.random.default_rng(0))
    command = [sys.executable, "-m", "bayesdemog", "check", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "with state and sex unstated" in printed and "no error of closure" in printed


LEARNT = 'model = "negative-binomial"\ncoverage.level = { kind = "fixed", mean = 0, sd = 0.05 }'
BY_AREA = """model = "negative-binomial"
coverage.level = { kind = "fixed", per = "all", mean = 0, sd = 0.05 }
coverage.area = { kind = "pooled", per = "origin", scale = 0.01 }"""


@pytest.mark.extended
@pytest.mark.parametrize("errors", ["", LEARNT, BY_AREA], ids=["exact", "learnt", "by area"])
def test_every_result_works_and_is_saved(tmp_path, errors):
    true = write(tmp_path, errors, np.random.default_rng(0), COUNTERS[""])
    model = bd.read_recipe(tmp_path)
    model.fit(seed=1, draws=30, tune=30, thin=1, chains=1, progress=False).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    came = fit.counts("came", by="time").draws.values
    np.testing.assert_allclose(came.mean(axis=(0, 1)), true.sum(axis=(0, 1)), 0.1 * bool(errors))
    areas = fit.table("sources")
    assert areas["area"].tolist() == AREAS and areas["agrees"].all()
    np.testing.assert_allclose(areas["counted"], true.sum(axis=(1, 2)), 0.1)
    assert fit.table("residuals")["mean"].abs().max() < 3
    assert fit.table("coverage")["mean"].between(0.85, 1.15).all()
    assert "It agrees in all 4 areas" in str(fit.diagnose())
    given, replicates = pd.read_csv(tmp_path / "came.csv"), fit.replicate(10, seed=1).table()
    replicates = replicates[replicates["statistic"] == "border"]
    assert replicates["observed"].sum() == true.sum() and len(replicates) == len(given)
    unstated = replicates[replicates["state"] == NS]
    assert unstated["mean"].sum() == pytest.approx(unstated["observed"].sum(), rel=0.15)
    rates = bd.Rates(model.rates.states, {"level": bd.Fixed(on="came", mean=5, sd=0.1)})
    again = bd.Model(rates, model.data).simulate(seed=1)["land"].sources["border"].table.frame
    share = [
        table["count"][table["state"] == NS].sum() / table["count"].sum()
        for table in (given, again)
    ]
    assert share[1] == pytest.approx(share[0], abs=0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("errors", COUNTERS, ids=["exact", "poisson", "normal", "dispersed"])
def test_intervals_cover_the_cells_and_the_totals(tmp_path, errors):
    rng, ranks = np.random.default_rng(0), {"cells": [], "totals": []}
    for seed in range(6):
        true = write(tmp_path, errors, rng)
        settings = {"draws": 300, "tune": 100, "thin": 1, "chains": 1, "progress": False}
        came = bd.read_recipe(tmp_path).fit(seed=seed, **settings).counts("came").draws[0]
        assert came["state"][0] == "A" and came["sex"][YEARS] == "m"
        came = came.values.reshape(-1, *true.shape)
        totals = came.sum(axis=(1, 2)), true.sum(axis=(0, 1))
        for found, (draws, truth) in zip(ranks.values(), [(came, true), totals], strict=True):
            ties = (draws == truth).mean(axis=0) * rng.random(truth.shape)
            found.extend(((draws < truth).mean(axis=0) + ties).ravel())
    for name, found in ranks.items():
        for level in (0.5, 0.95):
            covered = np.mean(np.abs(np.array(found) - 0.5) < level / 2)
            print(name, level, len(found), round(covered, 3))
            assert abs(covered - level) < 3.3 * np.sqrt(level * (1 - level) / len(found))
