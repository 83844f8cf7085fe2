"""Work on a Dask cluster, on the loopback address, gives what it gives here."""

import io
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayesdemog as bd
from bayesdemog.evaluation import crossvalidation, groups
from bayesdemog.inference import cluster
from tests.commands import in_a_process, run, town_recipe
from tests.joint import DYING, deaths, known
from tests.support import ROOT

SHORT = {"seed": 1, "chains": 2, "draws": 100, "tune": 60, "progress": False}
RECIPE = """
states = { exits = ["dead"] }
terms.level = { kind = "fixed", mean = -3, sd = 0.5 }
fit = { seed = 1, chains = 2, draws = 400, tune = 200 }
[data.register]
kind = "registration"
flows = "deaths.csv"
exposure = "years.csv"
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # A command's client is not the default one, and a default would hide any need for that.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


def town(rate=0.05):
    people = pd.DataFrame({"time": range(4), "count": [1000, 948, 905, 870]})
    account = bd.Account({"census": bd.Source(people, measures="population", sd=3)})
    return bd.Model(known({"rate": [rate]}), {"town": account})


def same_draws(one, other):
    xr.testing.assert_equal(one._sample.posterior, other._sample.posterior)


def recipe(folder, years=(1000, 2000, 500)):
    cells = pd.DataFrame({"region": ["North", "../South", "=East"]})
    cells.assign(count=[50, 120, 20]).to_csv(folder / "deaths.csv", index=False)
    cells.assign(count=years).to_csv(folder / "years.csv", index=False)
    (folder / "model.toml").write_text(RECIPE)
    return folder / "model.toml"


@pytest.mark.extended
def test_a_worker_that_is_killed_costs_an_account_no_draw(client, tmp_path):
    settings, killed = SHORT | {"draws": 600, "thin": 1}, []

    def kill():
        while not (tmp_path / "chain-0-2.npz").exists():
            time.sleep(0.01)
        while not (busy := [name for name, tasks in client.processing().items() if tasks]):
            time.sleep(0.001)
        os.kill(pids[busy[0]], signal.SIGKILL)
        killed.append(busy[0])

    pids = client.run(os.getpid)
    threading.Thread(target=kill, daemon=True).start()
    there = town().fit(client=client, checkpoint=tmp_path, **settings)
    assert killed and killed[0] not in client.run(os.getpid)
    same_draws(there, town().fit(cores=1, **settings))


@pytest.mark.extended
def test_nutpie_draws_the_same_chains_there(client):
    model = bd.read_recipe(ROOT / "models" / "dutch-marriage")
    there = model.fit(client=client, **SHORT)
    same_draws(there, model.fit(cores=2, **SHORT))
    assert not np.allclose(*there._sample.posterior["level"].values)


def test_a_failed_group_is_reported_and_a_rerun_fits_only_that(client, tmp_path, monkeypatch):
    def fitted(years, **options):
        data = {"register": deaths([50, 120, 20], years, region=["North", "../South", "East"])}
        given = {"seed": 1, "draws": 50, "prior_only": True} | options
        return bd.fit_by(bd.Rates(DYING), data, "region", **given)

    with pytest.warns(bd.DataWarning, match='region "East" has no fit'):
        first = fitted([1000, 2000, -1], out=tmp_path, client=client)
    assert (list(first.fits), list(first.failed)) == (["North", "../South"], ["East"])
    assert sorted(folder.name for folder in tmp_path.iterdir()) == [
        "region=..%2FSouth",
        "region=North",
    ]

    started, fit = [], groups._fit
    monkeypatch.setattr(groups, "_fit", lambda *given: started.append(1) or fit(*given))
    second = fitted([1000, 2000, 500], out=tmp_path)
    assert len(started) == 1 and not second.failed
    pd.testing.assert_frame_equal(second.rates(), fitted([1000, 2000, 500]).rates())
    assert second.rates()["mean"].nunique() == 3
    started.clear()
    fitted([1000, 2001, 500], out=tmp_path), fitted([1000, 2001, 500], out=tmp_path, draws=60)
    assert len(started) == 1 + 3
    fitted([1000, 2001, 500], out=tmp_path, draws=None)
    assert len(started) == 1 + 3 + 3


def test_groups_are_spelt_alike_and_a_mistyped_source_is_not_dropped():
    data = {
        name: deaths([5], [90], region=[label]) for name, label in (("a", "North"), ("b", "north"))
    }
    found = bd.fit_by(bd.Rates(DYING), data, "region", prior_only=True)
    assert [list(fit.model.data) for fit in found.fits.values()] == [["a", "b"]]
    with pytest.warns(bd.DataWarning, match='source "c" is not a data entry'):
        bd.fit_by(bd.Rates(DYING, {"bias": bd.Fixed(source="c")}), data, "region", prior_only=True)


def test_a_task_that_raises_leaves_the_others(client):
    found = dict(cluster.run_all(int, {"a": ("1",), "b": ("x",), "c": ("3",)}, client))
    assert (found["a"], type(found["b"]), found["c"]) == (1, ValueError, 3)


@pytest.mark.slow
def test_folds_give_the_same_ranking_and_are_kept(client, tmp_path, monkeypatch):
    fits = {rate: town(rate).fit(cores=1, **SHORT) for rate in (0.05, 0.08)}
    options = {"method": "kfold", "folds": 2, "checkpoint": tmp_path}
    there = bd.compare(fits, client=client, **options)
    pd.testing.assert_frame_equal(there, bd.compare(fits, method="kfold", folds=2, cores=1))
    monkeypatch.setattr(crossvalidation, "refit", None)
    pd.testing.assert_frame_equal(there, bd.compare(fits, **options))


def on_the_scheduler(client, *arguments):
    """The command's result, in a process that has no client but the one that it makes."""

    def tasks_run():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    before = tasks_run()
    done = in_a_process(*arguments, "--scheduler", client.scheduler.address)
    assert "Traceback" not in done.stderr and tasks_run() > before, done.stderr
    return done


