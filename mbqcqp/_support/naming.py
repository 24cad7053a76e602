"""What the names of columns, variables, axes and files say about their numbers."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_USERS = _words("user ue rx receiver terminal client device sta ms")
_ANTENNAS = _words("antenna ant tx element elem port")
_REALIZATIONS = _words(
    """realization realisation draw trial run sample snapshot frame time timestamp subcarrier
    carrier sc tone subband band freq frequency hz mhz ghz slot symbol batch"""
)
_NUMBERING = _words("id idx index name label no nr num number point # row col column dim")
_DESCRIPTIONS = _words(
    """x y z pos position loc location coord lat latitude lon long longitude alt altitude height
    dist distance range azimuth az elevation el aoa aod snr sinr noise rssi rsrp pathloss loss
    delay speed velocity los group cluster cell sector site priority weight target date remark
    comment note description"""
)

# Longer marks come first, so that "real" is not taken for "re" or "r".
_CARTESIAN_MARKS = (
    ("real", "imaginary"),
    ("real", "imaginär"),
    ("real", "imag"),
    ("real", "img"),
    ("real", "im"),
    ("inphase", "quadrature"),
    ("re", "imag"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
)
_REAL, _IMAGINARY = _words("real re"), _words("imaginary imag im")
_MAGNITUDE = _words("magnitude mag amplitude ampl amp abs modulus mod gain rho")
_PHASE = _words("phase pha ph phi angle ang arg theta")
_UNITS = {
    "db": "db", "lin": "linear", "linear": "linear",
    "deg": "degrees", "degree": "degrees", "°": "degrees", "rad": "radians", "radian": "radians",
}  # fmt: skip
_DECIBELS = re.compile(r"dB|(?i:(?:(?<![a-z])|gain|mag|loss)db[imw]?(?![a-z])|decibel)")
_KNOWN = _USERS | _ANTENNAS | _REALIZATIONS | _NUMBERING | _DESCRIPTIONS | _MAGNITUDE | _PHASE


class Pairing(NamedTuple):
    """The positions of the two parts of each complex number."""

    first: list[int]
    second: list[int]
    is_polar: bool = False


@functools.lru_cache(maxsize=2**14)
def tokens(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words in the singular, and numbers."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _mended(name).replace("dB", " db "))
    found = re.findall(r"[^\W\d_]+|\d+|[#°]", spaced.lower())
    return tuple(word[:-1] if word[-1] == "s" and _is_known(word[:-1]) else word for word in found)


def _mended(name: str) -> str:
    """Tools that tidy the names of columns make gain_d_b of gain_dB."""
    return re.sub(r"(?i)(?<![a-z])d[ _.-]b(?=m?(?![a-z]))", "dB", name)


def _is_known(word: str) -> bool:
    return word in _KNOWN or word in _UNITS


def axis_role(name: str) -> str | None:
    """Return what a name counts: "users", "antennas", "receive antennas" or "realizations"."""
    words = set(tokens(name)) - _NUMBERING - {"n"}
    if words & _REALIZATIONS and not words - _REALIZATIONS - {"ofdm", "s", "ms", "step"}:
        return "realizations"
    if not words or words - _USERS - _ANTENNAS - {"bs"}:
        return None
    if words & _USERS:
        return "receive antennas" if words & _ANTENNAS else "users"
    return "antennas" if words & _ANTENNAS else None


def mentions_users(name: str) -> bool:
    return not _USERS.isdisjoint(tokens(name))


def is_identifier(name: str) -> bool:
    """Tell whether a column of this name numbers or names the rows."""
    words = tokens(name)
    if words[:1] == ("unnamed",):  # pandas' word for an index that it has read back
        return True
    return bool(words) and (
        axis_role(name) is not None or words[-1] in _NUMBERING or set(words) <= _NUMBERING
    )


def is_description(name: str) -> bool:
    """Tell whether a name is that of a position, a time or another fact about a user."""
    return not (_DESCRIPTIONS | _REALIZATIONS).isdisjoint(tokens(name))


def stem(name: str) -> str | None:
    """Return what the names of a series such as ant0, ant1 share, or None without a number."""
    return re.sub(r"\d+", "", name).lower() if re.search(r"\d", name) else None


def unit(name: str) -> str | None:
    return next((_UNITS[word] for word in tokens(name) if word in _UNITS), None)


def in_decibels(name: str) -> bool:
    """Tell whether a name states dB, or a level such as dBm."""
    return bool(_DECIBELS.search(_mended(name)))


def is_gain_in_decibels(name: str) -> bool:
    """Tell a gain from a loss, which has the other sign, and from an SNR or a received power."""
    is_relative = re.search(r"(?i)db(?![a-z])|decibel", _mended(name))
    is_other = re.search(r"(?i)loss|atten|(?<![a-z])pl(?![a-z])", name)
    is_described = not _DESCRIPTIONS.isdisjoint(tokens(name))
    return bool(in_decibels(name) and is_relative and not (is_other or is_described))


def part_named(name: str) -> str | None:
    """Return "real", "imaginary", "magnitude" or "phase" if a whole word says so."""
    words, named_unit = set(tokens(name)), unit(name)
    if words & _REAL:
        return "real"
    if words & _IMAGINARY:
        return "imaginary"
    if words & _PHASE or named_unit in ("degrees", "radians"):
        return "phase"
    is_level = named_unit == "db" and not words & _DESCRIPTIONS  # a loss has the other sign
    return "magnitude" if words & _MAGNITUDE or is_level or name.count("|") == 2 else None


def pair_up(names: Sequence[str]) -> Pairing | None:
    """Pair the names that differ only in which part of a complex number they mark."""
    lowered = [name.lower().replace("in-phase", "inphase") for name in names]
    found = [_substituted(lowered, *marks) for marks in _CARTESIAN_MARKS]
    found += [_polar(names, by_number=False), _polar(names, by_number=True)]
    best = max(found, key=lambda pairing: len(pairing.first))
    # In a header of single letters, r and i are there by chance.
    is_chance = len(names) > 8 and all(len(name) < 3 and name.isalpha() for name in names)
    return best if best.first and not (is_chance and 2 * len(best.first) < len(names) - 4) else None


def _replacements(name: str, first: str, second: str) -> list[str]:
    return [name[: hit.start()] + second + name[hit.end() :] for hit in re.finditer(first, name)]


def _substituted(names: Sequence[str], first: str, second: str) -> Pairing:
    free = defaultdict(list)
    for position, name in enumerate(names):
        free[name].append(position)
    pairing = Pairing([], [])
    for position, name in enumerate(names):
        twin = next((twin for twin in _replacements(name, first, second) if free.get(twin)), None)
        if twin is not None and position in free[name]:
            free[name].remove(position)
            pairing.first.append(position)
            pairing.second.append(free[twin].pop(0))
    return pairing


def _polar(names: Sequence[str], *, by_number: bool) -> Pairing:
    """Pair a magnitude and a phase by the rest of their names, or by their numbers alone."""
    parts: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
    for position, name in enumerate(names):
        marks = _MAGNITUDE | _PHASE | _UNITS.keys() | {"power"}
        rest = tuple(word for word in tokens(name) if word not in marks)
        if by_number:
            rest = tuple(filter(str.isdigit, rest)) or (name,)
        parts.setdefault(rest, defaultdict(list))[part_named(name)].append(position)
    pairs = sorted(pair for by in parts.values() for pair in zip(by["magnitude"], by["phase"]))
    return Pairing([first for first, _ in pairs], [second for _, second in pairs], is_polar=True)
