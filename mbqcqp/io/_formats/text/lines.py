"""From the bytes of a text file to its lines, without empty ones."""

import codecs
import contextlib
import io
import os
import re
from typing import IO, NamedTuple

from mbqcqp._support.limits import MAX_USERS
from mbqcqp.io._errors import ChannelFileError, damaged

# About 25 million complex numbers at full precision, and a minute of parsing.
MAX_BYTES = 2**30
# Room for titles and headers above the largest table.
_MAX_COMMENTS = 1_000
MAX_LINES = MAX_USERS + 2 * _MAX_COMMENTS
# The longest row that the limits allow, at 80 characters a number.
_MAX_LINE_LENGTH = 80 * MAX_USERS

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TWO_BYTE_CODE_PAGES = ("shift_jis", "gbk", "cp950", "cp949")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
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


class Line(NamedTuple):
    number: int
    text: str
    # Whether a line end follows it, as one does unless the file was cut or typed by hand.
    ended: bool = True
    is_comment: bool = False


def looks_like_text(head: bytes) -> bool:
    return not _CONTROL.search(roughly_decoded(head))


def roughly_decoded(head: bytes) -> str:
    """Return the start of a file as text in which at least the ASCII characters are right."""
    return head.removeprefix(codecs.BOM_UTF8).decode(_wide_encoding(head) or "latin-1", "replace")


def read_lines(file: IO[bytes]) -> list[Line]:
    """Return the lines that hold something, numbered from one."""
    size = os.fstat(file.fileno()).st_size
    if size > MAX_BYTES:
        raise ChannelFileError(
            f"The text is {size:,} bytes long; the limit is {MAX_BYTES:,}. Save it as .npy or .mat."
        )
    wide = _wide_encoding(file.read(256))
    try:
        return _decode(file, wide or "utf-8", "strict")
    except UnicodeDecodeError as error:
        if wide:
            raise damaged(f"it is not valid {wide.upper()}") from error
    file.seek(0)
    return _decode(file, _code_page(file.read()), "replace")


def _code_page(data: bytes) -> str:
    """Return a code page that keeps the rows whole. Which letters it makes of names is no matter.

    Half of a two-byte character can look like a bar, a quote, a dash or a space.
    """
    bar_counts = {}
    if re.search(rb"[\x81-\xa0]|[\xa1-\xfe]\|", data):
        for encoding in _TWO_BYTE_CODE_PAGES:
            with contextlib.suppress(UnicodeDecodeError):
                bar_counts[encoding] = _bar_counts(data.decode(encoding))
    bar_counts["cp1252"] = _bar_counts(data.decode("cp1252", "replace"))
    return min(bar_counts, key=bar_counts.__getitem__)


def _bar_counts(text: str) -> int:
    return len({line.count("|") for line in text.splitlines()})


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(file: IO[bytes], encoding: str, errors: str) -> list[Line]:
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, errors)
    lines: list[Line] = []
    try:
        for number, raw in enumerate(iter(lambda: stream.readline(_MAX_LINE_LENGTH), ""), 1):
            if len(raw) == _MAX_LINE_LENGTH or len(lines) > MAX_LINES:
                raise ChannelFileError(
                    f"At line {number:,} the table passes the limit of {MAX_USERS:,} rows or "
                    "columns. Split it into smaller files."
                )
            for part in [raw] if raw.isascii() else raw.translate(TYPOGRAPHY).split("\n"):
                line = typed_line(number, part)
                # Only comments above the table can say what its columns are.
                if line and not (line.is_comment and len(lines) >= _MAX_COMMENTS):
                    lines.append(line)
    finally:
        stream.detach()
    return lines


def typed_line(number: int, raw: str) -> Line | None:
    """Return a comment without its sign or a row without its comment, or None if it is empty."""
    if _COMMENT_LINE.match(raw.lstrip()):
        return Line(number, raw.strip().lstrip('"#%/` '), is_comment=True)
    text = _without_comment(raw)
    return Line(number, text, raw.endswith("\n")) if text else None


def _without_comment(text: str) -> str:
    # Old Windows tools end a file with Ctrl-Z; MATLAB users end a row with a semicolon.
    text = text.rstrip("\x1a\n\f\t ;")
    if not text.strip(' \t,;|"'):
        return ""
    if ("#" in text or "%" in text or "//" in text) and (found := _TRAILING_COMMENT.search(text)):
        return text[: found.end(1)].rstrip(";")
    return text
