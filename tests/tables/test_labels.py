import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.write import to_csv


@given(st.integers(0, 120), st.integers(1, 30) | st.just(math.inf))
def test_an_age_label_reads_back(lower, width):
    assert parse_age(age_label(lower, lower + width)) == (lower, lower + width)


@pytest.mark.parametrize("label", ["", "old", "9-5", "-3", "5-", "05/09", "1e3"])
def test_other_text_is_no_age(label):
    assert parse_age(label) is None


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=state": ["=1+1", "@a", "-x", "99+"], "net": [-1.5, 0, 1, 2]})
    assert to_csv(frame).split() == ["'=state,net", "'=1+1,-1.5", "'@a,0", "'-x,1", "99+,2"]
