"""From a table to an array of channels, with an account of every column."""

from collections.abc import Sequence

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp._support.validation import list_some
from mbqcqp.io._errors import ChannelFileError, option, quote
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._formats.table import Table, matrix_table
from mbqcqp.io._layout import columns, keys, parts
from mbqcqp.io._layout.columns import Choice
from mbqcqp.io._layout.request import Findings, Request

_CARTESIAN = ("real part", "imaginary part")


@attrs.frozen
class Reading:
    """An array, the columns behind it, and whether its numbers were joined from two parts."""

    entry: Entry
    used: Sequence[int] = ()
    is_joined: bool = False


def interpret(entry: Entry, request: Request, findings: Findings) -> Reading:
    """Return the array that a table stands for. A stored array is a table only on request."""
    table = entry.table
    if table is None:
        if request.columns is None:
            return Reading(entry)
        if len(entry.shape) != 2:
            raise ChannelFileError(
                f"{option('columns')} is for a table or a matrix, not for shape {entry.shape}. "
                f"Pick along other axes with {option('index')}."
            )
        table = matrix_table(entry.read())
    choice = columns.choose(table, request, findings)
    is_complex = bool(table.written_complex.intersection(choice.used))
    is_narrow = len(choice.used) <= (1 if is_complex else 2)
    labels = sorted(set(range(table.width)).difference(choice.used))
    found = keys.find(table, labels, is_narrow=is_narrow, findings=findings)
    if found and is_narrow and len(choice.first) == 2 and not request.has_parts_apart:
        choice = _two_values_as_parts(table, choice, request, findings)
    elif choice.second:
        _check_order(table, choice, request)
    _account(table, choice, found, findings)
    if request.columns is None:
        _doubt_order(table, choice, findings)
        _doubt_comments(table, choice, findings)

    def load() -> np.ndarray:
        table.check(choice.used, request.allow_missing)
        if request.columns is None and not is_complex:
            columns.refuse_count(table, choice)
        values = _values(table, choice, is_complex, request, findings)
        if not found:
            return values
        return keys.arrange(values, found, allow_missing=request.allow_missing).reshape(shape)

    shape, axis_names = _axes(table, choice, found)
    is_one_column = choice.second and shape[1:] == (1,) and len(table.values) > 1
    if is_one_column and not any(map(naming.axis_role, table.names)):
        findings.doubts["long"] = (
            f"The one column of values was read as {shape[0]} users with one antenna. Confirm "
            f"that with {option('users_axis', 0)}, give {option('users_axis', 1)} if it is one "
            "user, or add the columns 'user' and 'antenna'."
        )
    dtype = "complex128" if is_complex or choice.second else "float64"
    array = attrs.evolve(
        entry,
        shape=shape,
        dtype=dtype,
        load=load,
        axis_names=axis_names,
        value_names=tuple(table.names[column] for column in choice.first),
    )
    return Reading(attrs.evolve(array, from_matlab=False), choice.used, bool(choice.second))


def _values(
    table: Table, choice: Choice, is_complex: bool, request: Request, findings: Findings
) -> np.ndarray:
    is_all = choice.first == list(range(table.width))
    first = table.values if is_all else table.values[:, choice.first]
    if not choice.second:
        return first if is_complex else first.real
    names = [table.names[k] for k in choice.first], [table.names[k] for k in choice.second]
    return parts.combine(first.real, table.values.real[:, choice.second], names, request, findings)


def _two_values_as_parts(
    table: Table, choice: Choice, request: Request, findings: Findings
) -> Choice:
    if not (request.has_parts_within or request.is_polar):
        findings.doubts["parts"] = (
            f"In {columns.name_columns(table, choice.first)} the values were read as real and "
            f"imaginary parts. Confirm that with {option('parts', 'pairs')}, or give "
            f"{option('phase_unit')} for magnitudes and phases."
        )
    return attrs.evolve(choice, first=choice.first[:1], second=choice.first[1:])


def _check_order(table: Table, choice: Choice, request: Request) -> None:
    """An option may repeat what the header says of the parts, but not contradict it."""
    used, half = choice.used, len(choice.first)
    stated = {"pairs": used[::2], "halves": used[:half], None: choice.first}[request.parts]
    is_cartesian = naming.part_named(table.names[choice.first[0]]) == "real"
    if stated != choice.first or (request.is_polar and is_cartesian):
        raise ChannelFileError(
            f"Line {table.header_line} names the parts otherwise than the options do. Leave out "
            f"{option('parts')} and the units to follow it, or mend the header."
        )


