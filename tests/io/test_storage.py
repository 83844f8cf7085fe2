"""Saved fits open whole, with nothing beside them."""

import json
import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdemog as bd
from bayesdemog import kind
from bayesdemog._utils import compat, recording
from bayesdemog._utils.lazy import is_lazy
from bayesdemog.inference.derived import complete
from bayesdemog.io import encoding, fingerprints
from tests.fixtures.make import contents
from tests.joint import model_of
from tests.support import ROOT, crossed

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_fit_reopens_and_arviz_reads_it(tmp_path, dutch_fit):
    dutch_fit.save(tmp_path / "fit.nc")
    again, az = bd.load(tmp_path / "fit.nc"), compat.import_arviz()
    pd.testing.assert_frame_equal(again.rates(), dutch_fit.rates())
    assert (repr(again.diagnose()), repr(again.model)) == (
        repr(dutch_fit.diagnose()),
        repr(dutch_fit.model),
    )
    assert len(az.summary(again.draws)) == len(az.summary(az.from_netcdf(tmp_path / "fit.nc"))) == 9


def test_odd_labels_terms_and_files_survive(tmp_path):
    cells = crossed(region=["NA", "007", "Å/x"], age=["0-4", "5-9", "10+"]).assign(count=1.5)
    cells.to_csv(tmp_path / "years.csv", index=False)
    terms = {
        "known": bd.Offset(cells.drop(columns="count").assign(rate=0.1), per="all"),
        "age": bd.Walk("age", by="region"),
    }
    data = bd.Registration(flows=cells.assign(count=2), exposure=tmp_path / "years.csv")
    rates = bd.Rates(bd.States(["<b>"], exits="=1+1"), terms, ages=[0, 5, 10, np.inf], unit="month")
    fit = bd.Model(rates, {"data": data}).fit(seed=3, prior_only=True, draws=20)
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "years.csv").unlink()
    again = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.rates(), fit.rates())
    assert fingerprints.fingerprint(again.model._bound) == fingerprints.fingerprint(
        fit.model._bound
    )

    bd.report(again, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "://" not in page


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.nc")), ids=lambda file: file.name)
def test_every_format_still_opens(file, tmp_path):
    fit, saved = bd.load(file), pd.read_csv(file.with_suffix(".csv"))
    columns = ["median", "lower", "upper"]
    np.testing.assert_allclose(fit.rates(expected=True)[columns], saved[columns], rtol=1e-8)
    # A report takes seconds, and the fits with a record of their contents have a test below.
    if not file.with_suffix(".json").exists():
        bd.report(fit, tmp_path / "report.html")


def holds(found, recorded):
    """Whether all that was recorded is there. A later release may add arguments."""
    if isinstance(recorded, dict):
        return all(
            key in found and holds(found[key], expected) for key, expected in recorded.items()
        )
    return found == recorded


KINDS = {name: name for name in kind._BUILT_IN} | {"kept": "account", "streamed": "account"}
KINDS |= {"memory": "histories", "survey": "histories"}


@pytest.mark.parametrize("name", [*KINDS, "censored", "families", "processes"])
def test_a_saved_fit_of_each_kind_opens_whole(name):
    files = sorted(FIXTURES.glob(f"format-*-{name}.json"))
    assert f"format-{encoding.VERSION}-{name}.json" in [file.name for file in files]
    for file in files:
        fit, recorded = bd.load(file.with_suffix(".nc")), json.loads(file.read_text("utf-8"))
        found = contents(fit)
        assert fit.model.data["data"].kind == KINDS.get(name, "registration")
        for key, draws in recorded.pop("draws").items():
            assert found["draws"][key] == pytest.approx(draws, rel=1e-9), key
        assert holds(found, recorded)
        assert {"convergence", "identification"} <= {
            finding.topic for finding in fit.diagnose().findings
        }


def test_a_file_that_was_saved_by_draw_opens_lazily_and_an_older_one_whole(monkeypatch):
    wanted = bd.load(FIXTURES / "format-7-streamed.nc").account()
    monkeypatch.setattr(recording, "MOST_IN_MEMORY", 0)
    new, old = (bd.load(FIXTURES / f"format-{name}.nc") for name in ("7-streamed", "6-account"))
    assert [is_lazy(fit.draws.posterior["data__dead"]) for fit in (new, old)] == [True, False]
    pd.testing.assert_frame_equal(new.account(), wanted)


def test_saved_sums_keep_their_ages_and_count_those_of_no_stated_area():
    fit = bd.load(FIXTURES / "format-7-kept.nc")
    assert set(fit.account()["age"]) == {"0-9", "10+"}
    dead = fit.account([]).set_index("series").loc["dead"]
    assert dead["lower"] == dead["upper"] == 30 + 28 + 4


def test_there_is_a_fixture_for_each_format():
    found = {file.name.split("-")[1] for file in FIXTURES.glob("format-*.nc")}
    assert found == {str(version) for version in range(1, encoding.VERSION + 1)}


def test_a_damaged_foreign_or_newer_file_is_named(tmp_path):
    good, file = FIXTURES / "format-1-registration.nc", tmp_path / "fit.nc"
    file.write_bytes(good.read_bytes()[:3000])
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load(file)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bd.InputError, match="not written by bayesdemog"):
        bd.load(tmp_path / "other.nc")
    with h5netcdf.File(shutil.copy(good, tmp_path / "newer.nc"), "a") as newer:
        newer.attrs["format_version"] = encoding.VERSION + 1
    with pytest.raises(bd.InputError, match="Upgrade"):
        bd.load(tmp_path / "newer.nc")
    for part in ("model", "format_version"):
        with h5netcdf.File(shutil.copy(good, tmp_path / "part.nc"), "a") as damaged:
            del damaged.attrs[part]
        with pytest.raises(bd.InputError, match="damaged"):
            bd.load(tmp_path / "part.nc")


