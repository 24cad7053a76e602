"""How much memory this process can still take, so that work which cannot fit is refused at once."""

import contextlib
import math
from pathlib import Path

# Less than this is taken without asking.
_LITTLE = 2**27


def memory_at_hand() -> float:
    """The least of the machine's memory, a container's limit and the address space that is left."""
    import psutil

    limits = [psutil.virtual_memory().total]
    if psutil.LINUX:
        process = psutil.Process()
        if (space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(space - process.memory_info().vms)
        with contextlib.suppress(OSError, ValueError):  # psutil knows nothing of containers.
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def fits(n_bytes: float, most: float = math.inf) -> bool:
    return n_bytes < _LITTLE or n_bytes <= min(most, memory_at_hand())


def check_memory(n_bytes: float, what: str, remedy: str, most: float = math.inf) -> None:
    if not fits(n_bytes, most):
        raise ValueError(
            f"{what} would need about {n_bytes / 2**30:,.1f} GiB; the limit is "
            f"{min(most, memory_at_hand()) / 2**30:,.1f} GiB here. {remedy}"
        )
