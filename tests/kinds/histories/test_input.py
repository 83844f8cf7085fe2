import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdemog as bd
from tests.kinds.histories.support import BOTH_WAYS, MISTAKES, ONE_WAY, heart, rows
from tests.support import ROOT

GOOD = [("ann", 0, "well", 40), ("ann", 1, "mild", 41), ("bob", 0, "well", 50)]


def model(folder, *more, rates=None, **options):
    file = folder / "visits.csv"
    rows(*GOOD, *more, extra=["age"]).to_csv(file, index=False)
    return bd.Model(rates or bd.Rates(ONE_WAY), {"data": bd.Histories(file, **options)})


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([("bob", 0, "mild", 50)], 'rows 4 and 5: person "bob" is both "well" and "mild" at one'),
        ([("bob", 0, "well", 50)], 'rows 4 and 5: person "bob" has two rows for one time'),
        ([("ann", 2, "well", 42)], 'rows 3 and 5: person "ann" goes from "mild" to "well", which'),
        ([("ann", 0.5, "dead", 40)], 'rows 5 and 3: person "ann" has a visit after "dead"'),
        ([("bob", 1, "mld", 51)], 'row 5: person "bob" is in "mld".* Did you mean "mild"'),
        ([("bob", 1, "", 51)], 'row 5: person "bob" has no state'),
        ([("bob", "", "well", 51)], 'row 5: person "bob" has no time'),
        ([("bob", "soon", "well", 51)], 'row 5: time "soon" is not a number'),
        ([("bob", 1, "well", ""), ("bob", 2, "well", 52)], 'row 5: person "bob" has no "age"'),
        ([("bob", -1, "well", "old")], 'row 5: person "bob" has age "old", which is not a number'),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one visit")
