"""Joint user scheduling and multicast beamforming, with proved bounds."""

import importlib as _importlib
import typing as _typing

from mbqcqp._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from mbqcqp._public import *  # noqa: F403
else:
    # NumPy and SciPy load on first use, so that the command is there in time to catch Ctrl-C.
    def __getattr__(name):
        if name in ("io", "plotting", "studies", "testing"):
            return _importlib.import_module(f"mbqcqp.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("mbqcqp._public")
            globals().update({key: getattr(public, key) for key in ["__all__", *public.__all__]})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'mbqcqp' has no attribute {name!r}")

    def __dir__():
        return sorted({*__getattr__("__all__"), *globals()})
