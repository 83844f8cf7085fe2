"""Fans that join the past to the future, hundreds of areas, and labels in other scripts."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog.kind import Finding
from bayesdemog.posterior.diagnosis import TOPICS, Diagnosis
from tests.accounts import drawn_account
from tests.demography.support import with_draws
from tests.forecasts import DYING, at_birth, quietly
from tests.support import crossed

AREAS = [f"area {k}" for k in range(201)]


def legend(axes):
    return [label.get_text() for label in axes.figure.legends[0].get_texts()]


def old_age(result):
    return result.counts("population", by=[], ages=[0, 4]).ratio("age").named("old age", "ratio")


@pytest.fixture(scope="module")
def areas():
    """The rates rise with the area's number."""
    cells = crossed(area=AREAS, sex=["f", "m"], age=["0-49", "50+"], time=[2000, 2001, 2002])
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=90))
    terms = {name: bd.Fixed(by=name, sd=0.001) for name in ("area", "sex", "age")}
    model = bd.Model(bd.Rates(DYING, terms | {"walk": bd.Walk("time", scale=0.001)}), {"d": data})
    fit = with_draws(model, draws=10, area=lambda draws: 0 * draws + np.arange(len(AREAS)) / 100)
    fit._sample.settings |= {"sampler": "known"}
    fit._diagnosis = bd.Diagnosis([])
    return fit


def test_an_accounts_fan_runs_through_its_last_date_once_and_marks_it():
    fit = drawn_account("net")
    forecast = quietly(fit, 2016)
    past, future = old_age(fit).table(), old_age(forecast).table()
    for of in (old_age, [old_age(fit), old_age(forecast)]):
        axes = bd.plots.fan(forecast, of, ax=Figure())
        median, mark = axes.lines
        assert_allclose(median.get_xydata(), pd.concat([past, future[1:]])[["time", "median"]])
        assert mark.get_xdata()[0] == 2013
        assert legend(axes) == ["50%", "80%", "95%"] and axes.texts[0].get_text() == "forecast →"
    births = bd.plots.fan(forecast, lambda each: each.counts("births", "time"), ax=Figure())
    assert births.lines[1].get_xdata()[0] == 2012
    with pytest.raises(bd.InputError, match="same columns"):
        bd.plots.fan(forecast, [old_age(fit), forecast.counts("population")], ax=Figure())


@pytest.mark.parametrize(
    ("failed", "words"), [("fit", "failed a check"), ("convergence", "Do not use"), (None, "")]
)
def test_a_fan_says_when_its_fit_failed_a_check(monkeypatch, failed, words):
    forecast = quietly(drawn_account("net"), 2016)
    verdict = Diagnosis(Finding(topic, topic != failed, "") for topic in TOPICS)
    monkeypatch.setattr(forecast.fit, "_diagnosis", verdict)
    note = bd.plots.fan(forecast, old_age, ax=Figure()).figure.get_supxlabel()
    assert words in note and bool(note) == bool(failed)


@pytest.mark.parametrize("plot", ["rates", "curves", "fan"])
def test_hundreds_of_areas_share_a_panel_that_names_the_extremes(areas, plot):
    source = quietly(areas, 2005) if plot == "fan" else areas
    arguments = {"rates": [source], "curves": [at_birth(source), "time"], "fan": [source, at_birth]}
    panels = getattr(bd.plots, plot)(*arguments[plot], ax=Figure())
    named = ["area 0", "area 100", "area 200"][:: 1 if plot == "rates" else -1]
    assert legend(panels[0])[:3] == named and len(panels) == (4 if plot == "rates" else 2)
    lines = np.array(panels[0].collections[0].get_segments())
    assert len(lines) == len(AREAS)
    if plot != "rates":
        first = at_birth(areas).where(sex="f", time=2000).table()["median"]
        assert_allclose(np.sort(lines[:, 0, 1]), np.sort(first))


def test_the_fans_of_areas_share_a_scale_and_differences_have_a_line_at_zero(areas):
    where = {"area": AREAS[::100]}
    panels = bd.plots.fan(quietly(areas, 2005), at_birth, where=where, ax=Figure())
    assert len({axes.get_ylim() for axes in panels}) == 1
    assert panels[0].get_ylim()[1] > at_birth(areas).table()["median"].max()
    gaps = at_birth(areas).where(where, time=2002).difference("sex")
    assert list(bd.plots.curves(gaps, ax=Figure()).lines[-1].get_xdata()) == [0, 0]


def test_hundreds_of_states_do_too():
    rates = crossed(origin=AREAS, age=["0-49", "50+"]).assign(destination="dead")
    axes = bd.plots.rates(rates.assign(rate=np.arange(1, 403) / 1e3), ax=Figure())
    assert legend(axes) == ["area 0", "area 100", "area 200"]
    assert axes.get_title() == "each state → dead"


def test_hundreds_of_estimates_are_ranked_under_names_that_do_not_overlap(areas):
    years = at_birth(areas).where(time=2002)
    women, _ = bd.plots.curves(years, ax=Figure())
    medians = years.where(sex="f").table().set_index("area")["median"]
    drawn = women.lines[0].get_xdata()
    assert_allclose(drawn, medians.sort_values(ascending=False))
    women.figure.draw_without_rendering()
    names = women.get_yticklabels()
    assert_allclose(medians[[name.get_text() for name in names]], drawn[women.get_yticks()])
    boxes = [name.get_window_extent() for name in names]
    assert not any(map(lambda one, other: one.overlaps(other), boxes, boxes[1:]))


@pytest.fixture
def font_with(tmp_path, monkeypatch):
    """Install a font that has some letters, as the system's only one, unknown to Matplotlib."""
    manager = font_manager.fontManager
    own = [font for font in manager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(manager, "ttflist", own)

    def install(letters):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0)), pen.lineTo((0, 800)), pen.lineTo((800, 0)), pen.closePath()
        glyph, builder, names = pen.glyph(), FontBuilder(1000), [".notdef", "letter"]
        builder.setupGlyphOrder(names)
        builder.setupCharacterMap({ord(letter): "letter" for letter in letters})
        builder.setupGlyf(dict.fromkeys(names, glyph))
        builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
        builder.setupHorizontalHeader()
        builder.setupNameTable({"familyName": f"Test {ord(letters[0])}", "styleName": "Regular"})
        builder.setupOS2(), builder.setupPost()
        builder.save(tmp_path / "font.ttf")
        monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "font.ttf")])
        bd.plots.fonts._installed.cache_clear()

    yield install
    bd.plots.fonts._installed.cache_clear()
    manager._findfont_cached.cache_clear()


@pytest.mark.parametrize("along", [{}, {"age": ["0-49", "50+"]}])
def test_chinese_and_japanese_labels_are_drawn_in_a_font_that_has_them(font_with, along):
    font_with("東京さいたま广州")
    rates = crossed(area=["東京", "さいたま", "广州"], **along).assign(rate=0.1)
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of each missing glyph
        bd.plots.rates(rates, ax=Figure()).figure.savefig(io.BytesIO(), format="png")


def test_one_warning_says_which_letters_no_font_has(font_with):
    font_with("京")
    with pytest.warns(bd.DataWarning, match='No installed font has the letters "東"'):
        bd.plots.rates(crossed(area=["東京", "Kyoto"]).assign(rate=0.1), ax=Figure())
