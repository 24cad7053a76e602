"""How much memory this process can still take, so that work which cannot fit is refused at once."""

import contextlib
import math
import os
import sys
from pathlib import Path

# Less than this is taken without asking.
_LITTLE = 2**27


def memory_at_hand() -> float:
    """The least of the machine's memory, a container's limit and the address space that is left."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            space -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(space)
    return min(limits)


def fits(n_bytes: float, most: float = math.inf) -> bool:
    return n_bytes < _LITTLE or n_bytes <= min(most, memory_at_hand())


def check_memory(n_bytes: float, what: str, remedy: str, most: float = math.inf) -> None:
    if not fits(n_bytes, most):
        raise ValueError(
            f"{what} would need about {n_bytes / 2**30:,.1f} GiB; the limit is "
            f"{min(most, memory_at_hand()) / 2**30:,.1f} GiB here. {remedy}"
        )
