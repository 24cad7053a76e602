"""From the bytes of a text file to its lines, without empty ones."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from mbqcqp._support.limits import MAX_USERS
from mbqcqp.io._errors import ChannelFileError

# About 25 million complex numbers at full precision, and a minute of parsing.
MAX_BYTES = 2**30
# Room for titles and headers above the largest table.
_MAX_COMMENTS = 1_000
MAX_LINES = MAX_USERS + 2 * _MAX_COMMENTS
# The longest row that the limits allow, at 80 characters a number.
_MAX_LINE_LENGTH = 80 * MAX_USERS

# Unicode, and the code pages in which spreadsheets save. Others are read as one of these, which
# changes letters alone. Rarer ones would be taken by mistake, and turn minus signs into letters.
_ENCODINGS = [
    "ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32",
    "cp1252", "cp1251", "cp932", "gbk", "cp949", "cp950",
]  # fmt: skip
# What word processors put for minus signs, spaces and quotes, and what cannot be seen at all.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("\u2028\u2029\u0085", "\n")
)
# A spreadsheet's errors (#N/A, #DIV/0!, ####) are missing values, not comments.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}[,;\t]|(?<=[\s,;]#)#{2,}$)"
_COMMENT_LINE = re.compile(rf'"?(?:{_HASH}|%|//|```)')
# A cell such as #3 between tabs is a label.
_TRAILING_COMMENT = re.compile(
    rf'([\d.][ij]?[)"]?[,;]?)(?:\s+{_HASH}(?!\S+\t\S)|\s*#\s|\s*//|\s+%\s*[^\W\d])'
)
_LINE = re.compile(r"[^\r\n\x85\u2028\u2029]*(?:\r\n|.)", re.DOTALL)
_QUOTED = re.compile(r'(?<![^,;\t| ])"[^"]*"')
# Where a quoted cell ends does not depend on which of these delimiters the table has.
_TO_COMMAS = str.maketrans(";\t| ", ",,,,")


class Line(NamedTuple):
    number: int
    text: str
    # Whether a line end follows it, as one does unless the file was cut or typed by hand.
    ended: bool = True
    is_comment: bool = False


def decoded(data: bytes) -> str | None:
    """Return the text in the bytes, or None if they hold none."""
    from charset_normalizer import from_bytes

    # A table of numbers looks like noise beside prose, so no reading is dropped as too noisy.
    readings = from_bytes(data, threshold=math.inf, cp_isolation=_ENCODINGS)
    best = max(readings, key=lambda reading: reading.encoding == "utf_8", default=None)
    return None if best is None else str(best)


def read_lines(text: str) -> list[Line]:
    """Return the lines that hold something, numbered from one."""
    lines: list[Line] = []
    for number, raw in _records(text):
        if len(raw) > _MAX_LINE_LENGTH or len(lines) > MAX_LINES:
            raise ChannelFileError(
                f"At line {number:,} the table passes the limit of {MAX_USERS:,} rows or "
                "columns. Split it into smaller files."
            )
        line = _typed_line(number, raw)
        # Only comments above the table can say what its columns are.
        if line and not (line.is_comment and len(lines) >= _MAX_COMMENTS):
            lines.append(line)
    return lines


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number. A line break within a quoted cell becomes a space."""
    lines = (found[0] for found in _LINE.finditer(text))
    numbered = enumerate((raw if raw.isascii() else raw.translate(TYPOGRAPHY) for raw in lines), 1)
    for number, raw in numbered:
        if raw.count('"') % 2 and not _is_quote_in_comment(raw):
            record = itertools.chain([raw], (following for _, following in numbered))
            raw = _whole_record(number, record)
        yield number, raw


def _is_quote_in_comment(raw: str) -> bool:
    before = raw.partition('"')[0]
    return bool(_COMMENT_LINE.match(before.lstrip()) or _TRAILING_COMMENT.search(before))


def _whole_record(number: int, lines: Iterator[str]) -> str:
    ahead, behind = itertools.tee(lines)
    reader = csv.reader((line.translate(_TO_COMMAS) for line in ahead), strict=True)
    try:
        next(reader)
    except csv.Error:
        raise ChannelFileError(
            f"Line {number} opens a quote that no cell closes. Close it, or delete it."
        ) from None
    *broken, last = itertools.islice(behind, reader.line_num)
    return " ".join([*(line.rstrip("\r\n") for line in broken), last])


def _typed_line(number: int, raw: str) -> Line | None:
    """Return a comment without its sign or a row without its comment, or None if it is empty."""
    if _COMMENT_LINE.match(raw.lstrip()):
        return Line(number, raw.strip().lstrip('"#%/` '), is_comment=True)
    text = _without_comment(raw)
    return Line(number, text, raw.endswith(("\n", "\r"))) if text else None


def _without_comment(text: str) -> str:
    # Old Windows tools end a file with Ctrl-Z; MATLAB users end a row with a semicolon.
    text = text.rstrip("\x1a\r\n\f\t ;")
    if not text.strip(' \t,;|"'):
        return ""
    if "#" in text or "%" in text or "//" in text:
        # A comment sign within a quoted cell belongs to the cell.
        masked = _QUOTED.sub(lambda cell: "0" * len(cell[0]), text)
        if found := _TRAILING_COMMENT.search(masked):
            return text[: found.end(1)].rstrip(";")
    return text
