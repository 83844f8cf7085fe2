"""The methods section says what the model is, and what a report of many areas leads with."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog._utils.prose import Equation
from bayesdemog.reporting import areas, parts
from bayesdemog.reporting.methods import section
from bayesdemog.reporting.parts import Part
from tests.forecasts import BY_AGE, MORTALITY, fitted, model_of, quietly, tables
from tests.support import ROOT, crossed

SAVED = sorted((ROOT / "tests" / "fixtures").glob("format-10-*.nc"))
CITATION = r"((?:[A-Z][\w-]+ and )?[A-Z][\w-]+(?: et al\.)?) \(?((?:19|20)\d\d)[);]"


def words_of(source):
    fit, forecast = (source.fit, source) if isinstance(source, bd.Forecast) else (source, None)
    return section.methods(fit, forecast)


@pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
@pytest.mark.parametrize("file", SAVED, ids=lambda file: file.stem)
def test_every_term_and_entry_is_described_and_every_citation_listed(file):
    source = bd.load(file)
    prose, model = words_of(source), getattr(source, "fit", source).model
    body, references = " ".join(prose).split(" References ")
    assert [name for name in (*model.terms, *model.data) if f'"{name}"' not in body] == []
    cited = {f"{authors} ({year})" for authors, year in re.findall(CITATION, body)}
    assert cited and references == " ".join(
        work for key, work in section.bibliography().items() if key in cited
    )
    assert cited <= set(section.bibliography())
    page = ElementTree.fromstring(f"<div>{section.as_html(prose)}</div>")
    equations = [each for each in page if each.tag.endswith("math")]
    assert len(equations) == sum(isinstance(part, Equation) for part in prose) > 0
    assert "\\" not in "".join(text for each in equations for text in each.itertext())
    assert not re.search(r"\b(None|True|False)\b|\{'", body)


def test_it_gives_the_users_priors_and_settings_and_keeps_their_names_as_text():
    terms = BY_AGE | {
        "<i>$x$": bd.Walk("time", by="sex", damping=0.7, scale=0.123),
        "old": bd.Fixed(where={"age": {"from": 60}, "time": 2003}, mean=0.045, sd=0.5),
        "cells": bd.Dispersion(scale=0.02),
    }
    prose = words_of(quietly(fitted(model_of(terms, *tables(MORTALITY)), draws=30), 2025))
    for words in [
        "first-order random walk over time with a damping of 0.7, for each level of sex",
        "HalfStudentT(3, 0.123) for the standard deviation",
        "where age is from 60 and time is 2003. Its prior is Normal(0.045, 0.5).",
        "of γ has the prior HalfStudentT(3, 0.02)",
        "120 draws come from a Laplace approximation",
        "20 periods from the start of 2000 to the end of 2019",
        "The forecast runs from the start of 2020 to the end of 2024",
        """future values of "<i>$x$" were drawn at random""",
        r"\mathrm{Poisson}(\gamma \mu E)",
    ]:
        assert words in " ".join(prose)
    assert "&lt;i&gt;$x$" in section.as_html(prose) and "<i>" not in section.as_html(prose)
    assert r"\<i>\$x\$" in section.as_markdown(prose)


def county_fit(excess):
    cells = crossed(county=[f"c{k}" for k in range(12)], age=MORTALITY, time=range(2010, 2016))
    rates = cells["age"].map(MORTALITY) * np.where(
        cells["time"] > 2013, cells["county"].map(excess).fillna(1), 1
    )
    flows = cells.assign(count=np.random.default_rng(1).poisson(rates * 2e4))
    terms = {"age": bd.Fixed(by="age"), "county": bd.Pooled(by="county"), "walk": bd.Walk("time")}
    return fitted(model_of(terms, flows, cells.assign(count=2e4)), draws=50)


@pytest.mark.extended
def test_a_report_of_many_areas_leads_with_the_nation_and_those_that_misfit(tmp_path):
    fit = county_fit({"c3": 1.12, "c8": 0.88})
    (misfits,) = (
        part for part in areas.section(fit, None, areas.areas_of(fit)) if "z" in part.header
    )
    assert {row[0]: float(row[-1]) > 0 for row in misfits.rows} == {"c3": True, "c8": False}
    bd.report(quietly(fit, 2018), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    order = [
        "Life expectancy at 65, for all 12 levels of &#34;county",
        "misfits 2 of the 12",
        "Forecast</h2>",
    ]
    places = [page.index(words) for words in (*order, "Results</h2>", "Methods</h2>")]
    assert places == sorted(places)


def test_no_area_is_named_if_all_fit():
    fit = county_fit({})
    captions = [part.caption for part in areas.section(fit, None, areas.areas_of(fit))]
    assert any(caption.startswith("No area departs") for caption in captions)


def test_the_largest_parts_give_way_so_that_a_page_stays_small():
    labels = (("<" * 600, "東" * 600),) * 1000
    large = Part("Long labels.", header=("a", "b"), rows=labels, numeric=(False, False))
    small = Part("A picture.", image="x" * 400_000)
    kept = parts.within_budget({"one": [small, large], "two": [small]})
    assert kept == {
        "one": [small, Part("Left out to keep this page small: Long labels.")],
        "two": [small],
    }
