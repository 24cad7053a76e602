"""One slot's beams and margin for given users, and the prices of changing those users.

It drives `_kernels.frames.balance`, which states the problem. For max-min, the targets lie a little
above the best margin so far, and the price is the budget's.

Let g be the squared length of a user's gradient in the inverse metric. Adding a user who lacks the
amplitude a costs about a^2 / g, and dropping one with the multiplier y saves about y^2 g.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, adjoint, fixed_noise, gram_factor, over_factor
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._constraints import tied_slots

# A step takes time like the cube of a slot's vectors. Beyond so many, the general descent is
# better, since it watches only those that nearly bind.
_MOST_VECTORS = 512
_MAX_STEPS, _MOST_WORKSPACES = 40, 4
# Floating-point operations between looks at the clock, and in a microsecond.
_WORK_A_CALL, _SPEED = 3e7, 8e3
# A first start guesses that its users reach this share of their targets' amplitudes.
_FIRST_ROOT = 0.8
# A stream that enters a slot starts along its first user's channel, with this share of the
# amplitude that the user needs. That gives each of its users a phase.
_FAINT = 1e-6


def suits_frames(scaled: Scaled) -> bool:
    """Whether streams interfere on one array, under nothing but limits on each slot's powers."""
    formulation, caps = scaled.formulation, scaled.formulation.caps
    n_vectors = scaled.directions[0, :, :, 0].size * max(scaled.decisions.top_priority, 1)
    return (
        scaled.n_streams > 1
        and scaled.streams.interfere_alike
        and scaled.frames.kinds.shape[1] == 1
        and not (formulation.phase_only or formulation.switches is not None)
        and not (caps.is_signed or caps.stream_weights is not None or (caps.limits == 0).any())
        and bool(scaled.caps.must_hold.all())
        and len(tied_slots(scaled.caps.weights, scaled.n_slots)) == scaled.n_slots
        and n_vectors + scaled.caps.weights.nnz / scaled.n_streams <= _MOST_VECTORS * scaled.n_slots
    )


class Aim(NamedTuple):
    """A solve lowers ``price * power + (1 - r)^2``, where its users reach ``r^2 * margin``."""

    margin: float
    price: float


class Frame(NamedTuple):
    served: Array  # (D,)
    beams: Array  # (G, n)
    multipliers: Array  # (D + K,), of the demands and the limits, on amplitudes
    root: float  # r
    cost: float


