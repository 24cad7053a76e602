"""Named arrays from an ``.npz`` file that nobody vouches for: headers first, and no pickle."""

import contextlib
import io
import math
import os
import stat
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.limits import MAX_ENTRIES, check_entries
from mbqcqp._support.validation import Array
from mbqcqp.io._errors import quote
from mbqcqp.io._storage.atomic import FileName

# NumPy itself refuses headers past 10,000 bytes.
_HEADER_BYTES = 2**14
# Deflate cannot pack more bytes than this into one.
_MAX_INFLATION = 1032
# Room for the largest channels, and as much again for everything else.
_MAX_TOTAL_BYTES = 2 * 16 * MAX_ENTRIES
_KIND_NAMES = {"b": "booleans", "i": "integers", "f": "reals", "c": "numbers", "U": "text"}

NOT_A_RESULT = "This is not a saved result. Make one with solve --output or save_result."


class ResultFileError(ValueError):
    """A file is not a saved result, is damaged, is too new, or claims what does not hold.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from mbqcqp.io import ResultFileError, load_result
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "channels.npz")
    ...     np.savez(path, H=np.eye(2))
    ...     try:
    ...         load_result(path)
    ...     except ResultFileError as error:
    ...         print(str(error).removeprefix(f"{path}: "))
    This is not a saved result. Make one with solve --output or save_result.
    """


def malformed(cause: str) -> ResultFileError:
    return ResultFileError(
        f"The result is damaged or was edited: {cause.rstrip('.')}. Copy it or solve again."
    )


def refuted(cause: str) -> ResultFileError:
    return ResultFileError(f"{cause}. Do not rely on this file; solve again.")


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Archive:
    """An open archive. Arrays that nobody asks for are never read."""

    def __init__(self, archive: zipfile.ZipFile, file_bytes: int) -> None:
        self._archive, self._file_bytes = archive, file_bytes
        self._headers: dict[str, Header] = {}
        self._claimed_bytes = 0
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        self.names = {name.removesuffix(".npy") for name in members}
        # Other readers also take a member without the suffix; all must see the same arrays.
        if len(self.names) < len(members) or self.names & set(archive.namelist()):
            raise malformed("two arrays have the same name")

    def header(self, name: str) -> Header:
        """The shape and type of an array whose size is within the limits and is really there."""
        if name not in self._headers:
            if name not in self.names:
                raise malformed(f"the array {quote(name)} is missing")
            self._headers[name] = self._checked_header(name)
        return self._headers[name]

    def check_kind(self, name: str, kind: str) -> None:
        """Refuse an array unless it is of this NumPy kind, or of one that converts to it."""
        dtype = self.header(name).dtype
        if dtype.kind not in {"i": "iu", "f": "iuf", "c": "iufc"}.get(kind, kind):
            raise malformed(f"{quote(name)} holds {dtype.name}, not {_KIND_NAMES[kind]}")

    def load(self, name: str) -> Array:
        self.header(name)
        with _parser_errors(), self._archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def scalar(self, name: str, kind: str) -> Any:
        self.check_kind(name, kind)
        if self.header(name).shape != ():
            raise malformed(f"{quote(name)} is not a single value")
        array = self.load(name)
        with _parser_errors():  # text may hold code points that do not exist
            return array.item()

    def _checked_header(self, name: str) -> Header:
        member = self._archive.getinfo(f"{name}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise malformed("it is not compressed as NumPy does it")
        with _parser_errors(), self._archive.open(member) as stream:
            head = io.BytesIO(stream.read(_HEADER_BYTES))
            if np.lib.format.read_magic(head) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(head)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(head)
        if dtype.kind not in "biufcU":
            raise malformed(f"{quote(name)} holds objects or records, which are never loaded")
        try:
            check_entries(quote(name), [max(length, 1) for length in shape])
        except ValueError:
            raise malformed(f"{quote(name)} claims shape {shape}, past the size limit") from None
        claimed = math.prod(shape) * dtype.itemsize
        inflation = 1 if member.compress_type == zipfile.ZIP_STORED else _MAX_INFLATION
        if claimed != member.file_size - head.tell() or claimed > inflation * self._file_bytes:
            raise malformed(f"{quote(name)} claims shape {shape}, which its data does not match")
        self._claimed_bytes += claimed
        if self._claimed_bytes > _MAX_TOTAL_BYTES:
            raise malformed(f"its arrays claim more than {_MAX_TOTAL_BYTES // 2**30} GiB")
        return Header(shape, dtype)


@contextlib.contextmanager
def open_archive(path: FileName) -> Iterator[Archive]:
    """Open a file, and put its name before every complaint about its content."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not a {type(path).__name__}.")
    try:
        status = os.stat(path)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise ResultFileError("This is a pipe or a device. Save the data to a file first.")
        with open(path, "rb") as file:
            signature = file.read(2)
            if signature != b"PK":
                raise ResultFileError(NOT_A_RESULT) if signature else malformed("it is empty")
            with _parser_errors():
                archive = zipfile.ZipFile(file)
            with archive:
                yield Archive(archive, status.st_size)
    except ResultFileError as error:
        error.args = (f"{os.fspath(path)}: {error}",)
        raise


@contextlib.contextmanager
def _parser_errors() -> Iterator[None]:
    """On corrupted bytes NumPy and zipfile raise a dozen undocumented types."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = quote(str(error) or type(error).__name__, width=100)
        raise malformed(f"the archive is cut short or corrupt ({cause})") from error
