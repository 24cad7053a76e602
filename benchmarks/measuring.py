"""Timing, channels and targets for the performance benchmark."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.reporting import table
from tests.oracles import gaussian

# A call is repeated until it has had this many seconds, or this many runs.
_SECONDS, _MOST_RUNS = 1.0, 15


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The median wall time and the last value. A first run of under a second is a warm-up."""
    times: list[float] = []
    while sum(times) < _SECONDS and len(times) < _MOST_RUNS:
        started = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:] or times), value


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def draw(n_users: int, n_antennas: int, seed: int, kind: str = "Rayleigh") -> np.ndarray:
    """Channels from seeds that no tuning used."""
    rng = np.random.default_rng([2026, n_users, n_antennas, seed])
    scattered = gaussian(rng, n_users, n_antennas)
    if kind == "clustered":
        return gaussian(rng, 6, n_antennas)[rng.integers(6, size=n_users)] + 0.4 * scattered
    if kind == "line of sight":
        sines = np.sin(rng.uniform(-1, 1, n_users))
        return np.exp(1j * np.pi * np.outer(sines, np.arange(n_antennas)))
    if kind == "spread over 30 dB":
        return scattered * 10 ** rng.uniform(-1.5, 0, (n_users, 1))
    return scattered


class Targets:
    def __init__(self) -> None:
        self.rows: list[list[str]] = []
        self.misses: list[str] = []

    def at_least(self, what: str, measured: float, target: float, style: str = "{:,.0f}x") -> None:
        self._add(what, style.format(measured), f"≥ {style.format(target)}", measured >= target)

    def at_most(self, what: str, measured: float, target: float, style: str = "{:.3f}") -> None:
        self._add(what, style.format(measured), f"≤ {style.format(target)}", measured <= target)

    def _add(self, what: str, measured: str, target: str, met: bool) -> None:
        self.rows.append([what, measured if met else f"{measured} (missed)", target])
        if not met:
            self.misses.append(f"{what}: {measured}, not {target}")

    def table(self) -> str:
        return table(["What", "Measured", "Target"], self.rows)
