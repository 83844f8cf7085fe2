import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from tests.kinds.last_move.people import (
    NAMES,
    OFF,
    PAPER,
    STATES,
    as_counts,
    as_rows,
    paper_sample,
    take_census,
)

HEADER = "state,previous,duration,count\n"
GOOD = "a,,,90\nb,b,10+,80\na,b,<1,3\na,b,1-4,5\nb,a,5-9,7\n"
TRUTH = pd.DataFrame(STATES.pairs, columns=["origin", "destination"]).assign(rate=PAPER[OFF] * 3)


def model_of(table, rates=None, **options):
    data = bd.LastMove(table, **{"window": 10, **options})
    return bd.Model(rates or bd.Rates(STATES), {"census": data})


def census_of(table, **options):
    return model_of(table, **options).data["census"]._checked


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "moves.csv").write_text(text)
        return tmp_path / "moves.csv"

    return write


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ("c,a,3-6,1\n", {}, r'moves.csv, row 7: duration "3-6" overlaps "1-4" in row 5'),
        (
            "c,a,12,1\nc,b,11,1\n",
            {},
            r'row 7: duration "12" is beyond the window of 10.*1 more row',
        ),
        ("", {"window": 5}, r'row 6: duration "5-9" is beyond the window of 5.*recode'),
        ("", {"window": 8, "recode": True}, r'row 6: duration "5-9" lies on both sides'),
        ("c,a,soon,1\n", {}, r'row 7: duration "soon" is not a duration'),
        ("c,a,-1,1\n", {}, r'row 7: duration "-1" is negative'),
        ("c,a,0.5,1\n", {}, r'row 4: duration "<1" is a band, but other durations are exact'),
        ("c,aa,<1,1\n", {}, r'row 7: previous "aa" is not a state. Did you mean "a"\?'),
        ("d,a,<1,1\n", {}, r'row 7: state "d" is not a living state'),
        ("c,,<1,1\n", {}, r"row 7: .* `previous` is empty"),
        ("a,b,<1,1\n", {}, r"row 7: repeats the cell in row 4"),
        ("c,a,<1,-1\n", {}, r'row 7: count "-1" is negative'),
        ("", {"abroad": "b"}, r'abroad: "b" already means something else'),
        ("", {"stayers": "sex"}, r'stayers: "sex" is no classification'),
        ("", {"stayers": 1.0}, r"stayers must be a share"),
        ("", {"fraction": 4}, r"fraction must be 1 or less"),
        ("", {"overdispersion": "yes"}, r"overdispersion must be true or false"),
    ],
)
def test_bad_input(file, extra, options, message):
    with pytest.raises(bd.InputError, match=message):
        model_of(file(HEADER + GOOD + extra), **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "state,previous,duration,age\na,b,7,0-4\n",
            {},
            r'row 2: duration "7" is longer than the age',
        ),
        ("state,previous,age\na,b,0-9\na,b,5-9\n", {}, r'row 3: age "5-9" overlaps "0-9" in row 2'),
        ("state,previous,person\na,b,1\na,a,1\n", {}, r"row 3: repeats the cell in row 2"),
        (
            "state,previous,duration\na,b,3\na,a,0\n",
            {},
            r"row 3: .* nobody in the table has stayed",
        ),
        ("state,previous\na,b\n", {"stayers": True}, "only durations tell stayers"),
        ("state,previous,duration\na,b,0.5\n", {"overdispersion": True}, "needs counts in cells"),
        ("state,previous,count\na,b,0\n", {}, "counts nobody"),
        ("state,previous,time\na,b,1980\n", {"time": 1980}, "leave out `time`"),
    ],
)
def test_other_bad_tables(file, text, options, message):
    with pytest.raises(bd.InputError, match=message):
        model_of(file(text), **options)


def test_a_move_that_the_states_forbid(file):
    rates = bd.Rates(bd.States(NAMES, moves={"a": "b"}))
    with pytest.raises(bd.InputError, match='row 4: the states allow no move from "b" to "a"'):
        model_of(file(HEADER + GOOD), rates)


def test_the_grid_must_reach_back_to_the_start_of_the_window(file):
    rates = bd.Rates(STATES, {"age": bd.Fixed(by="age")}, ages=[20, 25])
    with pytest.raises(
        bd.InputError, match="pass through ages 10 to 25, but `ages` covers only 20"
    ):
        model_of(file("state,previous,age\na,b,20-24\n"), rates)


def test_starts_of_bands_are_not_taken_for_single_years_in_silence(file):
    with pytest.warns(bd.DataWarning, match='no row has duration "1-4", "6-9"'):
        model_of(file(HEADER + "a,,,9\na,b,0,1\na,b,5,1\n"))


