"""What the report and a notebook say. ``make docs-check`` opens the report in a browser."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.kind import Finding
from bayesdemog.posterior.diagnosis import TOPICS, Diagnosis
from bayesdemog.reporting import checks, life_tables, results
from bayesdemog.reporting.parts import Part
from tests.demography.support import with_draws
from tests.joint import DYING, deaths, from_draws, log_rate_draws
from tests.support import ROOT, crossed

ACCOUNT = ROOT / "tests" / "fixtures" / "format-1-account.nc"


def test_the_verdict_follows_the_checks():
    fit = bd.load(ACCOUNT)

    def verdict(*failed):
        fit._diagnosis = Diagnosis(Finding(topic, topic not in failed, "") for topic in TOPICS)
        return checks.verdict(fit)

    assert verdict().headline.startswith("You can use")
    assert verdict(*TOPICS).headline.startswith("Do not use")
    for topic in set(TOPICS) - {"convergence"}:
        assert verdict(topic).level == "care" and verdict(topic).advice
    assert len(verdict("fit", "identification").advice) == 2
    assert "prior alone" in checks.verdict(fit.model.fit(seed=1, prior_only=True)).headline


def test_an_accounts_report_has_every_section_in_order(tmp_path):
    fit = bd.load(ACCOUNT)
    bd.report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    accepted = float(fit.draws.sample_stats["accept_cycles"].mean())
    expected = [
        *("Do not use these results", "Fit again with longer", "Results</h2>", "bd.life_table"),
        *("Fit to each source</h2>", "<td>census</td>", "did not identify</h2>", "divergences"),
        *(f"<td>cycles</td><td>{accepted:.0%}", "Rank plots", "The energy", "Normal(-3, 3)"),
        *(f"<th>seed</th><td>{fit.settings['seed']}", fit.settings["versions"]["pymc"]),
    ]
    for words in expected:
        assert words in page
        page = page[page.index(words) :]


def test_hazard_ratios_have_one_row_for_each_that_differs():
    cells = crossed(sex=["m", "f"], age=["0-49", "50+"])
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=90))
    terms = {"age": bd.Fixed(by="age"), "sex": bd.Fixed(by="sex")}
    fit = with_draws(bd.Model(bd.Rates(DYING, terms), {"deaths": data}), draws=10)
    (part,) = results.ratios(fit)
    (row,) = (dict(zip(part.header, cells, strict=True)) for cells in part.rows)
    assert (row["sex"], row["against"]) == ("f", "m") and "age" not in row
    expected = bd.hazard_ratios(fit, "sex").table()["median"][0]
    assert float(row["median"]) == pytest.approx(expected, rel=1e-3)


def test_the_worst_counts_explain_their_columns(monkeypatch):
    monkeypatch.setattr(checks, "figure", lambda *_, **__: None)
    table = pd.DataFrame({"data": ["visits"], "statistic": "transitions", "shortest_gap": 2.0})
    table = table.assign(observed=9, mean=2, sd=1, lower=0, upper=4, p=1.0)
    fit = SimpleNamespace(replicate=lambda: SimpleNamespace(table=lambda: table))
    fit._sample = SimpleNamespace(has_many_cells=False)
    *_, worst = checks.sources(fit)
    assert "p is the share" in worst.caption and "shortest_gap is" in worst.caption


def test_a_joint_report_gives_each_sources_share():
    data = {"large": deaths([300], [6000]), "small": deaths([100], [2000])}
    draws = {"level": log_rate_draws(400, 8000, np.random.default_rng(1))}
    (part,) = checks.contributions(from_draws(bd.Model(bd.Rates(DYING), data), draws))
    assert part.header[1:] == ("large", "small") and part.rows[0][0] == "alive → dead"
    assert list(map(float, part.rows[0][1:])) == pytest.approx([75, 25], abs=5)


@pytest.mark.parametrize("made", ["model", "fit", "estimate", "life table"])
def test_a_notebook_shows_names_as_text(made):
    data = bd.Registration(
        flows=pd.DataFrame({"count": [2]}), exposure=pd.DataFrame({"count": [9]})
    )
    model = bd.Model(bd.Rates(bd.States("<script>", exits="$x$")), {"<i>": data})
    shown = {"model": model, "fit": model.fit(seed=1, prior_only=True, draws=10)}
    shown |= {
        "estimate": bd.classical(model.rates, data),
        "life table": bd.life_table(shown["fit"]),
    }
    page = shown[made]._repr_html_()
    assert "&lt;script&gt;" in page and not any(
        markup in page for markup in ("<script", "<i>", "$x$")
    )


def test_of_many_areas_a_report_shows_every_one_and_then_six_by_rank(monkeypatch):
    cells = crossed(area=[f"a{k}" for k in range(71)], sex=["m", "f"], age=["0-49", "50+"])
    data = bd.Registration(flows=cells.assign(count=5), exposure=cells.assign(count=90))
    terms = {name: bd.Fixed(by=name, sd=0.01) for name in cells}
    fit = with_draws(bd.Model(bd.Rates(DYING, terms), {"deaths": data}), draws=10)
    fit._sample.posterior["area"].values[:] = -np.arange(71) / 100
    drawn = []

    def figure(caption, plot, *arguments, **options):
        drawn.append(np.ravel(plot(*arguments, **options, ax=Figure())))
        return Part(caption)

    monkeypatch.setattr(results, "figure", figure)
    _, few, _ = results.rates(fit)
    (men, _), panels = drawn
    six = [f"a{k}" for k in range(0, 71, 14)]
    assert [axes.get_title() for axes in panels] == [f"alive → dead, {area}" for area in six]
    assert '"a70" with the lowest rates, "a0" with the highest' in few.caption
    medians = fit.rates().query("sex == 'm'")["median"]
    lines = np.array(men.collections[0].get_segments())
    assert len(lines) == 71 and np.sort(lines[..., 1], None) == pytest.approx(np.sort(medians))
    fit._sample.settings["sampler"] = "laplace"  # a prior gets no life table
    fit._sample.settings["check"] = {}
    years = next(part for part in life_tables.section(fit) if part.rows)
    assert {row[years.header.index("area")] for row in years.rows} == set(six)


def test_of_many_origins_a_report_shows_six_and_a_matrix_that_names_some(monkeypatch):
    names = [f"r{k}" for k in range(66)]
    moves = {name: [names[k - j] for j in range(1, 8)] for k, name in enumerate(names)}
    people = crossed(state=names, age=["0-49", "50+"]).assign(count=90)
    flows = pd.DataFrame({"origin": ["r1"], "destination": "r0", "age": "50+", "count": 3})
    rates = bd.Rates(bd.States(names, moves), {"age": bd.Fixed(by="age", per="all")})
    fit = with_draws(bd.Model(rates, {"d": bd.Registration(flows=flows, exposure=people)}), draws=4)
    drawn = []
    monkeypatch.setattr(
        results, "figure", lambda _, plot, *a, **k: drawn.append(plot(*a, **k, ax=Figure()))
    )
    list(results.rates(fit))
    panels, matrix = drawn
    assert [axes.get_title().endswith("elsewhere") for axes in panels] == [True] * 6
    assert [label.get_text() for label in matrix.get_yticklabels()] == names[::2]
    assert matrix.get_yticks().tolist() == list(range(0, 66, 2))


def test_of_many_counts_the_plot_keeps_the_furthest_and_says_so():
    table = pd.DataFrame({"data": "d", "statistic": "flows", "observed": np.full(9000, 10.0)})
    table = table.assign(mean=10.0, median=10.0, sd=3.0, lower=4.0, upper=16.0)
    table.loc[::300, "observed"] = 40
    axes = bd.plots.replicates(table, ax=Figure())
    assert [len(line.get_xdata()) for line in axes.lines[:2]] == [4970, 30]
    assert "8,970 of 9,000" in axes.get_title() and "random sample" in axes.figure.get_supxlabel()


def test_a_notebook_shows_a_large_fits_first_rates_without_the_rest(monkeypatch):
    draws = {"level": np.random.default_rng(1).normal(-3, 0.1, (200, 15))}
    model = bd.Model(bd.Rates(DYING, {"level": bd.Fixed(by="group")}), {"d": deaths([5] * 15, 100)})
    whole = from_draws(model, draws)._repr_html_()
    monkeypatch.setattr("bayesdemog.fit.MOST_AT_A_GLANCE", 0)
    monkeypatch.setattr(bd.Fit, "rates", lambda _: 1 / 0)
    expected = whole.replace("rates()</code>", "rates(expected=True)</code>")
    assert from_draws(model, draws)._repr_html_() == expected != whole


@pytest.mark.extended
def test_the_report_of_very_many_cells_says_that_it_has_fewer_replicates(monkeypatch, tmp_path):
    fit, asked = bd.load(ACCOUNT.with_name("format-2-registration.nc")), []
    replicate = fit.replicate
    monkeypatch.setattr(fit, "replicate", lambda draws: asked.append(draws) or replicate(draws))
    monkeypatch.setattr(checks, "MANY_CELLS", 0)
    bd.report(fit, tmp_path / "report.html")
    assert asked == [100] and "fit.replicate(100)" in (tmp_path / "report.html").read_text("utf-8")
