"""Round trips, the choice of a variable, and inspection."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, inspect_file, read_channels, read_realizations

DTYPES = ["f8", "c16", "f4", "c8", "i2", "u1", "i8", ">f8", ">c16"]


@pytest.mark.filterwarnings("ignore::mbqcqp.io.ChannelFileWarning")
@pytest.mark.parametrize("dtype", DTYPES)
def test_random_arrays_round_trip(write, binary_format, dtype):
    rng = np.random.default_rng(DTYPES.index(dtype))
    kind = np.dtype(dtype).kind
    for _ in range(4):
        shape = tuple(rng.integers(1, 5, rng.integers(2, 6)))
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-12, 9)
        if kind == "c":
            values = values * np.exp(2j * np.pi * rng.random(shape))
        elif kind != "f":
            values = rng.integers(0, 256, shape)
        stored = values.astype(dtype, order=rng.choice(["C", "F"]))
        users, antennas, *_ = rng.permutation(len(shape))
        expected = np.moveaxis(stored, (users, antennas), (-2, -1))
        path = write(binary_format, H=stored)
        axes = {"users_axis": users, "antennas_axis": antennas}

        everything = read_realizations(path, **axes)
        assert_array_equal(everything, expected.reshape(-1, *expected.shape[-2:]))
        index = tuple(rng.integers(length) for length in expected.shape[:-2])
        one = read_channels(path, index=index, **axes)
        assert_array_equal(one, expected[index])
        assert one.dtype == everything.dtype == (np.complex128 if kind == "c" else np.float64)
        assert one.flags.c_contiguous and one.flags.writeable
        assert inspect_file(path).variables[0].shape == shape


def test_complex_type_with_zero_imaginary_parts_stays_complex(write, binary_format):
    assert read_channels(write(binary_format, H=np.eye(2, dtype=complex))).dtype == complex


def test_nan_is_passed_on_where_it_was(write, binary_format):
    stored = np.array([[complex(1, np.nan), 2], [3, complex(np.inf, 4)]])
    assert_array_equal(
        read_channels(write(binary_format, H=stored)).view(float), stored.view(float)
    )


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".csv", ""])
def test_format_comes_from_content(write, binary_format, draw, suffix):
    channels = draw(3, 2)
    path = write(binary_format, H=channels)
    path = path.rename(path.with_suffix(suffix))
    assert_array_equal(read_channels(path), channels)
    names = {"mat5": "MATLAB v5", "mat73": "MATLAB v7.3", "hdf5": "HDF5"}
    family = binary_format.removesuffix("-compressed")
    assert inspect_file(path).format == names.get(family, family)


def test_settings_beside_one_array_need_no_name(write, named_format, draw):
    channels = draw(3, 2)
    path = write(named_format, carrier=3.5e9, H=channels, note="indoor", mask=np.eye(2) > 0)
    assert_array_equal(read_channels(path), channels)


@pytest.mark.parametrize("other_shape", [(3, 5), (1, 5)])
def test_several_candidates_are_listed(write, named_format, draw, other_shape):
    channels = draw(3, 2)
    path = write(named_format, H=channels, location=np.ones(other_shape))
    with pytest.raises(ChannelFileError, match="--variable") as caught:
        read_channels(path)
    assert str(caught.value).startswith(str(path))
    assert "'H' (3, 2) complex128" in str(caught.value)
    assert f"'location' {other_shape} float64" in str(caught.value)
    assert_array_equal(read_channels(path, variable="H"), channels)


def test_long_listing_is_cut_and_starts_with_near_names(write):
    path = write("npz", **{f"v{k}": np.eye(2) for k in range(300)}, channels=np.eye(2))
    with pytest.raises(ChannelFileError, match=r"\(--variable\): 'channels'.* 281 more") as caught:
        read_channels(path, variable="channel")
    assert len(str(caught.value)) < 900


def test_parts_in_two_variables(write, named_format, draw):
    channels = draw(3, 2)
    path = write(named_format, re=channels.real, im=channels.imag)
    assert_array_equal(read_channels(path, variable="re", imag_variable="im"), channels)
    assert_array_equal(read_channels(path, imag_variable="im"), channels)


@pytest.mark.parametrize("imag", ["re", "row", "complex"])
def test_parts_that_do_not_match(write, draw, imag):
    path = write("npz", re=np.ones((3, 2)), row=np.ones((1, 2)), complex=draw(3, 2))
    with pytest.raises(ChannelFileError, match="two different real arrays of one shape"):
        read_channels(path, variable="re", imag_variable=imag)


def test_name_for_a_file_without_names(write):
    with pytest.raises(ChannelFileError, match=r"Leave out variable \(--variable\)"):
        read_channels(write("npy", H=np.eye(2)), variable="H")


def test_empty_array(write, binary_format):
    with pytest.raises(ChannelFileError, match="empty"):
        read_channels(write(binary_format, H=np.ones((0, 3))))


def test_no_variables(write, named_format):
    path = write(named_format)
    assert inspect_file(path).variables == ()
    with pytest.raises(ChannelFileError, match="no variables"):
        read_channels(path)


def test_inspect_tells_what_is_readable(write, named_format, draw):
    path = write(named_format, H=draw(3, 2).astype(np.complex64), note="indoor")
    channels, note = inspect_file(path).variables
    assert (str(channels), channels.readable) == ("'H' (3, 2) complex64", True)
    assert (note.name, note.readable) == ("note", False)


@pytest.mark.parametrize(
    "options",
    [{"index": 1.0}, {"index": "0"}, {"index": [[0]]}, {"users_axis": True}, {"variable": 0}],
)
def test_options_of_the_wrong_type(write, options):
    with pytest.raises(TypeError, match=next(iter(options))):
        read_channels(write("npy", H=np.eye(2)), **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_channels(tmp_path / "absent.npy")
    with pytest.raises(OSError, match=tmp_path.name):
        read_channels(tmp_path)
    with pytest.raises(TypeError, match="path"):
        read_channels(np.eye(2))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ChannelFileError, match="pipe or a device"):
        read_channels(tmp_path / "pipe")


@pytest.mark.parametrize("kind", ["hdf5", "mat73"])
def test_missing_extra(write, monkeypatch, kind):
    path, older = write(kind, H=np.eye(2)), write("mat5", H=np.eye(2))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read_channels(path)
    assert_array_equal(read_channels(older), np.eye(2))


def test_import_does_not_load_h5py():
    code = "import sys, mbqcqp.io; sys.exit('h5py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
