"""Make complex numbers of two parts: real and imaginary, or magnitude and phase."""

from collections.abc import Sequence

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp.io._errors import ChannelFileError, option
from mbqcqp.io._formats.entry import Entry, join_parts
from mbqcqp.io._layout.axes import within
from mbqcqp.io._layout.request import Findings, Request

# One turn, with room for rounding.
_TURN = 6.29
# So many real parts have one sign by chance in one file of 2,000.
_FEWEST_FOR_A_PATTERN = 12
_UNITS = f"{option('magnitude_unit')}, linear or db, and {option('phase_unit')}, radians or degrees"


def combine(
    first: np.ndarray,
    second: np.ndarray,
    names: tuple[Sequence[str], Sequence[str]],
    request: Request,
    findings: Findings,
) -> np.ndarray:
    """Join two real arrays. `names` holds what the file calls the first and the second parts."""
    firsts, seconds = names
    pairing = naming.pair_up([*firsts[:1], *seconds[:1]])
    if pairing and pairing.first != [0]:
        raise ChannelFileError(
            f"By their names, {firsts[0]!r} is the second part and {seconds[0]!r} the first. "
            "Give the real part or the magnitude first."
        )
    if request.is_polar or (pairing and pairing.is_polar):
        return _from_polar(first, second, names, request, findings)
    if not pairing and _look_polar(first, second):
        findings.doubts["parts"] = (
            "The parts were read as real and imaginary, but their values look like magnitudes "
            f"and phases. If they are, give {_UNITS}."
        )
    return join_parts(first, second)


def of_two(
    first: Entry, second: Entry, names: tuple[str, str], request: Request, findings: Findings
) -> Entry:
    """Join two variables, or the arrays of two files."""
    if request.has_parts_within:
        raise ChannelFileError(
            f"{option('parts')} and {option('parts_axis')} are for both parts in one array, "
            f"{option('imag_variable')} and {option('imag_file')} for two. Give one kind."
        )
    if first.is_complex or second.is_complex or first.shape != second.shape:
        given = "imag_variable" if request.imag_file is None else "imag_file"
        raise ChannelFileError(
            f"The first part and {option(given)} must be two different real arrays of one shape, "
            f"not {first.describe()} and {second.describe()}."
        )

    def load() -> np.ndarray:
        return combine(first.read(), second.read(), ([names[0]], [names[1]]), request, findings)

    findings.notes.append(f"second parts from {names[1]!r}")
    return attrs.evolve(first, dtype="complex128", load=load, gaps=first.gaps or second.gaps)


def of_one(entry: Entry, request: Request, findings: Findings) -> tuple[Entry, int | None]:
    """Join the parts along an axis. Return also that axis, if it holds nothing else."""
    if entry.is_complex:
        raise ChannelFileError(
            f"The numbers are complex already. Leave out {option('parts')} and "
            f"{option('parts_axis')}."
        )
    axis = _parts_axis(entry.shape, request)
    half = entry.shape[axis] // 2
    in_halves = request.parts == "halves"
    pieces = (slice(half), slice(half, None)) if in_halves else (np.s_[0::2], np.s_[1::2])

    def load() -> np.ndarray:
        array = entry.read()
        first, second = (array[(slice(None),) * axis + (piece,)] for piece in pieces)
        return combine(first, second, ([], []), request, findings)

    roles = (request.users_axis, request.antennas_axis, request.slots_axis)
    has_role = axis in [role % len(entry.shape) for role in roles if role is not None]
    is_used_up = half == 1 and not has_role and (request.parts is None or len(entry.shape) > 2)
    shape = entry.shape if is_used_up else (*entry.shape[:axis], half, *entry.shape[axis + 1 :])
    findings.notes.append(f"parts{'' if half == 1 else f' in {request.parts}'} on axis {axis}")
    joined = attrs.evolve(entry, shape=shape, dtype="complex128", load=load)
    return joined, axis if is_used_up else None


