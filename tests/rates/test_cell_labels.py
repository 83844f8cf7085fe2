"""The labels of a dimension of rates, and the way back to their columns."""

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.rates.cell_labels import read_labels, write_labels
from bayesdemog.states import Flow

FLOWS = Flow("move", "moves", "North", "São Paulo"), Flow("arrival", "immigration", "", "North")
AWKWARD = [
    *("Washington, DC", 'the "city"', '"', ">=85", "a=b, c=d", " padded ", "two\nlines", "tab\t"),
    *("back\\slash", '\\"', "1.5", "007", "nan", "NA", "None", "=", ",", "東京", "a\xa0", "it's"),
]


def assert_round_trip(frame):
    labels = write_labels(frame)
    found = read_labels(np.array(labels))
    # Columns that share no row may come back in another order.
    pd.testing.assert_frame_equal(found, frame, check_dtype=False, check_like=True)
    assert write_labels(found) == labels
    return labels


def test_a_label_leaves_out_blanks_and_the_usual_unit():
    cells = pd.DataFrame(
        {"sex": ["", "male"], "age": ["20-24", ""], "time": ["", "2010"], "gdp": [2.0, np.nan]}
    )
    assert assert_round_trip(rate_labels(FLOWS, np.arange(2), cells, "year")) == [
        "component=moves, origin=North, destination=São Paulo, age=20-24, gdp=2.0",
        "component=immigration, destination=North, sex=male, time=2010, unit=people per year",
    ]


def test_arrivals_alone_keep_their_empty_origin():
    cells = pd.DataFrame({"time": ["2010", "2010.5"], "gdp": [0.1 + 0.2, 1e-20]})
    assert_round_trip(rate_labels(FLOWS, np.ones(2, int), cells, "month"))


def test_any_text_comes_back_as_a_value_or_as_a_name():
    cells = pd.DataFrame({"place": AWKWARD} | dict.fromkeys(AWKWARD, "1.5"))
    assert_round_trip(rate_labels(FLOWS, np.zeros(len(cells), int), cells, "year"))


@pytest.mark.parametrize(
    ("label", "message"),
    [
        *[(label, "not the label of a rate") for label in (0, "North", "age=", 'a="b', "a=b, c")],
        ("age=0, age=1", "names a column twice"),
        ("time=spring", "time must be a number.*spring"),
    ],
)
def test_other_labels_are_refused(label, message):
    with pytest.raises(bd.InputError, match=message):
        read_labels(["age=0", label])
