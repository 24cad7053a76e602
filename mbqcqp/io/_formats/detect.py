"""Tell a file's format from its content."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO

from mbqcqp.io._errors import ChannelFileError, damaged
from mbqcqp.io._formats import hdf5, mat4, mat5, mat73, npy, npz, xlsx
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._formats.text import lines, rows

# A scanner leaves on the stack whatever must stay open until the arrays are loaded.
Scanner = Callable[[IO[bytes], ExitStack], Iterator[Entry]]

_HEAD_BYTES = 4096
_FOREIGN_FORMATS = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded because it can run code. "
    "Save the array with numpy.save",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": "a compressed file. Unpack it first",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook in the old .xls format, or one with a password. "
    "Save it as .xlsx without one, or as CSV",
    rb"CDF[\x01\x02\x05]": "a NetCDF 3 file. Convert it to NetCDF 4, as with nccopy -k nc4",
    rb"Octave-1-[LB]": "Octave's binary format. Save it with save -v7",
    rb"PAR1[\x00-\x1f]|ARROW1\x00": "a Parquet or Arrow table. Save it as CSV",
    rb"(?s)(#[^\n]*\n)?# name: [^\n]*\n# type: ": "Octave's text format. Save it with save -v7",
    rb"%%MatrixMarket": "a Matrix Market file. Save the full matrix as .npy, .mat or CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download or export the data itself",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# The option line, as in "# GHz S RI R 50". Any of its fields may be left out.
_TOUCHSTONE = re.compile(
    r"(?im)^[ \t]*#(?=.*\b([kmg]?hz|r[ \t]+\d+)\b)"
    r"([ \t]*\b([kmg]?hz|[syzhg]|ri|ma|db|r[ \t]+[\d.]+)\b){2,4}[ \t]*(!.*)?\r?$"
)
# An object, or a list of lists, objects, texts or numbers. A title such as "[1] Indoor" is neither.
_JSON = re.compile(r'\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*([\[{"]|\]\s*$|[-\d.eE+]+\s*,))')


def detect(file: IO[bytes]) -> tuple[str, Scanner]:
    """Return the name of the file's format and the function that lists its variables."""
    head = file.read(_HEAD_BYTES)
    if not head:
        raise ChannelFileError("The file is empty. Export or copy it again.")
    if head.startswith(npy.MAGIC):
        return "npy", npy.scan
    if head.startswith(npz.MAGICS):
        return ("xlsx", xlsx.scan) if xlsx.is_workbook(file) else ("npz", npz.scan)
    if _has_hdf5_signature(file):
        return ("MATLAB v7.3", mat73.scan) if b"MATLAB" in head[:20] else ("HDF5", hdf5.scan)
    if head[mat5.HEADER_BYTES - 4 : mat5.HEADER_BYTES] in mat5.BYTE_ORDERS:
        return "MATLAB v5", mat5.scan
    if re.match(rb"MATLAB \d\.\d MAT-file", head):
        raise damaged("the MAT-file header is incomplete")
    for signature, advice in _FOREIGN_FORMATS.items():
        if re.match(signature, head):
            raise ChannelFileError(f"This is {advice}.")
    if mat4.SIGNATURE.match(head):
        return "MATLAB v4", mat4.scan
    text = _text(file)
    return "text", lambda *_: rows.scan(text)


def _text(file: IO[bytes]) -> str:
    """Return the content of a file that is of no other format, if it may be a table."""
    size = os.fstat(file.fileno()).st_size
    if size > lines.MAX_BYTES:
        raise ChannelFileError(
            f"The file is {size:,} bytes long; the limit for text is {lines.MAX_BYTES:,}. "
            "Save the channels as .npy or .mat."
        )
    file.seek(0)
    text = lines.decoded(file.read())
    if text is None or _CONTROL.search(head := text[:_HEAD_BYTES]):
        raise ChannelFileError(
            "The content is not .npy, .npz, MATLAB v4 to v7.3, HDF5, .xlsx or text, or it is "
            "damaged. Save the channels in one of these formats, and text as UTF-8."
        )
    if _TOUCHSTONE.search(head) or re.search(r"(?i)\.s\d+p$", str(file.name)):
        raise ChannelFileError(
            "This is a Touchstone file, which holds network parameters over frequency and not "
            "a channel matrix. Read it with scikit-rf, and save the channels with numpy.save."
        )
    if _JSON.match(head):
        raise ChannelFileError(
            "This is JSON or a printed list, which has no standard form for complex numbers. "
            "Load it in Python, as with json.load, and save the array with numpy.save."
        )
    return text


def _has_hdf5_signature(file: IO[bytes]) -> bool:
    """Look where HDF5 allows its signature: at 0, 512, 1024, 2048 and so on."""
    offset, size = 0, os.fstat(file.fileno()).st_size
    while offset < size:
        file.seek(offset)
        if file.read(len(hdf5.MAGIC)) == hdf5.MAGIC:
            return True
        offset = max(512, 2 * offset)
    return False
