"""A study's file: JSON Lines, with a header and then one row a solve, as the solves finish.

A row counts once its newline is written. Files of every version must stay readable.
"""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mbqcqp._support.validation import Array, as_flag
from mbqcqp._version import __version__
from mbqcqp.batches._fingerprint import changes_in, warn_of_versions
from mbqcqp.tables._columns import MARGINS, METRIC, OBJECTIVE, SIZES, Row, as_table, axes_of

_FORMAT = "mbqcqp-study"
_START = json.dumps({"format": _FORMAT})[:-1].encode()

_NUMBER = (int, float, type(None))
_STORED: dict[str, tuple[type, ...]] = {
    **dict.fromkeys((*SIZES, "draw", "seed"), (int,)),
    **dict.fromkeys(("solver", "status", "error", "mbqcqp"), (str,)),
    **dict.fromkeys(("power", "lower_bound", "seconds"), _NUMBER),
}
# Settings that a header has only where they are used.
_UNUSED: dict[str, Any] = {"parameters": {}, "code": {}, "metrics": {}, "objective": None}


def _format_version(study: Any) -> int:
    """The oldest version that holds the study, so that as many releases as possible read it."""
    if "metrics" in study or "objective" in study:
        return 3
    return 2 if "parameters" in study else 1


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _read_header(file: IO[bytes], path: Path) -> dict[str, Any]:
    if file.read(len(_START)) != _START:
        raise ValueError(f"{path} is not a study's file. Name one that is, or a new file to run.")
    try:
        header = json.loads(_START + file.readline())
        version = header["version"]
        if is_known := version == _format_version(header.get("study", {})):
            _none_done(header["study"])
    except (ValueError, KeyError, TypeError, MemoryError, AttributeError):
        raise ValueError(f"The first line of {path} is damaged. Run the study anew.") from None
    if not is_known:
        raise ValueError(
            f"{path} has format version {version!r}, in a form that this mbqcqp cannot read. "
            "Upgrade mbqcqp."
        )
    return {**header, "mbqcqp": str(header.get("mbqcqp", "unknown"))}


def _none_done(study: dict[str, Any]) -> Array:
    """One flag a solve, which is all that a running study keeps."""
    lengths = map(len, axes_of(study).values())
    return np.zeros((*lengths, study["n_draws"], len(study["solvers"])), dtype=bool)


def _position(row: Row, study: dict[str, Any], axes: dict[str, list[Any]]) -> tuple[int, ...]:
    if any(type(row[name]) not in kinds for name, kinds in _STORED.items()):
        raise TypeError
    if any(type(row.get(name)) not in _NUMBER for name in MARGINS):
        raise TypeError
    for key in row.keys() - {OBJECTIVE + "quantity"}:
        if key.startswith((METRIC, OBJECTIVE)):
            np.array(row[key], float)  # It raises unless these are numbers.
    return (
        *(values.index(row[name]) for name, values in axes.items()),
        range(study["n_draws"]).index(row["draw"]),
        list(study["solvers"]).index(row["solver"]),
    )


def _read_rows(
    file: IO[bytes], path: Path, header: dict[str, Any], done: Array
) -> Iterator[tuple[tuple[int, ...], Row]]:
    """Each solve's first row, marked in ``done``. The file is left at the end of the last line."""
    study, axes = header["study"], axes_of(header["study"])
    for number, line in enumerate(file, start=2):
        if not line.endswith(b"\n"):
            file.seek(-len(line), os.SEEK_CUR)
            return
        if line.isspace():
            continue
        try:
            # A row that names no version was made by the one that began the file.
            row = {"mbqcqp": header["mbqcqp"]} | json.loads(line)
            position = _position(row, study, axes)
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"Line {number} of {path} is not a row of its study. Delete that line; running the "
                "study again then fills the gap."
            ) from None
        if not done[position]:
            done[position] = True
            yield position, row


