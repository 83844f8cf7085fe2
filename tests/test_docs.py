"""The manual is whole. ``make docs`` checks its links, and ``make docs-check`` runs its code."""

import inspect
import json
import re
import tomllib

import pytest

import bayesdemog as bd
from tests.interface import member_names, recipe_keys
from tests.support import ROOT

DOCS = ROOT / "docs"
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *DOCS.rglob("*.md"), *ROOT.glob("models/*/README.md"), *NOTEBOOKS]
AUTHOR = r"[A-Z][\w-]+"
CITATION = re.compile(
    rf"({AUTHOR}(?:(?:, | and ){AUTHOR})*(?: et al\.)?)(?:'s)? \((\d{{4}})(?:\)|, [a-zA-Z])"
    rf"|[(;] ?({AUTHOR}(?:(?:, | and | ){AUTHOR})*(?: et al\.)?) (\d{{4}})[);]"
)


def read(file):
    return file.read_text(encoding="utf-8")


def test_the_readmes_links_lead_somewhere():
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(ROOT / "README.md")):
        target = ROOT / (file or "README.md")
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_page_that_the_source_names_exists():
    missing = [
        f"{file.relative_to(ROOT)}: {page}"
        for folder in ("bayesdemog", "benchmarks", "models", "notebooks", "tests")
        for file in (ROOT / folder).rglob("*.*")
        if file.suffix in (".py", ".md", ".toml", ".html", ".ipynb")
        for page in re.findall(r"docs/[\w/-]+\.md", read(file))
        if not (ROOT / page).exists()
    ]
    assert missing == []


def test_the_api_pages_have_every_public_name_and_no_other():
    listed = {}
    for page in (DOCS / "reference" / "api").glob("*.md"):
        for directive, name, options in re.findall(
            r"\.\. (\S+):: ([\w.]+).*((?:\n .*)*)", read(page)
        ):
            if directive == "currentmodule":
                module = name
            else:
                listed[module, name] = set(re.findall(r"\w+", options.partition(":members:")[2]))
    public = {
        (module.__name__, name): getattr(module, name)
        for module in (bd, bd.ctmc, bd.examples, bd.kind, bd.plots)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert set(listed) == set(public)
    for key, cls in public.items():
        if inspect.isclass(cls) and not issubclass(cls, Exception):
            members = set(member_names(cls))
            assert listed[key] <= members, key
            # An attribute may be left to the class's own signature or docstring.
            told = {"kind", "per", *inspect.signature(cls).parameters}
            told |= set(re.findall(r"\w+", cls.__doc__))
            told -= {name for name in members if inspect.isroutine(getattr(cls, name, None))}
            assert members - listed[key] - told == set(), key


def test_the_recipe_page_has_every_key_and_no_other():
    rows = [
        set(re.findall(r"`(\w+)`", line.split("|")[-2]))
        for line in read(DOCS / "reference" / "recipes.md").splitlines()
        if line.startswith("|") and "`" in line.split("|")[-2]
    ]
    assert rows == [keys for _, keys in sorted(recipe_keys().items(), key=place_on_the_page)]


def place_on_the_page(section):
    first = ["top", "states", "rates", "tables", "source", "fit"]
    return (first.index(section[0]) if section[0] in first else len(first)), section[0]


def test_every_cited_work_is_in_the_bibliography():
    works = tomllib.loads(read(ROOT / "bayesdemog" / "reporting" / "references.toml"))
    missing = []
    for page in PAGES:
        for match in CITATION.finditer(" ".join(read(page).split())):
            authors, year = filter(None, match.groups())
            cited = f"{authors} ({year})"
            # Another word with a capital may come first, and a surname may be two words.
            if not any(cited.endswith(work) or work.endswith(f" {cited}") for work in works):
                missing.append(f"{page.relative_to(ROOT)}: {cited}")
    assert missing == []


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
