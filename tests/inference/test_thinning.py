"""A thinned chain is the whole chain's every k-th update, wherever the others were kept."""

import tempfile

import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog.inference.backends import spool
from tests.support import crossed

CELLS = crossed(area=list("abc"))
DATA = bd.Registration(flows=CELLS.assign(count=[9, 20, 31]), exposure=CELLS.assign(count=1000))
RATES = bd.Rates(bd.States(exits=["dead"]), {"area": bd.Fixed(by="area")})


@pytest.mark.parametrize("backend", ["tape", pytest.param("pytensor", marks=pytest.mark.extended)])
def test_thinning_keeps_every_third_update_in_memory_or_through_a_disk(
    backend, monkeypatch, tmp_path
):
    def groups(**options):
        model, run = bd.Model(RATES, {"deaths": DATA}), {"tune": 30, "chains": 2, "cores": 1}
        return model.fit(seed=1, backend=backend, progress=False, **run, **options)._sample.groups

    whole, thinned = groups(draws=60), [groups(draws=20, thin=3)]
    monkeypatch.setattr(spool, "MOST_HELD", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    thinned.append(groups(draws=20, thin=3))
    assert not list(tmp_path.glob("bayesdemog-*"))
    for found in thinned:
        for name in ("posterior", "sample_stats"):
            expected = whole[name].isel(draw=slice(None, None, 3)).assign_coords(draw=range(20))
            if name == "sample_stats":
                expected["diverging"][:] = whole[name]["diverging"].coarsen(draw=3).max().values
                expected = expected[list(found[name])]
                assert {"diverging", "energy", "step_size", "n_steps"} <= set(expected)
            xr.testing.assert_equal(found[name], expected)
