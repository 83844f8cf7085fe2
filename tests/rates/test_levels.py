"""Moves share a level only where a term says that they do."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.support import ROOT

OLD = ROOT / "tests" / "fixtures" / "shared-level-format-2.nc"
QUICK = {"seed": 1, "chains": 2, "cores": 1, "draws": 300, "progress": False}


def centres():
    flows = pd.DataFrame({"origin": list("aaabbb"), "destination": list("bbbaaa")})
    flows = flows.assign(centre=list("xyzxyz"), count=[500, 520, 480, 50, 55, 45])
    years = pd.DataFrame({"state": flows["origin"], "centre": flows["centre"], "count": 5000})
    rates = bd.Rates(bd.States(["a", "b"]), {"centre": bd.Pooled(by="centre", per="all")})
    return bd.Model(rates, {"moves": bd.Registration(flows=flows, exposure=years)})


@pytest.mark.filterwarnings("error::bayesdemog.DataWarning")
def test_a_shared_random_effect_leaves_each_move_its_level(tmp_path):
    centres().fit(**QUICK).save(tmp_path / "fit.nc")
    found = bd.load(tmp_path / "fit.nc").rates().groupby("origin")["median"].mean()
    assert found.tolist() == pytest.approx([0.1, 0.01], rel=0.05)


@pytest.mark.parametrize(
    ("terms", "added"),
    [
        ({"centre": bd.Pooled(by="centre", per="origin")}, True),
        ({"centre": bd.Pooled(by="centre", per="destination")}, True),
        ({"centre": bd.Pooled(by="centre", per="all"), "all": bd.Fixed(per="all")}, False),
        ({"centre": bd.Pooled(by="centre")}, False),
        ({"origin": bd.Pooled(per="origin")}, False),
    ],
)
def test_which_terms_leave_the_levels_open(terms, added):
    assert ("level" in bd.Rates(bd.States(list("abc")), terms).terms) == added


def test_a_fit_under_the_old_rule_keeps_its_results_and_warns_however_often_it_is_saved(tmp_path):
    saved, file = pd.read_csv(OLD.with_suffix(".csv")), OLD
    for _ in range(2):
        with pytest.warns(bd.DataWarning, match='Term "centre".* one level to all the moves'):
            fit = bd.load(file)
        found, ratio = fit.rates(), "variance_ratio"
        pd.testing.assert_frame_equal(
            found.drop(columns=ratio), saved.drop(columns=ratio), check_dtype=False
        )
        # The file's ratios rest on 4,000 draws of the prior, so have a standard error of 3%.
        np.testing.assert_allclose(found[ratio], saved[ratio], rtol=0.09)
        fit.save(file := tmp_path / "again.nc")
    assert saved["median"].max() < 1.2 * saved["median"].min()


def test_a_map_of_states_holds_their_levels_though_it_is_by_sex():
    pairs = pd.DataFrame({"state": list("ABCD"), "beside": list("BCDE")})
    states = bd.States(list("ABCDE"), moves={}, exits=["dead"])
    assert list(bd.Rates(states, {"map": bd.Spatial("sex", pairs, per="origin")}).terms) == ["map"]
