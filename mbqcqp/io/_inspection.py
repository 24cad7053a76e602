"""List what a file holds, and how its tables would be read."""

import os

import attrs

from mbqcqp.io._contents import FileContents, Variable
from mbqcqp.io._errors import ChannelFileError
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._formats.opening import opened
from mbqcqp.io._layout import decibels, tables
from mbqcqp.io._layout.request import Findings, Request


def inspect_file(path: str | os.PathLike[str]) -> FileContents:
    """List the variables of a file. No values are loaded, except those of tables and MATLAB v4.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    FileContents
        The format, and each variable's name, shape and type.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from mbqcqp.io import inspect_file
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.npz")
    ...     np.savez(path, H=np.ones((6, 4), complex), noise=1e-9)
    ...     print(inspect_file(path))
    npz file
      'H' (6, 4) complex128
      'noise' () float64
    """
    with opened(path) as (format_name, entries):
        return FileContents(format=format_name, variables=tuple(map(_describe, entries)))


def _describe(entry: Entry) -> Variable:
    if entry.table is None:
        return entry.describe()
    findings = Findings()
    try:
        reading = tables.interpret(entry, Request(), findings)
        entry.table.check(reading.used, True)
        decibels.as_amplitudes(reading.entry, Request(), findings)
    except ChannelFileError:
        if not entry.name:
            raise
        # One bad sheet must not hide the others.
        return attrs.evolve(entry.describe(), readable=False)
    return attrs.evolve(
        reading.entry.describe(),
        columns=tuple(findings.columns),
        doubts=tuple(findings.doubts.values()),
    )
