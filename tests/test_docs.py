"""The manual is whole. ``make docs-check`` runs its code, and the notebooks."""

import inspect
import json
import re

import pytest

import bayesdemog as bd
from bayesdemog.kind import DataKind
from tests.interface import RESULTS, member_names
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def links(page):
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in links(page):
            assert target.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name}: {target.name}#{anchor}"


def test_the_readme_leads_to_every_page_and_notebook():
    reached = {target for target, _ in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] + NOTEBOOKS if page.resolve() not in reached] == []


def test_the_api_page_has_every_public_name_and_no_other():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`bd\.(\w+)", page)) == set(bd.__all__)
    public = {f"bd.{name}": getattr(bd, name) for name in bd.__all__}
    for module in (bd.ctmc, bd.examples, bd.kind, bd.plots):
        short = module.__name__.rpartition(".")[2]
        assert set(re.findall(rf"`bd\.{short}\.(\w+)", page)) == set(module.__all__)
        public |= {f"bd.{short}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in public.items():
        # A data kind's protocol is for those who write one, and has a page of its own.
        if inspect.isclass(value) and value is not DataKind and not issubclass(value, Exception):
            rows = "".join(line for line in page.splitlines() if f"`{name}`" in line)
            given = () if value.__name__ in RESULTS else inspect.signature(value).parameters
            members = set(member_names(value)) - {"kind", "per", *given}
            assert [key for key in members if f"`.{key}" not in rows] == [], name


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_is_stored_small_with_clean_outputs(file):
    cells = json.loads(file.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert outputs and file.stat().st_size < 400_000
    for output in outputs:
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        shown = output.get("data", {})
        words = "".join(
            [*output.get("text", ""), *shown.get("text/plain", ""), *shown.get("text/html", "")]
        )
        assert not re.search(r"(?<![\w.<])/\w+/|Warning|Converged: NO", words), words
