"""Cross-validation against exact predictive densities, and against ArviZ."""

import inspect

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesdemog as bd
from bayesdemog import cli
from bayesdemog._utils import compat
from bayesdemog.evaluation import crossvalidation
from bayesdemog.evaluation.ranking import stacking_weights
from bayesdemog.inference import scores
from bayesdemog.io.fingerprints import data_fingerprints
from tests.joint import (
    DYING,
    at_the_truth,
    deaths,
    from_draws,
    known,
    log_rate_draws,
    log_rate_posterior,
    model_of,
    shipped,
)

RNG = np.random.default_rng(1)
SEX, YEARS, TIME = np.tile(["f", "m"], 20), np.full(40, 500.0), np.repeat(np.arange(20), 2)
COUNTS = RNG.poisson(YEARS * np.where(SEX == "m", 0.06, 0.05))


def exact_fit(data, counts, years, by_sex):
    model = bd.Model(bd.Rates(DYING, {"level": bd.Fixed(by="sex" if by_sex else ())}), data)
    groups = [SEX == "f", SEX == "m"] if by_sex else [SEX != ""]
    draws = [log_rate_draws(counts[rows].sum(), years[rows].sum(), RNG) for rows in groups]
    return from_draws(model, {"level": np.transpose(draws)})


def pair(counts=COUNTS, years=YEARS):
    data = {"deaths": deaths(counts, years, sex=SEX, time=TIME)}
    return {name: exact_fit(data, counts, years, name == "by sex") for name in ("one", "by sex")}


def predictive(count, years, seen, lived):
    grid, weights = log_rate_posterior(seen, lived)
    return np.log(stats.poisson.pmf(count, years * np.exp(grid)) @ weights)


def exact_scores(counts, years, groups, train):
    return [
        predictive(counts[k], years[k], counts[seen].sum(), years[seen].sum())
        for k in range(len(counts))
        for seen in [(groups == groups[k]) & train(k)]
    ]


@pytest.fixture(scope="module")
def fits():
    return pair()


def slopes(name, entry, rates, draw=None):
    """The gradient of the entry's own density, in its rates."""
    return scores._gradient(name, entry.build, rates.size, draw)(rates.reshape(1, 1, -1), draw)[0]


@pytest.fixture
def quadrature(monkeypatch):
    """Refits by quadrature, from the counts that the fold's own density says that it holds."""

    def fit(model, **settings):
        entry, rng = model.data["deaths"], np.random.default_rng(0)
        # In each cell the gradient is count / rate − years.
        one, two = (slopes("deaths", entry, np.full(40, rate)) for rate in (1.0, 2.0))
        years = one - 2 * two
        counts = one + years
        groups = [SEX == "f", SEX == "m"] if model.rates.terms["level"].by else [SEX != ""]
        draws = [log_rate_draws(counts[rows].sum(), years[rows].sum(), rng) for rows in groups]
        return from_draws(model, {"level": np.transpose(draws)})

    monkeypatch.setattr(bd.Model, "fit", fit)


def test_importance_sampling_agrees_with_exact_refits_and_with_arviz(fits):
    table = bd.compare(fits).set_index("model")
    for name, groups in (("one", 0 * TIME), ("by sex", SEX)):
        exact = exact_scores(COUNTS, YEARS, groups, lambda k: np.arange(40) != k)
        assert table.loc[name, "elpd"] == pytest.approx(sum(exact), abs=0.15)
    compare = compat.import_arviz().compare
    unrounded = {"round_to": "none"} if "round_to" in inspect.signature(compare).parameters else {}
    theirs = compare({name: fit.draws for name, fit in fits.items()}, **unrounded)
    assert list(theirs.index) == list(table.index)
    for ours, column in (("se", "se"), ("difference_se", "dse"), ("weight", "weight")):
        assert table[ours].tolist() == pytest.approx(theirs[column].tolist(), abs=0.06)
    assert table[["unit", "units", "high_k", "refitted"]].iloc[0].tolist() == [
        "cohort cell",
        40,
        0,
        0,
    ]


def test_a_high_k_is_warned_of_and_then_refitted(quadrature):
    years, counts = YEARS.copy(), COUNTS.copy()
    years[0], counts[0] = 200_000, 10_600
    fits = pair(counts, years)
    with pytest.warns(bd.DataWarning, match='Pareto k is high for 1 cohort cell of "deaths"'):
        rough = bd.compare(fits, method="loo").set_index("model").loc["by sex"]
    found = bd.compare(fits).set_index("model").loc["by sex"]
    exact = sum(exact_scores(counts, years, SEX, lambda k: np.arange(40) != k))
    assert (found["high_k"], found["refitted"], rough["refitted"]) == (1, 1, 0)
    assert abs(found["elpd"] - exact) < 0.25 < rough["elpd"] - exact


