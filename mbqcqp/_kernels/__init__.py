"""The compiled loops. Each module loads on first use, because Numba is slow to import.

Kernels allocate nothing and hold no state: the caller owns every array. Nothing here is trusted,
since bounds and beams are checked afterwards in plain NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mbqcqp._support.clock import paused

if TYPE_CHECKING:
    from mbqcqp._kernels.annealing import anneal as anneal
    from mbqcqp._kernels.annealing import margins as margins
    from mbqcqp._kernels.boxes import growing as growing
    from mbqcqp._kernels.exact import nodes as nodes
    from mbqcqp._kernels.frames import balance as balance
    from mbqcqp._kernels.polish import descent as descent
    from mbqcqp._kernels.polish import grid as grid
    from mbqcqp._kernels.polish import least_distance as least_distance
    from mbqcqp._kernels.polish import power_control as power_control
    from mbqcqp._kernels.polish import signs as signs
    from mbqcqp._kernels.primitives import lanes as lanes
    from mbqcqp._kernels.primitives import packs as packs
    from mbqcqp._kernels.rates import capacity as capacity
    from mbqcqp._kernels.rates import uplink as uplink
    from mbqcqp._kernels.relaxation import duality as duality
    from mbqcqp._kernels.relaxation import errors as errors
    from mbqcqp._kernels.relaxation import interior as interior
    from mbqcqp._kernels.relaxation import thin as thin
    from mbqcqp._kernels.scheduling import conflicts as conflicts
    from mbqcqp._kernels.scheduling import moves as moves
    from mbqcqp._kernels.scheduling import schedule as schedule
    from mbqcqp._kernels.streams import precoding as precoding
    from mbqcqp._kernels.streams import reassigning as reassigning

# The modules that Python code uses, as ``_kernels.descent`` and so on, by their folders.
_MODULES = {
    "annealing": ("anneal", "margins"),
    "boxes": ("growing",),
    "exact": ("nodes",),
    "frames": ("balance",),
    "polish": ("descent", "grid", "least_distance", "power_control", "signs"),
    "primitives": ("lanes", "packs"),
    "relaxation": ("duality", "errors", "interior", "thin"),
    "rates": ("capacity", "uplink"),
    "scheduling": ("conflicts", "moves", "schedule"),
    "streams": ("precoding", "reassigning"),
}


def __getattr__(name: str) -> Any:
    for folder, names in _MODULES.items():
        if name in names:
            with paused():
                globals()[name] = importlib.import_module(f"{__name__}.{folder}.{name}")
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
