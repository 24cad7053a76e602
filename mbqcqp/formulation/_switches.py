"""Sets of antennas that are on or off in a slot, with costs for being on and limits on how many."""

from typing import Any

import attrs
import numpy as np

from mbqcqp._support.limits import check_entries
from mbqcqp._support.validation import Array, as_real, frozen_copy, one_each
from mbqcqp.formulation._checks import as_index_sets

# Limits with fractional weights are sums of floats, so they hold to this share of their size.
_TOLERANCE = 1e-9


@attrs.frozen(eq=False, repr=False)
class Switches:
    """Switch k is on in a slot if any of its streams sends anything on any of its antennas.

    It then adds ``costs[k]`` to the objective. In every slot, ``weights @ on <= limits``.
    """

    antennas: Array = attrs.field(converter=frozen_copy)  # (K, N), bool
    streams: Array = attrs.field(converter=frozen_copy)  # (K, 1 or G), bool; one column for all
    costs: Array = attrs.field(converter=frozen_copy)  # (K,), not negative
    weights: Array = attrs.field(converter=frozen_copy)  # (J, K), not negative
    limits: Array = attrs.field(converter=frozen_copy)  # (J,), not negative
    _options: tuple[str, ...] = ()  # the option of a problem that each limit came from, if any

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def options(self) -> tuple[str, ...]:
        return self._options or ("",) * len(self.limits)

    def option_of(self, limit: int) -> str:
        """What to call a limit in a message."""
        return self.options[limit] or f"limit {limit} on the switches"

    def totals(self, values: Array) -> Array:
        """Each switch's sum, (..., K), of values (..., G, N) over its streams and antennas."""
        if self.streams.shape[1] == 1:
            return values.sum(axis=-2, dtype=float) @ self.antennas.T
        return ((values.astype(float) @ self.antennas.T) * self.streams.T).sum(axis=-2)

    def on(self, beams: Array) -> Array:
        """Which switches, (Q, K), are on for beams of shape (Q, G, N)."""
        return self.totals(beams != 0) > 0

    def usable(self, on: Array) -> Array:
        """The entries (..., 1 or G, N) of the beams that no switch which is off covers."""
        off = ~on[..., None, :] & self.streams.T
        return ~(off.astype(np.float32) @ self.antennas.astype(np.float32) > 0)

    @property
    def allowed(self) -> Array:
        """The limits, (J,), with their tolerance."""
        return self.limits * (1 + _TOLERANCE)

    def excesses(self, on: Array) -> Array:
        """By how much states (..., K) exceed each limit, (..., J); zero where they meet it."""
        return np.maximum(on @ self.weights.T - self.allowed, 0)


def _not_negative(name: str, value: Any) -> Array:
    array = as_real(name, value)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min():g}.")
    return array


def _limit_rows(weights: Any, at_most: Any, count: int) -> tuple[Array, Array]:
    if at_most is None:
        return np.zeros((0, count)), np.zeros(0)
    rows = _not_negative("weights", weights)
    if rows.ndim < 2 or rows.size == 1:
        rows = one_each("weights", rows, count, "switch")[None]
    if rows.ndim != 2 or rows.shape[1] != count:
        raise ValueError(
            f"with_switches: weights has shape {rows.shape}. Give one weight for each of the "
            f"{count} switches, or such a row for each limit."
        )
    return rows, one_each("at_most", _not_negative("at_most", at_most), len(rows), "limit")


def add_switches(
    present: Switches | None,
    beam_sizes: tuple[int, int],
    *,
    antennas: Any,
    streams: Any,
    costs: Any,
    weights: Any,
    at_most: Any,
) -> Switches:
    """The switches with those of one call of ``with_switches``, for G streams and N antennas."""
    n_streams, n_antennas = beam_sizes
    if antennas is None:
        antennas = np.eye(n_antennas, dtype=bool)
    sets = as_index_sets("antennas", antennas, n_antennas)
    count = len(sets)
    covered = np.ones((count, 1), bool)
    if streams is not None:
        covered = as_index_sets("streams", streams, n_streams)
    if not count or len(covered) != count or not (sets.any(axis=1) & covered.any(axis=1)).all():
        raise ValueError(
            f"with_switches: antennas has {count} rows and streams has {len(covered)}. Give each "
            "switch a row of both, with at least one antenna and one stream."
        )
    check_entries("The table of switches and antennas", (count + len(present or ()), n_antennas))
    prices = one_each("costs", _not_negative("costs", costs), count, "switch")
    rows, limits = _limit_rows(weights, at_most, count)
    added = Switches(sets, covered, prices, rows, limits)
    return added if present is None else _joined(present, added)


def _joined(first: Switches, second: Switches) -> Switches:
    both = first, second
    width = max(part.streams.shape[1] for part in both)
    weights = np.zeros((len(first.limits) + len(second.limits), len(first) + len(second)))
    weights[: len(first.limits), : len(first)] = first.weights
    weights[len(first.limits) :, len(first) :] = second.weights
    return Switches(
        np.vstack([part.antennas for part in both]),
        np.vstack([np.broadcast_to(part.streams, (len(part), width)) for part in both]),
        np.append(first.costs, second.costs),
        weights,
        np.append(first.limits, second.limits),
        first.options + second.options,
    )
