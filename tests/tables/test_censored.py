"""Marks that stand for a count in a range."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayesdemog as bd
from bayesdemog.io import encoding, fingerprints
from bayesdemog.io.csv_output import to_csv
from bayesdemog.recipe import Recipe
from bayesdemog.tables.read import read_tables

TEXT = (
    "region,sex,count\nN,m,..C\nN,f,7\nS,m,..C\nS,f,..C\nE,m,big\nE,f,2\nW,m,..\nW,f,..C\n"
    "Total,m,..C\n"
)
MARKS = {"..C": [0, 5], "big": [100, np.inf]}
LOWER, UPPER = [0, 7, 0, 0, 100, 2, np.nan, 0], [5, 7, 5, 5, np.inf, 2, np.nan, 5]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "deaths.csv").write_text(TEXT)
    return tmp_path / "deaths.csv"


def test_a_mark_stands_for_its_range(file):
    table = bd.read_table(file, censored=MARKS)
    assert table.censored
    assert_array_equal(table.ranges(), [LOWER, UPPER])
    assert table.extra_columns == table.label_columns == ["region", "sex"]
    assert_array_equal(bd.read_table(table, scale=10).ranges(), 10 * np.array([LOWER, UPPER]))


def test_ranges_add_and_follow_their_rows(file):
    summed = bd.read_table(file, censored=MARKS, sum_over="sex")
    assert_array_equal(summed.ranges(), [[7, 0, 102, np.nan], [12, 10, np.inf, np.nan]])
    table = bd.read_table(file, censored=MARKS)
    merged = read_tables({"t": table}, None, {"region": "NS"}, {"region": {"NS": ["N", "S"]}})
    assert_array_equal(merged["t"].ranges(), [[0, 7], [10, 12]])
    known = bd.read_table(table, where={"region": ["N", "E"], "sex": "f"})
    assert not known.censored
    assert list(known.frame) == ["region", "sex", "count"]


def test_counts_refuses_a_censored_row_unless_asked(file):
    table = bd.read_table(file, censored=MARKS)
    with pytest.raises(bd.InputError, match=r"deaths.csv, row 2: count is censored, as 0 to 5"):
        table.counts(blank=True)
    with pytest.raises(bd.InputError, match="row 8: count is empty"):
        table.counts(censored=True)
    assert_array_equal(table.counts(blank=True, censored=True)[:3], [np.nan, 7, np.nan])
    assert np.isnan(bd.read_table(file, missing=list(MARKS)).counts(blank=True)).sum() == 6


def test_a_number_as_a_mark_is_read_once():
    frame = pd.DataFrame({"sex": ["m", "m", "f"], "area": ["a", "b", "a"], "count": [1, 2, 3]})
    table = bd.read_table(frame, censored={3: [0, 3]}, sum_over="area")
    assert_array_equal(bd.read_table(table).ranges(), [[3, 0], [3, 3]])


def test_ranges_are_written_saved_and_digested(file, tmp_path):
    table = bd.read_table(file, censored=MARKS)
    (tmp_path / "again.csv").write_text(to_csv(table.frame))
    assert_array_equal(bd.read_table(tmp_path / "again.csv").ranges(), [LOWER, UPPER])
    frames = []
    encoded = encoding.encode(table, frames)
    loaded = encoding.decode(encoded, {"0": encoding.frame_to_dataset(frames[0])})
    assert_array_equal(loaded.ranges(), [LOWER, UPPER])
    other = bd.read_table(file, censored=MARKS | {"..C": [0, 4]})
    assert (
        fingerprints._digest(loaded) == fingerprints._digest(table) != fingerprints._digest(other)
    )


def test_a_recipe_declares_the_marks(file):
    recipe = file.with_name("model.toml")
    marks = 'censored = { "..C" = [0, 5], big = [100, inf] }'
    recipe.write_text(f'[tables.deaths]\nfile = "deaths.csv"\n{marks}\n')
    assert_array_equal(Recipe(recipe, True).tables["deaths"].ranges(), [LOWER, UPPER])


@pytest.mark.parametrize("given", [["x"], {"x": 5}, {"x": [5, 0]}, {"x": ["0", "5"]}])
def test_a_bad_range_is_refused(file, given):
    with pytest.raises(bd.InputError, match="censored"):
        bd.read_table(file, censored=given)
