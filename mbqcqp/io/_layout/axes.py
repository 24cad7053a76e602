"""Decide which axes are users, antennas, sub-bands and realizations, before any is loaded."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp._support.limits import check_sizes
from mbqcqp.io._errors import ChannelFileError, option, quote
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._layout.request import Findings, Request

# Arrays with more axes come from simulators such as Sionna, whatever format they are saved in.
_MAX_MATLAB_PAGE_AXES = 4
# From these lengths on, an axis of a stack, or a vector, more likely runs through a data set.
_LONG_AXIS, _LONG_VECTOR = 1_000, 257
# A lone matrix has no other axis for its users, so it must also be this much longer than wide.
_SLENDER = 50


@attrs.frozen(kw_only=True)
class Layout:
    """The role of each axis of a stored array. A role with no axis has length one."""

    shape: tuple[int, ...]
    users: int | None
    antennas: int | None
    slots: int | None
    # An axis of two whose parts are joined before the array is arranged.
    parts: int | None = None

    @property
    def remaining(self) -> list[int]:
        """The axes that count realizations."""
        roles = (self.users, self.antennas, self.slots, self.parts)
        return [axis for axis in range(len(self.shape)) if axis not in roles]

    @property
    def varying(self) -> list[int]:
        """The remaining axes that need an index."""
        return [axis for axis in self.remaining if self.shape[axis] > 1]

    def length(self, axis: int | None) -> int:
        return 1 if axis is None else self.shape[axis]

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """Return a view with the varying axes first, then sub-bands if any, users and antennas."""
        roles = [self.users, self.antennas]
        if self.slots is not None:
            roles.insert(0, self.slots)
        order = [axis for axis in [*self.remaining, *roles, self.parts] if axis is not None]
        return array.transpose(order).reshape([self.length(axis) for axis in self.varying + roles])

    def position(self, index: Sequence[int]) -> tuple[int, ...]:
        """Check an index, and return its entries for the varying axes."""
        axes = self.remaining if len(index) == len(self.remaining) else self.varying
        if len(index) != len(axes):
            raise ChannelFileError(self._index_advice(index))
        for axis, value in zip(axes, index):
            if not 0 <= value < self.shape[axis]:
                raise ChannelFileError(
                    f"{option('index')} is {value} for axis {axis} of shape {self.shape}. "
                    f"Give 0 to {self.shape[axis] - 1}."
                )
        return tuple(value for axis, value in zip(axes, index) if self.shape[axis] > 1)

    def _index_advice(self, index: Sequence[int]) -> str:
        reading = (
            f"Shape {self.shape} is read as {self.length(self.users)} users and "
            f"{self.length(self.antennas)} antennas"
        )
        if not self.varying:
            return f"{reading}, with nothing left to pick. Leave out {option('index')}."
        ranges = ", ".join(f"0 to {self.shape[axis] - 1} for axis {axis}" for axis in self.varying)
        given = f", not {tuple(index)}" if index else ""
        return f"{reading}, in several realizations. Give {option('index')}: {ranges}{given}."


def lay_out(entry: Entry, request: Request, parts: int | None, findings: Findings) -> Layout:
    """Complete the axes that were given, and refuse sizes past the limits."""
    shape = entry.shape
    users = within(shape, request.users_axis, "users_axis")
    antennas = within(shape, request.antennas_axis, "antennas_axis")
    slots = within(shape, request.slots_axis, request.third_option)
    given = [axis for axis in (users, antennas, slots) if axis is not None]
    if len(set(given)) < len(given):
        raise ChannelFileError(
            f"{option('users_axis')}, {option('antennas_axis')} and "
            f"{option(request.third_option)} must be different axes of shape {shape}."
        )
    if request.covariances:
        users, slots, antennas = _pages(entry, users, antennas, parts)
    elif users is None or antennas is None:
        free = [axis for axis in range(len(shape)) if axis not in (slots, parts)]
        if users is None and antennas is None:
            users, antennas = _by_names(entry, free, findings)
        if users is None or antennas is None:
            users, antennas = _complete(shape, free, entry.from_matlab, users, antennas)
    layout = Layout(shape=shape, users=users, antennas=antennas, slots=slots, parts=parts)
    n_slots = layout.length(slots) if request.third_option == "slots_axis" else 1
    try:
        check_sizes(layout.length(users), layout.length(antennas), n_slots)
    except ValueError as error:
        raise ChannelFileError(str(error)) from None
    if request.users_axis is None and request.antennas_axis is None and not request.covariances:
        _doubt_defaults(entry, layout, findings)
    return layout


def _doubt_defaults(entry: Entry, layout: Layout, findings: Findings) -> None:
    """Doubt users or antennas that were taken unasked from what may be realizations."""
    if layout.users is None or layout.antennas is None:
        return
    names = _axis_names(entry)
    n_users, n_antennas = layout.shape[layout.users], layout.shape[layout.antennas]
    shorter = min(n_users, n_antennas)
    longest = _LONG_AXIS if layout.remaining else max(_LONG_AXIS, _SLENDER * shorter)
    longest = _LONG_VECTOR if shorter == 1 else longest
    for role, axis in (("users", layout.users), ("antennas", layout.antennas)):
        said, length = naming.axis_role(names.get(axis) or ""), layout.shape[axis]
        if said != role and length >= (2 if said == "realizations" else longest):
            findings.doubts.setdefault(
                "axes",
                f"Shape {layout.shape} was read as {n_users:,} user{'s' * (n_users > 1)} and "
                f"{n_antennas:,} antenna{'s' * (n_antennas > 1)}, but axis {axis} may count "
                f"realizations or other things. Confirm with {option('users_axis', layout.users)}"
                f", or give other axes as {option('users_axis')} and {option('antennas_axis')}.",
            )


def _axis_names(entry: Entry) -> dict[int, str | None]:
    return dict(zip(reversed(range(len(entry.shape))), reversed(entry.axis_names)))


def within(shape: tuple[int, ...], axis: int | None, name: str) -> int | None:
    if axis is None:
        return None
    if not -len(shape) <= axis < len(shape):
        raise ChannelFileError(
            f"{option(name)} is {axis}, but shape {shape} has no such axis. Axes count from zero."
        )
    return int(axis) % len(shape)


def _pages(
    entry: Entry, users: int | None, antennas: int | None, parts: int | None
) -> tuple[int | None, int, int]:
    """Return the axes of the users, and of the rows and the columns of their square matrices."""
    shape = entry.shape
    free = [axis for axis in range(len(shape)) if axis not in (users, parts)]
    pairs = [
        pair
        for pair in itertools.combinations(free, 2)
        if shape[pair[0]] == shape[pair[1]] and antennas in (None, *pair)
    ]
    pairs = [pair for pair in pairs if shape[pair[0]] > 1] or pairs
    if not pairs:
        raise ChannelFileError(
            f"--covariances needs one square matrix a user, which shape {shape} does not have. "
            "For the channels of users with several antennas, give --receive-axis instead."
        )
    # A wrong choice among equal axes gives matrices that are not Hermitian, which is refused.
    rows, columns = pairs[0 if entry.from_matlab else -1]
    others = [axis for axis in free if axis not in (rows, columns) and shape[axis] > 1]
    if users is None and len(others) > 1:
        raise ChannelFileError(
            f"Shape {shape} does not tell which axis is the users. Give {option('users_axis')}."
        )
    return (others[0] if users is None and others else users), rows, columns


def _by_names(entry: Entry, free: list[int], findings: Findings) -> tuple[int | None, int | None]:
    """Return the axes of the users and the antennas if the file names them, or else None."""
    shape, names = entry.shape, _axis_names(entry)
    roles = {axis: naming.axis_role(names.get(axis) or "") for axis in free}
    unknown = [axis for axis in free if shape[axis] > 1 and roles[axis] != "realizations"]

    def named(role: str) -> int | None:
        found = [axis for axis in free if roles[axis] == role]
        return max(found, key=lambda axis: (shape[axis] > 1, axis), default=None)

    def only_other(taken: int) -> int | None:
        others = [axis for axis in (free if len(free) == 2 else unknown) if axis != taken]
        return others[0] if len(others) == 1 else None

    users, antennas = named("users"), named("antennas")
    if antennas is None and users is not None and shape[users] > 1:
        antennas = only_other(users)
    elif users is None and antennas is not None and shape[antennas] > 1:
        users = only_other(antennas)
    usual = _matrix_axes(shape, free, entry.from_matlab) if len(free) > 1 else None
    if users is not None and antennas is not None:
        if usual not in (None, [users, antennas]):
            findings.doubts["axes"] = (
                f"By the names in the file, the users were taken from axis {users} and the "
                f"antennas from axis {antennas}. Confirm that with {option('users_axis', users)} "
                f"and {option('antennas_axis', antennas)}."
            )
        return users, antennas
    for axis in free:
        name = names.get(axis) or ""
        if usual and axis not in usual and shape[axis] > 1 and naming.mentions_users(name):
            findings.doubts["axes"] = (
                f"Axis {axis} of shape {shape} is called {quote(name)}, but the users were taken "
                f"from axis {usual[0]}. If it holds them, give {option('users_axis', axis)} and "
                f"{option('antennas_axis')}; {option('index')} picks along the others."
            )
    return None, None


def _complete(
    shape: tuple[int, ...],
    free: list[int],
    from_matlab: bool,
    users: int | None,
    antennas: int | None,
) -> tuple[int | None, int | None]:
    if len(free) < 2:
        if users is None and antennas is None and free and shape[free[0]] > 1:
            raise ChannelFileError(
                f"Shape {shape} could be one user or one antenna. Give {free[0]} as "
                f"{option('antennas_axis')} for one user, or as {option('users_axis')}."
            )
        return users, antennas
    pair = _matrix_axes(shape, free, from_matlab)
    if pair is None or not {users, antennas} <= {None, *pair}:
        raise ChannelFileError(
            f"Shape {shape} does not tell which axes are the users and the antennas. Give "
            f"{option('users_axis')} and {option('antennas_axis')}, counting from zero; "
            f"{option('index')} picks along the others."
        )
    rows, columns = pair
    return (columns, rows) if users == columns or antennas == rows else (rows, columns)


def _matrix_axes(shape: tuple[int, ...], free: list[int], from_matlab: bool) -> list[int] | None:
    """Return the axes of the rows and the columns, or None where they would be a guess.

    MATLAB stacks matrices along the last axes. NumPy users stack them at either end.
    """
    long = [axis for axis in free if shape[axis] > 1]
    if len(free) == 2 or not long or long == free[:2]:
        return free[:2]
    if not from_matlab:
        return long if long == free[-2:] else None
    if free[:2] == [0, 1] and len(shape) <= _MAX_MATLAB_PAGE_AXES:
        return free[:2] if long[:2] == [0, 1] or long[-1] < 2 else None
    return None
