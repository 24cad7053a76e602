"""Cool a batch of starts, and drop the worse ones on the way."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.validation import Array
from mbqcqp.rounders._landscape import Landscape, pad, padded

# First and last values, joined geometrically. They come from a search over Rayleigh, clustered,
# line-of-sight and widely spread channels, and the optimum is flat around them.
# The exponent, the step's length, the last sharpness twice, and the pulls towards one amplitude
# and towards the grid of phases: up to and from so many decisions.
_FEW = (1.3, 4.0), (0.26, 0.003), (60, 60), (0.4, 2.0), (0.02, 0.6)
_MANY = (1.3, 7.0), (0.1, 0.002), *_FEW[2:]
_CROWDS = 200, 1000
# A slow cooling takes the crowd's shorter steps too: not up to, and wholly from, so many steps.
_SLOW = 220, 600
_MOMENTUM = 0.88
# At these shares of the way, half of the starts are dropped.
_CULLS = (0.3, 0.45, 0.6, 0.75)


class Batch(NamedTuple):
    beams: Array  # (S, Q, G, n)
    first_sharpness: Array  # (S,)
    schedules: Array | None = None  # (S, B, Q), to hold each start to a schedule

    def part(self, which: Array) -> "Batch":
        schedules = None if self.schedules is None else self.schedules[which]
        return Batch(self.beams[which], self.first_sharpness[which], schedules)


class Run(NamedTuple):
    n_steps: int
    cooled: float  # the share of the way at which to begin
    n_kept: int  # the least number of starts to take to the end
    steps_a_call: int
    first_penalty: float = 1.0  # as a share of the caps' last


@functools.lru_cache(maxsize=32)
def _cooling(n_steps: int, cooled: float, n_decisions: int, first_penalty: float) -> Array:
    crowding = np.full((len(_FEW), 1), np.interp(np.log(n_decisions), np.log(_CROWDS), (0, 1)))
    crowding[1] = max(crowding[1, 0], np.interp(np.log(n_steps), np.log(_SLOW), (0, 1)))
    way = np.linspace(cooled, 1, n_steps)[:, None]
    first, last = (np.power(_FEW, 1 - crowding) * np.power(_MANY, crowding)).T
    exponents, lengths, sharpness, *pulls = (first * (last / first) ** way).T
    lengths[-1] = 0  # the last step only scores
    momentum = np.full(n_steps, _MOMENTUM)
    columns = way, exponents, sharpness, lengths, momentum, *np.minimum(pulls, 1)
    return np.column_stack([*columns, first_penalty ** (1 - way)])


def _first_state(landscape: Landscape, batch: Batch, power: float) -> Any:
    scaled, n_starts = landscape.scaled, len(batch.beams)
    by_beam = landscape.entered(batch.beams).reshape(n_starts, -1, scaled.dimension).swapaxes(0, 1)
    beams = np.ascontiguousarray(by_beam, dtype=scaled.directions.dtype).view(float)
    beams = pad(beams / (np.abs(beams).max(axis=(0, 2), keepdims=True) + 1e-300))
    beams = beams if landscape.roots is None else beams @ landscape.roots
    beams /= np.sqrt(np.einsum("bsd,bsd->s", beams, beams) + 1e-30)[:, None]
    demands, caps = landscape.demands, landscape.caps
    barred, n_terms = np.zeros((n_starts, 0), np.float32), len(demands.priorities)
    if batch.schedules is not None:
        barred, n_terms = landscape.barred(batch.schedules), demands.offsets.size
    widths = (
        n_terms + caps.n_floors,
        demands.offsets.size * (len(demands.runs) > 0),
        len(caps.levels) - caps.n_floors,
        len(demands.rules),
    )
    figures = np.full((n_starts, 3), 1 / power)
    figures[:, 0] = batch.first_sharpness
    memories = (np.zeros((n_starts, width), np.float32) for width in widths)
    return _kernels.anneal.Starts._make([beams, np.zeros_like(beams), barred, *memories, figures])


def _scratch(landscape: Landscape, beams: Array) -> Any:
    caps, (n_slots, n_demands) = landscape.caps, landscape.demands.offsets.shape
    length = padded(n_slots * max(n_demands, caps.n_vectors) + caps.n_floors)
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
    kernel, cooling = (
        _kernels.anneal,
        _cooling(run.n_steps, run.cooled, len(landscape.scaled.decisions), run.first_penalty),
    )
    starts, alive = _first_state(landscape, batch, power), np.arange(len(batch.beams))
    culls = [round(share * run.n_steps) for share in _CULLS if len(alive) > run.n_kept]
    at, scratch = 0, _scratch(landscape, starts.beams)
    while at < run.n_steps:
        end = min(at + run.steps_a_call, culls[0] if culls else run.n_steps)
        kernel.advance(
            landscape.space, landscape.demands, landscape.caps, starts, scratch, cooling[at:end]
        )
        at = max(end, min(int(due() * run.n_steps), run.n_steps - 1))
        if culls and at >= culls[0]:
            kept = np.sort(starts.figures[:, 2].argsort()[: max(run.n_kept, len(alive) // 2)])
            starts = kernel.Starts(*(part.take(kept, axis=int(part.ndim == 3)) for part in starts))
            alive, scratch = alive[kept], _scratch(landscape, starts.beams)
            culls = [cull for cull in culls if cull > at and len(alive) > run.n_kept]
    beams = starts.beams[..., : landscape.width].swapaxes(0, 1) / np.sqrt(
        starts.figures[:, 1, None, None]
    )
    beams = np.ascontiguousarray(np.nan_to_num(beams)).view(landscape.scaled.directions.dtype)
    return (
        alive,
        landscape.left(beams.reshape(len(alive), *batch.beams.shape[1:])),
        starts.figures[:, 2],
    )