def _lock(file: IO[bytes], path: Path) -> None:
    """Keep a second run out, where the system can. The lock ends with the process."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BlockingIOError(
            f"Another run is writing {path}. Wait for it to end, or name another file."
        ) from None
    except OSError:
        pass  # Some network file systems have no locks; reading drops doubled rows anyway.


@contextlib.contextmanager
def open_to_resume(path: Path, study: dict[str, Any]) -> Iterator[tuple[IO[bytes], Array]]:
    """The file, ready for :func:`append`, and which solves it holds already."""
    version = _format_version(study)
    header = {"format": _FORMAT, "version": version, "mbqcqp": __version__, "study": study}
    first_line, done = _line(header), _none_done(study)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b") as file:
        _lock(file, path)
        file.seek(0)
        start = file.read(len(first_line))
        if start != first_line and first_line.startswith(start):  # new, or killed in the header
            file.write(first_line[len(start) :])
            file.flush()
        file.seek(0)
        stored = _read_header(file, path)
        if changes := changes_in(_UNUSED | stored["study"], _UNUSED | study):
            raise ValueError(
                f"{path} holds the rows of another study: {changes}. Name a new file, or change "
                "the study back."
            )
        rows = _read_rows(file, path, stored | {"study": study}, done)
        warn_of_versions(
            path,
            {stored["mbqcqp"], *(row["mbqcqp"] for _, row in rows)},
            "Its rows are kept. read_table(path, versions=True) tells which version made each row; "
            "for rows of one version only, name a new file.",
            stacklevel=5,
        )
        if file.tell() < os.fstat(file.fileno()).st_size:
            file.truncate(file.tell())
        yield file, done


def append(file: IO[bytes], row: Row) -> None:
    file.write(_line(row | {"mbqcqp": __version__}))
    file.flush()


def read_table(path: str | os.PathLike[str], *, versions: bool = False) -> Array:
    """The rows that a study has stored so far, as a NumPy structured array.

    The order is that of the grid, then the draws, then the solvers, however the solves finished.
    The study may still be running. ``pandas.DataFrame`` takes the table as it is.

    Parameters
    ----------
    path : str or Path
        The file of a study.
    versions : bool
        Whether to add a last column, ``version``, with the release of mbqcqp that made each row.

    Returns
    -------
    array with the columns
        ``n_users``, ``n_antennas``, ``n_slots``, one for each parameter, ``draw``, ``solver``
            Which solve it is. A parameter whose values are lists, arrays or other objects has
            their positions, from 0.
        ``seed``
            What the solver was given.
        ``status``
            A value of :class:`~mbqcqp.Status`, or ``"infeasible"``, ``"no_solution"`` or
            ``"error"``. It is ``"violated"`` where a function's beams are not feasible.
        ``quantity``, ``value``, ``bound``
            Only in a study with an objective: its name and unit, its value and the proved bound.
        ``power``, ``lower_bound``, ``ratio``
            As in the result, and NaN where there is none.
        ``margin_db``, ``margin_bound_db``
            Only in a study of max-min fairness: the common margin, and its proved limit.
        ``seconds``
            The wall time of the solve.
        one for each metric
            Numbers, or arrays if the metric returns several.
        ``error``
            The message if the solve failed, or what the beams violate, or else empty.

    Examples
    --------
    >>> import tempfile
    >>> from mbqcqp.studies import Study, read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Study(n_users=1, n_antennas=2, n_draws=2).run(f"{folder}/rows.jsonl")
    ...     table = read_table(f"{folder}/rows.jsonl")
    >>> table[["draw", "solver", "status"]].tolist()
    [(0, 'default', 'optimal'), (1, 'default', 'optimal')]
    """
    path, versions = Path(path), as_flag("versions", versions)
    with open(path, "rb") as file:
        header = _read_header(file, path)
        rows = dict(_read_rows(file, path, header, _none_done(header["study"])))
    return as_table(header["study"], [rows[place] for place in sorted(rows)], versions=versions)
