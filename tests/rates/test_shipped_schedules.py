"""The schedules that come with the package, in a recipe and in a saved fit."""

import tomllib

import pandas as pd

import bayesdemog as bd
from bayesdemog.cli.terms_toml import terms_as_toml
from bayesdemog.rates.terms import schedule_tables
from bayesdemog.recipe import Recipe
from tests.support import crossed

TERMS = """
[terms.shape]
kind = "svd"
schedules = "denmark-mortality"
by = "area"

[terms.map]
kind = "spatial"
by = "area"
neighbours = "pairs.csv"

[terms.change]
kind = "smooth"
along = ["age", "time"]
size = [5, 4]
"""
REST = """
[states]
exits = ["dead"]

[data.deaths]
kind = "registration"
flows = "deaths.csv"
exposure = "years.csv"
"""


def recipe(folder):
    cells = crossed(area=list("abc"), age=["0-39", "40-59", "60-69", "70-79", "80+"], time=range(3))
    cells.assign(count=9).to_csv(folder / "deaths.csv", index=False)
    cells.assign(count=900).to_csv(folder / "years.csv", index=False)
    (folder / "pairs.csv").write_text("area,neighbour\na,b\n")
    (folder / "model.toml").write_text(REST + TERMS)
    return Recipe(folder)


def test_a_recipe_names_them_and_check_prints_the_name(tmp_path):
    assert tomllib.loads(terms_as_toml(recipe(tmp_path))) == tomllib.loads(TERMS)


def test_a_saved_fit_does_not_need_the_file(tmp_path, monkeypatch):
    fit = recipe(tmp_path).model().fit(prior_only=True, draws=10, seed=1)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(schedule_tables, "SHIPPED", tmp_path)
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.model.rates.terms["shape"].schedules == "denmark-mortality"
    pd.testing.assert_frame_equal(loaded.rates(), fit.rates())
