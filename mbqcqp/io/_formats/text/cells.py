"""From a line of text to its cells, and from cells to numbers."""

import csv
import itertools
import re
from collections.abc import Sequence

from mbqcqp.io._errors import ChannelFileError, quote
from mbqcqp.io._formats.text.lines import Line

SPACES = " "
# The comma comes late because it may be a decimal mark among the others.
_DELIMITERS = (";", "\t", "|", ",", SPACES)

_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[edED][+-]?\d+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_SIGNED_IMAGINARY = re.compile(rf"[+-](?:{_UNSIGNED}\*?)?(?:im|[ijIJ])|[+-][ijIJ]\*?{_UNSIGNED}")
# Between spaces, a cell is quoted, in parentheses, or held together by a loose sign: 1 + 2j.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\([^()]*\)(?!\S)|\S+(?:(?: [+-]|(?<=[\d.][+-])) \S+)*)')
_LOOSE_SIGN = re.compile(r"[+-] ")

_SPACE_AT_SIGN = re.compile(r" (?:(?=[+\-)*j])|(?<=[+\-(*] ))")
_JULIA_UNIT = re.compile(r"(?<=[\d.])\*?im")
_UNIT_FIRST = re.compile(rf"j\*?({_UNSIGNED})")
_FOREIGN_CHARACTER = re.compile(r"[^0-9e.+\-j()\n]")
_BARE_COMMA = re.compile(r",(?:(?!\d)|(?<!\d,))")
# In a spreadsheet (1.5) can mean -1.5.
_REAL_IN_PARENTHESES = re.compile(r"\([^j)]*\)")

_MISSING = re.compile(
    r"[(+-]*(nan|inf|infinity|na|n/a|null|none|#.+[!?]|#n/a|#nv)([+\-j)].*)?|[-?]", re.I
)
_NUMBER_START = re.compile(r"[\s(\[{'=+\-.,]*(\d|[ij]\)?$|[ij]\*?\d*\.\d)", re.I)
_WORD = re.compile(r"[^\W\d_]{3}")
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./](19|20)\d\d\b|\d\d?:\d\d")
_DECIMAL_START = re.compile(r"[(+-]*\d*[.,]\d")
_PART = r"\s*([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan))\s*"
_PAIR = re.compile(rf"\({_PART},{_PART}\)", re.I)


def join_pairs(lines: list[Line]) -> list[Line]:
    """Rewrite ``(re,im)``, as C++ and Fortran print it, before its comma can split it."""
    paired = [line for line in lines if "(" in line.text and _PAIR.search(line.text)]
    if not paired:
        return lines
    # Among decimal commas, (1,5) is how a spreadsheet writes -1.5.
    if not any("." in line.text for line in paired) and any(
        re.search(r"\d,\d", _PAIR.sub("", line.text)) for line in lines
    ):
        return lines
    return [line._replace(text=_PAIR.sub(_as_sum, line.text)) for line in lines]


def _as_sum(pair: re.Match[str]) -> str:
    return f"({pair[1]}+{pair[2].removeprefix('+')}j)"


def common_delimiter(lines: Sequence[Line]) -> str:
    """Go by a middle and the last line, since either may be a title or damaged."""
    samples = [*lines[-1:], *lines[len(lines) // 2 - 1 :][:1]]

    def numbers_found(delimiter: str) -> int:
        cells = [cell for line in samples for cell in split(line, delimiter)[:16]]
        return sum(parse([cell]) is not None for cell in cells)

    return max(map(_find_delimiter, samples), key=numbers_found, default=SPACES)


def _find_delimiter(line: Line) -> str:
    """Return the delimiter under which a line of data reads as numbers."""
    unquoted = re.sub(r'"[^"]*"', "", line.text)
    present = [mark for mark in _DELIMITERS if mark in unquoted or mark == SPACES]
    for delimiter in present:
        cells = [cell for cell in split(line, delimiter) if cell]
        if len(cells) > 1 and not resembles_number(cells[0]):
            del cells[0]
        if parse(cells) is not None:
            return delimiter
    # With several labels, it is the first that leaves a number whole.
    whole = (mark for mark in present if any(parse([cell]) for cell in split(line, mark)[-16:]))
    return next(whole, present[0])


def split(line: Line, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes and without empty cells at the end."""
    if delimiter == SPACES:
        cells = line.text.split()
        text = " ".join(cells)
        if '"' in text or _LOOSE_SIGN.search(text) or _has_open_cell(text, cells):
            cells = [quoted or plain for quoted, plain in _SPACED_CELL.findall(text)]
    elif '"' in line.text:
        try:
            cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ChannelFileError(f"Line {line.number} has a broken quote. Mend it.") from error
    else:
        cells = line.text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def check_spacing(number: int, cells: Sequence[str]) -> None:
    """Refuse ``1 -2j`` between spaces, which is one number or two."""
    for left, right in itertools.pairwise(cells):
        if right.startswith(("+", "-")) and _SIGNED_IMAGINARY.fullmatch(right):
            if not _REAL.fullmatch(left):
                continue
            raise ChannelFileError(
                f"Line {number}: {quote(f'{left} {right}')} could be one number or two. "
                "Remove the space, or separate the numbers with commas."
            )


def parse(cells: Sequence[str]) -> list[complex] | None:
    """Return the numbers in the cells, or None if any cell is not one.

    The cells are rewritten into Python's notation all at once, which is several times faster
    than one by one.
    """
    text = "\n".join(cells).lower()
    if "im" in text:  # Julia writes 1.0 + 2.0im, and 1.0f0 in single precision
        text = _JULIA_UNIT.sub("j", text).replace("f", "e")
    text = text.replace("i", "j").replace("d", "e")
    if " " in text:
        text = _SPACE_AT_SIGN.sub("", re.sub(" +", " ", text))
    if ("," in text and _BARE_COMMA.search(text)) or (
        "(" in text and _REAL_IN_PARENTHESES.search(text)
    ):
        return None
    text = text.replace(",", ".").replace("+-", "-").replace("*j", "j")
    text = _UNIT_FIRST.sub(r"\1j", text)
    if _FOREIGN_CHARACTER.search(text):
        return None
    try:
        return list(map(complex, text.split("\n")))
    except ValueError:
        return None


def resembles_number(cell: str) -> bool:
    """Tell a number, even a mistyped or missing one, from a name."""
    return bool(_MISSING.fullmatch(cell) or (_NUMBER_START.match(cell) and not _WORD.search(cell)))


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or a way to write that there is no value."""
    return not cell or bool(_MISSING.fullmatch(cell.replace(" ", "")))


def is_word(cell: str) -> bool:
    """Tell whether a cell is a name or a date, and cannot be a damaged number."""
    if _DATE_OR_TIME.match(cell):
        return True
    return not (is_missing(cell) or resembles_number(cell) or _DECIMAL_START.match(cell))


def _has_open_cell(text: str, cells: list[str]) -> bool:
    return "(" in text and any(cell[0] == "(" and cell[-1] != ")" for cell in cells)
