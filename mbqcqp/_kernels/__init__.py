"""The compiled loops. Each module loads on first use, because Numba is slow to import.

Kernels allocate nothing and hold no state: the caller owns every array. Nothing here is trusted,
since bounds and beams are checked afterwards in plain NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mbqcqp._support.clock import paused

if TYPE_CHECKING:
    from mbqcqp._kernels import (
        anneal,
        approach,
        descent,
        exchange,
        grid,
        interior,
        least_distance,
        nodes,
        packs,
        schedule,
        thin,
    )

__all__ = [
    "anneal",
    "approach",
    "descent",
    "exchange",
    "grid",
    "interior",
    "least_distance",
    "nodes",
    "packs",
    "schedule",
    "thin",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with paused():
        return importlib.import_module(f"{__name__}.{name}")
