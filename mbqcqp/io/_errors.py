"""The reader's one error, and the means to keep its messages short."""

from collections.abc import Iterator
from contextlib import contextmanager


class ChannelFileError(ValueError):
    """A file does not hold channels that can be read as asked.

    The message names the file, the cause and the remedy.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mbqcqp.io import ChannelFileError, read_channels
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "h.csv")
    ...     path.touch()
    ...     try:
    ...         read_channels(path)
    ...     except ChannelFileError as error:
    ...         print(str(error).removeprefix(f"{path}: "))
    The file is empty. Export or copy it again.
    """


def quote(text: str, width: int = 60) -> str:
    """Show text from a file on one short line, with control characters escaped."""
    return repr(text if len(text) <= width else text[:width] + "...")


def option(name: str) -> str:
    """Name an option for users of the library and of the command at once."""
    return f"{name} (--{name.replace('_', '-')})"


def damaged(cause: str) -> ChannelFileError:
    """Make the error for a file that breaks the rules of its format."""
    return ChannelFileError(f"The file is damaged or cut short ({cause}). Export or copy it again.")


@contextmanager
def parser_errors_as_damage() -> Iterator[None]:
    """Report any failure of another library's parser as damage to the file.

    On corrupted bytes NumPy, zipfile and h5py raise a dozen undocumented types between them.
    """
    try:
        yield
    except (ChannelFileError, MemoryError):
        raise
    except Exception as error:
        raise damaged(quote(str(error) or type(error).__name__, width=100)) from error
