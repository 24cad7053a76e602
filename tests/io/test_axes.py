"""Axes, indices and realizations."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, ChannelFileWarning, read_channels, read_realizations
from mbqcqp.io._selection import read_selection


def test_users_as_rows_or_columns(write, binary_format, draw):
    stored = draw(3, 5)
    path = write(binary_format, H=stored)
    for options in ({}, {"users_axis": 0}, {"antennas_axis": 1}, {"antennas_axis": -1}):
        assert_array_equal(read_channels(path, **options), stored)
    for options in ({"users_axis": 1}, {"antennas_axis": 0}):
        assert_array_equal(read_channels(path, **options), stored.T)


def test_seven_axes_of_sionna(write, binary_format, draw):
    stored = draw(2, 6, 1, 1, 4, 1, 3)
    path = write(binary_format, H=stored)
    for index in [(1, 2), (1, 0, 0, 0, 2), np.array([1, 2])]:
        channels = read_channels(path, users_axis=1, antennas_axis=4, index=index)
        assert_array_equal(channels, stored[1, :, 0, 0, :, 0, 2])
    with pytest.raises(ChannelFileError, match="--users-axis"):
        read_realizations(path)


def test_axes_of_length_one_need_no_index(write, draw):
    channels = draw(6, 4)
    path = write("npy", H=channels.reshape(1, 6, 1, 1, 4, 1, 1))
    assert_array_equal(read_channels(path, users_axis=1, antennas_axis=4), channels)
    for shape in [(1, 1, 6, 4), (6, 4, 1)]:
        assert_array_equal(read_channels(write("npy", H=channels.reshape(shape))), channels)


def test_matlab_pages_need_no_axes(write, matlab_format, draw):
    stored = draw(3, 4, 5)
    path = write(matlab_format, H=stored)
    assert_array_equal(read_channels(path, index=2), stored[:, :, 2])
    assert_array_equal(read_channels(path, users_axis=1, index=2), stored[:, :, 2].T)


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        ("npy", (3, 4, 5), {}),
        ("npy", (3, 4, 5), {"users_axis": 1}),
        ("hdf5", (3, 1, 5), {}),
        ("mat5", (1, 4, 5), {}),
        ("mat5", (3, 4, 5), {"users_axis": 2}),
        ("mat5", (2, 3, 4, 5), {"slots_axis": 0}),
    ],
)
def test_axes_are_not_guessed(write, kind, shape, options):
    with pytest.raises(ChannelFileError, match=r"--users-axis.*--antennas-axis"):
        read_channels(write(kind, H=np.ones(shape)), index=0, **options)


def test_vector_needs_its_role(write, draw):
    vector = draw(4)
    path = write("npy", H=vector)
    assert_array_equal(read_channels(path, antennas_axis=0), vector[None, :])
    assert_array_equal(read_channels(path, users_axis=0), vector[:, None])
    with pytest.raises(ChannelFileError, match="one user or one antenna"):
        read_channels(path)


def test_scalar_is_one_user_and_one_antenna(write, binary_format):
    assert read_channels(write(binary_format, H=np.array(2j))).tolist() == [[2j]]


def test_sub_bands(write, draw):
    stored = draw(3, 4, 2, 5)
    path = write("npy", H=stored)
    axes = {"users_axis": 1, "antennas_axis": 0, "slots_axis": 3}
    assert_array_equal(read_realizations(path, **axes), stored.transpose(2, 3, 1, 0))
    assert_array_equal(read_channels(path, index=1, **axes), stored[:, :, 1].T)
    path = write("npy", H=stored[0])
    assert_array_equal(read_channels(path, slots_axis=1), stored[0].transpose(1, 0, 2))


def test_each_realization_knows_its_index(write, draw):
    path = write("npy", H=draw(2, 3, 1, 4, 3))
    axes = {"users_axis": 1, "antennas_axis": 3}
    selection = read_selection(path, **axes)
    assert selection.indices == [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]
    for index, channels in zip(selection.indices, selection.channels):
        assert_array_equal(read_channels(path, index=index, **axes), channels)
    assert read_selection(path, index=(1, 0, 2), **axes).indices == [(1, 2)]


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 4, 5), {}, r"3 users and 4 antennas.*--index\): 0 to 4 for axis 2"),
        ((3, 4, 5), {"index": 5}, "Give 0 to 4"),
        ((3, 4, 5), {"index": -1}, "Give 0 to 4"),
        ((3, 4, 5), {"index": (0, 0)}, r"not \(0, 0\)"),
        ((3, 4, 1, 5), {"index": (1, 0)}, "Give 0 to 0"),
        ((3, 4), {"index": 0}, "Leave out index"),
        ((3, 4), {"users_axis": 2}, "no such axis"),
        ((3, 4), {"users_axis": 1, "antennas_axis": -1}, "different axes"),
    ],
)
def test_options_that_do_not_fit(write, shape, options, message):
    with pytest.raises(ChannelFileError, match=message):
        read_channels(write("mat5", H=np.ones(shape)), **options)


@pytest.mark.parametrize(
    ("kind", "shape", "reading"),
    [
        ("mat5", (2000, 6, 4), "2,000 users and 6 antennas"),
        ("mat73", (1000, 64, 2), "1,000 users and 64 antennas"),
        ("npy", (5000, 8), "5,000 users and 8 antennas"),
        ("mat5", (16, 2000), "16 users and 2,000 antennas"),
        ("mat5", (1, 480), "1 user and 480 antennas"),
        ("npy", (480, 1), "480 users and 1 antenna,"),
    ],
)
def test_a_data_set_is_not_taken_for_one_matrix_in_silence(write, draw, kind, shape, reading):
    path = write(kind, H=draw(*shape))
    with pytest.warns(ChannelFileWarning, match=f"{reading}.*--users-axis 0"):
        read_realizations(path)
    assert read_realizations(path, users_axis=0).shape[1:] == shape[:2]


def test_names_settle_or_raise_the_doubt_of_a_data_set(tmp_path, write, draw):
    rows = "".join(f"{user},{a},{b}\n" for user, (a, b) in enumerate(draw(1000, 2).tolist()))
    (path := tmp_path / "h.csv").write_text("user,a,b\n" + rows)
    assert read_channels(path).shape == (1000, 2)
    with h5py.File(path := write("hdf5", H=draw(5, 3)), "r+") as file:
        file["H"].attrs["dims"] = "snapshot, antenna"
    with pytest.warns(ChannelFileWarning, match="axis 0 may count realizations"):
        read_channels(path)
