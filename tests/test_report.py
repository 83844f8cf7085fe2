"""What the report and a notebook say. ``make docs-check`` opens the report in a browser."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.diagnosis import TOPICS, Diagnosis
from bayesdemog.kind import Finding
from bayesdemog.reporting import checks
from tests.joint.support import DYING, deaths, from_draws, log_rate_draws
from tests.support import ROOT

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
    assert "&lt;script&gt;" in page and not any(own in page for own in ("<script", "<i>", "$x$"))