def test_holding_out_by_time_and_in_folds(fits, quadrature):
    table = bd.compare(fits, method="time", after=15).set_index("model")
    exact = exact_scores(COUNTS, YEARS, SEX, lambda k: TIME < 15)
    assert table.loc["by sex", ["elpd", "units"]].tolist() == pytest.approx(
        [sum(exact[30:]), 10], abs=0.1
    )
    folds = crossvalidation.deal({"deaths": np.ones(40)}, 4, np.random.default_rng(1))
    fold = np.argmax([held["deaths"] for held in folds], axis=0)
    exact = exact_scores(COUNTS, YEARS, SEX, lambda k: fold != fold[k])
    table = bd.compare(fits, method="kfold", folds=4).set_index("model")
    assert table.loc["by sex", "elpd"] == pytest.approx(sum(exact), abs=0.15)


def test_a_table_of_transitions_is_scored_by_person():
    table = pd.DataFrame({"origin": "alive", "destination": ["alive", "dead"], "count": [90, 10]})
    model = bd.Model(bd.Rates(DYING), {"panel": bd.Histories.from_counts(table, 1)})
    grid = np.linspace(-5, -0.5, 4001)
    dies, prior = -np.expm1(-np.exp(grid)), stats.norm.pdf(grid, np.log(0.05), 3)
    weight = prior * dies**10 * (1 - dies) ** 90
    fit = from_draws(model, {"level": RNG.choice(grid, 4000, p=weight / weight.sum())})
    exact = sum(
        n * np.log(weight.sum() / (weight / p).sum()) for n, p in ((10, dies), (90, 1 - dies))
    )
    row = bd.compare({"a": fit, "b": fit}).iloc[0]
    assert (row["unit"], row["units"], row["weight"]) == ("person", 100, pytest.approx(0.5))
    assert row["elpd"] == pytest.approx(exact, abs=0.1)


def test_fits_to_other_data_are_refused(fits, tmp_path):
    changed = COUNTS + (np.arange(40) == 7)
    with pytest.raises(bd.InputError, match='the rows of "deaths" differ'):
        bd.compare({"a": fits["one"], "b": pair(changed)["one"]})
    other = exact_fit({"other": fits["one"].model.data["deaths"]}, COUNTS, YEARS, False)
    with pytest.raises(bd.InputError, match='entries "deaths" and the other "other"'):
        bd.compare({"a": fits["one"], "b": other})
    with pytest.raises(bd.InputError, match="prior alone"):
        bd.compare({"a": fits["one"], "b": fits["one"].model.fit(prior_only=True)})
    with pytest.raises(bd.InputError, match="Give a date before 20"):
        bd.compare(fits, method="time", after=20)

    files = [str(tmp_path / f"{name}.nc") for name in (*fits, "other")]
    for fit, file in zip((*fits.values(), other), files, strict=True):
        fit.save(file)
    good, bad = (
        CliRunner().invoke(cli.main, ["compare", *paths]) for paths in (files[:2], files[1:])
    )
    assert good.exit_code == 0 and good.stdout.splitlines()[1].startswith(f"total,{files[1]},1,")
    assert bad.exit_code == 2 and "different data" in bad.stderr


def test_assumptions_may_differ_but_observations_may_not():
    def mark(name, **changes):
        entry = shipped().data[name]
        entry = entry.from_spec(entry.to_spec() | changes)
        return data_fingerprints(model_of([name], {name: entry})._bound)

    assert mark("census") == mark("census", overdispersion=True) != mark("census", design_effect=2)
    assert mark("account") == mark("account", exposure_rule="paper") != mark("account", end=2015)


@given(st.lists(st.floats(0, 30), min_size=1, max_size=20), st.integers(1, 6))
def test_folds_hold_every_copy_once(copies, folds):
    plan = crossvalidation.deal({"x": np.array(copies)}, folds, np.random.default_rng(0))
    np.testing.assert_allclose(sum((fold["x"] for fold in plan), np.zeros(len(copies))), copies)


def test_stacking_recovers_a_mixture_from_many_weak_units():
    p = np.array([[0.500, 0.500], [0.504, 0.496]])
    weights = stacking_weights(np.log(p), 1e8 * np.array([0.3, 0.7]) @ p)
    assert weights == pytest.approx([0.3, 0.7], abs=0.01)


