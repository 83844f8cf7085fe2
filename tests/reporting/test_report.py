"""What the report and a notebook say. ``make docs-check`` opens the report in a browser."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.kind import Finding
from bayesdemog.posterior.diagnosis import TOPICS, Diagnosis
from bayesdemog.reporting import checks, results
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
