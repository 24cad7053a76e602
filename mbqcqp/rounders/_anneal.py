"""Deterministic annealing of many starts at once, in single precision.

On the sphere of all Q beams it climbs a smooth stand-in for the worst user's margin. User i's
margin is the largest t with  sum_q min(1, (g_iq / t)^p) >= P_i,  where g is gain over need. At
p = 1 that is the relaxation's constraint, and as p grows it becomes the P_i-th largest gain. A
soft minimum of sharpness beta then joins the users' log margins. Both p and beta rise as it goes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mbqcqp._validation import Array
from mbqcqp.formulation._scaled import Scaled

# exp(-x) is lost in single precision beyond this, and denormal numbers are very slow.
_FLOOR = np.float32(-30.0)
_TINY_GAIN = np.float32(1e-14)
# Steps between looks at the clock.
_CLOCK_INTERVAL = 16


class Cooling(NamedTuple):
    """Each pair is a first and a last value, joined geometrically."""

    n_steps: int
    exponent: tuple[float, float]
    sharpness: tuple[float, float]
    step: tuple[float, float]
    momentum: float = 0.9
    memory: float = 0.0


def _real_form(directions: Array) -> Array:
    """(S, M, R, n) as real matrices (components, S, n or 2 n, M) that act on real views."""
    columns = directions.transpose(2, 0, 1, 3)
    if np.iscomplexobj(columns):
        rows = np.ascontiguousarray(columns.conj())
        columns = np.concatenate([rows.view(float), (1j * rows).view(float)])
    return np.ascontiguousarray(columns.swapaxes(2, 3), dtype=np.float32)


class _Probe:
    """The powers that beams of shape (Q, B, d) put along some directions, and their gradient."""

    def __init__(self, directions: Array) -> None:
        self.forward = _real_form(directions)
        self.backward = np.ascontiguousarray(self.forward.swapaxes(2, 3))

    def powers(self, beams: Array) -> tuple[Array, Array]:
        n_slots, n_starts, width = beams.shape
        stacked = beams.reshape(self.forward.shape[1], -1, width)
        received = (stacked @ self.forward).reshape(len(self.forward), n_slots, n_starts, -1)
        powers = received[0] * received[0]
        for component in received[1:]:
            powers += component * component
        powers += _TINY_GAIN
        return powers, received

    def gradient(self, received: Array, weights: Array) -> Array:
        """Half the gradient of sum(weights * powers). Overwrites ``received``."""
        received *= weights
        stacked = received.reshape(*self.backward.shape[:2], -1, received.shape[3])
        return (stacked @ self.backward).sum(axis=0).reshape(*weights.shape[:2], -1)


def _softmin(values: Array, sharpness: Array | float) -> tuple[Array, Array]:
    """Weights over the last axis, and the soft minimum."""
    lowest = values.min(axis=-1, keepdims=True)
    weights = lowest - values
    weights *= sharpness
    np.exp(np.maximum(weights, _FLOOR, out=weights), out=weights)
    total = weights.sum(axis=-1, keepdims=True)
    weights /= total
    return weights, (lowest - np.log(total) / sharpness)[..., 0]


class Annealer:
    def __init__(self, scaled: Scaled, n_optional: int, cap_penalty: float) -> None:
        """``n_optional`` users of priority 0 are served too: whichever are easiest."""
        self.users = _Probe(scaled.directions)
        self.dtype = scaled.directions.dtype
        self.offsets = -np.log(np.minimum(scaled.needs, 1e30)).T[:, None, :].astype(np.float32)
        priorities = scaled.formulation.priorities
        self.optional, self.n_optional = np.flatnonzero(priorities == 0), n_optional
        self.priorities = np.maximum(priorities, 1).astype(np.float32)
        self.top_priority = int(self.priorities.max())
        self.caps = (
            _Probe(scaled.cap_directions[:, :, None]) if scaled.cap_weights.shape[0] else None
        )
        self.cap_weights = scaled.cap_weights.astype(np.float32)
        self.cap_weights_transposed = self.cap_weights.T.tocsr()
        self.cap_penalty = cap_penalty

    def _user_margins(self, logs: Array, exponent: float) -> tuple[Array, Array, Array]:
        """Log margins (B, M), and each slot's share in them as numerators and their sum."""
        if len(logs) == 1:
            return logs[0], np.ones_like(logs), np.ones_like(logs[0])
        top = logs.max(axis=0)
        shares = logs
        shares -= top
        shares *= exponent
        np.exp(
            np.maximum(shares, 2 * _FLOOR if self.top_priority > 1 else _FLOOR, out=shares),
            out=shares,
        )
        total = level = shares.sum(axis=0)
        if self.top_priority > 1:
            # Water-filling: a slot above the level counts once, and the rest share what is left.
            level = total / self.priorities
            for _ in range(self.top_priority - 1):
                below = shares <= level * np.float32(1.00001)
                open_shares = shares * below
                total = open_shares.sum(axis=0)
                n_below = below.view(np.int8).sum(axis=0, dtype=np.int16)
                level = total / np.maximum(self.priorities - len(logs) + n_below, 1)
            shares = open_shares
        return top + np.log(level) / exponent, shares, total

    def _drop_hardest(self, margins: Array, sharpness: Array | float) -> None:
        """Raise the margins of the optional users that need not be served out of the way."""
        own = margins[:, self.optional]
        if not self.n_optional:
            margins[:, self.optional] = 1e3
        elif self.n_optional < len(self.optional):
            k = len(self.optional) - self.n_optional
            cut = np.partition(own, (k - 1, k), axis=1)[:, k, None]
            margins[:, self.optional] = np.maximum(own, cut + (cut - own) * (1 + 3 / sharpness))

    def _weights(
        self,
        logs: Array,
        exponent: float,
        sharpness: Array,
        barred: Array | None,
        bias: Array | None,
        memory: float,
    ) -> tuple[Array, Array, Array]:
        """Each pair's weight in the objective, the soft log margin and the worst one."""
        if barred is not None:
            pairs = (logs + barred).transpose(1, 0, 2).reshape(logs.shape[1], -1)
            weights, margin = _softmin(pairs, sharpness)
            shape = (logs.shape[1], logs.shape[0], -1)
            return weights.reshape(shape).transpose(1, 0, 2), margin, pairs.min(axis=1)
        margins, shares, total = self._user_margins(logs, exponent)
        if len(self.optional):
            self._drop_hardest(margins, sharpness)
        if bias is not None:
            weights, margin = _softmin(margins + bias, sharpness)
            bias *= 1 - memory
            bias += (
                memory
                * MEMGAIN
                * np.minimum(
                    margins - (weights * margins).sum(axis=1, keepdims=True), MEMCLIP / sharpness
                )
            )
        else:
            weights, margin = _softmin(margins, sharpness)
        shares *= weights / total
        return shares, margin, margins.min(axis=1)

    def _cap_terms(
        self, beams: Array, margin: Array, sharpness: Array
    ) -> tuple[Array, Array, Array]:
        """The penalty on the worst cap once the beams are scaled to the margin.

        Returns the penalty, its slope in the log margin, and half its gradient at a fixed margin.
        """
        assert self.caps is not None
        powers, received = self.caps.powers(beams)
        n_slots, n_starts, _ = powers.shape
        usage = (self.cap_weights @ powers.transpose(0, 2, 1).reshape(-1, n_starts)).T + 1e-30
        room = np.zeros((n_starts, usage.shape[1] + 1), dtype=np.float32)
        room[:, 1:] = margin[:, None] - np.log(usage)
        weights, _ = _softmin(room, np.maximum(sharpness, 2))
        weights = self.cap_penalty * weights[:, 1:]
        loads = self.cap_weights_transposed @ (weights / usage).T
        loads = loads.reshape(n_slots, -1, n_starts).transpose(0, 2, 1)
        penalty = -self.cap_penalty * room.min(axis=1)
        return penalty, weights.sum(axis=1), self.caps.gradient(received, loads)

    def run(
        self,
        starts: Array,
        cooling: Cooling,
        stop: Callable[[], bool],
        *,
        first_sharpness: Array | None = None,
        schedules: Array | None = None,
    ) -> tuple[Array, Array]:
        """Anneal starts (B, Q, n), each with a fixed schedule (B, M, Q) if those are given.

        Returns the beams, scaled to about serve their users, and their estimated log powers.
        """
        beams = np.ascontiguousarray(starts.swapaxes(0, 1), dtype=self.dtype).view(float)
        beams = (beams / (np.sqrt(_squares(beams)) + 1e-300)).astype(np.float32)
        velocity = np.zeros_like(beams)
        barred = None if schedules is None else np.float32(1e3) * ~schedules.transpose(2, 0, 1)
        exponents, steps = (
            np.geomspace(*pair, cooling.n_steps).tolist()
            for pair in (cooling.exponent, cooling.step)
        )
        first = (
            np.full(len(starts), cooling.sharpness[0])
            if first_sharpness is None
            else first_sharpness
        )
        sharpnesses = np.geomspace(first, cooling.sharpness[1], cooling.n_steps, dtype=np.float32)
        bias = (
            np.zeros((len(starts), self.offsets.shape[2]), np.float32) if cooling.memory else None
        )
        for count, (exponent, sharpness, step) in enumerate(
            zip(exponents, sharpnesses[..., None], steps), 1
        ):
            last = count == cooling.n_steps or (count % _CLOCK_INTERVAL == 1 and stop())
            gains, received = self.users.powers(beams)
            logs = np.log(gains)
            logs += self.offsets
            weights, margin, worst = self._weights(
                logs, exponent, sharpness, barred, bias, cooling.memory
            )
            scores = -(margin + worst) / 2
            ascent = self.users.gradient(received, weights / gains)
            if self.caps is not None:
                penalty, slope, gradient = self._cap_terms(beams, worst, sharpness)
                ascent *= 1 + slope[:, None]
                ascent -= gradient
                scores += penalty
            if last:
                break
            ascent -= beams
            ascent *= step / np.sqrt(_squares(ascent) + 1e-20)
            velocity *= cooling.momentum
            velocity += ascent
            beams += velocity
            beams /= np.sqrt(_squares(beams) + 1e-20)
        sizes = np.exp(-np.clip(worst, -60, 60).astype(float) / 2)[:, None]
        return (beams * sizes).view(self.dtype).swapaxes(0, 1), scores


MEMGAIN, MEMCLIP = 3.0, 3.0


def _squares(beams: Array) -> Array:
    """Each start's squared norm over all its slots, shape (B, 1)."""
    return np.einsum("qbd,qbd->b", beams, beams)[:, None]
