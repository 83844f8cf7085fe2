"""Lee-Carter: its constraints, its place beside other terms, and an independent Poisson fit."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from benchmarks.auto.baselines import by_poisson_likelihood
from tests.rates.processes import design, forecast, model, prior_draws

LEVELS = {"sex": ["f", "m"], "age": ["0", "1", "2", "3"]}


def test_it_is_a_level_and_a_pattern_with_mean_one_times_an_index_with_mean_zero():
    draws = prior_draws(design({"lc": bd.LeeCarter(by="sex")}, **LEVELS), 50)
    made = draws["lc__level"] + draws["lc__pattern"] * draws["lc__index"]
    np.testing.assert_allclose(draws["lc"], made.transpose(*draws["lc"].dims))
    np.testing.assert_allclose(draws["lc__pattern"].mean("lc__age"), 1)
    np.testing.assert_allclose(draws["lc__index"].mean("lc__time"), 0, atol=1e-12)


def test_the_forecast_keeps_the_pattern_and_walks_on_with_the_drift():
    of = design({"lc": bd.LeeCarter(by="sex")}, **LEVELS)
    draws = prior_draws(of)
    later = forecast(of, draws, 16)["lc"].values
    change = later[..., -1] - draws["lc"].values[..., -1]
    index = change.mean(axis=-1)
    np.testing.assert_allclose(change, draws["lc__pattern"].values * index[..., None], atol=1e-9)
    errors = (index - 10 * draws["lc__index__drift"].values) / (0.3 * np.sqrt(10))
    assert abs(errors.mean()) < 0.02 and errors.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("first", [False, True])
def test_another_term_takes_the_levels_and_gives_up_the_trend(first):
    others = {
        "age": bd.Walk("age"),
        "shocks": bd.Walk("time", drift=True),
        "sexes": bd.Walk("time", by="sex"),
    }
    own = {"lc": bd.LeeCarter()}
    draws = prior_draws(design(own | others if first else others | own, **LEVELS), 5)
    assert "lc__level" not in draws and "shocks__drift" not in draws and "lc__index__drift" in draws
    np.testing.assert_allclose(draws["sexes"].sum("sexes__sex"), 0, atol=1e-12)


def test_a_second_term_has_the_groups_departures_from_the_first():
    terms = {"sexes": bd.LeeCarter(by="sex"), "all": bd.LeeCarter()}
    draws = prior_draws(design(terms, **LEVELS), 5)
    for name in ("sexes__index", "sexes__level"):
        np.testing.assert_allclose(draws[name].sum("sexes__sex"), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.LeeCarter(by="time"), "leave it out of `by`"),
        (lambda: bd.Rates(bd.States(net=["net"]), {"lc": bd.LeeCarter(on="net")}), "has no log"),
        (lambda: model({"lc": bd.LeeCarter()}, 1, **LEVELS), "only one time"),
        (lambda: model({"a": bd.LeeCarter(), "b": bd.LeeCarter()}, **LEVELS), '"b" adds nothing'),
        (
            lambda: model({"lc": bd.LeeCarter(by="level")}, level=["a", "b"], age=["0", "1"]),
            "needed in the draws",
        ),
    ],
)
def test_what_it_cannot_be_is_refused(make, message):
    with pytest.raises(bd.InputError, match=message):
        make()


@pytest.mark.extended
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_danish_men_have_the_pattern_and_the_index_of_a_poisson_fit(method):
    folder, ages = (
        bd.examples.folder() / "denmark",
        [f"{age}-{age + 4}" for age in range(30, 90, 5)],
    )

    def by_year_and_group(name):
        rows = pd.read_csv(folder / name).query("sex == 'male' and age != '99+'")
        wide = rows.pivot_table("count", "time", rows["age"].astype(int) // 5, "sum")
        return wide.loc[1985:, 6:17].to_numpy(dtype=float)

    deaths, people = by_year_and_group("deaths.csv"), by_year_and_group("population.csv")
    years = (people[1:] + people[:-1]) / 2
    level, pattern, index = by_poisson_likelihood(deaths, years)
    level, index = level + pattern * index.mean(), (index - index.mean()) * pattern.mean()
    men = model(
        {"lc": bd.LeeCarter()},
        len(years),
        counts=deaths.T.ravel(),
        exposure=years.T.ravel(),
        age=ages,
    )
    fit = men.fit(method=method, seed=1, draws=400, cores=1, progress=False)
    assert fit.diagnose().converged
    table = fit.effects().groupby("parameter")
    for name, wanted in {
        "level": level,
        "pattern": pattern / pattern.mean(),
        "index": index,
    }.items():
        found = table.get_group(name)
        # The prior smooths a little, and the maximum of the likelihood does not.
        assert (np.abs(found["median"] - wanted) < 1.5 * found["sd"]).all(), name
    drift = table.get_group("index drift").iloc[0]
    assert drift["median"] == pytest.approx(np.diff(index).mean(), abs=0.2 * drift["sd"])
