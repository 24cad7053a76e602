"""Save a result with its problem and its proof, and load it without trusting the file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp._version import __version__
from mbqcqp.io._reachable import renumbered
from mbqcqp.io._storage import (
    stored_account,
    stored_design,
    stored_formulation,
    stored_margin,
    stored_power,
    stored_rates,
)
from mbqcqp.io._storage.archive import ResultFileError, malformed, open_archive
from mbqcqp.io._storage.atomic import FileName, atomic_write
from mbqcqp.io._storage.schema import FORMAT_NAME, read_arrays, version_for
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome, as_outcome

# Each stores the results of the class KIND, whose files have the array MARK. The first fit counts.
_KINDS: tuple[Any, ...] = (stored_power, stored_margin, stored_rates)


def save_result(result: Outcome, path: FileName, *, overwrite: bool = False) -> None:
    """Save a result, with its whole formulation and its proof, as a versioned ``.npz`` file.

    The file appears whole or not at all. It holds no pickle, and loading it needs neither the
    channel file nor the class of the problem.

    Parameters
    ----------
    result : Result, MarginResult, RateResult, RisResult or HybridResult
        From any solver or design, for any problem and objective.
    path : str or path-like
        The file's name, used as given.
    overwrite : bool
        Whether to replace a file of that name.

    Raises
    ------
    OSError
        If the file cannot be written; ``FileExistsError`` if it exists and `overwrite` is false.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import save_result
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_result(result, pathlib.Path(folder, "result.npz"))
    """
    readings, beams = as_outcome("result", result)._readings, result._without_design
    kind = next(kind for kind in _KINDS if isinstance(beams, kind.KIND))
    arrays: dict[str, Any] = {
        "format": FORMAT_NAME,
        "written_by": f"mbqcqp {__version__}",
        **stored_formulation.to_arrays(readings.formulation),
        "beamformers": readings.beamformers,
        "assignment": readings.assignment,
        **kind.to_arrays(beams),
        **stored_account.to_arrays(beams),
        **stored_design.to_arrays(result),
    }
    if len(readings.skipped_users):
        arrays |= {"users": readings.users, "skipped_users": readings.skipped_users}
    arrays["format_version"] = np.int64(version_for(arrays))
    with atomic_write(path, overwrite=overwrite) as file:
        np.savez(file, **arrays)


# Programs that were written for Result alone must still pass a type checker.
def load_result(path: FileName) -> Result | Any:
    """Load a saved result, and check its beams and its bound against the problem in the file.

    No optimiser runs, and nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        A file from :func:`save_result` or ``mbqcqp solve --output``.

    Returns
    -------
    Result, MarginResult, RateResult, RisResult or HybridResult
        Whichever was saved. It is feasible for its ``formulation``, with a bound that has just
        been proved again. Its ``verify(problem)`` tells whether it also holds for a problem of
        your own.

    Raises
    ------
    ResultFileError
        If the file is not a result, is damaged, has a newer format version, or if its beams,
        its phases, its value or its bound fail the check.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import load_result, save_result
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "result.npz")
    ...     save_result(result, path)
    ...     load_result(path)
    Result(1 user, 2 antennas, 2 slots, complex, power=0.5, lower_bound=0.5, ratio=1)
    """
    # Numbers in an edited file may overflow, which fails the checks and needs no warning.
    with open_archive(path) as archive, np.errstate(all="ignore"):
        arrays = read_arrays(archive)
        users = _checked_users(arrays)
        try:
            return stored_design.from_arrays(arrays, _checked_result(arrays))
        except (ValueError, TypeError) as error:
            message = renumbered(str(error), users)
            if isinstance(error, ResultFileError):
                raise ResultFileError(message) from None
            raise malformed(message.split(". ")[0]) from error


def _checked_users(arrays: Mapping[str, Array]) -> Array:
    """The users' numbers in the channel file."""
    if "users" not in arrays:
        return np.arange(len(arrays["assignment"]))
    users, skipped = arrays["users"], arrays["skipped_users"]
    everyone = np.sort(np.concatenate([users, skipped]))
    if (everyone != np.arange(len(everyone))).any() or (np.diff(users) < 0).any():
        raise malformed("'users' and 'skipped_users' do not number the users in order")
    return users


def _checked_result(arrays: Mapping[str, Array]) -> Outcome:
    shared = {
        "formulation": stored_formulation.from_arrays(arrays),
        "beamformers": arrays["beamformers"],
        "assignment": arrays["assignment"],
        "skipped_users": arrays.get("skipped_users", ()),
        **stored_account.from_arrays(arrays),
    }
    return next(kind for kind in _KINDS if kind.MARK in arrays).from_arrays(arrays, shared)
