"""What is too large is refused before it is built."""

import gzip
import json
import re
import sys

import numpy as np
import pytest

import bayesdemog as bd
from bayesdemog._utils.limits import LIMITS
from tests.commands import in_a_process
from tests.support import ROOT, crossed


def model(table, terms=None, **options):
    rates = bd.Rates(bd.States(exits="dead"), terms, **options)
    return bd.Model(rates, {"data": bd.Registration(flows=table, exposure=table)})


def test_files(read, monkeypatch):
    cube = {"id": ["a"], "size": [10**12], "dimension": {}, "value": {}}
    with pytest.raises(bd.InputError, match="cells in a table"):
        read(json.dumps(cube), "t.json")
    with pytest.raises(bd.InputError, match="cells in a table"):
        read("a," * 20_000 + "\n1" * 20_000)
    monkeypatch.setitem(LIMITS, "bytes in a file", 1000)
    for content in (b"0" * 1001, gzip.compress(b"0" * 5000)):
        with pytest.raises(bd.InputError, match="bytes in a file, but the limit is 1,000"):
            read(content)


def test_a_slip_in_an_age_or_a_year():
    with pytest.raises(bd.InputError, match='row 2: age "9999" is older than anyone'):
        model(crossed(age=[0, 1, 9999]).assign(count=1))
    with pytest.raises(bd.InputError, match='row 2: time "20003" is over 1,000 years'):
        model(crossed(time=[2001, 2002, 20003]).assign(count=1))
    with pytest.raises(bd.InputError, match="numbers for dates"):
        model(crossed(time=[43831, 44197]).assign(count=1))
    model(crossed(age=["0-364", "365-9999"], time=[0, 20003]).assign(count=1), unit="day")


def test_states_breaks_cells_and_draws():
    with pytest.raises(bd.InputError, match="100,000 states"):
        bd.States(range(100_000))
    with pytest.raises(bd.InputError, match="flows, but the limit"):
        bd.States(range(400))
    with pytest.raises(bd.InputError, match="breaks on an axis"):
        bd.Rates(bd.States(exits="dead"), times=range(10**10))
    table = crossed(a=range(1000)).assign(b=np.arange(1000), c=np.arange(1000), count=1)
    with pytest.raises(bd.InputError, match="1,000,000,000 rate cells"):
        model(table, {"all": bd.Pooled(by=["a", "b", "c"])})
    with pytest.raises(bd.InputError, match="bytes of draws"):
        model(table).fit(draws=10**9)


def under_a_cap(sort):
    one_thread = {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}
    program = sys.executable, "-m", "tests.tables.sizes"
    done = in_a_process(sort, program=program, variables=one_thread)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's RLIMIT_AS")


@on_linux
@pytest.mark.extended
def test_a_model_past_a_limit_is_refused_before_the_memory_is_asked_for():
    outcomes = under_a_cap("past")
    assert outcomes
    for words, outcome in outcomes.items():
        assert re.match(rf"InputError: .*{re.escape(words)}.*, but the limit is", f"{outcome}"), (
            words
        )


@on_linux
@pytest.mark.extended
def test_a_model_inside_the_limits_reaches_its_first_gradient():
    outcomes = under_a_cap("inside")
    assert outcomes and outcomes == dict.fromkeys(outcomes, True)


def test_the_manual_states_each_limit():
    page = (ROOT / "docs" / "reference" / "limits.md").read_text(encoding="utf-8")
    rows = [row.lower() for row in page.splitlines()]
    for what, size in LIMITS.items():
        assert any(row.startswith(f"| {what}") and f"| {size:,}" in row for row in rows), what
