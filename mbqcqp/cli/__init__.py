"""The ``mbqcqp`` command. Its interface is the command line, not these modules."""

import atexit
import gc
from collections.abc import Sequence

from mbqcqp.cli._commands import run
from mbqcqp.cli._console import Exit, complain, fail

__all__ = ["main"]

# New objects between two runs of the garbage collector.
_YOUNG_OBJECTS = 200_000


def _collect_seldom() -> None:
    """Looking through Numba's objects, on import and at exit, takes a quarter of a short run."""
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default on ``sys.argv``, and return its exit status.

    Examples
    --------
    >>> from mbqcqp.cli import main
    >>> main(["--version"])
    mbqcqp ...
    0
    """
    if arguments is None:
        _collect_seldom()
    try:
        return int(run(arguments))
    except KeyboardInterrupt:
        complain("interrupted")
        return int(Exit.INTERRUPTED)
    except Exception as error:
        return int(fail(error))
