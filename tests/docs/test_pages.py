"""The code in the manual runs, with short chains."""

import re
import runpy
import shlex
import tomllib

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import bayesdemog as bd
from bayesdemog.cli import common, main
from bayesdemog.io import fingerprints
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHORT = {"draws": 40, "tune": 40, "thin": 1, "chains": 2, "cores": 1, "progress": False}
FITS = {}


@pytest.fixture(autouse=True)
def short_fits(tmp_path, monkeypatch):
    """Compiling takes most of the time, so each model is fitted once for all the pages."""
    fit = bd.Model.fit

    def once(model, **given):
        options = given.get("prior_only", False), repr(given.get("keep"))
        key = fingerprints.fingerprint(model._bound), options
        if key not in FITS:
            FITS[key] = fit(model, **given | SHORT)
        return FITS[key]

    monkeypatch.setattr(bd.Model, "fit", once)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").symlink_to(ROOT / "models")
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_a_pages_code_runs(page, tmp_path):
    def blocks(language):
        return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)

    for block in blocks("toml"):
        tomllib.loads(block)
    (tmp_path / "page.py").write_text("\n".join(blocks("python")), encoding="utf-8")
    runpy.run_path("page.py")
    for line in "".join(blocks("sh")).replace("\\\n", " ").splitlines():
        if line.startswith("bayesdemog "):
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
            assert result.exit_code in (0, common.NOT_CONVERGED), f"{line}\n{result.output}"
