"""Values in decibels that come without phases, and so are not amplitudes as they stand."""

from itertools import pairwise

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp.io._errors import option, quote
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._layout.request import Findings, Request

# Real channels have both signs, and are seldom large. Gains in dB are neither.
_FEWEST_ENTRIES, _HIGHEST_LEVEL = 6, -3


def stated_by(entry: Entry) -> str | None:
    """Return the name, the unit or the title by which a real array is in decibels, if any."""
    names, table = [*entry.value_names, entry.name], entry.table
    # Where a column's own name has the unit, the lines above say nothing of the other columns.
    if table and not any(map(naming.in_decibels, table.names)):
        names += filter(_is_about_the_values, table.remarks.splitlines())
    return None if entry.is_complex else next(filter(naming.in_decibels, names), None)


def as_amplitudes(entry: Entry, request: Request, findings: Findings) -> Entry:
    """Convert what a header, a unit or the request calls gains in dB, and doubt other levels."""
    name = stated_by(entry)
    if name is None or request.magnitude_unit == "linear":
        return entry
    if request.magnitude_unit is None:
        convert, keep = option("magnitude_unit", "db"), option("magnitude_unit", "linear")
        if not (entry.value_names and all(map(naming.is_gain_in_decibels, entry.value_names))):
            findings.doubts["decibels"] = (
                f"By {quote(name)} the values may be in dB, but they were read as amplitudes. Give "
                f"{convert} if all are gains in dB, or {keep} to keep them. A loss has the other "
                "sign, so save it as a gain first."
            )
            return entry
        findings.doubts["decibels"] = (
            f"By {quote(name)} the values are gains in dB. They were made amplitudes, all of one "
            "phase, though beams depend on the phases. Add the phases to the file, or confirm "
            f"with {convert}."
        )
    findings.notes.append("magnitudes in dB, without phases")
    return attrs.evolve(entry, dtype="float64", load=lambda: 10 ** (entry.read() / np.float64(20)))


def doubt_first_parts(entry: Entry, request: Request, findings: Findings) -> None:
    """Doubt values in decibels that are about to be joined as real parts."""
    if not request.is_polar and (name := next(filter(naming.in_decibels, entry.value_names), None)):
        findings.doubts["decibels"] = (
            f"By {quote(name)} the first parts are in dB. Give {option('magnitude_unit', 'db')} "
            f"and {option('phase_unit')} to read the parts as magnitudes and phases."
        )


def doubt_levels(channels: np.ndarray, findings: Findings) -> None:
    """Doubt real values that look like decibels, where nothing says so."""
    if channels.dtype.kind == "c" or channels.size < _FEWEST_ENTRIES:
        return
    if np.fmax.reduce(channels, axis=None) < _HIGHEST_LEVEL:
        findings.doubts.setdefault(
            "decibels",
            f"Every value is below {_HIGHEST_LEVEL}, as gains in dB would be, but they were read "
            "as amplitudes. If they are in dB, say so in the name of the columns or the variable, "
            f"as in gain_dB, and give {option('magnitude_unit', 'db')}.",
        )


def _is_about_the_values(title: str) -> bool:
    """Tell "Gains in dB" from "SNR 10 dB", which gives another quantity."""
    words = naming.tokens(title)
    return not any(word.isdecimal() and after == "db" for word, after in pairwise(words))
