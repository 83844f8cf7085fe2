"""A survey's design, against closed forms for a single rate of death."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesdemog as bd

DYING = bd.States(exits="dead")
DESIGN = {"weights": "weight", "strata": "region", "clusters": "town"}


@pytest.fixture(scope="module")
def people():
    """Twelve towns in each of three regions, which are numbered afresh and differ in mortality."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"region": np.repeat(list("ABC"), 480), "town": np.arange(1440) // 40 % 12}
    )
    life = rng.exponential(10 / rng.gamma(4, 1 / 4, 36).repeat(40))
    frame["weight"] = frame["region"].map({"A": 1, "B": 2, "C": 6}) * rng.uniform(0.8, 1.2, 1440)
    return frame.assign(person=frame.index, years=life.clip(max=5), died=life < 5)


def histories(people, **options):
    last = people.assign(time=people["years"], state=np.where(people["died"], "dead", "alive"))
    table = pd.concat([people.assign(time=0.0, state="alive"), last]).drop(
        columns=["years", "died"]
    )
    return bd.Histories(table, exact="dead", **options)


def stays(people, **options):
    table = people.assign(lower=people["years"], upper=people["years"].where(people["died"]))
    return bd.Durations(table.drop(columns=["years", "died"]), **options)


def linearised(people):
    """The rate, and each person's influence on its log."""
    deaths, years = people["weight"] * people["died"], people["weight"] * people["years"]
    rate = deaths.sum() / years.sum()
    return rate, (deaths - rate * years) / deaths.sum()


def design_se(people):
    towns = (
        linearised(people)[1].groupby([people["region"], people["town"]]).sum().groupby("region")
    )
    return np.sqrt((towns.var() * towns.size()).sum())


@pytest.mark.parametrize("kind", [histories, stays])
def test_an_estimate_has_the_variance_of_a_ratio_under_the_design(people, kind):
    row, (rate, _) = (
        bd.classical(DYING, kind(people, **DESIGN), "mle").rates().iloc[0],
        linearised(people),
    )
    assert_allclose([row["rate"], row["se"] / rate], [rate, design_se(people)], rtol=1e-5)
    assert np.log(row["upper"] / rate) == pytest.approx(
        stats.t.ppf(0.975, 33) * design_se(people), 1e-5
    )


def test_replicate_weights_give_the_variance_of_the_linearised_replicates(people):
    cluster = people.index // 40
    replicates = {f"rw{k}": people["weight"] * (cluster != k) * 36 / 35 for k in range(36)}
    shifts = [linearised(people)[1] @ (each / people["weight"]) for each in replicates.values()]
    expected = np.sqrt(35 / 36 * np.square(shifts).sum())
    for names, method in (("rw", "jackknife"), (list(replicates), 35 / 36)):
        data = histories(
            people.assign(**replicates), weights="weight", replicates=names, replicate_method=method
        )
        row = bd.classical(DYING, data).rates().iloc[0]
        assert row["se"] / row["rate"] == pytest.approx(expected, 1e-5)


def test_a_town_whose_people_add_nothing_still_counts(people):
    alone = people["person"] < 40
    data = histories(people.assign(weight=people["weight"] * ~alone), **DESIGN)
    row = bd.classical(DYING, data).rates().iloc[0]
    assert row["se"] / row["rate"] == pytest.approx(
        design_se(people.assign(weight=people["weight"] * ~alone)), 1e-5
    )


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_draws_are_adjusted_to_the_design(people, method, tmp_path):
    model = bd.Model(bd.Rates(DYING), {"survey": histories(people, **DESIGN)})
    fit = model.fit(seed=1, method=method, progress=False)
    logs = np.log(bd.rate_draws(fit).draws)
    assert float(logs.std()) == pytest.approx(
        design_se(people) * stats.t.ppf(0.975, 33) / 1.96, 0.08
    )
    assert float(logs.mean()) == pytest.approx(np.log(linearised(people)[0]), abs=0.01)
    assert float(fit.draws.unadjusted["level"].std()) < 0.7 * float(logs.std())
    fit.save(tmp_path / "fit.nc", data=False)
    for verdict in (fit.diagnose(), bd.load(tmp_path / "fit.nc").diagnose()):
        assert 'in which "survey" has 36 clusters in 3 strata' in str(verdict)
    if method == "nuts":
        unadjusted = model.from_draws(fit.draws.unadjusted).diagnose()
        assert not unadjusted.identified and "not adjusted to the design" in str(unadjusted)


def test_an_oversampled_group_keeps_its_own_precision_and_a_prior_keeps_its_width(people):
    terms = {"level": bd.Fixed(by="region"), "unseen": bd.Fixed(x="nothing", sd=0.3)}
    data = histories(people.assign(nothing=1e-9 * (people.index % 2)), weights="weight")
    fit = bd.Model(bd.Rates(DYING, terms), {"survey": data}).fit(seed=1, progress=False)
    sandwich = [np.linalg.norm(linearised(group)[1]) for _, group in people.groupby("region")]
    assert_allclose(np.log(bd.rate_draws(fit).draws).std(("chain", "draw")), sandwich, rtol=0.08)
    assert fit.effects().query("term == 'unseen'")["sd"].item() == pytest.approx(0.3, 0.08)


def test_each_gap_has_the_weight_of_the_row_that_opens_it():
    table = pd.DataFrame(
        [
            (1, 0, "alive", 1),
            (1, 2, "alive", 3),
            (1, 3, "dead", np.nan),
            (2, 0, "alive", 2),
            (2, 5, "alive", 9),
        ],
        columns=["person", "time", "state", "weight"],
    )
    rate = bd.classical(DYING, bd.Histories(table, exact="dead", weights="weight")).rates()["rate"]
    assert rate[0] == pytest.approx(3 / (1 * 2 + 3 * 1 + 2 * 5))


@pytest.mark.parametrize("kind", [histories, stays])
def test_a_stratum_with_one_cluster_is_refused_by_name(people, kind):
    with pytest.raises(bd.InputError, match='"region" "B" has only one cluster'):
        bd.Model(
            bd.Rates(DYING), {"survey": kind(people.query("region != 'B' or town == 3"), **DESIGN)}
        )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"clusters": "twon"}, 'Did you mean "town"'),
        ({"replicates": ["weight", "town"]}, "need the full sample's `weights`"),
        ({"weights": "weight", "replicates": "rw"}, "two or more columns"),
        ({"weights": "weight", "replicates": ["weight", "town"]}, "need a `replicate_method`"),
        ({"replicate_method": "brr"}, "needs `replicates`"),
    ],
)
def test_refusals(people, options, message):
    with pytest.raises(bd.InputError, match=message):
        histories(people, **options)


def test_replicates_that_are_factors_or_of_another_method_are_questioned(people):
    kept = {f"rw{k}": (people.index // 40 != k) * 36 / 35 for k in range(36)}
    options = {"weights": "weight", "replicates": "rw", "replicate_method": "bootstrap"}
    with pytest.raises(bd.InputError, match="If they are factors"):
        bd.classical(DYING, histories(people.assign(**kept), **options))
    whole = {name: factor * people["weight"] for name, factor in kept.items()}
    data = histories(people.assign(**whole, rw_base=1), **options)
    assert data.replicates == list(kept)
    with pytest.warns(bd.DataWarning, match="give 0.029 times the variance"):
        bd.classical(DYING, data)
