"""Cool a batch of starts, and drop the worse ones on the way."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.landscape import Landscape, padded
from mbqcqp.rounders._annealing.selection import Selection


@attrs.frozen
class CoolingSettings:
    """Each pair is a first and a last value, which are joined geometrically.

    They come from a search over Rayleigh, clustered, line-of-sight and widely spread channels, and
    the optimum is flat around them.
    """

    # The exponent p that joins a user's slots, and the length of a step.
    exponents: tuple[float, float] = (1.3, 4.5)
    lengths: tuple[float, float] = (0.36, 0.004)
    # A crowd of users needs a sharper choice of slots, and shorter steps. The change sets in at
    # the first of these numbers of decisions, and is complete at the second.
    crowds: tuple[int, int] = (200, 1000)
    crowd_exponents: tuple[float, float] = (1.27, 10.0)
    crowd_lengths: tuple[float, float] = (0.07, 0.002)
    # A slow cooling takes the crowd's steps too, over the same range of numbers of steps.
    slow: tuple[int, int] = (300, 600)
    last_sharpness: float = 55.0
    # The momentum, for few decisions and for a crowd.
    momentum: tuple[float, float] = (0.74, 0.62)
    # The pulls towards one amplitude and towards the grid of phases. One is a full pull.
    amplitude_pulls: tuple[float, float] = (0.4, 2.0)
    phase_pulls: tuple[float, float] = (0.6, 1.0)
    # At these shares of the way, half of the starts are dropped.
    culls: tuple[float, ...] = (0.35, 0.48, 0.6, 0.75)


SETTINGS = CoolingSettings()


class Batch(NamedTuple):
    beams: Array  # (S, Q, G, n)
    first_sharpness: Array  # (S,)
    schedules: Array | None = None  # (S, B, Q), to hold each start to a schedule

    def part(self, which: slice) -> "Batch":
        schedules = None if self.schedules is None else self.schedules[which]
        return Batch(self.beams[which], self.first_sharpness[which], schedules)


class Run(NamedTuple):
    n_steps: int
    cooled: float  # the share of the way at which to begin
    n_kept: int  # the least number of starts to take to the end
    steps_a_call: int
    first_penalty: float = 1.0  # as a share of the caps' last
    selection: Selection | None = None


@functools.lru_cache(maxsize=32)
def _cooling(n_steps: int, cooled: float, n_decisions: int, first_penalty: float) -> Array:
    """The rows that the kernel's ``advance`` takes, one a step."""
    settings, way = SETTINGS, np.linspace(cooled, 1, n_steps)

    def course(pair: Any, other: Any = None, share: float = 0.0) -> Array:
        first, last = np.power(pair, 1 - share) * np.power(other or pair, share)
        return first * (last / first) ** way

    crowding = float(np.interp(np.log(n_decisions), np.log(settings.crowds), (0, 1)))
    slowness = float(np.interp(np.log(n_steps), np.log(settings.slow), (0, 1)))
    lengths = course(settings.lengths, settings.crowd_lengths, max(crowding, slowness))
    lengths[-1] = 0  # The last step only scores.
    columns = (
        way,
        course(settings.exponents, settings.crowd_exponents, crowding),
        np.full(n_steps, settings.last_sharpness),
        lengths,
        np.full(n_steps, np.interp(crowding, (0, 1), settings.momentum)),
        np.minimum(course(settings.amplitude_pulls), 1),
        course(settings.phase_pulls),
        course((first_penalty, 1.0)),
    )
    return np.column_stack(columns)


def _first_state(landscape: Landscape, batch: Batch, power: float) -> Any:
    beams, n_starts = landscape.entered(batch.beams), len(batch.beams)
    demands, caps = landscape.demands, landscape.caps
    barred, n_terms = np.zeros((n_starts, 0), np.float32), len(demands.priorities)
    if batch.schedules is not None:
        barred, n_terms = landscape.barred(batch.schedules), demands.offsets.size
    figures = np.empty((n_starts, 3))
    figures[:, 0], figures[:, 1:] = batch.first_sharpness, -math.log(power)
    return _kernels.anneal.Starts(
        beams,
        np.zeros(beams.shape, np.float32),
        barred,
        np.zeros((n_starts, n_terms + caps.n_floors), np.float32),
        np.zeros((n_starts, demands.offsets.size * (len(demands.runs) > 0)), np.float32),
        np.zeros((n_starts, len(caps.levels) - caps.n_floors), np.float32),
        np.zeros((n_starts, len(demands.rules)), np.float32),
        figures,
    )


def _scratch(landscape: Landscape, beams: Array) -> Any:
    caps, (n_slots, n_demands) = landscape.caps, landscape.demands.offsets.shape
    length = padded(max(n_slots * n_demands, len(beams) * caps.n_vectors) + caps.n_floors)
    return _kernels.anneal.Scratch(
        np.empty((*beams.shape[:2], landscape.n_received), np.float32),
        np.empty((2, *beams.shape), np.float32),
        np.zeros((9, length), np.float32),
        np.zeros((5, len(caps.levels)), np.float32),
    )


def anneal(
    landscape: Landscape, batch: Batch, run: Run, power: float, due: Callable[[], float]
) -> tuple[Array, Array, Array]:
    """Anneal from a guess of the ``power``, skipping ahead to the share ``due()`` of the steps.

    Returns the starts that stayed to the end: their places in the batch, their beams, scaled to
    about serve their users, and their estimated log powers.
    """
    kernel = _kernels.anneal
    cooling = _cooling(run.n_steps, run.cooled, len(landscape.scaled.decisions), run.first_penalty)
    starts, alive = _first_state(landscape, batch, power), np.arange(len(batch.beams))
    culls = [round(share * run.n_steps) for share in SETTINGS.culls if len(alive) > run.n_kept]
    at, scratch = 0, _scratch(landscape, starts.beams)
    while at < run.n_steps:
        end = min(at + run.steps_a_call, culls[0] if culls else run.n_steps)
        if run.selection is not None:
            run.selection.apply(starts.beams)
            end = at + 1
        kernel.advance(
            landscape.space, landscape.demands, landscape.caps, starts, scratch, cooling[at:end]
        )
        at = max(end, min(int(due() * run.n_steps), run.n_steps - 1))
        if culls and at >= culls[0]:
            kept = np.sort(starts.figures[:, 2].argsort()[: max(run.n_kept, len(alive) // 2)])
            starts = kernel.Starts(*(part.take(kept, axis=int(part.ndim == 3)) for part in starts))
            alive, scratch = alive[kept], _scratch(landscape, starts.beams)
            culls = [cull for cull in culls if cull > at and len(alive) > run.n_kept]
    return alive, landscape.left(starts.beams, starts.figures[:, 1]), starts.figures[:, 2]
