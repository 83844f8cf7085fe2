"""Sphinx's settings for the manual. ``make docs`` builds it, with no network, into ``site/``.

The source folder is the repository's root, so that relative links among the pages, the notebooks
and the models work both here and on GitHub.
"""

import logging
import re
import tomllib
from pathlib import Path

from docutils import nodes
from docutils.parsers.rst import Directive
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

import bayesdemog

# The theme's colour schemes turn on logging, and ArviZ then lists its optional packages.
logging.getLogger("arviz").setLevel(logging.WARNING)

project = "bayesdemog"
release = bayesdemog.__version__
language = "en_GB"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb", "models/*/README.md"]
exclude_patterns = [".*", "**/.*", "results", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
smartquotes = False  # an option's hyphens and a label's quotes are there to be copied

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bayesdemog {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_extra_path = ["_top"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False


class Bibliography(Directive):
    """Every work in the list that the report cites from too."""

    def run(self) -> list[nodes.Node]:
        file = Path(bayesdemog.__file__).parent / "reporting" / "references.toml"
        works = tomllib.loads(file.read_text(encoding="utf-8"))
        return [nodes.paragraph(text=work) for work in works.values()]


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers draw without a script."""
    block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")
    mathml = convert(latex, display="block" if block else "inline")
    # It writes these as variables, which get no space around them.
    mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")
    mathml = re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    for command in re.findall(r"\\[A-Za-z]+", mathml):
        getLogger(__name__).warning("latex2mathml lacks %s", command, location=node)
    writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def tidy_docstring(
    app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Make a link of each page that a docstring names, and a dash of Napoleon's two hyphens."""
    for k, line in enumerate(lines):
        lines[k] = re.sub(r"``(docs/[\w/-]+)\.md``", r":doc:`/\1`", line).replace("** -- ", "** – ")


def keep_figures_in_the_build(app: Sphinx) -> None:
    """MyST-NB would unpack the notebooks' figures beside ``site/``."""
    folder = str(Path(app.doctreedir) / "notebooks")
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=folder)


def setup(app: Sphinx) -> None:
    app.add_directive("bibliography", Bibliography)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", tidy_docstring)
    app.connect("builder-inited", keep_figures_in_the_build)
