import datetime
import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesdemog.io.csv_output import to_csv
from bayesdemog.tables.dates import (
    common_lengths,
    day_order,
    looks_like_date,
    parse_dates,
    parse_period,
    readings,
)
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.numbers import decimal_mark, parse_number


@given(st.integers(0, 120), st.integers(1, 30) | st.just(math.inf))
def test_an_age_label_reads_back(lower, width):
    assert parse_age(age_label(lower, lower + width)) == (lower, lower + width)


@given(
    st.integers(0, 110),
    st.integers(1, 20),
    st.sampled_from(
        ["{}-{}", "{}–{} years", "{} - {} Years", "Y{}-{}", "{} to {}", "De {} a {} años"]
    ),
    st.sampled_from([str, str.upper, " {} ".format]),
)
def test_a_closed_group_includes_its_last_year(first, more, form, change):
    assert parse_age(change(form.format(first, first + more))) == (first, first + more + 1)


@given(
    st.integers(1, 120),
    st.sampled_from(
        ["{}+", "{} +", "{} and over", "{} years or over", "Y_GE{}", "{}+ år", "De {} y más", "≥{}"]
    ),
    st.sampled_from(["Under {}", "<{}", "Less than {} years", "Y_LT{}", "Menos de {}", "[0,{})"]),
)
def test_open_and_youngest_groups(age, above, below):
    assert parse_age(above.format(age)) == (age, math.inf)
    assert parse_age(below.format(age)) == (0, age)


@pytest.mark.parametrize("label", ["Infant", "In 1st year", "On 1st year", "Under 1 year", "0 år"])
def test_infants(label):
    assert parse_age(label) == (0, 1)


@given(st.text("0123456789 -–+.,<y_/qme²１٣", max_size=9))
def test_no_text_breaks_a_parser(label):
    age, period = parse_age(label), parse_period(label, months=True)
    assert age is None or 0 <= age[0] < age[1]
    assert period is None or min(period.lengths) > 0
    assert all(math.isfinite(parse_number(label, mark) or 0) for mark in ".,")
    assert len(parse_dates([label], None)) == 1


@given(st.integers(1800, 2090), st.integers(2, 10), st.integers(2, 6), st.booleans())
def test_a_run_of_periods_tells_its_length(start, length, count, inclusive):
    starts = [start + length * k for k in range(count)]
    (found,) = readings([f"{year}–{year + length - inclusive}" for year in starts])
    assert ([period.start for period in found], common_lengths(found)) == (starts, (length,))


@given(st.integers(1800, 2090), st.integers(1, 12))
def test_split_years_quarters_and_months(year, month):
    assert parse_period(f"{year}/{(year + 1) % 100:02}") == (year, (1,))
    assert parse_period(f"{year}M{month:02}") == (year + (month - 1) / 12, (1 / 12,))
    assert parse_period(f"{year}-Q{(month + 2) // 3}") == (year + (month - 1) // 3 / 4, (0.25,))


@given(
    st.integers(-(10**12), 10**12),
    st.integers(0, 4),
    st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ", ", ",\u00a0", ",\u202f"]),
)
def test_a_number_reads_back_and_never_points_to_the_wrong_mark(digits, places, marks):
    value = digits / 10**places
    cell = f"{value:,.{places}f}".translate({ord("."): marks[0], ord(","): marks[1:]})
    assert parse_number(cell, marks[0]) == value
    mark, doubtful = decimal_mark([cell])
    assert mark in (marks[0], None)
    if mark is None and not doubtful:
        assert parse_number(cell, ".") == parse_number(cell, ",")


@pytest.mark.parametrize(
    "cell", ["1,23", "12,34,5", "1 2", "12²", "5%", "1_000", "inf", "0,123", "1e999"]
)
def test_other_text_is_no_number(cell):
    assert parse_number(cell, ".") is None


@given(
    st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d %B %Y",
            "%d-%b-%Y",
            "%d%b%Y",
            "%B %d, %Y",
        ]
    ),
)
def test_a_date_is_read_rightly_or_found_doubtful(date, form):
    label = date.strftime(form)
    order, doubtful = day_order([label])
    assert looks_like_date(label)
    assert bool(doubtful) == (form[:5] in ("%d.%m", "%m/%d") and date.month != date.day <= 12)
    assert doubtful or parse_dates([label], order)[0] == pd.Timestamp(date)


def test_the_order_of_day_and_month_leaves_iso_dates_alone():
    found = parse_dates(["2003-01-02", "02.01.2003", "2003-13-01", "Oct-14", "today"], "day-first")
    assert found.astype("M8[D]").astype(str).tolist() == ["2003-01-02"] * 2 + ["NaT"] * 3


@pytest.mark.parametrize(
    ("label", "bounds"),
    [
        ("1-Jährige", (1, 2)),
        ("unter 1-Jährige", (0, 1)),
        ("20- bis 24-Jährige", (20, 25)),
        ("20- bis unter 25-Jährige", (20, 25)),
        ("Y10T14", (10, 15)),
        ("Y_GE85: 85 years or over", (85, math.inf)),
        ("(-1, 49]", (0, 50)),
        ("(-0.001, 4.0]", (0, 5)),
        ("(84.0, inf]", (85, math.inf)),
        ("[-inf, 5.0)", (0, 5)),
        ("[85.0, inf)", (85, math.inf)),
    ],
)
def test_other_spellings_of_ages(label, bounds):
    assert parse_age(label) == bounds


@pytest.mark.parametrize(
    "label", ["", "old", "9-5", "-3", "5-", "05/09", "1e3", "5-Sep", "6 months", "over 85", "1,5"]
)
def test_other_text_is_no_age(label):
    assert parse_age(label) is None


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=state": ["=1+1", "@a", "-x", "99+"], "net": [-1.5, 0, 1, 2]})
    assert to_csv(frame).split() == ["'=state,net", "'=1+1,-1.5", "'@a,0", "'-x,1", "99+,2"]


@pytest.mark.parametrize("open_end", ["", "inf"])
def test_people_may_all_have_an_open_upper_bound(read, open_end):
    table = read(f"person,lower,upper\n1,3,{open_end}\n2,5,{open_end}\n")
    assert table.numbers("lower").tolist() == [3, 5]
    assert table.labels("upper", blank=True).tolist() == [open_end] * 2
