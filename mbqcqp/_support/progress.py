"""Lines on standard error that show how a solve or a batch is going."""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

# The seconds between two looks at the clock.
_TICK = 0.25


def progress_bar(*, shown: bool | None = True, **options: Any) -> Any:
    """A bar of tqdm's. With ``shown=None`` it shows only if standard error is a terminal."""
    from tqdm import tqdm

    if sys.stderr is None:  # Programs without a console, as under pythonw, have none.
        shown = False
    return tqdm(disable=None if shown is None else not shown, **options)


@contextlib.contextmanager
def progress_line(*, delay: float = 0.0, leave: bool = True) -> Iterator[Callable[[Any], None]]:
    """A callback for a solver. The line appears after ``delay`` seconds."""
    layout, ended = "[{elapsed}] {desc}", threading.Event()
    with progress_bar(
        bar_format=layout, desc="starting", delay=delay, leave=leave, miniters=0
    ) as line:

        def show(progress: Any) -> None:
            figures = (("lower bound", progress.lower_bound), ("power", progress.power))
            if progress.value != progress.power:  # The objective is maximised.
                figures = (("value", progress.value), ("upper bound", progress.bound))
            known = [f"{name} {value:.6g}" for name, value in figures if 0 < abs(value) < math.inf]
            line.set_description_str(", ".join([progress.stage, *known]), refresh=False)
            line.update(0)

        def tick() -> None:  # one step of a large problem can take long without a report
            while not ended.wait(_TICK):
                line.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield show
        finally:
            ended.set()
            clock.join()
