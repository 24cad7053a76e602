"""The beams of a slot: who decodes each, how much the others interfere, and their antennas."""

import functools
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.limits import MAX_STREAMS
from mbqcqp._support.validation import Array, as_count, as_real, one_each, read_only
from mbqcqp.formulation._checks import as_index_sets, as_stream_labels
from mbqcqp.link import snr_targets

# The ways to decode under which a target is a rate, and no bound on one stream's SINR.
RATE_SPLITTING, MULTI_STREAM = "rate splitting", "multi-stream"


@attrs.frozen(eq=False, repr=False, slots=False)
class Streams:
    """G streams as D demands hear them. The paper's problem has one stream, on all antennas."""

    count: int
    of_demands: Array  # (D,), the stream that each demand decodes
    # The weight of every other stream's power. One column stands for all of them.
    leaks: Array  # (D, 1 or G)
    antennas: Array | None  # (1 or Q, G, N), bool; None if every stream may use every antenna

    @classmethod
    @functools.lru_cache(maxsize=8)
    def single(cls, n_demands: int) -> "Streams":
        """The paper's one stream. The problems of a batch share it, and so pickle faster."""
        return cls(1, np.zeros(n_demands, np.int64), np.zeros((n_demands, 1)), None)

    @functools.cached_property
    def own(self) -> Array:
        """(D, G), true for the stream that each demand decodes."""
        return self.of_demands[:, None] == np.arange(self.count)

    @property
    def others(self) -> Array:
        """(D, G), the weight of each stream as interference, which is 0 for the own."""
        return np.where(self.own, 0, self.leaks)

    @property
    def interfere_alike(self) -> bool:
        """Whether each demand gives all the other streams one weight."""
        return self.leaks.shape[1] == 1

    @property
    def own_antennas(self) -> Array:
        """(1 or Q, D, N), the antennas of each demand's own stream, if streams are confined."""
        assert self.antennas is not None
        return self.antennas[:, self.of_demands]

    def split(self, powers: Array) -> tuple[Array, Array | float]:
        """The signal and the weighted interference, (D, ...), of received powers (D, ..., G)."""
        if self.count == 1:
            return powers[..., 0], 0.0
        signals = powers[np.arange(len(powers)), ..., self.of_demands]
        return signals, np.einsum("d...g,dg->d...", powers, self.others)

    def signs(self, margins: Array | float = 1.0) -> Array:
        """(D, G): 1 for the own stream, and minus the weight times the margin for the others."""
        return np.where(self.own, 1.0, -self.leaks * np.asarray(margins).reshape(-1, 1))

    def heard(self, demands: Array, n_slots: int) -> Array:
        """(D, Q), true where a demand is not zero on the antennas of its own stream."""
        heard: Any
        if self.antennas is None:
            heard = demands.any(axis=(2, 3))
        else:
            heard = (demands.any(axis=3) & self.own_antennas).any(axis=2)
        return np.repeat(heard.T, n_slots // len(heard), axis=1)


def _as_count(value: Any, n_decoded: int) -> int:
    count = n_decoded if value is None else as_count("n_streams", value)
    if not n_decoded <= count <= MAX_STREAMS:
        raise ValueError(
            f"n_streams is {count}, but it must be at least the {n_decoded} streams that are "
            f"decoded, and at most {MAX_STREAMS}."
        )
    return count


def _as_interference(value: Any, n_users: int, owners: Array, n_streams: int) -> Array:
    """One weight a user, (M,), if that is what was given, and otherwise a table (D, G)."""
    weights, n_demands = as_real("interference", value), len(owners)
    if (weights < 0).any():
        raise ValueError(
            f"interference must not be negative, got {weights.min():g}. It is linear, and 0 for "
            "a stream that is cancelled."
        )
    if n_streams > 1 and weights.shape == (n_demands, n_streams):
        return weights
    if n_streams > 1 and weights.shape == (n_users, n_streams):
        return read_only(weights[owners])
    if n_demands != n_users and weights.shape == (n_demands,):
        return read_only(weights[:, None].repeat(n_streams, axis=1))
    if n_streams == 1 and weights.shape == (n_demands, 1) != (n_users, 1):
        return weights
    if weights.ndim > 1 and 1 not in weights.shape:
        raise ValueError(
            f"interference has shape {weights.shape}. A table has a row for each user or demand "
            f"and a column for each stream, which here is ({n_demands}, {n_streams})."
        )
    return one_each("interference", weights, n_users, "user")


def _as_antennas(value: Any, n_slots: int, n_streams: int, n_antennas: int) -> Array | None:
    """A mask (1 or Q, G, N), or None if it leaves nothing out."""
    if value is None:
        return None
    is_by_slot = isinstance(value, np.ndarray) and value.ndim == 3
    masks = [
        as_index_sets("antennas", one, n_antennas) for one in (value if is_by_slot else [value])
    ]
    if len(masks) not in (1, n_slots) or len(masks[0]) != n_streams:
        raise ValueError(
            f"antennas has {len(masks[0])} rows, but a slot has {n_streams} streams. Give a mask "
            f"of shape ({n_streams}, {n_antennas}), or ({n_slots}, {n_streams}, {n_antennas}) to "
            "differ by slot."
        )
    mask = np.array(masks)
    return None if mask.all() else read_only(mask[:1] if (mask == mask[0]).all() else mask)


def _leaks(interference: Array, owners: Array, own_streams: Array) -> Array:
    """The weights as `Streams.leaks` holds them, with one column if that says as much."""
    if interference.ndim == 1:
        return interference[owners, None]
    own = own_streams[:, None] == np.arange(interference.shape[1])
    largest = np.where(own, 0, interference).max(axis=1, keepdims=True)
    return largest if (own | (interference == largest)).all() else interference


def as_streams(
    sizes: tuple[int, int],
    owners: Array,
    streams: Any,
    demand_streams: Any,
    interference: Any,
    n_streams: Any,
    antennas: Any,
) -> tuple[dict[str, Any], Streams]:
    """The checked fields of a formulation with Q slots and N antennas, and its `Streams`."""
    n_demands, n_users = len(owners), int(owners.max()) + 1
    if streams is None:
        if not all(part is None for part in (demand_streams, interference, n_streams)):
            raise ValueError("interference needs streams. Give both, as with_streams does.")
        mask = _as_antennas(antennas, sizes[0], 1, sizes[1])
        layout = Streams.single(n_demands)
        layout = layout if mask is None else attrs.evolve(layout, antennas=mask)
        return {"stream_antennas": mask}, layout
    streams = as_stream_labels("streams", streams, n_users, allow_gaps=True)
    decoded = streams[owners]
    if demand_streams is not None:
        given = as_stream_labels("streams", demand_streams, n_demands, allow_gaps=True)
        demand_streams, decoded = None if (given == decoded).all() else given, given
    n_decoded = int(max(streams.max(), decoded.max())) + 1
    count = _as_count(n_streams, n_decoded)
    fields = {
        "streams": streams,
        "demand_streams": demand_streams,
        "interference": (weights := _as_interference(interference, n_users, owners, count)),
        "n_streams": count if count > n_decoded else None,
        "stream_antennas": (mask := _as_antennas(antennas, sizes[0], count, sizes[1])),
    }
    return fields, Streams(count, decoded, _leaks(weights, owners, decoded), mask)


def check_decoding(formulation: Any) -> None:
    """Refuse a way to decode with other streams than its rates are defined for."""
    decoding, layout = formulation.decoding, formulation.stream_layout
    if decoding is None:
        return
    if decoding not in (RATE_SPLITTING, MULTI_STREAM):
        raise ValueError(
            f"decoding must be {RATE_SPLITTING!r}, {MULTI_STREAM!r} or None, got {decoding!r}."
        )
    if formulation.error_radii is not None:
        raise ValueError(f"error_radius does not go with {decoding} decoding. Leave it out.")
    n_each, rest = divmod(layout.count, formulation.n_users)
    if decoding == MULTI_STREAM and formulation.phase_only and n_each > 1:
        raise ValueError(
            "phase_only and phase_bits do not go with several streams a user, whose beams must be "
            "mixed for linear combiners to reach the rate. Give n_streams=1, or leave them out and "
            "use optimize_hybrid."
        )
    physical = snr_targets(formulation.link, formulation.n_users)[:, None] * np.ones(layout.count)
    if decoding == RATE_SPLITTING:
        physical[:, -1], fits = 0, layout.of_demands.max() == layout.count - 2
    else:
        fits = not rest and np.array_equal(layout.of_demands, n_each * np.arange(len(physical)))
    if not (
        fits
        and formulation.streams is not None
        and formulation.owners is None
        and np.array_equal(layout.others, np.where(layout.own, 0, physical))
    ):
        raise ValueError(
            f"The streams, their interference or the link do not fit {decoding} decoding. State it "
            "with RateSplittingProblem or MultiUserMimoProblem."
        )
