"""Plain HDF5 files."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, ChannelFileWarning, inspect_file, read_channels


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.h5"


@pytest.mark.parametrize("name", ["run/H", "/run/H", "run.H", None])
def test_groups_with_links_and_a_user_block(path, draw, name):
    channels = draw(3, 2)
    with h5py.File(path, "w", userblock_size=1024) as file:
        file.create_dataset("run/H", data=channels, compression="gzip")
        file["run/back"] = file["run"]
        file["broken"] = h5py.SoftLink("/nowhere")
    assert_array_equal(read_channels(path, variable=name), channels)
    assert [variable.name for variable in inspect_file(path).variables] == ["run/H"]


@pytest.mark.parametrize("fields", [("real", "imag"), ("Re", "Im"), ("r", "i")])
@pytest.mark.parametrize("step", [1, -1])
def test_records_of_two_parts(write, fields, step):
    records = np.zeros((1, 2), [(field, "i2") for field in fields[::step]])
    records[fields[0]], records[fields[1]] = [1, 2], [3, 4]
    for kind in ("hdf5", "npy"):
        assert read_channels(write(kind, H=records)).tolist() == [[1 + 3j, 2 + 4j]]


def test_other_records_are_refused(write):
    with pytest.raises(ChannelFileError, match="array of records"):
        read_channels(write("hdf5", H=np.zeros((2, 2), [("gain", "f8"), ("phase", "f8")])))


def test_array_copied_from_matlab_keeps_its_axis_order(path):
    with h5py.File(path, "w") as file:
        file["H"] = [[1.0, 2.0]]
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
    assert read_channels(path).tolist() == [[1], [2]]


def test_unwritten_dataset_is_not_read_as_zeros(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (3, 2), "f8")
    with pytest.raises(ChannelFileError, match="never written"):
        read_channels(path)


@pytest.mark.parametrize("name", ["link", "raw", "virtual"])
def test_other_files_are_not_opened(path, write, name):
    other = str(write("hdf5", H=np.eye(2)))
    layout = h5py.VirtualLayout((2, 2), "f8")
    layout[:] = h5py.VirtualSource(other, "H", (2, 2))
    with h5py.File(path, "w") as file:
        file["link"] = h5py.ExternalLink(other, "H")
        file.create_dataset("raw", (2, 2), "f8", external=[(other, 0, 32)])
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(ChannelFileError, match="kept in another file"):
        read_channels(path, variable=name)


def test_record_with_a_damaged_float_type(write):
    path = write("mat73", H=np.eye(3) * 1j)
    layout = bytes([52, 11, 0, 52])  # where a double keeps its exponent and mantissa; then the bias
    path.write_bytes(path.read_bytes().replace(layout + b"\xff\x03", layout + b"\xc6\x03", 1))
    with pytest.raises(ChannelFileError, match="damaged"):
        read_channels(path)


def test_chunks_that_were_never_written_are_missing(path, draw):
    written = draw(3, 4)
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (5, 4), complex, chunks=(1, 3), compression="gzip")[:3] = written
    with pytest.warns(ChannelFileWarning, match="8 of 20 entries.*never written"):
        channels = read_channels(path)
    assert_array_equal(channels[:3], written)
    assert np.isnan(channels[3:]).all()


def test_netcdf_fill_value_scale_and_dimensions(path):
    with h5py.File(path, "w") as file:
        file["H"] = np.array([[3, 5, -99], [5, 7, -99], [1, 101, 3]], np.int16)
        file["H"].attrs.update(_FillValue=-99, scale_factor=0.5, add_offset=1.0, valid_max=100)
        for axis, name in enumerate(["antenna", "user"]):
            file[name] = [7, 8, 9]
            file[name].make_scale()
            file["H"].dims[axis].attach_scale(file[name])
    with pytest.warns(ChannelFileWarning, match="users were taken from axis 1"):
        channels = read_channels(path, allow_missing=True)
    assert_array_equal(channels, [[2.5, 3.5, 1.5], [3.5, 4.5, np.nan], [np.nan, np.nan, 2.5]])


def test_julia_stores_the_axes_reversed(path, draw):
    channels = draw(5, 3)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = channels.T.copy().view([("re", float), ("im", float)])
    with open(path, "r+b") as file:
        file.write(b"HDF5-based Julia Data Format, version 0.1.1")
    assert_array_equal(read_channels(path), channels)


def test_a_name_that_is_not_utf8(path, draw):
    with h5py.File(path, "w") as file:
        file[b"Ger\xe4t"] = channels = draw(3, 2)
    assert_array_equal(read_channels(path, variable="Ger\xe4t"), channels)


@pytest.mark.parametrize("listed", ["antenna, user", ["tx", "ue"], np.bytes_("antennas x users")])
def test_axes_listed_in_an_attribute(path, draw, listed):
    with h5py.File(path, "w") as file:
        file["H"] = stored = draw(3, 5)
        file["H"].attrs["dims"] = listed
    with pytest.warns(ChannelFileWarning, match="--users-axis 1"):
        assert_array_equal(read_channels(path), stored.T)


@pytest.mark.parametrize("true", ["true", np.bytes_("True")])
@pytest.mark.parametrize("signed", ["i1", "<i2", ">i2", "i4"])
def test_unsigned_integers_in_a_signed_type(path, true, signed):
    top = 256 ** np.dtype(signed).itemsize
    counts = np.array([[1, top // 2 + 1, top - 3], [top - 1, top // 2, top - 2]])
    with h5py.File(path, "w") as file:
        file["H"] = counts.astype(signed)
        file["H"].attrs["_Unsigned"] = true
    assert_array_equal(read_channels(path), counts)
    with h5py.File(path, "r+") as file:
        marks = {"_FillValue": -1, "valid_range": [0, -3]}
        file["H"].attrs.update({name: np.array(value, signed) for name, value in marks.items()})
        file["H"].attrs["scale_factor"] = 0.5
    expected = np.where(counts > top - 3, np.nan, counts / 2)
    assert_array_equal(read_channels(path, allow_missing=True), expected)


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("f4", 9.969209968386869e36),
        ("f8", 9.969209968386869e36),
        ("c8", 9.969209968386869e36 * (1 + 1j)),
        ("i2", -32767),
        ("i4", -2147483647),
        ("u2", 65535),
    ],
)
def test_the_default_fill_value_of_netcdf(path, dtype, fill):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        file["H"] = np.array([[3, 5, fill], [5, 7, 2]], dtype)
    with pytest.warns(ChannelFileWarning, match="1 of 6 entries.*missing"):
        assert_array_equal(read_channels(path), [[3, 5, np.nan], [5, 7, 2]])


def test_an_integer_is_a_default_fill_value_only_in_netcdf_and_without_another(path):
    counts = np.array([[3, 5, -32767], [5, 7, 2]], "i2")
    with h5py.File(path, "w") as file:
        file["H"] = counts
    assert_array_equal(read_channels(path), counts)
    with h5py.File(path, "r+") as file:
        file["H"].attrs.update(_FillValue=np.int16(-32768), scale_factor=1.0)
    assert_array_equal(read_channels(path), counts)


@pytest.mark.parametrize("listed", ["x y", np.bytes_("x y"), "/site/x ../site/y", ["x", "y"]])
@pytest.mark.parametrize("owner", ["site/H", "site"])
def test_coordinates_are_neither_channels_nor_their_second_parts(tmp_path, draw, owner, listed):
    with h5py.File(path := tmp_path / "h.nc", "w") as file:
        file["site/H"] = channels = draw(6, 4).real
        file["site/x"], file["site/y"] = np.arange(6.0), np.ones((6, 4))
        file["site/edges"] = np.ones((6, 2))
        file[owner].attrs["coordinates"], file["site/x"].attrs["bounds"] = listed, "edges"
    assert_array_equal(read_channels(path), channels)
    with h5py.File(path, "r+") as file:
        file["site/G"] = draw(6, 4)
    with pytest.raises(ChannelFileError, match="Several variables"):
        read_channels(path)
