"""A kernel takes any types and layouts, whichever it was first called with."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from mbqcqp._kernels.compiling import arguments, kernel, kernels

WIDE_BLAS = """
import ctypes
import numba.extending
import numpy as np
import scipy

numba.njit(lambda: 0)()  # Numba sets itself up first, since it may check SciPy's build too.
scipy.__config__.CONFIG["Build Dependencies"]["blas"]["cython blas ilp64"] = True
wide = ctypes.POINTER(ctypes.c_int64)

@ctypes.CFUNCTYPE(None, ctypes.c_void_p, wide, ctypes.c_void_p, wide, wide)
def potrf(triangle, order, matrix, stride, status):
    status[0] = order[0] + stride[0]

numba.extending.get_cython_function_address = lambda *_: ctypes.cast(potrf, ctypes.c_void_p).value
from mbqcqp._kernels.compiling import kernel
from mbqcqp._kernels.primitives import blas

print(kernel(lambda matrix: blas.potrf(0, 2**40, matrix, 3))(np.eye(3)))
"""


class Terms(NamedTuple):
    values: np.ndarray
    weight: float
    count: int


def add(out: np.ndarray, terms: Terms, offset: float) -> None:
    for j in range(terms.count):
        out[j] += terms.weight * terms.values[j] + offset


@pytest.fixture(params=["fingerprint", "describe"])
def keyed(request, monkeypatch):
    """Both ways in which a call finds its machine code."""
    if request.param == "describe":
        monkeypatch.setattr(kernels, "_key_of", arguments.describe)


added, product = kernel(add), kernel(lambda x, factor: x[0] * factor)


def test_integers_of_either_width_keep_their_values(keyed):
    short, long = np.array([2**30], "i4"), np.array([2**40], "i8")
    assert [product(short, 8), product(long, 8), product(short, np.int32(8))] == [
        2**33,
        2**43,
        2**33,
    ]


def test_a_number_is_not_cut_down_to_the_type_of_an_earlier_one(keyed):
    assert [product(np.array([3]), factor) for factor in (True, 2, 0.5)] == [3, 6, 1.5]


def test_annotated_numbers_need_no_further_compiling(keyed):
    out, ones = np.zeros(2), np.ones(2)
    added(out, Terms(ones, 1, True), False)
    added(out, Terms(ones, 0.5, np.int32(2)), 0.25)
    added(out, Terms(ones, np.int32(2), 2), 1)
    assert out.tolist() == [4.75, 3.75]
    assert len(added._by_signature) == 1


def test_what_is_written_to_a_strided_array_arrives(keyed):
    matrix, values = np.zeros((2, 2)), np.broadcast_to(3.0, 2)
    added(matrix[:, 1], Terms(values, 1.0, 2), 0.0)
    assert matrix.tolist() == [[0, 3], [0, 3]]


def test_a_copy_that_was_only_read_does_not_undo_what_was_written(keyed):
    out = np.array([1.0, 2.0])
    added(out, Terms(out[::-1], 1.0, 2), 0.0)
    assert out.tolist() == [3, 3]


def test_writing_to_a_read_only_array_is_refused(keyed):
    (out := np.zeros(2)).setflags(write=False)
    with pytest.raises(ValueError, match="read-only"):
        added(out, Terms(np.ones(2), 1.0, 2), 0.0)
    assert not out.any()


def test_blas_gets_64_bit_integers_where_scipy_was_built_with_them():
    assert int(subprocess.check_output([sys.executable, "-c", WIDE_BLAS])) == 2**40 + 3
