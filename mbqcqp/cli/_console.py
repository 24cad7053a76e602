"""The command's two streams and its exit status. It imports nothing slow."""

import contextlib
import enum
import json
import math
import os
import sys
from typing import Any, TextIO


class Exit(enum.IntEnum):
    OK = 0
    FAILURE = 1
    USAGE = 2
    INFEASIBLE = 3
    NOT_FOUND = 4
    VIOLATED = 5
    # What shells report for SIGINT and SIGPIPE.
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class CommandError(Exception):
    """A failure whose message is ready for the user."""

    def __init__(self, message: str, status: Exit = Exit.FAILURE) -> None:
        super().__init__(message)
        self.status = status


def usage_error(message: str) -> CommandError:
    return CommandError(message, Exit.USAGE)


def show(text: str) -> None:
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise CommandError("The reader of the output has closed it.", Exit.BROKEN_PIPE) from None
    except OSError as error:
        raise CommandError(f"Cannot write to standard output: {error.strerror}.") from None


def show_json(document: dict[str, Any]) -> None:
    show(json.dumps(_strict(document), allow_nan=False))


def complain(message: str) -> None:
    with contextlib.suppress(OSError):
        _write(sys.stderr, f"mbqcqp: {message}")


def warn(message: str) -> None:
    complain(f"warning: {message}")


def fail(error: BaseException) -> Exit:
    """Tell the user of an error, and return the exit status that goes with it."""
    complain(f"error: {explain(error)}")
    return error.status if isinstance(error, CommandError) else Exit.FAILURE


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        place = "" if error.filename is None else f"{error.filename}: "
        return f"{place}{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Use a smaller problem, or fewer jobs."
    if isinstance(error, CommandError | ValueError | TypeError | RuntimeError | ImportError):
        return str(error)
    return f"Unexpected {type(error).__name__}: {error}. Add --verbose to see where it arose."


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        raise BrokenPipeError
    # File and variable names may hold characters that the terminal's encoding lacks.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        # A large write to a closed pipe can end short without an error; the next one cannot.
        stream.write("\n")
        stream.flush()
    except OSError:
        # Python flushes again on exit, and would report the same failure at length.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
