"""People with an unstated label: the likelihood against enumeration and a closed form."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import factorial

import bayesdemog as bd
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.coverage import source_parameters
from bayesdemog.kinds.account.structure import counting

NS = "Not stated"
CELLS = list(itertools.product("AB", "fm"))
STATES = bd.States(["A", "B"], moves={}, arrivals=["came"])
BOTH = {"state": NS, "sex": NS}
STATED = {("A", "f"): 2, ("A", "m"): 0, ("B", "f"): 1, ("B", "m"): 3}
ONE = STATED | {(NS, "f"): 2, (NS, "m"): 0}
NESTED = STATED | {(NS, "f"): 2, (NS, "m"): 1, (NS, NS): 1}
CROSSED = STATED | {(NS, "f"): 1, ("B", NS): 2}


def frame(counts):
    rows = [(*cell, 0, count) for cell, count in counts.items()]
    return pd.DataFrame(rows, columns=["state", "sex", "time", "count"])


def account(table, unstated=BOTH, **options):
    people = bd.Source(frame(dict.fromkeys(CELLS, 50)), measures="population")
    present = {k: v for k, v in unstated.items() if k not in table or v in set(table[k])}
    came = bd.Source(table, measures="came", unstated=present, **options)
    return bd.Account({"people": people, "came": came}, end=1)


def model(*args, **options):
    return bd.Model(bd.Rates(STATES), {"town": account(*args, **options)})


def likelihood(counts, **options):
    """The source's log-likelihood as a function of the four cells' true counts."""
    plan = account(frame(counts), **options).validate(STATES)._plan
    system = plan.system

    def at(true):
        edges, total = np.zeros(system.n_edges), 0.0
        edges[plan.network.series["came"].edges] = true
        cells = system.cells(edges)
        for seen in system.observed[1:]:
            x = cells[seen.cells]
            if ((x < seen.least) | (x > seen.most)).any():
                return -np.inf
            a, b = source_parameters({}, seen.measurement, None, None)
            for f, *row in zip(np.r_[seen.factors], *np.broadcast_arrays(a, b, x), strict=False):
                kind, constants = system.density.kind[f], system.density.constants
                total += factors.log_factor(kind, row[2], 1.0, row[0], row[1], constants, f)[0]
        return total

    return at


def enumerated(counts, true, model="exact", coverage=1.0):
    """Over every way to give the unstated their cells, with each kind of row equally likely."""
    chance = 0.0
    places = [
        [
            k
            for k, cell in enumerate(CELLS)
            if all(a in (b, NS) for a, b in zip(row, cell, strict=True))
        ]
        for row in counts
    ]
    ways = [
        [
            np.bincount(np.array(w, int), minlength=4)
            for w in itertools.combinations_with_replacement(own, n)
        ]
        for own, n in zip(places, counts.values(), strict=True)
    ]
    for way in itertools.product(*ways):
        counted = np.sum(way, axis=0)
        seen = stats.poisson(coverage * true) if model == "poisson" else stats.binom(true, coverage)
        chance += seen.pmf(counted).prod() * factorial(counted).prod() / factorial(way).prod()
    return chance


def normalised(counts, truths, **options):
    at = likelihood(counts, **options)
    ours = np.exp([at(true) for true in truths])
    theirs = np.array([enumerated(counts, true, **options) for true in truths])
    return ours / ours.sum(), theirs / theirs.sum()


def near(counts):
    """The stated counts, with every way to add as many people as are unstated, or one more."""
    stated, extra = np.array([counts[cell] for cell in CELLS]), sum(counts.values())
    extra -= stated.sum()
    every = itertools.product(range(extra + 2), repeat=4)
    return [stated + added for added in every if extra <= sum(added) <= extra + 1]


@pytest.mark.parametrize(
    ("counts", "options"),
    [
        (ONE, {}),
        (ONE, {"model": "binomial", "coverage": 0.8}),
        (ONE, {"model": "poisson", "coverage": 0.9}),
        pytest.param(NESTED, {}, marks=pytest.mark.extended),
        pytest.param(CROSSED, {"model": "poisson", "coverage": 1.2}, marks=pytest.mark.extended),
        pytest.param(NESTED, {"model": "binomial", "coverage": 0.7}, marks=pytest.mark.extended),
    ],
)
def test_the_likelihood_is_that_of_every_way_to_place_the_unstated(counts, options):
    truths = near(counts)[:: 1 if not options else 3]
    np.testing.assert_allclose(*normalised(counts, truths, **options), rtol=1e-4, atol=1e-9)


def test_rows_that_cross_allow_the_same_accounts_as_enumeration():
    ours, theirs = normalised(CROSSED, near(CROSSED))
    assert ((ours > 1e-9) == (theirs > 0)).all()


@pytest.mark.extended
@pytest.mark.parametrize("unstated", [(8, 6, 5, 9), (12, 0, 0, 16)])
def test_rows_that_cross_give_the_right_means_and_the_spreads_that_the_manual_says(unstated):
    stated, chances = np.array([20, 12, 10, 30]), {}
    f, m, a, b = unstated
    for i, j, k, n in itertools.product(*(range(count + 1) for count in unstated)):
        parts = np.array([stated, [i, j, f - i, m - j], [k, a - k, n, b - n]])
        true = tuple(parts.sum(axis=0))
        chances[true] = chances.get(true, 0) + (factorial(true) / factorial(parts).prod(0)).prod()
    rows = [*CELLS, (NS, "f"), (NS, "m"), ("A", NS), ("B", NS)]
    at = likelihood(dict(zip(rows, [*stated, *unstated], strict=True)))
    truths, moments = np.array(list(chances)), []
    for weights in (np.exp([at(true) for true in truths]), list(chances.values())):
        mean = np.average(truths, 0, weights)
        moments.append((mean, np.sqrt(np.average((truths - mean) ** 2, 0, weights))))
    (our_mean, our_sd), (mean, sd) = moments
    print(moments)
    assert (np.abs(our_mean - mean) <= 0.15 * sd + 1e-9).all()
    assert (0.7 * sd <= our_sd + 1e-9).all() and (our_sd <= 1.1 * sd + 1e-9).all()


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"sd": 15.0}, lambda x: 225 + 0 * x),
        ({"cv": 0.004}, lambda x: (0.004 * x) ** 2),
        ({"cv": 0.03}, lambda x: (0.03 * x) ** 2),
        ({"model": "negative-binomial", "cv": 0.02}, lambda x: x + (0.02 * x) ** 2),
        ({"model": "poisson-binomial", "coverage": 0.9}, lambda x: 0.19 * x),
    ],
)
def test_a_noisy_total_keeps_the_sources_own_variance(options, variance):
    # Scaled up by the stated share, the rows have the source's errors, plus multinomial ones.
    counts = {("A", "f"): 2400, ("B", "f"): 3600, (NS, "f"): 4000, ("A", "m"): 9, ("B", "m"): 9}
    at, x = likelihood(counts, **options), np.array([4000.0, 6000.0])
    closed = np.diag(variance(x)) + (0.4 / 0.6) * (np.diag(x) - np.outer(x, x) / x.sum())
    centre, steps = np.array([4000, 9, 6000, 9]), 10 * np.eye(4)[[0, 2]]
    curvature = [
        [
            at(centre + u + v) + at(centre - u - v) - at(centre + u - v) - at(centre - u + v)
            for v in steps
        ]
        for u in steps
    ]
    covariance = np.linalg.inv(-np.array(curvature) / 400)
    assert covariance.sum() == pytest.approx(closed.sum(), rel=0.01)
    np.testing.assert_allclose(np.diag(covariance), np.diag(closed), rtol=0.1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(counts=st.lists(st.integers(0, 30), min_size=9, max_size=9))
def test_an_exact_sources_people_are_all_in_the_account_and_in_a_simulated_table(counts):
    rows = dict(zip(itertools.product(["A", "B", NS], ["f", "m", NS]), counts, strict=True))
    plan = account(frame(rows)).validate(STATES)._plan
    came = plan.first_account[plan.network.series["came"].edges]
    assert came.sum() == sum(counts) and (came >= [rows[cell] for cell in CELLS]).all()
    assert came[:2].sum() >= sum(counts[:3]) and came[::2].sum() >= sum(counts[::3])
    source = plan.system.observed[1].measurement
    new = counting.report(source, came + 40, 1.0, 0.0, np.random.default_rng(0))[0]
    assert new.sum() == sum(counts) + 160 and (new[:4] <= came + 40).all()


def test_check_says_how_many_are_unstated_and_what_is_assumed():
    lines = repr(model(frame(NESTED)))
    assert "3 more, or 30% of all, with state unstated" in lines
    assert "1 more, or 10% of all, with state and sex unstated" in lines
    assert "missing at random" in lines


@pytest.mark.parametrize(("label", "read_first"), [(NS, False), (NS, True), ("999", False)])
def test_an_unstated_age_survives_reading_and_summing(label, read_first):
    ages = [*map(str, range(5)), "5+"]
    people = pd.DataFrame({"age": ["0-4", "5+"], "time": 2000, "count": 500})
    rows = pd.MultiIndex.from_product([[*ages, label], range(2000, 2005)], names=["age", "time"])
    deaths = pd.DataFrame({"count": 2}, rows).reset_index()[:-1]
    deaths = bd.read_table(deaths) if read_first else deaths
    sources = {
        "people": bd.Source(people, measures="population"),
        "deaths": bd.Source(deaths, measures="dead", length=1, unstated={"age": label}),
    }
    states = bd.States(exits="dead", births=True)
    built = bd.Model(bd.Rates(states), {"town": bd.Account(sources, end=2005, length=5)})
    total, stated = (seen.measurement for seen in built.data["town"]._plan.system.observed[1:])
    assert total.counts.tolist() == [68] and stated.counts.tolist() == [50, 10]


def test_an_unstated_origin_is_any_other_state():
    states = bd.States(["A", "B", "C"])
    pairs = [(*pair, 0, 4) for pair in states.pairs]
    moves = pd.DataFrame(
        [*pairs, ("?", "C", 0, 5)], columns=["origin", "destination", "time", "count"]
    )
    people = pd.DataFrame({"state": states.names, "time": 0, "count": 90})
    sources = {
        "people": bd.Source(people, measures="population"),
        "moves": bd.Source(moves, measures="moves", unstated={"origin": "?"}),
    }
    plan = bd.Account(sources, end=1).validate(states)._plan
    series = plan.network.series["moves"]
    found = series.frame().assign(n=plan.first_account[series.edges]).groupby("destination")["n"]
    assert found.sum().tolist() == [8, 8, 13] and found.min().min() == 4


def test_an_unknown_label_suggests_unstated_and_a_gap_suggests_zeros():
    table = frame(ONE).replace(NS, "ZZ").drop(0)
    with pytest.raises(bd.InputError, match=r'row 4: .*unstated = { state = "ZZ" }'):
        model(table, {})
    with pytest.raises(bd.InputError, match=r'row 4: its "state" is unstated.*absent = "zero"'):
        model(table, {"state": "ZZ"})
    assert "1 absent row taken as zero" in repr(model(table, {"state": "ZZ"}, absent="zero"))
    with pytest.warns(bd.DataWarning, match="left out.*`unstated`"):
        model(frame(ONE), {})


@pytest.mark.parametrize(
    ("table", "unstated", "message"),
    [
        (frame(ONE), {"region": NS}, '`unstated` names "region", which is not a column'),
        (frame(ONE), {"time": 0}, 'cannot name "time"'),
        (frame(ONE | {(NS, "f"): -1}), BOTH, "row 4: .*negative"),
        (frame(ONE | {(NS, "f"): np.nan}), BOTH, "row 4: count is empty"),
        (frame(ONE | {(NS, "f"): 0.5}), BOTH, "row 4: .*fraction"),
        (frame(ONE | {("A", "f"): np.nan}), BOTH, "row 4: .*has no count"),
        (frame({(NS, "f"): 3}), BOTH, "every row"),
        (bd.read_table(frame(ONE), censored={1: [1, 2]}).frame, BOTH, "row 2 .*censored"),
    ],
)
def test_bad_input_is_refused(table, unstated, message):
    with pytest.raises(bd.InputError, match=message):
        model(table, unstated)


def test_a_label_that_no_row_has_is_a_slip():
    with pytest.raises(bd.InputError, match=r'no state is "Not statd". Did you mean "Not stated"'):
        bd.Source(frame(ONE), measures="came", unstated={"state": "Not statd"})


@pytest.mark.parametrize(
    "options",
    [
        {"model": "rounded"},
        {"cv": 0.1, "sd": 2},
        pytest.param({"model": "negative-binomial", "cv": 0.2}, marks=pytest.mark.extended),
        pytest.param({"model": "binomial", "coverage": "learnt"}, marks=pytest.mark.extended),
    ],
)
def test_summed_rows_with_unstated_labels_are_simulated_in_a_form_that_reads_back(options):
    halves = pd.concat([frame(NESTED).assign(time=time) for time in (0, 0.5)], ignore_index=True)
    data = {"town": account(halves.eval("count = 30 * count"), length=0.5, **options)}
    rates = bd.Rates(STATES, {"level": bd.Fixed(on="came", mean=9, sd=0.01)})
    again = bd.Model(rates, bd.Model(rates, data).simulate(seed=1))
    rows = again.data["town"]._plan.system.observed[1].measurement.allocation
    assert rows.counts[4:].sum() / rows.counts.sum() == pytest.approx(0.375, abs=0.06)