class FrameSolver:
    def __init__(self, scaled: Scaled, control: Control) -> None:
        """``scaled`` is the problem of one slot."""
        self.scaled, self.control, streams = scaled, control, scaled.streams
        self.n_demands, self.rank, n = scaled.directions.shape[1:]
        self.n_caps = len(scaled.caps)
        terms = scaled.caps.weights[:, : scaled.frames.cap_directions.shape[1]].tocoo()
        channels = scaled.directions[0] / np.sqrt(scaled.needs[:, :, None].clip(max=1e100))
        limited = scaled.frames.cap_directions[0, terms.col] * np.sqrt(terms.data)[:, None]
        self.channels, self.limited, self.of_limited = channels, limited, terms.row.astype(np.int64)
        self.streams, self.leaks = streams.of_demands, streams.leaks[:, 0]
        self.by_stream = self.streams.argsort(kind="stable")
        self.noise = fixed_noise((self.n_demands, n), scaled.is_complex)
        self._workspaces: dict[tuple[int, int], Any] = {}

    def microseconds(self, n_served: float) -> float:
        """About how long one step takes."""
        n_vectors, n = n_served * self.rank + len(self.limited), self.scaled.dimension
        return 20 + n_vectors * (2 * n_vectors**2 + 20 * n_vectors * n + 10 * n**2) / _SPEED

    def usage(self, beams: Array) -> float:
        """The largest share of a limit that the beams use."""
        powers = abs2(self.limited @ beams.T).sum(axis=1)
        return float(np.bincount(self.of_limited, powers).max(initial=0))

    def start(self, served: Array, power: float) -> Frame:
        """Regularised zero-forcing between the groups, with so much power or what limits allow."""
        beams = np.zeros(self.scaled.beam_shape[1:], self.channels.dtype)
        rows = self.channels[served].reshape(-1, beams.shape[1])
        own = self.streams[served].repeat(self.rank)
        multipliers = np.append(served, np.full(self.n_caps, 0.3)) * (0.1 / max(len(own), 1))
        if not len(own):
            return Frame(served, beams, multipliers, 1.0, 0.0)
        sizes = np.sqrt(abs2(rows).sum(axis=1))
        for row, stream in zip(rows / sizes[:, None].clip(min=1e-100), own):
            # Each user is added in phase with those before it.
            heard = row @ beams[stream]
            beams[stream] += row.conj() * (heard / abs(heard) if heard else 1)
        factor = gram_factor(rows, max(len(rows) / power, 1e-9 * sizes.max() ** 2))
        whitened = over_factor(beams.conj(), factor, is_adjoint=True)
        beams = over_factor(whitened, factor, is_adjoint=False).conj()
        signals = abs2(self.channels @ beams.T).sum(axis=1)[np.arange(len(served)), self.streams]
        weakest = np.full(len(beams), np.inf)
        np.minimum.at(weakest, self.streams[served], signals[served] + 1e-100)
        beams /= np.sqrt(weakest)[:, None]
        beams /= math.sqrt(max(abs2(beams).sum() / power, self.usage(beams)))
        return Frame(served, beams, multipliers, _FIRST_ROOT, math.inf)

    def _slot(self, members: Array, places: Array, margin: float) -> Any:
        heard = self.channels[members].reshape(-1, self.limited.shape[1]) / math.sqrt(margin)
        return _kernels.balance.Slot(
            np.concatenate([heard, self.limited]),
            np.concatenate(
                [np.arange(len(members)).repeat(self.rank), len(members) + self.of_limited]
            ),
            np.concatenate([places, np.full(self.n_caps, -1)]),
            np.concatenate([self.leaks[members] * margin, np.ones(self.n_caps)]),
        )

    def _workspace(self, slot: Any, beams: Array) -> Any:
        if (key := (len(slot.streams), len(beams))) not in self._workspaces:
            if len(self._workspaces) == _MOST_WORKSPACES:
                self._workspaces.clear()
            n_heard = len(slot.vectors) - len(self.limited)
            self._workspaces[key] = _kernels.balance.workspace(
                len(slot.streams), n_heard, len(slot.vectors), beams
            )
        return self._workspaces[key]

    def solve(
        self, served: Array, start: Frame, aim: Aim, tolerance: float, other_costs: float = 0.0
    ) -> Frame:
        """Descend from the frame of any users. It ends early only at the time limit's grace."""
        kernel, members = _kernels.balance, self.by_stream[served[self.by_stream]]
        if not len(members):
            return self.start(served, 1.0)
        is_first = np.append(True, np.diff(self.streams[members]) > 0)
        firsts, rows = members[is_first], np.append(members, np.arange(-self.n_caps, 0))
        beams, multipliers = start.beams[self.streams[firsts]].conj(), start.multipliers[rows]
        leading = self.channels[firsts, 0]
        sizes = np.sqrt(abs2(leading).sum(axis=1, keepdims=True)) + 1e-100
        beams += (leading / sizes + _FAINT * self.noise[firsts]) * (
            _FAINT * aim.margin**0.5 / sizes
        )
        # A new user is likely to bind, and about as hard as the others.
        multipliers[: len(members)][~start.served[members]] = start.multipliers.sum() / len(rows)
        slot = self._slot(members, is_first.cumsum() - 1, aim.margin)
        work, inner = self._workspace(slot, beams)
        work.state[:], work.by_row[kernel.CURVATURE] = (start.root, np.inf, 0, 0), multipliers
        n_steps = math.ceil(
            min(_WORK_A_CALL / _SPEED / self.microseconds(len(members)), _MAX_STEPS)
        )
        given = slot, beams, multipliers, aim.price, work, inner, tolerance, other_costs, n_steps
        while not kernel.advance(*given):
            if work.state[kernel.N_STEPS] >= _MAX_STEPS or self.control.ledger.would_overrun():
                break
        if not math.isfinite(cost := work.state[kernel.COST]):
            return start._replace(served=served, cost=math.inf)
        found = Frame(
            served, 0 * start.beams, 0 * start.multipliers, work.state[kernel.ROOT], float(cost)
        )
        found.beams[self.streams[firsts]], found.multipliers[rows] = beams.conj(), multipliers
        return found

    def changes(self, frame: Frame, aim: Aim) -> Array:
        """What serving or dropping each demand alone would add to the frame's cost, (D,).

        Let g be the squared length of a demand's gradient in the inverse metric. To second order,
        one that lacks the amplitude a costs a^2 / g, and one with the multiplier y frees y^2 g.
        """
        n, leaks = self.scaled.dimension, frame.root * self.leaks
        signals, leaked = self.scaled.streams.split(abs2(self.channels @ frame.beams.T).sum(axis=1))
        disturbances = np.sqrt(1 + leaked)
        on_demands, on_caps = (
            frame.multipliers[: self.n_demands],
            frame.multipliers[self.n_demands :],
        )
        loads = np.sqrt(on_demands * leaks / disturbances)[frame.served, None, None]
        loaded = np.concatenate(
            [
                (loads * self.channels[frame.served]).reshape(-1, n),
                np.sqrt(on_caps[self.of_limited, None]) * self.limited,
            ]
        )
        metric = adjoint(loaded) @ loaded
        inverse = np.linalg.inv(metric + (aim.price + 1e-12 * metric.trace().real) * np.eye(n))
        rows = self.channels.reshape(-1, n)
        reaches = ((rows @ inverse) * rows.conj()).real.reshape(self.n_demands, -1).sum(axis=1)
        lengths = reaches * (1 / aim.margin + frame.root * leaks * leaked / (1 + leaked)) + 1e-200
        lacking = np.maximum(frame.root * disturbances - np.sqrt(signals / aim.margin), 0)
        return np.where(frame.served, -(on_demands**2) * lengths, lacking**2 / lengths)
