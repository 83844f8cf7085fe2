"""A sixth kind of data, from outside the package. It is the one in docs/guide/extending.md."""

import re
import runpy

import numpy as np
import pytest
from scipy import stats

import bayesdemog as bd
from tests.support import ROOT

RECIPE = """
states = { exits = ["dead"] }
[data.register]
kind = "registration"
flows = "deaths.csv"
exposure = "years.csv"
[data.study]
kind = "published"
table = "study.csv"
"""


def test_a_new_kind_is_read_fitted_saved_checked_and_compared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "guide" / "extending.md").read_text()
    (code,) = [
        block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "class " in block
    ]
    study = "origin,destination,rate,cv\n" + "alive,dead,0.03,0.1\nalive,dead,0.034,0.1\n" * 5
    files = {"kind.py": code, "model.toml": RECIPE, "study.csv": study}
    for name, text in (files | {"deaths.csv": "count\n90", "years.csv": "count\n3000"}).items():
        (tmp_path / name).write_text(text)
    runpy.run_path("kind.py")

    bd.read_recipe("model.toml").fit(seed=1, cores=1, progress=False).save("fit.nc")
    fit, grid = bd.load("fit.nc"), np.linspace(-4, -3, 2001)
    weight = stats.poisson.pmf(90, 3000 * np.exp(grid)) * stats.norm.pdf(grid, np.log(0.05), 3)
    weight *= stats.norm.pdf(grid, np.log(0.03 * 0.034) / 2, 0.1 / np.sqrt(10))
    assert fit.rates()["mean"][0] == pytest.approx(
        np.average(np.exp(grid), weights=weight), rel=0.003
    )
    assert fit.diagnose().contributions["share"].tolist() == pytest.approx([0.09, 0.91], abs=0.02)
    assert len(fit.replicate().table().query("data == 'study' and 0.05 < p < 0.95")) == 10
    table = bd.compare({"a": fit, "b": fit}, method="loo")
    assert table["units"].tolist() == [11, 11, 1, 1, 10, 10]

    draws = fit.sample_posterior_predictive(20)
    np.testing.assert_allclose(draws["observed_data"]["study"], np.log([0.03, 0.034] * 5))
    assert draws["posterior_predictive"]["study"].std() == pytest.approx(0.1, rel=0.2)
    assert fit.model.from_draws(draws).diagnose().contributions["share"].tolist() == pytest.approx(
        fit.diagnose().contributions["share"].tolist()
    )