def survey(change=0.0):
    """A model of people who can be told by their names and incomes, beside a public table."""
    people = crossed(person=[f"secret{k}" for k in range(12)], time=[0, 2])
    number = people.index // 2
    people["state"] = np.where((people["time"] > 0) & (number % 3 == 0), "dead", "alive")
    people["income"], people["sex"] = 7000.125 + number**2 + change, np.where(number % 2, "f", "m")
    counts = crossed(sex=["m", "f"]).assign(income=7000)
    terms = {"sex": bd.Fixed(by="sex"), "income": bd.Fixed(x="income")}
    data = {
        "survey": bd.Histories(people[:-1]),
        "register": bd.Registration(flows=counts.assign(count=5), exposure=counts.assign(count=50)),
    }
    with pytest.warns(bd.DataWarning, match="secret11"):
        return bd.Model(bd.Rates(bd.States(exits="dead"), terms), data)


def fit_of(model):
    """Draws from the prior stand in for a sampler's, which would take long to compile."""
    prior = model.fit(seed=1, prior_only=True, draws=30, chains=2)
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((2, 30), dtype=bool))})
    groups = {"posterior": prior._sample.posterior, "sample_stats": stats}
    groups = complete(model._bound, groups, np.random.default_rng(0))
    return bd.Fit(model, groups, prior.settings | {"sampler": "nutpie"})


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_fit_without_its_records(tmp_path):
    fit = fit_of(survey())
    for name, data in (("whole.nc", True), ("bare.nc", False)):
        fit.save(tmp_path / name, data=data)
        with xr.open_datatree(tmp_path / name, engine="h5netcdf") as tree:
            nodes = [node.to_dataset().to_dict() for node in tree.subtree]
        assert ["secret" in str(nodes), "7009.125" in str(nodes)] == [data, data]

    bd.load(tmp_path / "bare.nc").save(tmp_path / "again.nc")
    bare = bd.load(tmp_path / "again.nc")
    for at in (None, {"income": 7100}):
        pd.testing.assert_frame_equal(bare.rates(at=at), fit.rates(at=at))
    pd.testing.assert_frame_equal(bare.effects(), fit.effects())
    assert repr(bare.diagnose()) == repr(fit.diagnose())
    np.testing.assert_array_equal(*(each.draws["log_likelihood"]["survey"] for each in (bare, fit)))
    assert fingerprints.fingerprint(bare.model._bound) == fingerprints.fingerprint(fit.model._bound)
    assert fingerprints.fingerprint(bare.model._bound) != fingerprints.fingerprint(
        survey(change=1)._bound
    )
    assert fingerprints.data_fingerprints(bare.model._bound) == fingerprints.data_fingerprints(
        fit.model._bound
    )
    with pytest.raises(bd.InputError, match="different data"):
        bd.compare({"bare": bare, "other": fit_of(survey(change=1))})
    for needs_records in (
        lambda: bd.compare({"whole": fit, "bare": bare}),
        bare.replicate,
        lambda: bare.table("hidden"),
        bare.model.fit,
        bare.model.simulate,
        lambda: bd.Model(bare.model.rates, bare.model.data),
        lambda: bd.classical(bare.model.rates, bare.model.data["survey"]),
    ):
        with pytest.raises(bd.InputError, match='needs the records of "survey"'):
            needs_records()