VARIANTS = [
    ("register", {}),
    ("panel", {}),
    ("census", {}),
    ("counts", {}),
    ("counts", {"cv": 0.02}),
    ("counts", {"sampling": "independent"}),
]


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
@pytest.mark.parametrize("after", [-np.inf, 2016])
def test_a_fold_and_the_units_that_it_leaves_out_make_up_the_whole(name, options, after):
    import pymc as pm

    entry = shipped().data[name]
    model = model_of([name], {name: entry.from_spec(entry.to_spec() | options)})
    entry, draw, rng = (
        model.data[name],
        at_the_truth(model, 1)._sample.posterior,
        np.random.default_rng(1),
    )
    rates = model._bound.design.entry_rates(draw, name)
    with pm.Model() as built, compat.quiet_compiler():
        starts = entry.build(name, rates[0, 0])
        for key, value in starts.items():
            draw[key] = (
                ("chain", "draw", *(f"{key}{k}" for k in range(value.ndim))),
                value[None, None],
            )
        for variable in built.deterministics:
            value = variable.eval(
                {built[key]: start for key, start in starts.items()}, mode="FAST_COMPILE"
            )
            draw[variable.name] = ("chain", "draw", "root", "state"), value[None, None]
    draw.update(entry.outputs(name, draw, None, rng))
    held = rng.binomial(entry.units().copies.astype(int), 0.4).astype(float)
    fold = entry.fold(held, after)

    def left_out(step):
        return fold.pointwise(name, draw, lambda _: rates + step)[0, 0] @ held

    whole, rest = (slopes(name, data, rates, draw) for data in (entry, fold))
    step = 1e-5 * rates * rng.standard_normal(rates.shape)
    slope = (left_out(step) - left_out(-step)) / 2
    assert abs(slope) > 1e-7
    assert (whole - rest) @ step[0, 0] == pytest.approx(slope, rel=1e-4)


@pytest.mark.statistical
def test_an_accounts_exact_counts_are_predicted_by_a_refit():
    people = pd.DataFrame({"time": range(4), "count": [1000, 948, 905, 870]})
    account = bd.Account({"register": bd.Source(people, measures="population")})
    fits, options = {}, {"draws": 500, "tune": 50, "thin": 1, "chains": 2, "cores": 1}
    for rate in (0.05, 0.08):
        rates = known({"rate": [rate]})
        fits[rate] = bd.Model(rates, {"town": account}).fit(seed=1, progress=False, **options)
    with (
        pytest.warns(bd.DataWarning, match="are exact"),
        pytest.raises(bd.InputError, match="auto"),
    ):
        bd.compare(fits, method="loo")
    table = bd.compare(fits, method="time", after=2, cores=1)
    assert table[["model", "unit", "units"]].iloc[0].tolist() == [0.05, "source cell", 1]

    def chance(died, before):
        mean = 0.05 * (before - died / 2)
        return stats.nbinom.pmf(died, cv**-2, 1 / (1 + mean * cv**2))

    cv = stats.lognorm.ppf(np.linspace(0.002, 0.998, 250), 1.2, scale=0.05)[:, None]
    weights = (chance(52, 1000) * chance(43, 948) * chance(np.arange(200), 905)).sum(axis=0)
    assert table["elpd"][0] == pytest.approx(np.log(weights[35] / weights.sum()), abs=0.2)


def test_misclassification_is_not_charged_for_the_first_visit():
    visits = shipped().data["panel"]
    rare = {"North": {"South": 1e-9}, "South": {"North": 1e-9}}
    totals = []
    for entry in (visits, visits.from_spec(visits.to_spec() | {"misclassification": rare})):
        model = model_of(["panel"], {"panel": entry})
        draw, rates = at_the_truth(model, 1)._sample.posterior, model._bound.design.entry_rates
        values = model.data["panel"].pointwise("panel", draw, lambda draws: rates(draws, "panel"))  # noqa: B023
        totals.append(values.sum())
    assert totals[0] == pytest.approx(totals[1], abs=0.01)


@pytest.mark.parametrize("kind", ["histories", "durations"])
def test_a_cut_in_time_does_not_pick_the_early_deaths(kind):
    rng = np.random.default_rng(1)
    start, life = rng.uniform(0, 10, 4000), rng.exponential(10, 4000)
    end, died = np.minimum(start + life, 12), start + life < 12
    if kind == "histories":
        times, states = (
            np.append(start, end),
            ["alive"] * 4000 + list(np.where(died, "dead", "alive")),
        )
        table = pd.DataFrame({"person": np.tile(range(4000), 2), "time": times, "state": states})
        entry = bd.Histories(table, exact="dead")
    else:
        entry = bd.Durations(
            pd.DataFrame({"start": start, "lower": end, "upper": np.where(died, end, np.nan)})
        )
    entry = bd.Model(bd.Rates(DYING), {"data": entry}).data["data"]
    fold = entry.fold(entry.units().copies * (entry.units().ends > 5), 5)
    early = start < 5
    best = died[early].sum() / (end - start)[early].sum()
    assert best == pytest.approx(0.1, rel=0.1)
    assert slopes("data", fold, np.array([best]))[0] == pytest.approx(0, abs=1e-3)
