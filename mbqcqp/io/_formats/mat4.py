"""MATLAB's v4 format, through SciPy. It is never compressed, so the whole file is loaded."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import attrs
import numpy as np

from mbqcqp.io._errors import parser_errors_as_damage
from mbqcqp.io._formats import matlab
from mbqcqp.io._formats.entry import Entry, array_entry

# A matrix opens with its type, rows, columns, complex flag and length of name, in either order
# of bytes, and then its name.
SIGNATURE = re.compile(
    rb"(?s)(.\0{3}.{8}[\0\1]\0{3}.\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}.)[A-Za-z]"
)


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Describe each matrix."""
    from scipy.io import loadmat

    with parser_errors_as_damage():
        # A file would set aside as many bytes as a damaged header claims.
        matrices = loadmat(io.BytesIO(file.read()), chars_as_strings=False, spmatrix=False)
    for name, matrix in matrices.items():
        yield _entry(matrix).inside(name)


def _entry(matrix: Any) -> Entry:
    if not isinstance(matrix, np.ndarray):
        return matlab.unreadable("sparse", matrix.shape)
    if matrix.dtype.kind == "U":
        return matlab.unreadable("char", matrix.shape)
    return attrs.evolve(array_entry(matrix.shape, matrix.dtype, lambda: matrix), from_matlab=True)
