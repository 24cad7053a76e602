"""Files that are cut short, corrupted, foreign or too large."""

import gzip
import io
import json
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from mbqcqp._support.limits import MAX_ANTENNAS, MAX_USERS
from mbqcqp.io import ChannelFileError, inspect_file, read_channels, read_realizations


def peak_bytes(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_refused_in_little_memory(path, message):
    def refuse():
        with pytest.raises(ChannelFileError, match=message):
            read_realizations(path)

    assert peak_bytes(refuse) < 2**20


def test_truncation_is_noticed(write, binary_format, draw):
    path = write(binary_format, H=draw(3, 2))
    whole = path.read_bytes()
    for length in [*range(0, len(whole), len(whole) // 100), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ChannelFileError):
            read_channels(path)


def test_corruption_gives_an_array_or_a_short_error(write, binary_format, draw, cell):
    pages = draw(2, 3, 2)
    nested = binary_format.startswith("mat")
    path = write(binary_format, s={"H": cell(*pages), "note": "a"} if nested else pages[0])
    whole, intact = np.fromfile(path, np.uint8), read_realizations(path)
    rng = np.random.default_rng(1)
    refusals = 0
    for _ in range(200):
        corrupted = whole.copy()
        corrupted[rng.choice(np.flatnonzero(whole), 2)] = rng.integers(256, size=2)
        corrupted.tofile(path)
        try:
            result = read_realizations(path)
        except ChannelFileError as error:
            refusals += 1
            assert str(error).isprintable() and len(str(error)) < 500
        else:
            if binary_format in ("npz", "npz-compressed", "mat5-compressed"):  # checksummed
                assert_array_equal(result, intact)
    assert refusals > 20


@pytest.mark.parametrize("code", [0, 8, 10, 14, 19, 200, 65535])
def test_v5_unknown_number_type(write, code):
    """SciPy's reader uses this code as an index into a table, unchecked."""
    path = write("mat5", H=np.eye(3))
    tag = struct.pack("<II", 9, 72)
    path.write_bytes(path.read_bytes().replace(tag, struct.pack("<II", code, 72)))
    with pytest.raises(ChannelFileError, match="unknown number type"):
        read_channels(path)


def test_v5_lost_complex_flag(write, draw):
    path = write("mat5", H=draw(3, 2))
    path.write_bytes(path.read_bytes().replace(b"\x06\x08\0\0", b"\x06\0\0\0", 1))
    with pytest.raises(ChannelFileError, match="more data"):
        read_channels(path)


def test_v5_deep_nesting(write):
    value = np.eye(2)
    for _ in range(40):
        value = {"s": value}
    with pytest.raises(ChannelFileError, match="nested too deeply"):
        read_channels(write("mat5", s=value))


def test_npy_with_a_second_array_appended(write):
    path = write("npy", H=np.eye(2))
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(ChannelFileError, match="announces 32 bytes"):
        read_channels(path)


@pytest.mark.parametrize("kind", ["npy", "npz", "pickle"])
def test_nothing_is_unpickled(write, tmp_path, kind):
    marker = tmp_path / "unpickled"

    class Marking:
        def __reduce__(self):
            return marker.touch, ()

    path = write("npy" if kind == "pickle" else kind, H=np.array([Marking(), Marking()]))
    if kind == "pickle":
        path.write_bytes(pickle.dumps(Marking()))
    with pytest.raises(ChannelFileError, match="pickle"):
        read_channels(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (gzip.compress(b"1,2\n"), "Unpack"),
        (b"<!DOCTYPE html>\n<p>Not found</p>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (b"# Created by Octave\n# name: H\n# type: matrix\n# ndims: 3\n 1 1 1\n", "Octave"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "Matrix Market"),
        (b"! analyser\n# GHz S RI R 50\n2.4 0.1 0.2\n", "Touchstone"),
        (b"#MHZ MA S\r\n2.4 0.1 0.2\r\n", "Touchstone"),
        (b"CDF\x01" + bytes(40), "NetCDF 3"),
        (b"Octave-1-L" + bytes(40), "Octave's binary"),
        (np.arange(20.0).tobytes(), "not .npy"),
        (bytes(500), "not .npy"),
    ],
    ids=range(12),
)
def test_foreign_content_under_a_known_suffix(tmp_path, content, message):
    path = tmp_path / "h.mat"
    path.write_bytes(content)
    for function in (read_channels, inspect_file):
        with pytest.raises(ChannelFileError, match=message):
            function(path)


def test_spreadsheet(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ChannelFileError, match="spreadsheet"):
        read_channels(tmp_path / "h.npz")


@pytest.fixture
def claim(write, binary_format):
    """Write a small file whose header claims a shape."""

    def claim(shape):
        path = write(binary_format, H=np.ones((3, 7)))
        if binary_format.startswith("np"):
            header = io.BytesIO()
            fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(header, fields)
            path.write_bytes(header.getvalue())
            if binary_format != "npy":
                with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                    archive.writestr("H.npy", header.getvalue())
        elif binary_format.startswith("mat5"):
            plain = write("mat5", H=np.ones((3, 7))).read_bytes()
            body = plain[128:].replace(struct.pack("<ii", 3, 7), struct.pack("<ii", *shape))
            if binary_format != "mat5":
                body = zlib.compress(body)
                body = struct.pack("<II", 15, len(body)) + body
            path.write_bytes(plain[:128] + body)
        else:
            with h5py.File(path, "r+") as file:
                del file["H"]
                stored = shape[::-1] if binary_format == "mat73" else shape
                file.create_dataset("H", stored, "f8", chunks=(1, 1))
        return path

    return claim


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10**6, 10**6), "entries; the limit"),
        ((MAX_USERS + 1, 100), "users; the limit"),
        ((100, MAX_ANTENNAS + 1), "antennas; the limit"),
        ((50_000, 2_000), "damaged|never written"),
    ],
)
def test_claimed_size_takes_no_memory(claim, shape, message):
    path = claim(shape)
    assert inspect_file(path).variables[0].shape == shape
    assert_refused_in_little_memory(path, message)


