"""MATLAB's v5 format, which ``save -v6`` and ``save -v7`` write.

SciPy's reader trusts the type codes and sizes in a file: one wrong byte can crash the interpreter
or take gigabytes, and it cannot list a struct's fields without loading them. So the elements are
walked here, each checked against the one around it. The tests compare the results with SciPy's.
"""

import math
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, NamedTuple

import attrs
import numpy as np

from mbqcqp.io._errors import ChannelFileError, damaged, quote
from mbqcqp.io._formats import matlab
from mbqcqp.io._formats.entry import Entry, complex_name, join_parts
from mbqcqp.io._formats.mat5_bytes import CompressedBytes, PlainBytes

HEADER_BYTES = 128
# The header ends in the version and a byte-order mark.
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}

_MATRIX, _COMPRESSED = 14, 15
_STORAGE_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_NUMERIC_CLASSES = {
    6: "float64", 7: "float32", 8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32",
    13: "uint32", 14: "int64", 15: "uint64",
}  # fmt: skip
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_OTHER_CLASSES = {3: "object", 4: "char", 5: "sparse", 16: "function_handle"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
# Room for the names of 65,536 fields; names and shapes are read before any size is checked.
_MAX_METADATA_BYTES = 2**22
# NumPy 1 holds no array with more axes.
_MAX_AXES = 32


class _Element(NamedTuple):
    code: int
    start: int
    length: int


@attrs.define
class _Cursor:
    """Steps through the elements between two offsets."""

    data: PlainBytes | CompressedBytes
    order: str
    offset: int
    end: float

    def element(self) -> _Element:
        code = self._word(self.offset)
        if code >> 16:  # up to four bytes of data share eight bytes with their tag
            element, following = _Element(code & 0xFFFF, self.offset + 4, code >> 16), 8
        else:
            length = self._word(self.offset + 4)
            element, following = _Element(code, self.offset + 8, length), 8 + length + -length % 8
        self.offset += following
        if element.start + element.length > min(self.end, self.offset):
            raise damaged("an element is longer than the variable around it")
        return element

    def matrix(self) -> "_Cursor":
        code, start, length = self.element()
        if code != _MATRIX:
            raise damaged("an array is missing")
        return _Cursor(self.data, self.order, start, start + length)

    def metadata(self) -> bytes:
        _, start, length = self.element()
        if length > _MAX_METADATA_BYTES:
            raise damaged("a name or shape is too long")
        return bytes(self.data.read(start, length))

    def integers(self) -> tuple[int, ...]:
        raw = self.metadata()
        if not 0 < len(raw) <= 4 * _MAX_AXES or len(raw) % 4:
            raise damaged("an array's header is malformed")
        return struct.unpack(f"{self.order}{len(raw) // 4}I", raw)

    def numbers(self, shape: tuple[int, ...]) -> np.ndarray:
        """Read one part of an array in its storage type, which may be narrower than its class."""
        code, start, length = self.element()
        if code not in _STORAGE_TYPES:
            raise damaged("an array has an unknown number type")
        dtype = np.dtype(self.order + _STORAGE_TYPES[code])
        if length != math.prod(shape) * dtype.itemsize:
            raise damaged("an array's data does not match its shape")
        return np.frombuffer(self.data.read(start, length), dtype).reshape(shape, order="F")

    def _word(self, offset: int) -> int:
        return struct.unpack(self.order + "I", self.data.read(offset, 4))[0]


class _Header(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    name: str


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Describe each variable, and each field of a struct."""
    variables: dict[str, tuple[_Header, _Cursor]] = {}
    for cursor in _top_level(file):
        header = _read_header(cursor)
        if header.name in variables:
            raise ChannelFileError(
                f"Two variables are called {quote(header.name)}. Save each under its own name."
            )
        if header.name:  # the one without a name is MATLAB's own store of objects
            variables[header.name] = header, cursor
    for name, (header, cursor) in variables.items():
        for entry in _entries(header, cursor, depth=0):
            yield _verified(entry, cursor).inside(name)


def _top_level(file: IO[bytes]) -> Iterator[_Cursor]:
    whole = PlainBytes(file, 0, os.fstat(file.fileno()).st_size)
    order = BYTE_ORDERS[bytes(whole.read(HEADER_BYTES - 4, 4))]
    offset = HEADER_BYTES
    while offset < whole.length:
        code, length = struct.unpack(order + "II", whole.read(offset, 8))
        if offset + 8 + length > whole.length:
            raise damaged("a variable is longer than the file")
        data: PlainBytes | CompressedBytes = PlainBytes(file, offset, 8 + length)
        if code == _COMPRESSED:
            data = CompressedBytes(PlainBytes(file, offset + 8, length))
        yield _Cursor(data, order, 0, math.inf).matrix()
        offset += 8 + length


def _read_header(cursor: _Cursor) -> _Header:
    if cursor.offset == cursor.end:  # MATLAB writes an unset cell or field as a bare tag
        return _Header(6, (0, 0), "")
    flags = cursor.integers()[0]
    shape = (1, 1) if flags & 0xFF == _OPAQUE else cursor.integers()
    return _Header(flags, shape, _decode(cursor.metadata()))


def _entries(header: _Header, cursor: _Cursor, depth: int) -> Iterator[Entry]:
    flags, shape, _ = header
    code = flags & 0xFF
    if depth > matlab.MAX_DEPTH:
        raise damaged("structs or cells are nested too deeply")
    if code == _CELL:
        cells = (_next_entries(cursor, depth) for _ in range(math.prod(shape)))
        yield from matlab.stack("cell", shape, cells)
    elif code == _STRUCT:
        yield from _struct_entries(shape, cursor, depth)
    elif code == _OPAQUE:
        cursor.metadata()  # the type system; the class name follows
        yield matlab.unreadable(_decode(cursor.metadata()), shape)
    elif flags & _LOGICAL_FLAG:
        mask = partial(_load, cursor, shape, False) if code in _NUMERIC_CLASSES else None
        yield Entry(shape=shape, dtype="logical", load_mask=mask)
    elif code in _OTHER_CLASSES:
        yield matlab.unreadable(_OTHER_CLASSES[code], shape)
    elif code in _NUMERIC_CLASSES:
        is_complex, dtype = bool(flags & _COMPLEX_FLAG), _NUMERIC_CLASSES[code]
        load = partial(_load, cursor, shape, is_complex)
        yield Entry(shape=shape, dtype=complex_name(dtype) if is_complex else dtype, load=load)
    else:
        raise damaged("an array has an unknown class")


def _next_entries(parent: _Cursor, depth: int) -> Iterator[Entry]:
    cursor = parent.matrix()
    return _entries(_read_header(cursor), cursor, depth + 1)


def _struct_entries(shape: tuple[int, ...], cursor: _Cursor, depth: int) -> Iterator[Entry]:
    width = max(cursor.integers()[0], 1)
    names = cursor.metadata()
    fields = [_decode(names[start : start + width]) for start in range(0, len(names), width)]

    def one_struct() -> Iterator[Entry]:
        for field in fields:
            for entry in _next_entries(cursor, depth):
                yield entry.inside(field)

    if not fields:
        yield Entry(shape=shape, dtype="struct")
    elif math.prod(shape) == 1:
        yield from one_struct()
    else:
        yield from matlab.stack("struct", shape, (one_struct() for _ in range(math.prod(shape))))


def _load(start: _Cursor, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    cursor = attrs.evolve(start)
    array = cursor.numbers(shape)
    if is_complex:
        array = join_parts(array, cursor.numbers(shape))
    if cursor.offset < cursor.end:
        raise damaged("an array holds more data than its header announces")
    return array


def _verified(entry: Entry, variable: _Cursor) -> Entry:
    """Make every load of an entry end by checking the variable that it is part of."""

    def load(read: Callable[[], np.ndarray]) -> np.ndarray:
        array = read()
        variable.data.verify(variable.end)
        return array

    return attrs.evolve(
        entry,
        load=entry.load and partial(load, entry.load),
        load_mask=entry.load_mask and partial(load, entry.load_mask),
        from_matlab=True,
        elements=tuple(_verified(element, variable) for element in entry.elements),
    )


def _decode(name: bytes) -> str:
    return name.partition(b"\0")[0].decode(errors="replace")
