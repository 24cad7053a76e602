"""Leave out the users whom nothing reaches, and keep track of everyone's number."""

import re
from typing import TYPE_CHECKING, Any, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import (
    Array,
    as_array,
    as_integer,
    as_numbers,
    has_masked_entries,
    list_some,
    one_each,
    read_only,
)

if TYPE_CHECKING:  # reading a file must not load the solver
    from mbqcqp.result.outcome import Outcome

_Result = TypeVar("_Result", bound="Outcome")


@attrs.frozen(init=False, eq=False, repr=False)
class ReachableUsers:
    """The users whose channels are neither zero nor missing, with their original numbers.

    A user is left out if all its entries are zero, or if any is NaN, infinite or masked.

    Parameters
    ----------
    channels : array
        Of shape (M, N), or of any shape with `users_axis`.
    users_axis : int, optional
        The axis of the users, which is 0 for wideband and multi-antenna users and 1 for sub-bands.
    subcarriers_axis : int, optional
        The axis of the subcarriers of wideband users. A user is then also left out if it is zero
        on a subcarrier that others receive. Subcarriers that are zero for all do not count.

    Attributes
    ----------
    channels : array
        The channels of the users who remain.
    users : array of int
        The original numbers of the users who remain.
    skipped : array of int
        The original numbers of the users who were left out.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import ReachableUsers
    >>> reachable = ReachableUsers([[0, 0], [1, 1j], [np.nan, 1], [2, 0]])
    >>> reachable
    ReachableUsers(2 of 4, without users 0, 2)
    >>> link = mb.LinkBudget(snr_db=reachable.pick([0, 3, 6, 9]))
    >>> result = mb.Solver().solve(mb.MultiSlotProblem(reachable.channels, 1, link=link), seed=0)
    >>> reachable.spread(result.assignment, False)[:, 0].tolist()
    [False, True, False, True]
    >>> print(reachable.numbered(result))
    Skipped      users 0, 2, with a zero or missing channel
    Problem ...
    Slot 0       power ...; users 1, 3
    ...
    """

    channels: Array
    users: Array
    skipped: Array

    def __init__(
        self,
        channels: ArrayLike,
        *,
        users_axis: int | None = None,
        subcarriers_axis: int | None = None,
    ) -> None:
        if users_axis is None:
            channels = in_named_order("channels", channels, ("users", "antennas"))
        array = as_numbers("channels", _unmasked(channels))
        if users_axis is None and array.ndim > 2:
            raise ValueError(
                f"channels has shape {array.shape}, so the users' axis is in doubt. "
                "Give users_axis."
            )
        users_axis = 0 if users_axis is None else as_integer("users_axis", users_axis)
        if array.ndim < 2 or not array.size or not -array.ndim <= users_axis < array.ndim:
            raise ValueError(
                f"channels has shape {array.shape}, with no users on axis {users_axis}. Give an "
                "array of users and antennas, and users_axis if it has other axes."
            )
        by_user = np.moveaxis(array, users_axis, 0).reshape(array.shape[users_axis], -1)
        kept: Any = np.isfinite(by_user).all(axis=1) & by_user.any(axis=1)
        if not kept.any():
            raise ValueError(
                "Every user's channel is zero or holds NaN, so nobody is left. Check the axes, "
                "and whether an antenna or a subcarrier is missing for all users."
            )
        if subcarriers_axis is not None:
            kept = _on_every_subcarrier(array, kept, users_axis, subcarriers_axis)
        fields = array.compress(kept, users_axis), np.flatnonzero(kept), np.flatnonzero(~kept)
        self.__attrs_init__(*map(read_only, fields))  # type: ignore[attr-defined]

    def pick(self, values: ArrayLike, *, name: str = "values") -> Array:
        """Return the remaining users' values, given one per original user or one for all.

        ``name`` is what an error message calls the values.
        """
        return one_each(name, as_array(name, _unmasked(values)), self._n_original, "user")[
            self.users
        ]

    def spread(self, values: ArrayLike, fill: Any = np.nan) -> Array:
        """Return the remaining users' values in their original rows, with `fill` in the others."""
        array = as_array("values", _unmasked(values))
        fill = as_array("fill", fill).squeeze() if hasattr(fill, "shape") else fill
        if array.shape[:1] != self.users.shape:
            raise ValueError(
                f"values has shape {array.shape}. Give one row for each of the "
                f"{len(self.users)} users who remain."
            )
        spread = np.full((self._n_original, *array.shape[1:]), fill, np.result_type(array, fill))
        spread[self.users] = array
        return spread

    def numbered(self, result: _Result) -> _Result:
        """Return the result such that its summary, plots and files have the original numbers."""
        if not hasattr(result, "skipped_users"):
            raise TypeError(f"result must be a Result, got {type(result).__name__}.")
        if len(result.assignment) != len(self.users):
            raise ValueError(
                f"result has {len(result.assignment)} users, but {len(self.users)} remain. Pass "
                "the result for these channels."
            )
        return attrs.evolve(cast(Any, result), skipped_users=self.skipped)

    def renumber(self, report: object) -> str:
        """Return an error's message, or any other text, with the original user numbers."""
        if len(getattr(report, "skipped_users", ())):  # its summary has them already
            return str(report)
        return renumbered(str(report), self.users)

    @property
    def _n_original(self) -> int:
        return len(self.users) + len(self.skipped)

    def __repr__(self) -> str:
        without = f", without users {list_some(self.skipped)}" if len(self.skipped) else ""
        return f"ReachableUsers({len(self.users)} of {self._n_original}{without})"


def renumbered(text: str, users: Array) -> str:
    """The text with ``users[i]`` wherever it names user i."""

    def original(number: re.Match[str]) -> str:
        user = int(number[0])
        return str(users[user] if user < len(users) else user)

    return re.sub(r"\busers? \d+(, \d+)*\b", lambda named: re.sub(r"\d+", original, named[0]), text)


def _on_every_subcarrier(
    array: Array, kept: Array, users_axis: int, subcarriers_axis: int
) -> Array:
    """Narrow the mask `kept` to the users who receive every subcarrier that any of them does."""
    axes = users_axis, as_integer("subcarriers_axis", subcarriers_axis)
    if not -array.ndim <= axes[1] < array.ndim or (axes[0] - axes[1]) % array.ndim == 0:
        raise ValueError(
            f"subcarriers_axis is {axes[1]}. Give an axis of shape {array.shape} other than that "
            "of the users."
        )
    heard: Any = np.moveaxis(array, axes, (0, 1)).any(axis=tuple(range(2, array.ndim)))
    kept = kept & heard[:, heard[kept].any(axis=0)].all(axis=1)
    if not kept.any():
        raise ValueError(
            "Every user's channel is zero on a subcarrier that others receive, so nobody is left. "
            "Leave those subcarriers out, or treat them as sub-bands, which have their own beams."
        )
    return kept


def _unmasked(value: Any) -> Any:
    """Put NaN in place of masked entries."""
    if not has_masked_entries(value):
        return value
    if isinstance(value, list | tuple):
        return [_unmasked(row) for row in value]
    return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