def test_v5_cell_that_claims_a_billion_elements(write, cell):
    path = write("mat5", H=cell(*[np.eye(2)] * 7))
    dimensions, claimed = struct.pack("<ii", 1, 7), struct.pack("<ii", 1, 10**9)
    path.write_bytes(path.read_bytes().replace(dimensions, claimed, 1))
    assert_refused_in_little_memory(path, "1,000,000,000 elements")


def test_v73_cells_count_together(write, cell):
    path = write("mat73", H=cell(*[1.0] * 10))
    with h5py.File(path, "r+") as file:
        page = file.create_dataset("#refs#/page", (5000, 5000), "f8", chunks=True)
        for position in range(10):
            file["H"][position, 0] = page.ref
    assert_refused_in_little_memory(path, "entries; the limit")


def test_text_past_the_limits(tmp_path):
    path = tmp_path / "h.csv"
    for text in ("1\n" * (2 * MAX_USERS), "1\n" * (MAX_USERS + 1), "1," * (3 * MAX_USERS)):
        path.write_text(text)
        with pytest.raises(ChannelFileError, match="limit"):
            read_channels(path)


def test_inspection_and_other_variables_load_nothing_large(write, named_format):
    path = write(named_format, big=np.ones((1000, 1000)), small=np.eye(2))
    assert peak_bytes(inspect_file, path) < 2**20
    assert peak_bytes(lambda: read_channels(path, variable="small")) < 2**20


def test_memory_is_a_small_multiple_of_the_array(write, binary_format, draw):
    channels = draw(2000, 100)
    path = write(binary_format, H=channels)
    assert peak_bytes(read_channels, path) < 3 * channels.nbytes
    assert_array_equal(read_channels(path), channels)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize(
    "value", [[[1.5, 2], [3, 4]], [1.5, -2e-9], {"H": [[1, 2]]}, [{"re": 1}], [["1+2j"]], []]
)
def test_json_is_refused_by_name(tmp_path, value, indent, encoding):
    (path := tmp_path / "h.txt").write_text(json.dumps(value, indent=indent), encoding)
    with pytest.raises(ChannelFileError, match=r"JSON.*numpy\.save"):
        read_channels(path)


@pytest.mark.parametrize("title", ["[Channels]", "[1] Indoor", "{site A}"])
def test_a_title_in_brackets_is_not_json(tmp_path, title):
    (path := tmp_path / "h.txt").write_text(f"{title}\n1.5,2,3\n4,5.5,6\n")
    assert read_channels(path).tolist() == [[1.5, 2, 3], [4, 5.5, 6]]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_files_are_refused_by_name(tmp_path, layout):
    scipy.sparse.save_npz(path := tmp_path / "h.npz", scipy.sparse.eye_array(3, format=layout))
    with pytest.raises(ChannelFileError, match=r"sparse matrix.*toarray"):
        read_channels(path)