def ways_to_join(shape: tuple[int, ...], twins: Sequence[str]) -> str:
    """Name the options that could make complex numbers of a real array."""
    ways = [option("imag_variable", twin) for twin in twins[:3]]
    ways += [option("parts_axis", axis) for axis, length in enumerate(shape) if length == 2]
    even = [axis for axis, length in enumerate(shape) if length > 2 and length % 2 == 0]
    if even:
        along = "" if even == [_default_axis(shape)] else f", with {option('parts_axis')}"
        if along and _default_axis(shape) in even:
            along += " if they are not in columns"
        ways.append(
            f"{option('parts', 'pairs')} for re, im, re, im or {option('parts', 'halves')} for all "
            f"real parts first{along}"
        )
    ways.append(f"{option('imag_file')} for a second file")
    return f"{'; '.join(ways)}. For magnitudes and phases add {option('phase_unit')}"


def _default_axis(shape: tuple[int, ...], antennas: int | None = None) -> int | None:
    """Return the last axis that is longer than one, unless that would be a guess."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    if long and (len(long) <= 2 or shape[long[-1]] == 2 or long[-1] == antennas):
        return long[-1]
    return None


def _parts_axis(shape: tuple[int, ...], request: Request) -> int:
    axis = within(shape, request.parts_axis, "parts_axis")
    if axis is None:
        axis = _default_axis(shape, within(shape, request.antennas_axis, "antennas_axis"))
    if axis is None:
        raise ChannelFileError(
            f"Shape {shape} does not tell along which axis the parts lie. "
            f"Give {option('parts_axis')}."
        )
    if shape[axis] % 2:
        raise ChannelFileError(
            f"Axis {axis} of shape {shape} has an odd length, so it is not made of two parts. "
            f"Leave out labels with {option('columns')}, or give another {option('parts_axis')}."
        )
    if shape[axis] > 2 and request.parts is None:
        raise ChannelFileError(
            f"Axis {axis} of shape {shape} is longer than two. Say how its parts are ordered with "
            f"{option('parts', 'pairs')} or {option('parts', 'halves')}."
        )
    return axis


def _from_polar(
    magnitude: np.ndarray,
    phase: np.ndarray,
    names: tuple[Sequence[str], Sequence[str]],
    request: Request,
    findings: Findings,
) -> np.ndarray:
    magnitude, phase = np.asarray(magnitude, float), np.asarray(phase, float)
    scale = request.magnitude_unit or _common_unit(names[0])
    angle = request.phase_unit or _common_unit(names[1])
    is_stated, is_negative = scale and angle, bool((magnitude < 0).any())
    scale = scale or ("db" if is_negative else "linear")
    angle = angle or ("degrees" if (np.abs(phase) > _TURN).any() else "radians")
    if scale == "linear" and is_negative:
        raise ChannelFileError(
            f"Some magnitudes are negative. Give {option('magnitude_unit', 'db')} if they are in "
            "decibels, or check the order of the parts."
        )
    reading = f"magnitudes {'in dB' if scale == 'db' else 'linear'}, phases in {angle}"
    findings.notes.append(reading)
    if not is_stated:
        findings.doubts["parts"] = (
            f"The units are not stated, and were taken from the values: {reading}. Give {_UNITS}."
        )
    size = 10 ** (magnitude / 20) if scale == "db" else magnitude
    return size * np.exp(1j * (np.radians(phase) if angle == "degrees" else phase))


def _common_unit(names: Sequence[str]) -> str | None:
    units = set(map(naming.unit, names))
    return units.pop() if len(units) == 1 else None


def _look_polar(first: np.ndarray, second: np.ndarray) -> bool:
    """The two parts of a channel are alike in sign and size. Magnitudes and phases are not."""
    known = np.isfinite(first) & np.isfinite(second)
    if known.sum() < _FEWEST_FOR_A_PATTERN:
        return False
    least, most = float(first[known].min()), float(first[known].max())
    reach = np.abs(second[known], dtype=float).max()
    fills_a_turn = _TURN / 3 < reach <= _TURN or 120 < reach <= 360
    if not fills_a_turn:
        return False
    return bool(least >= 0 or most <= 0 or not 1 / 3 < max(most, -least) / reach < 3)