def test_bad_rows_are_named(tmp_path, more, message):
    with pytest.raises(bd.InputError, match=f"visits.csv, {message}"):
        model(tmp_path, *more, rates=bd.Rates(ONE_WAY, {"age": bd.Fixed(x="age")}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": "died"}, 'exact: "died" is not a state. Did you mean "dead"'),
        ({"sets": {"well": ["mild"]}}, "already a state"),
        ({"sets": {"ill": ["mild", "grave"]}}, '"grave" is not a state'),
        ({"misclassification": {"dead": ["well"]}}, "not a living state"),
        ({"misclassification": {"well": ["well"]}}, "only the other states"),
        ({"misclassification": {"well": {"mild": 1.2}}}, "more than 1"),
        ({"misclassification": ["well"]}, "must map states"),
        ({"initial": {"well": 0.5}}, "add up to 0.5"),
        ({"initial": "severe"}, 'row 2: person "ann" starts in a state that `initial`'),
        ({"initial": ["well"]}, "must be a state"),
        ({"weights": "wt"}, 'weights cannot be "wt"'),
        ({"clusters": "age"}, 'rows 2 and 3: person "ann" has two values of "age"'),
        ({"certain": "age"}, 'row 2: age "40" is not true or false'),
        ({"timing": "age"}, 'row 2: age "40" is not a timing'),
        ({"complete": True}, 'person "bob" goes from "well" to "severe" in one move'),
        ({"complete": "age"}, "true or false"),
        ({"length": 5}, 'no "origin" column'),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(bd.InputError, match=message):
        model(tmp_path, ("bob", 1, "severe", 51), **options)


@pytest.mark.parametrize(
    ("term", "breaks", "message"),
    [
        (bd.Smooth("age"), {}, r"give breaks with Rates\(ages="),
        (bd.Fixed(by="age"), {"ages": [30, 45, 50.5]}, 'person "bob" is followed outside `ages`'),
        (bd.Fixed(by="age"), {"ages": [0, 45, 99]}, '"bob" goes from age 50 to 50 in a time of 3'),
        (bd.Smooth("duration"), {}, "bd.Durations"),
        (bd.Fixed(by="sex"), {}, 'has no "sex"'),
    ],
)
def test_terms_that_the_table_cannot_serve(tmp_path, term, breaks, message):
    more = [("bob", 3, "well", 50), ("bob", 4, "well", 50)][: 1 if "outside" in message else 2]
    with pytest.raises(bd.InputError, match=message):
        model(tmp_path, *more, rates=bd.Rates(ONE_WAY, {"term": term}, **breaks))


def test_a_move_that_only_earlier_visits_rule_out():
    visits = rows((1, 0, "severe"), (1, 1, "mild"), (1, 2, "well"))
    data = bd.Histories(visits, misclassification={"severe": ["mild"], "mild": ["well"]})
    with pytest.raises(bd.InputError, match=r"rows 1 and 2: .* after the earlier visits"):
        bd.Model(bd.Rates(ONE_WAY), {"data": data})


def test_misclassification_explains_a_move_that_is_impossible():
    with pytest.raises(bd.InputError, match="more rows like this"):
        bd.classical(ONE_WAY, bd.Histories(heart()))
    assert np.isfinite(
        bd.classical(ONE_WAY, bd.Histories(heart(), misclassification=MISTAKES)).log_likelihood
    )


def test_people_with_one_visit_are_counted(tmp_path):
    with pytest.warns(bd.DataWarning, match=r'one visit each: 1 \("bob"\)'):
        assert 'one visit each: 1 ("bob")' in repr(model(tmp_path))


def test_the_order_of_the_rows_does_not_matter():
    rates = bd.Rates(BOTH_WAYS, {"sex": bd.Fixed(by="sex", on="mild")})
    a, b = (
        bd.classical(rates, bd.Histories(visits, exact="dead")).rates()
        for visits in (heart(), heart().sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(a, b)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(("unit", "days"), [("year", 365.25), ("day", 1)])
def test_dates_are_cut_at_new_year(as_text, unit, days):
    visits = rows(
        (1, "2003-12-02", "alive"),
        (1, "2004-01-11", "dead"),
        (2, "2003-12-22", "alive"),
        (2, "2003-12-27", "dead"),
    )
    visits = visits if as_text else visits.assign(time=pd.to_datetime(visits["time"]))
    terms = {"year": bd.Fixed(by="time")}
    rates = bd.Rates(bd.States(exits="dead"), terms, times=[2003, 2004, 2005], unit=unit)
    table = bd.classical(rates, bd.Histories(visits, exact="dead")).rates()
    assert table["time"].tolist() == [2003, 2004]
    assert_allclose(table["rate"], [days / 35, days / 10], rtol=1e-5)


def test_a_date_in_another_form_is_refused():
    with pytest.raises(
        bd.InputError, match='row 0: time "02/12/2003" could have the day or the month first'
    ):
        bd.Histories(rows((1, "02/12/2003", "well"), (1, "11/01/2004", "well")))


def test_a_table_of_transitions_by_age_group_and_period():
    table = pd.DataFrame({"age": ["20-24", "25+"]}).merge(
        pd.DataFrame({"origin": "alive", "destination": ["alive", "dead"], "time": 1990}), "cross"
    )
    # The younger group spends half of the period in each age group.
    left = np.exp([-2.5 * 0.01 - 2.5 * 0.03, -5 * 0.03])
    data = bd.Histories.from_counts(table.assign(count=1e6 * np.c_[left, 1 - left].ravel()), 5)
    rates = bd.classical(bd.Rates(bd.States(exits="dead"), {"a": bd.Fixed(by="age")}), data).rates()
    assert rates["age"].tolist() == ["20-24", "25+"]
    assert_allclose(rates["rate"], [0.01, 0.03], rtol=1e-6)


def test_a_table_of_movers_alone_is_refused():
    table = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "count": [5, 7]})
    with pytest.raises(bd.InputError, match='no row counts those who were in "a" at both dates'):
        bd.classical(bd.States(["a", "b"]), bd.Histories.from_counts(table, 5))
    with pytest.raises(bd.InputError, match="needs the `length`"):
        bd.Histories(table)


def test_reading_the_recipes_does_not_import_pymc():
    code = (
        "import sys, bayesdemog as bd\n"
        "for name in sys.argv[1:]: print(bd.read_recipe(name))\n"
        "assert 'pytensor' not in sys.modules"
    )
    files = ["heart-transplant/model.toml", "residential-histories/stays.toml"]
    command = [sys.executable, "-c", code, *(f"models/{name}" for name in files)]
    out = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "622 people" in out
    assert "the reference is tenure tenant" in out


def test_a_column_that_a_term_names_is_shown_as_read():
    table = rows(*GOOD[:2], extra=["weight_kg"]).assign(sex="f", town="Ely")
    rates = bd.Rates(ONE_WAY, {"sex": bd.Fixed(by="sex")})
    shown = str(bd.Model(rates, {"data": bd.Histories(table)}))
    assert 'read by the terms: "sex"' in shown and 'names them: "weight_kg", "town"' in shown