def test_a_shorter_window_recodes_older_moves(file):
    short = census_of(file(HEADER + GOOD), window=5, recode=True)
    by_hand = census_of(file(HEADER + "a,,,90\nb,,,87\na,b,<1,3\na,b,1-4,5\n"), window=5)
    assert short.still.tolist() == by_hand.still.tolist() == [[90, 87, 0]]
    assert (short.moved == by_hand.moved).all()


def test_an_undated_move_may_be_older_than_the_window(file):
    census = census_of(file(HEADER + "a,b,0-9,30\na,b,10+,10\na,b,,8\n"))
    assert census.still[0, 0] == 10 + 2
    assert census.moved[0, :, 1, 0].tolist() == [30, 6]


def test_a_child_may_give_the_time_since_birth(file):
    census = census_of(file("state,previous,duration,age\na,a,3,0-4\nb,,2,0-4\nb,a,1,0-4\n"))
    assert census.still.tolist() == [[1, 1, 0]]


def test_assumptions_are_stated(file):
    rows = "a,a,<1,4\na,Japan,<1,2\na,Unknown,<1,6\nc,a,,1\n"
    text = repr(model_of(file(HEADER + GOOD + rows), abroad=["Japan", "Italy"]))
    for words in ("4 last moved within their state", "2 came from abroad", "6 moved from an unk"):
        assert words in text


def test_rows_of_people_are_their_counts():
    rows = paper_sample(np.random.default_rng(0), 10)
    people = census_of(rows.assign(duration=rows["duration"] // 1, person=range(5000), weight=40.0))
    counts = census_of(as_counts(rows, range(11)))
    assert people.moved == pytest.approx(counts.moved)
    assert people.still == pytest.approx(counts.still)


def test_weights_design_effect_and_fraction_set_the_effective_size(file):
    table = pd.DataFrame({"state": "a", "previous": ["", "", "b"], "weight": [1, 1, 4]})
    census = census_of(table, design_effect=4)
    assert census.people == pytest.approx([6**2 / 18 / 4])
    assert census.movers.sum() / census.people == pytest.approx([4 / 6])
    assert census_of(file(HEADER + GOOD), fraction=0.2).people == pytest.approx([37])


def test_a_move_with_heavy_weights_is_named():
    table = pd.DataFrame({"state": "a", "previous": [""] * 900 + ["b"] * 30})
    with pytest.warns(bd.DataWarning, match="most of all b → a"):
        model_of(table.assign(weight=np.where(table["previous"] == "b", 5, 1)))


def hidden(rng, n):
    hazards = PAPER * 3 + np.diag([0.05, 0.02, 0.1])
    rows = as_rows(
        take_census(rng, n, lambda *_: hazards, 10, [3, 1, 2], arriving=[1, 0, 1], top=0.3)
    )
    rows.loc[(rows["previous"] != "") & (rng.random(n) < 0.2), "previous"] = "unknown"
    return rows


@pytest.mark.parametrize("form", ["none", "banded", "exact rows", "exact counts"])
def test_simulated_tables_are_like_simulated_people(form):
    rows = hidden(np.random.default_rng(1), 40_000)
    table = {
        "none": lambda: as_counts(rows),
        "banded": lambda: as_counts(rows, [0, 1, 4, 10]),
        "exact rows": lambda: rows,
        "exact counts": lambda: rows.assign(count=1),
    }[form]()
    model = model_of(table)
    again = bd.Model(model.rates, model.simulate(TRUTH, seed=1)).data["census"]._checked
    census = model.data["census"]._checked
    assert (again.form, again.people) == (census.form, pytest.approx([40_000]))
    one, other = (np.append(c.banded(np.array([0, 1, 4, 10])), c.still) for c in (census, again))
    assert (np.abs(one - other) <= 4 * np.sqrt(one + other)).all()


def test_a_design_effect_is_simulated():
    table = pd.DataFrame({"sample": range(300), "state": "a", "previous": "", "count": 9000})
    for template in (table, table.assign(count=900, weight=2.0)):
        model = model_of(template, design_effect=9)
        census = bd.Model(model.rates, model.simulate(TRUTH, seed=1)).data["census"]._checked
        size, p = template["count"][0] / 9, np.exp(-1.2)
        assert np.var(census.still[:, 0] / census.people) == pytest.approx(
            p * (1 - p) / size, rel=0.3
        )


@pytest.mark.parametrize("seed", range(5))
def test_simulating_from_the_prior_keeps_each_group_and_is_repeatable(seed):
    table = pd.DataFrame({"state": "a", "previous": "b", "duration": ["<1", "1-9"], "count": 50})
    table = table.merge(pd.DataFrame({"age": ["0-4", "5-9", "10+"]}), how="cross")
    rates = bd.Rates(STATES, {"age": bd.Fixed(by="age", sd=1.5)})
    model = model_of(table, rates, stayers=True, overdispersion=True)
    one, other = (model.simulate(seed=seed)["census"].table.frame for _ in range(2))
    assert one.equals(other)
    assert one.groupby("age")["count"].sum().tolist() == [100] * 3