@pytest.mark.extended
def test_the_fit_command_spreads_an_account_over_a_scheduler(client, tmp_path):
    recipe, short = town_recipe(tmp_path), ("--seed", 1, "--draws", 40, "--quiet")
    done = on_the_scheduler(client, "fit", recipe, "--out", tmp_path / "out", *short)
    assert done.returncode in (0, 3)
    there = bd.load(tmp_path / "out" / "fit.nc")
    settings = {key: there.settings[key] for key in ("seed", "draws", "tune", "thin", "chains")}
    same_draws(there, bd.read_recipe(recipe).fit(cores=1, progress=False, **settings))


@pytest.mark.slow
def test_the_compare_command_spreads_its_refits_over_a_scheduler(client, tmp_path):
    fits = {str(tmp_path / f"{rate}.nc"): town(rate).fit(cores=1, **SHORT) for rate in (0.05, 0.2)}
    for file, fit in fits.items():
        fit.save(file)
    done = on_the_scheduler(client, "compare", *fits, "--method", "kfold", "--folds", 2)
    assert done.returncode == 0
    assert pd.read_csv(io.StringIO(done.stdout))["model"].tolist() == list(fits)


@pytest.mark.extended
def test_the_simulate_command_spreads_its_replicates_over_a_scheduler(client, tmp_path):
    command = "simulate", recipe(tmp_path), "--calibrate", 2, "--out"
    assert on_the_scheduler(client, *command, tmp_path / "there").returncode in (0, 3)
    run(*command, tmp_path / "here")
    there, here = ((tmp_path / place / "ranks.csv").read_text() for place in ("there", "here"))
    assert there == here and there.count("\n") > 2


def test_work_that_the_scheduler_drops_is_a_plain_error(client):
    future = client.submit(abs, -1, workers=["nobody"], pure=False)
    client.cancel(future)
    with pytest.raises(cluster.WorkerLost, match="cancelled the work"):
        cluster.result_of(future)


def test_bad_requests_are_refused(tmp_path):
    with pytest.raises(bd.InputError, match="client must be"):
        town().fit(client="tcp://127.0.0.1:1")
    assert (
        'no "regoin" column'
        in run("fit", recipe(tmp_path), "--by", "regoin", "--out", tmp_path / "o").stderr
    )
    assert "holds the recipe" in run("simulate", recipe(tmp_path), "--out", tmp_path).stderr


def test_simulate_writes_tables_that_the_recipe_reads(tmp_path):
    (tmp_path / "true.csv").write_text("origin,destination,rate\nalive,dead,2\n")
    given = "--rates", tmp_path / "true.csv", "--out", tmp_path / "new", "--seed", 1
    assert run("simulate", recipe(tmp_path), *given).exit_code == 0
    flows = pd.read_csv(tmp_path / "new" / "register-flows.csv")
    assert flows["count"].tolist() == pytest.approx([2000, 4000, 1000], rel=0.13)
    assert len(pd.read_csv(tmp_path / "new" / "register-exposure.csv")) == 3


@pytest.mark.slow
def test_the_commands_fit_groups_and_go_on_with_replicates_on_a_scheduler(client, tmp_path):
    out = tmp_path / "out"
    by_region = "--by", "region", "--out", out
    assert (
        on_the_scheduler(client, "fit", recipe(tmp_path, (1000, 2000, -1)), *by_region).returncode
        == 3
    )
    assert pd.read_csv(out / "failed.csv")["region"].tolist() == ["'=East"]
    assert on_the_scheduler(client, "fit", recipe(tmp_path), *by_region).returncode == 0
    assert pd.read_csv(out / "rates.csv")["mean"].tolist() == pytest.approx(
        [0.05, 0.06, 0.042], rel=0.05
    )
    assert not (out / "failed.csv").exists() and (out / "region=North" / "report.html").exists()

    there = "--scheduler", client.scheduler.address
    for count, folder, more in ((1, "a", there), (2, "a", there), (2, "b", ())):
        result = run(
            "simulate", recipe(tmp_path), "--calibrate", count, "--out", tmp_path / folder, *more
        )
        assert f"{count} converged" in result.stdout
    assert (tmp_path / "a" / "ranks.csv").read_text() == (tmp_path / "b" / "ranks.csv").read_text()
