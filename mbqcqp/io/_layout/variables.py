"""Choose the variable that holds the channels, without guessing."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Sequence

import attrs

from mbqcqp._support import naming
from mbqcqp._support.limits import check_entries
from mbqcqp.io._errors import ChannelFileError, option, quote
from mbqcqp.io._formats.entry import Entry

# A whole workspace would bury the message.
_MAX_LISTED = 20
# The arrays that SciPy, AnnData and Julia store for a sparse matrix.
_SPARSE_PARTS = (
    {"data", "indices", "indptr"},
    {"data", "format", "shape"},
    {"colptr", "rowval", "nzval"},
)


class Listing:
    """The variables of a file, listed only as far as needed, since that can mean inflating."""

    def __init__(self, entries: Iterator[Entry]) -> None:
        self._entries = entries
        self._seen: list[Entry] = []

    def choose(self, name: str | None, argument: str, other: Entry | None = None) -> Entry:
        """Return the variable of that name, or else the only one that could be meant."""
        if not any(entry.name == name for entry in self._seen):
            for entry in self._entries:
                self._seen.append(entry)
                if entry.name == name:
                    break
        if not self._seen:
            raise ChannelFileError("The file holds no variables. Export it again.")
        if name is not None:
            return _named(self._seen, name, argument)
        return _only_candidate([entry for entry in self._seen if entry is not other] or self._seen)

    def others(self, chosen: Entry) -> list[Entry]:
        """Return the other data. Damage to them is no reason to refuse the chosen variable."""
        with contextlib.suppress(ChannelFileError):
            self._seen.extend(self._entries)
        rest = [entry for entry in self._seen if entry.name != chosen.name]
        return _without_coordinates(rest, self._seen)


def pick_element(
    entry: Entry, index: Sequence[int] | None
) -> tuple[Entry, Sequence[int] | None, tuple[int, ...]]:
    """Take one element of cells that cannot be stacked, by the last entry of the index.

    Return a readable entry within the limits, the rest of the index, and what was used of it.
    """
    used: tuple[int, ...] = ()
    while entry.elements and index:
        *index, position = index
        if not 0 <= position < len(entry.elements):
            raise ChannelFileError(
                f"{option('index')} is {position} for the elements of {quote(entry.name)}. "
                f"Give 0 to {len(entry.elements) - 1}."
            )
        entry, used = attrs.evolve(entry.elements[position], name=entry.name), (position, *used)
    _check(entry)
    return entry, index, used


def _label(entry: Entry) -> str:
    """Name an entry at the start of a sentence."""
    return f"Variable {quote(entry.name)}" if entry.name else "The array"


def _named(entries: Sequence[Entry], name: str, argument: str) -> Entry:
    if not entries[0].name:
        remedy = f"Leave out {option(argument)}."
        if argument == "imag_variable":
            remedy = (
                f"In place of {option(argument)}, say where the imaginary parts are with "
                f"{option('imag_file')}, {option('parts')} or {option('parts_axis')}."
            )
        raise ChannelFileError(f"The file holds one unnamed array. {remedy}")
    matches = [entry for entry in entries if entry.name == name] or [
        entry for entry in entries if _dotted(entry.name) == _dotted(name)
    ]
    if len(matches) == 1:
        return matches[0]
    fields = [entry for entry in entries if _dotted(entry.name).startswith(_dotted(name) + ".")]
    if fields:
        raise ChannelFileError(
            f"{quote(name)} is a struct or group. Give one of its members as {option(argument)}: "
            f"{_listing(fields)}."
        )
    close = difflib.get_close_matches(name, [entry.name for entry in entries])
    raise ChannelFileError(
        f"There is no variable {quote(name)}. Give one of these as {option(argument)}: "
        f"{_listing(sorted(entries, key=lambda entry: entry.name not in close))}."
    )


def _only_candidate(entries: Sequence[Entry]) -> Entry:
    last_names = {_dotted(entry.name).rpartition(".")[2] for entry in entries}
    if any(parts <= last_names for parts in _SPARSE_PARTS):
        raise ChannelFileError(
            "The file holds a sparse matrix. Save the full one, as with numpy.save(path, "
            f"matrix.toarray()), or name another array with {option('variable')}."
        )
    numeric = [entry for entry in entries if entry.readable or entry.hides_numbers]
    # Scalars beside an array are settings; a vector may be one user's channel.
    arrays = [entry for entry in numeric if entry.size > 1 or entry.hides_numbers]
    candidates = _without_coordinates(arrays, entries) or arrays or numeric or entries
    if len(candidates) == 1:
        return candidates[0]
    if not numeric:
        raise ChannelFileError(
            f"No variable is a numeric array with entries: {_listing(entries)}. "
            "Save the channels as one."
        )
    if pairing := naming.pair_up([entry.name for entry in candidates]):
        first, second = (candidates[group[0]].name for group in (pairing.first, pairing.second))
        raise ChannelFileError(
            f"Several variables could be the channels: {_listing(candidates)}. For the two parts, "
            f"give {option('variable', first)} and {option('imag_variable', second)}."
        )
    raise ChannelFileError(
        f"Several variables could be the channels: {_listing(candidates)}. "
        f"Choose one with {option('variable')}. If another holds its imaginary part, name that "
        f"with {option('imag_variable')}."
    )


def _without_coordinates(among: Sequence[Entry], entries: Sequence[Entry]) -> list[Entry]:
    """Leave out what only says where or when values were taken. Such values are never complex."""
    named = {name for entry in entries for name in entry.coordinates}
    return [
        entry
        for entry in among
        if entry.is_complex or not (entry.is_coordinate or entry.name.rpartition("/")[2] in named)
    ]


def _check(entry: Entry) -> None:
    if entry.size == 0:
        raise ChannelFileError(f"{_label(entry)} is empty: its shape is {entry.shape}.")
    if entry.load is None:
        raise ChannelFileError(f"{_label(entry)} ({entry.dtype}) cannot be read. {entry.obstacle}")
    try:
        check_entries(_label(entry), entry.shape)
    except ValueError as error:
        raise ChannelFileError(str(error)) from None


def _dotted(name: str) -> str:
    return name.strip("/").replace("/", ".")


def _listing(entries: Iterable[Entry]) -> str:
    lines = [f"{quote(entry.name, 120)} {entry.shape} {entry.dtype}" for entry in entries]
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = [f"and {len(lines) - _MAX_LISTED:,} more that inspect lists"]
    return ", ".join(lines)
