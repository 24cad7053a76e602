"""Standard streams for programs that have none, since joblib cannot start workers without them."""

import contextlib
import os
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def standard_streams() -> Iterator[None]:
    """Within the block, a stream that is None, as under pythonw, discards what it is given."""
    with contextlib.ExitStack() as stack:
        if sys.stderr is None and "PYTHONFAULTHANDLER" not in os.environ:
            # Workers may lack the stream too, and would die on setting up their crash reports.
            os.environ["PYTHONFAULTHANDLER"] = ""
            stack.callback(os.environ.pop, "PYTHONFAULTHANDLER", None)
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is None:
                setattr(sys, name, stack.enter_context(open(os.devnull, "w", encoding="utf-8")))
                stack.callback(setattr, sys, name, None)
        yield
