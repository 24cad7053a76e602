"""The public readers, which turn the doubts of a read into warnings."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from mbqcqp.io._errors import ChannelFileWarning
from mbqcqp.io._layout.request import integer
from mbqcqp.io._selection import Selection, read_selection


def read_channels(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    imag_variable: str | None = None,
    users_axis: int | None = None,
    antennas_axis: int | None = None,
    slots_axis: int | None = None,
    subcarriers_axis: int | None = None,
    receive_axis: int | None = None,
    index: int | Sequence[int] | None = None,
    parts: Literal["pairs", "halves"] | None = None,
    parts_axis: int | None = None,
    imag_file: str | os.PathLike[str] | None = None,
    magnitude_unit: Literal["linear", "db"] | None = None,
    phase_unit: Literal["radians", "degrees"] | None = None,
    columns: str | Iterable[int | str] | None = None,
    allow_missing: bool = False,
) -> np.ndarray:
    """Read one channel matrix from a NumPy, MATLAB, HDF5, Excel or text file.

    The format is told from the content. Values are returned as stored, neither scaled nor
    conjugated, except that gains in dB become amplitudes. Axes and indices count from zero, in the
    shape that the file's author saw.

    Parameters
    ----------
    path : str or path-like
        The file.
    variable : str, optional
        The array's name, such as ``"H"`` or ``"data.H"``. Needed when several could be the
        channels.
    imag_variable : str, optional
        The array of imaginary parts, when `variable` holds only the real parts.
    users_axis, antennas_axis : int, optional
        In a matrix users are rows by default, and either axis implies the other. Both are
        needed where more axes leave it open which two form the matrix.
    slots_axis : int, optional
        The axis of sub-bands, for channels that differ from slot to slot.
    subcarriers_axis, receive_axis : int, optional
        The axis of each user's subcarriers, for :class:`~mbqcqp.WidebandProblem`, or of its
        antennas, for :class:`~mbqcqp.MimoProblem`. Give at most one of these and `slots_axis`.
    index : int or sequence of int, optional
        The position along the remaining axes: all of them, or only those longer than one.
        For a MATLAB cell array whose cells differ in size, its last entry picks the cell.
    parts : {"pairs", "halves"}, optional
        The order of real and imaginary parts within one real array: re, im, re, im, or all
        real parts and then all imaginary ones.
    parts_axis : int, optional
        The axis that holds the parts. With `parts` it is by default that of the columns.
        Without `parts` it must have length two.
    imag_file : str or path-like, optional
        The file of imaginary parts, when `path` holds only the real parts.
    magnitude_unit : {"linear", "db"}, optional
        Says that the first parts are magnitudes, as they are or as 20 log10. It needs
        ``phase_unit`` too, unless the file says that its values are in dB.
    phase_unit : {"radians", "degrees"}, optional
        Says that the second parts are phases.
    columns : str or sequence of int or str, optional
        The columns of a table or a matrix that hold channels: numbers from zero, ranges such
        as ``"2-5"`` or ``"2-"``, or names from the header.
    allow_missing : bool
        Whether to return NaN for the missing values of a table. :class:`ReachableUsers` can
        then leave out their users.

    Returns
    -------
    numpy.ndarray
        Shape (M, N), or (Q, M, N) with `slots_axis`, or (M, K, N) with ``subcarriers_axis`` or
        ``receive_axis``. It is ``complex128`` if the stored type is complex or parts were joined,
        or else ``float64``.

    Raises
    ------
    ChannelFileError
        If the content is damaged, ambiguous or past the limits, or does not fit the options.
    OSError
        If the file cannot be opened.
    ImportError
        If the file is HDF5 or MATLAB v7.3 and h5py is not installed, or a workbook and openpyxl
        is not.

    Warns
    -----
    ChannelFileWarning
        If there is a sign that the file means something other than what was read.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mbqcqp.io import read_channels
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "h.csv")
    ...     _ = path.write_text("user;a;b\\nnear;1,5;2i\\nfar;0,5;1 - 1i\\n")
    ...     read_channels(path)
    array([[1.5+0.j, 0. +2.j],
           [0.5+0.j, 1. -1.j]])
    """
    third = _third_axis(slots_axis, subcarriers_axis, receive_axis)
    selection = read_selection(
        path,
        variable=variable,
        imag_variable=imag_variable,
        users_axis=users_axis,
        antennas_axis=antennas_axis,
        **third,
        index=() if index is None else index,
        parts=parts,
        parts_axis=parts_axis,
        imag_file=imag_file,
        magnitude_unit=magnitude_unit,
        phase_unit=phase_unit,
        columns=columns,
        allow_missing=allow_missing,
    )
    return _warned(path, selection, users_first=slots_axis is None)[0]


def read_realizations(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    imag_variable: str | None = None,
    users_axis: int | None = None,
    antennas_axis: int | None = None,
    slots_axis: int | None = None,
    subcarriers_axis: int | None = None,
    receive_axis: int | None = None,
    parts: Literal["pairs", "halves"] | None = None,
    parts_axis: int | None = None,
    imag_file: str | os.PathLike[str] | None = None,
    magnitude_unit: Literal["linear", "db"] | None = None,
    phase_unit: Literal["radians", "degrees"] | None = None,
    columns: str | Iterable[int | str] | None = None,
    allow_missing: bool = False,
) -> np.ndarray:
    """Read every channel matrix of a variable.

    The parameters and errors are those of :func:`read_channels`, without ``index``.

    Returns
    -------
    numpy.ndarray
        The arrays of :func:`read_channels` along a new first axis. The realizations run over the
        remaining axes in C order, the last axis fastest.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from mbqcqp.io import read_realizations
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "h.npy")
    ...     np.save(path, np.ones((4, 6, 10)))
    ...     read_realizations(path, users_axis=1, antennas_axis=0).shape
    (10, 6, 4)
    """
    third = _third_axis(slots_axis, subcarriers_axis, receive_axis)
    selection = read_selection(
        path,
        variable=variable,
        imag_variable=imag_variable,
        users_axis=users_axis,
        antennas_axis=antennas_axis,
        **third,
        parts=parts,
        parts_axis=parts_axis,
        imag_file=imag_file,
        magnitude_unit=magnitude_unit,
        phase_unit=phase_unit,
        columns=columns,
        allow_missing=allow_missing,
    )
    return _warned(path, selection, users_first=slots_axis is None)


def _third_axis(*axes: int | None) -> dict[str, Any]:
    names = ("slots_axis", "subcarriers_axis", "receive_axis")
    given = {name: axis for name, axis in zip(names, axes) if axis is not None}
    if len(given) > 1:
        raise ValueError(
            f"{' and '.join(given)} do not go together. Give one, and pick with index."
        )
    for name, axis in given.items():
        return {"third_option": name, "slots_axis": integer(axis, name)}
    return {}


def _warned(path: str | os.PathLike[str], selection: Selection, *, users_first: bool) -> np.ndarray:
    messages = list(selection.findings.doubts.values())
    if selection.read_as_real and selection.findings.signs:
        messages.append(selection.read_as_real)
    for message in messages:
        warnings.warn(f"{os.fspath(path)}: {message}", ChannelFileWarning, stacklevel=3)
    channels = selection.channels
    return channels.swapaxes(1, 2).copy() if users_first and channels.ndim == 4 else channels
