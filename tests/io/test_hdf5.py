"""Plain HDF5 files."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, inspect_file, read_channels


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
