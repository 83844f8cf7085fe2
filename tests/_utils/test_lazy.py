"""Draws in a file read as the array that was written, however they are indexed."""

import copy
import errno
import io

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from bayesdemog._utils import lazy, recording
from bayesdemog._utils.draw_file import DrawFile
from bayesdemog._utils.draws import some_draws
from bayesdemog._utils.files import Unfailing

SIZES = {"chain": 2, "draw": 5, "state": 4, "age": 3}
VALUES = np.arange(120, dtype=np.int32).reshape(2, 5, 4, 3)


def written(path=None):
    file = DrawFile(SIZES, np.int32, path)
    for chain, first, last in [(1, 2, 5), (0, 0, 5), (1, 0, 2)]:
        file.write(chain, first, VALUES[chain, first:last])
    return file.variable()


def index(size):
    place = st.integers(-size, size - 1)
    return place | st.slices(size).filter(lambda s: range(size)[s]) | st.lists(place, min_size=1)


@given(st.tuples(*map(index, SIZES.values())), st.sampled_from([1, 10**6]))
def test_any_part_is_that_of_the_array(key, at_once):
    whole, parts = xr.Variable(list(SIZES), VALUES), written()
    vector = lazy.joined_parts([parts[:, :, :1], parts], "cell", np.int32)
    again = lazy.reshaped_part(vector, 3, {"state": 4, "age": 3})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "AT_ONCE", at_once)
        for variable in (parts, again):
            xr.testing.assert_identical(variable[key].compute(), whole[key])
            assert lazy.is_lazy(variable)


def test_numpy_reads_the_file_and_it_outlives_its_name(tmp_path):
    variable = written(tmp_path / "draws.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), VALUES)
    DrawFile(SIZES, np.int32, tmp_path / "draws.npy").write(0, 0, -VALUES[0])
    (tmp_path / "draws.npy").unlink()
    np.testing.assert_array_equal(variable.values, VALUES)


def test_a_copy_stays_lazy_and_another_process_is_sent_the_values():
    variable = written()[:, 1:]
    assert lazy.is_lazy(copy.deepcopy(variable))
    sent = cloudpickle.loads(cloudpickle.dumps(variable))
    np.testing.assert_array_equal(sent.values, VALUES[:, 1:])


def test_some_draws_are_chosen_without_reading_any():
    draws = xr.Dataset({"x": written(), "y": (lazy.LEAD, VALUES[..., 0, 0])}, {"chain": [0, 1]})
    chosen = some_draws(draws, 4)
    assert lazy.is_lazy(chosen["x"])
    np.testing.assert_array_equal(chosen["x"].values[0], VALUES.reshape(10, 4, 3)[[0, 3, 6, 9]])
    xr.testing.assert_identical(chosen.compute(), some_draws(draws.compute(), 4))


@given(st.integers(1, 30), st.integers(1, 600))
def test_the_checked_draws_are_distinct_and_end_with_the_last(chains, draws):
    places = recording.checked_draws(chains, draws)
    assert (np.diff(places, prepend=-1) > 0).all() and places[-1] == draws - 1
    assert chains * len(places) >= min(recording.CHECKED_DRAWS, chains * draws)


class Small(io.BytesIO):
    def write(self, data):
        if self.tell() >= 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data[: 20 - self.tell()])


@given(st.lists(st.tuples(st.integers(0, 30), st.binary(min_size=1, max_size=12)), min_size=1))
def test_a_file_on_a_full_disk_still_reads_back_what_was_written(writes):
    shield, plain = Unfailing(Small()), io.BytesIO()
    for file in (shield, plain):
        for place, data in writes:
            file.seek(place), file.write(data)
        file.seek(0)
    assert shield.read() == plain.getvalue()
    assert (shield.error is not None) == (len(plain.getvalue()) > 20)
