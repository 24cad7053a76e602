"""Read channels from NumPy, MATLAB, HDF5 and text files."""

from mbqcqp.io._contents import FileContents, Variable
from mbqcqp.io._errors import ChannelFileError
from mbqcqp.io._reader import inspect_file, read_channels, read_realizations

__all__ = [
    "ChannelFileError",
    "FileContents",
    "Variable",
    "inspect_file",
    "read_channels",
    "read_realizations",
]