def _doubt_order(table: Table, choice: Choice, findings: Findings) -> None:
    """The beams follow the order of the columns, which may not be that of their numbers."""
    names = [table.names[column] for column in choice.first]
    if len(set(map(naming.stem, names))) > 1 or naming.stem(names[0]) is None:
        return
    numbers = [[int(word) for word in naming.tokens(name) if word.isdecimal()] for name in names]
    order = sorted(range(len(names)), key=numbers.__getitem__)
    # Two numbers in a name, as for a planar array, have no one order.
    if order != sorted(order) and len({tuple(number[:-1]) for number in numbers}) == 1:
        wanted = [group[k] for k in order for group in (choice.first, choice.second) if group]
        findings.doubts["order"] = (
            "The columns were read from left to right, which is not the order of the numbers in "
            f"their names. For that order, give {option('columns', columns.as_ranges(wanted))}."
        )


def _doubt_comments(table: Table, choice: Choice, findings: Findings) -> None:
    if table.commented_rows:
        findings.doubts["comments"] = (
            f"Line {list_some(table.commented_rows)} was skipped as a comment, but may be a row "
            "whose label starts with # or %. Take the sign away if it is, or confirm the reading "
            f"with {option('columns', columns.as_ranges(choice.used))}."
        )


def _axes(
    table: Table, choice: Choice, found: list[keys.Key]
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return the shape of the array, and what the header calls its axes."""
    across = _across(table, choice)
    if not found:
        labels = sorted(set(range(table.width)).difference(choice.used))
        down = keys.rows_name(table, labels)
        is_taken = naming.axis_role(across) == naming.axis_role(down)
        return (len(table.values), len(choice.first)), ("" if is_taken else down, across)
    shape, names = [key.length for key in found], [table.names[key.column] for key in found]
    roles_found = [key.role for key in found]
    if len(choice.first) > 1 or ("realizations" in roles_found and len(found) == 2):
        lacking = "antenna" if "antennas" not in roles_found else "user"
        is_complete = {"users", "antennas"} <= set(roles_found)
        shape.append(len(choice.first))
        names.append(across if is_complete else lacking)
    return tuple(shape), tuple(names)


def _across(table: Table, choice: Choice) -> str:
    """Return what the names of the value columns count, such as "user" for user0, user1."""
    names = [table.names[column] for column in choice.first]
    shared = set.intersection(*(set(naming.tokens(name)) for name in names))
    counted = " ".join(word for word in shared if naming.axis_role(word) in ("users", "antennas"))
    return counted if len(names) > 1 else ""


def _account(table: Table, choice: Choice, found: list[keys.Key], findings: Findings) -> None:
    """Note what each column was taken for, and doubt those that nothing explains."""
    roles = dict.fromkeys(range(table.width), "label")
    roles |= {key.column: f"label, counts {key.role or 'an axis'}" for key in found}
    pairing = naming.pair_up([table.names[k] for k in (*choice.first[:1], *choice.second[:1])])
    kinds = ("magnitude", "phase") if pairing and pairing.is_polar else _CARTESIAN
    down, across = (naming.axis_role(name) for name in _axes(table, choice, found)[1][-2:])
    noun = "user" if across == "users" or (down == "antennas" and not found) else "antenna"
    for kind, group in zip(kinds, (choice.first, choice.second)):
        for position, column in enumerate(group):
            item = "value" if found and len(group) == 1 else f"{noun} {position}"
            roles[column] = f"{item}, {kind}" if choice.second else item
    findings.columns += [(table.names[column], role) for column, role in roles.items()]

    if labels := sorted(roles.keys() - choice.used):
        findings.notes.append(f"labels in {columns.name_columns(table, labels)}")
    if unsure := sorted(set(choice.unsure).difference(key.column for key in found)):
        findings.doubts["labels"] = (
            f"The values in {columns.name_columns(table, unsure)} are unlike the channels, and "
            f"were left out as labels. Confirm that with "
            f"{option('columns', columns.as_ranges(choice.used))}, or choose other columns."
        )
    for text in (table.names[choice.first[0]], *table.remarks.splitlines()):
        words = {naming.part_named(word) for word in naming.tokens(text)}
        if words & {"imaginary", "phase"} or (words and text in table.names and "real" in words):
            findings.signs.append(f"The header speaks of parts: {quote(text)}.")
            break
