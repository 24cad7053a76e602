"""One draw of an array that was stored for every realization of the channels."""

import itertools
import math
from collections.abc import Collection

from mbqcqp._support.validation import Array
from mbqcqp.cli import _values
from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._channels import Channels, index_text
from mbqcqp.cli._console import CommandError, warn


def load(name: str, source: str, channels: Channels, sizes: Collection[int]) -> tuple[Array, str]:
    """An option's array, at the channels' index if it holds all their draws, and a note of that.

    One draw has one of the given numbers of entries.
    """
    (index,), counts = channels.indices, channels.counts
    array = _values.load(name, source, index=index)
    if array.size not in [size * math.prod(counts) for size in sizes] or not counts:
        return array, ""
    axes = _axes_of_draws(name, array.shape, channels)
    picks = dict(zip(axes, index))
    draw = array[tuple(picks.get(axis, slice(None)) for axis in range(array.ndim))]
    return draw, f", index {index_text(index)}"


def _axes_of_draws(name: str, shape: tuple[int, ...], channels: Channels) -> tuple[int, ...]:
    """Draws lie at one end of an array, unless the lengths leave just one other place."""
    counts = channels.counts
    places = list(itertools.combinations(range(len(shape)), len(counts)))
    fitting = [axes for axes in places if tuple(shape[axis] for axis in axes) == counts]
    ends = [axes for axes in fitting if axes in (places[0], places[-1])]
    if len(ends) == 2:
        side = "first" if channels.draws_come_first else "last"
        warn(
            f"{flag(name)} has shape {shape}, so its draws could come first or last. They were "
            f"taken to come {side}, as in the channels."
        )
        return ends[0 if channels.draws_come_first else 1]
    if len(ends or fitting) == 1:
        return (ends or fitting)[0]
    raise CommandError(
        f"{flag(name)} has shape {shape}, which does not tell where its "
        f"{' by '.join(map(str, counts))} draws lie. Store them along the first or the last axes."
    )
