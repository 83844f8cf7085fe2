"""The code in the manual runs."""

import re
import runpy

import pytest

import bayesdemog as bd
from tests.support import ROOT

PAGES = [
    "README.md",
    "docs/rates.md",
    "docs/registration.md",
    "docs/account.md",
    "docs/architecture.md",
]


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    """Fits draw from the prior here. Sampling has tests of its own."""
    fit = bd.Model.fit
    monkeypatch.setattr(
        bd.Model, "fit", lambda model, **given: fit(model, **given, prior_only=True)
    )
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert blocks
    (tmp_path / "page.py").write_text("\n".join(blocks), encoding="utf-8")
    runpy.run_path("page.py")


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.slow
def test_the_notebook_finds_that_the_divorced_remarried_more_slowly():
    found = runpy.run_path(str(ROOT / "notebooks" / "dutch_marriage.py"))
    assert float(found["gap"].quantile(0.5)) == pytest.approx(-0.125, abs=0.02)
