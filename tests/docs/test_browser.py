"""The report in a real browser. Set CHROMIUM if yours is not on the PATH."""

import csv
import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from click.testing import CliRunner

import bayesdemog as bd
from bayesdemog import cli
from tests.support import ROOT

NAMES = ["<script>document.title='run'</script>", "$x$", "=1+1"]
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# Added to a copy of the page, to say what the browser made of it.
PROBE = """<script>addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    title: document.title,
    scripts: all("script").length - 1,
    outside: all("[src], [href]").map((own) => own.getAttribute("src") ?? own.getAttribute("href"))
      .filter((to) => !to.startsWith("data:") && !(to[0] == "#" && document.querySelector(to))),
    fetched: performance.getEntriesByType("resource").map((own) => own.name),
    images: all("img").map((own) => own.naturalWidth > 0 && own.alt != ""),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    verdictTop: document.querySelector(".headline").getBoundingClientRect().bottom,
    headings: all("h2").map((own) => own.textContent),
    cells: all("td").map((own) => own.textContent),
  });
})</script>"""


def opened(report, width):
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert browser, "Install Chromium, or set CHROMIUM to its path."
    copy = report.with_name("probed.html")
    copy.write_text(report.read_text(encoding="utf-8") + PROBE, encoding="utf-8")
    options = [
        f"--user-data-dir={report.parent / f'profile-{width}'}",
        f"--window-size={width},800",
    ]
    command = [browser, *FLAGS, *options, "--dump-dom", copy.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", page, re.DOTALL)[1]))
    assert found["title"].startswith("Fit to") and found["verdictTop"] < 400
    assert (found["scripts"], found["outside"], found["fetched"]) == (0, [], [])
    assert len(found["images"]) >= 5 and all(found["images"]) and found["overflow"] == 0
    assert found["headings"] == [
        *("Results", "Fit to each source", "What the data did not identify", "Sampling"),
        *("Methods", "Model"),
    ]
    return found


def test_odd_names_stay_text_in_the_page_and_the_files(tmp_path):
    flows = pd.DataFrame(bd.States(NAMES).pairs, columns=["origin", "destination"])
    flows.assign(count=20).to_csv(tmp_path / "flows.csv", index=False)
    pd.DataFrame({"state": NAMES, "count": 500}).to_csv(tmp_path / "years.csv", index=False)
    (tmp_path / "model.toml").write_text(
        f"[states]\nnames = {json.dumps(NAMES)}\n[data.register]\n"
        'kind = "registration"\nflows = "flows.csv"\nexposure = "years.csv"\n'
    )
    options = ["--seed", "1", "--chains", "2", "--cores", "1", "--quiet"]
    result = CliRunner().invoke(cli.main, ["fit", str(tmp_path), "--out", str(tmp_path), *options])
    assert result.exit_code == 0, result.output
    assert set(NAMES) <= set(opened(tmp_path / "report.html", 1200)["cells"])
    with (tmp_path / "rates.csv").open(encoding="utf-8") as file:
        assert {row["origin"] for row in csv.DictReader(file)} == {*NAMES[:2], "'=1+1"}


@pytest.mark.parametrize("width", [500, 1400])
def test_an_accounts_report_suits_a_phone_and_a_desk(width, tmp_path):
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-account.nc")
    bd.report(fit, tmp_path / "report.html")
    assert "cycles" in opened(tmp_path / "report.html", width)["cells"]