def test_a_joint_model_keeps_its_views_without_its_records(tmp_path):
    fit = model_of(["register", "counts", "panel"]).fit(seed=1, prior_only=True, draws=5)
    fit.save(tmp_path / "fit.nc", data=False)
    bare = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bare.rates(), fit.rates())
    seen = (
        each.model._bound.design.entry_rates(each._sample.posterior, "counts")
        for each in (bare, fit)
    )
    np.testing.assert_array_equal(*seen)


def test_data_are_the_same_however_a_model_spells_them():
    table = crossed(Sex=["Male", "Female"]).assign(count=3)
    data = {"data": bd.Registration(flows=table, exposure=table)}
    one, other = (
        fingerprints.data_fingerprints(
            bd.Model(bd.Rates(bd.States(exits="dead"), terms), data)._bound
        )
        for terms in ({}, {"men": bd.Fixed(where={"sex": "male"})})
    )
    assert one == other


def test_an_effect_for_each_person_cannot_be_saved_without_the_people(tmp_path):
    rates = bd.Rates(bd.States(exits="dead"), {"own": bd.Pooled(by="person")})
    visits = crossed(person=["ann", "bob"], time=[0, 1]).assign(state="alive")
    fit = bd.Model(rates, {"survey": bd.Histories(visits)}).fit(seed=1, prior_only=True, draws=5)
    with pytest.raises(bd.InputError, match="an effect for each person"):
        fit.save(tmp_path / "fit.nc", data=False)


def test_nor_can_groups_of_one(tmp_path):
    people = crossed(state=["a", "b"], previous=["a", "b"]).assign(name=["ann", "bo", "cy", "di"])
    model = bd.Model(bd.Rates(bd.States(["a", "b"])), {"census": bd.LastMove(people, window=5)})
    fit = model.fit(seed=1, prior_only=True, draws=5)
    nuisance = model.data["census"]._bound.nuisance
    raw = xr.DataArray(np.zeros((4, 5, len(nuisance.centre))), dims=("chain", "draw", "k"))
    fit._sample.posterior.update(nuisance.outputs("census", xr.Dataset({"census__raw": raw})))
    with pytest.raises(bd.InputError, match="4 groups of its 4 records"):
        fit.save(tmp_path / "fit.nc", data=False)


def test_a_saved_joint_fit_keeps_its_views_and_scores():
    fit = bd.load(FIXTURES / "format-2-joint.nc")
    assert fit.model.merged == {"coarse": {"both states": ("a", "b")}}
    assert fit.model.composition["coarse"].counts().tolist() == [1, 2]
    shares = fit.diagnose().contributions.groupby("data")["share"].mean()
    assert shares["full"] / shares["coarse"] == pytest.approx(3, rel=0.01)


def test_the_cells_of_one_row_of_a_wide_source_have_their_own_names():
    fit = bd.load(FIXTURES / "format-2-account.nc")
    wide = bd.read_table(pd.DataFrame({"2020": [500], "2021": [492], "2022": [478]}), across="time")
    account = bd.Account({"census": bd.Source(wide, measures="population", cv=0.01)})
    found = account.validate(fit.model.rates.states).log_likelihood(
        "data", fit._sample.posterior, None
    )
    assert len(set(found["data__row"].values)) == 3
