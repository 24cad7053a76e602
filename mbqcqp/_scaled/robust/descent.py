"""The method of multipliers on the worst case itself, for a fixed schedule.

    maximise  s   subject to   each served demand's worst case >= s,   each cap's usage <= s

over factors V of a fixed cost. Then V / sqrt(s) has the least cost, and a negative level s means
that no power will do. V has r columns a beam: one for true beams, and a few for the relaxation.

Each round takes quasi-Newton steps on the augmented Lagrangian. It then updates the multipliers and
anchors the errors of `worst` where they are, which is a proximal step on the dual of the S-lemma.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled, scale
from mbqcqp._scaled.robust.metric import slot_metric
from mbqcqp._scaled.robust.worst import Forms, Users, as_samples, times
from mbqcqp._scaled.scaling import reduced_dimension
from mbqcqp._support import clock, lbfgs
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.memory import fits
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples, drawn_inside

# The first and the largest penalty, as multiples of the metric's curvature. It is doubled after a
# round that does not halve the slack, unless that round gained and was merely too short.
_FIRST_PENALTY, _MOST_PENALTY = 3.0, 100.0
# A round ends after so many steps, or once its gradient is this share of the least slack so far.
_STEPS_A_ROUND, _INEXACTNESS = 80, 0.25
# The steps that a round remembers. With fewer, the rounds for large groups go in circles.
_MEMORY = 15
# The first and the least tie of the errors, over the depth of the interference. A looser tie takes
# fewer rounds and more steps, so it is halved when the gradient ends below this share of the slack.
_FIRST_TIE, _LEAST_TIE, _EASY = 0.1, 3e-3, 0.3
# The descent is stuck after so many rounds that leave the error above this share of its least.
_PATIENCE, _PROGRESS = 5, 0.8
# The metric is renewed once the multipliers have changed by this share.
_STALE = 0.3
# Near the limit of interference the level is uncertain, so the cost grows by at most this factor.
_MOST_GROWTH = 4.0
# A round that an answer depends on has at least these seconds.
_LEAST_SECONDS = 0.01


def can_descend(formulation: Formulation) -> bool:
    """Whether the beams are free, under plain caps, and each demand weighs all others alike."""
    caps, n_beams = formulation.caps, formulation.n_slots * formulation.n_streams
    n_rows = formulation.demands[0, :, 0].size + len(caps.vectors) + formulation.n_antennas
    return (
        formulation.stream_layout.interfere_alike
        and not (formulation.phase_only or caps.is_signed or caps.stream_weights is not None)
        and fits(200 * n_beams * reduced_dimension(formulation) * n_rows)
    )


def _bases(scaled: Scaled) -> Array:
    """Columns of unit cost, (Q, 1 or G, N, n), whose span holds each optimal beam."""
    costs, n = scaled.formulation.costs, scaled.dimension
    if costs.ndim == 1:
        return scaled.expand(np.broadcast_to(np.eye(n), (*scaled.beam_shape, n)))
    # Errors are round where the cost is not, so the scaled problem's span is too small.
    return adjoint(np.linalg.inv(np.linalg.cholesky(costs / scaled.unit)))[:, None]


class _Metric(NamedTuple):
    maps: Array  # (Q, G, n, N)
    adjoints: Array
    softness: Array  # the penalty that adds as much curvature as the metric has
    stride: float  # what a unit step adds to the level
    y: Array  # the multipliers that it was made for


class _Anchor(NamedTuple):
    """What stays fixed within a round."""

    metric: _Metric
    factors: Array
    level: float
    y: Array
    errors: list[Array]
    ties: list[Array]


class RobustDescent:
    """It keeps the slots that serve anyone, with costs in the unit of the scaled problem.

    The multipliers ``y`` are those of the served demands, slot by slot, and then of the caps.
    """

    def __init__(
        self,
        formulation: Formulation,
        served: Array,
        factors: Array,
        tolerance: float,
        usable: Array | None = None,
    ) -> None:
        """``served`` is (D, Q), ``factors`` (Q, G, N, r), and ``usable`` the entries (Q, G, N)."""
        self.formulation, self.served, self.tolerance = formulation, served, tolerance
        self.slots = slots = np.flatnonzero(served.any(axis=0))
        self.users = [
            Users.of(formulation, q, np.flatnonzero(served[:, q])) for q in slots.tolist()
        ]
        self.ends = np.cumsum([len(users.numbers) for users in self.users])
        scaled, caps = scale(formulation), formulation.caps
        sending = (served.T @ formulation.stream_layout.own)[..., None]
        for mask in (usable, formulation.stream_antennas):
            sending = sending if mask is None else sending & mask
        self.bases, self.factors = (
            (part * sending[..., None])[slots].swapaxes(2, 3).astype(scaled.directions.dtype, "C")
            for part in (_bases(scaled), factors)
        )
        self.unit, self.costs = scaled.unit, formulation.costs[slots] / scaled.unit
        # The caps keep the room that scaling up the last beams will take.
        self.limits, self.vectors = caps.limits * (1 - tolerance), caps.vectors
        columns = (slots[:, None] * len(self.vectors) + np.arange(len(self.vectors))).ravel()
        self.usage = caps.weights[:, columns].toarray() / self.limits[:, None]
        self.power = float(np.vdot(self.factors, self._weighted(self.factors)).real)
        needs = scaled.needs.T[served.T]
        self.y = np.append(needs * (self.power / needs.sum()), np.zeros(len(caps)))
        self.forms = list(map(Forms, self.users, self.factors))
        self.errors = [forms.first_errors() for forms in self.forms]
        self.shifts = [np.zeros(len(users.numbers)) for users in self.users]
        self.level, self.least_slack = 1.0, _EASY
        self.penalty, self.tie = _FIRST_PENALTY, _FIRST_TIE
        self._metric: _Metric | None = None
        self.least_error, self.n_idle = math.inf, 0
        #: After a round: the least cost of a feasible multiple of V, if there is one.
        self.feasible_power = math.inf
        #: Whether V is optimal, or shows that nothing near it is feasible.
        self.has_converged = self.is_hopeless = False

    @property
    def is_stuck(self) -> bool:
        return self.n_idle >= _PATIENCE

    def guess_multipliers(self, on_demands: Array, on_caps: Array) -> None:
        """Start from multipliers in the problem's own units."""
        self.y = np.append(on_demands.T[self.served.T], on_caps * self.limits) / self.unit

    def round(self, seconds: float) -> None:
        """Descend for at most about so long, and scale V to the level 1 if that is in reach."""
        if self._metric is None or abs(self.y - self._metric.y).sum() > _STALE * self.y.sum():
            self._metric = self._new_metric()
        ties = [self.tie * forms.depths for forms in self.forms]
        anchor = _Anchor(self._metric, self.factors, self.level, self.y, self.errors, ties)
        evaluate = functools.partial(self._move, anchor)
        steps = np.zeros((*self.factors.shape[:3], self.bases.shape[2]), self.factors.dtype)
        point, stop = np.append(0.0, steps.view(float)), clock.now() + max(seconds, _LEAST_SECONDS)
        flat = _INEXACTNESS * self.least_slack
        point = lbfgs.descend(
            evaluate, point, _STEPS_A_ROUND, stop, least_slope=flat, memory=_MEMORY
        )
        self._judge(ties, float(np.linalg.norm(evaluate(point)[1])) / math.sqrt(self.power))
        if self.level > 0:
            self._grow(min(1 / self.level, _MOST_GROWTH))

    def all_factors(self) -> Array:
        """V with all slots, (Q, G, N, r)."""
        factors = np.zeros((self.formulation.n_slots, *self.factors.shape[1:]), self.factors.dtype)
        factors[self.slots] = self.factors
        return factors.swapaxes(2, 3)

    def dual(self) -> tuple[Samples, Array, Array]:
        """Samples of the errors, their multipliers (S, Q) and the caps', in the problem's units."""
        *by_slot, z = np.split(self.y * self.unit, self.ends)
        parts = []
        for slot, users, errors, y in zip(self.slots, self.users, self.errors, by_slot):
            (places, points), chances = as_samples(users, errors)
            in_slot = np.arange(self.formulation.n_slots) == slot
            parts.append((users.numbers[places], points, np.outer(y[places] * chances, in_slot)))
        demands, points, multipliers = map(np.concatenate, zip(*parts))
        return (
            drawn_inside(self.formulation, Samples(demands, points)),
            multipliers,
            z / self.limits,
        )

    def _weighted(self, factors: Array) -> Array:
        if self.costs.ndim == 1:
            return factors * self.costs[:, None, None, None]
        return factors @ self.costs.conj()[:, None]

    def _new_metric(self) -> _Metric:
        *by_slot, z = np.split(self.y, self.ends)
        loads = (z @ self.usage).reshape(len(self.slots), -1)
        vectors = [self.vectors] * len(self.slots)
        metrics = map(slot_metric, self.forms, self.errors, by_slot, vectors, loads, self.bases)
        maps, steepness, reaches = zip(*metrics)
        on_caps = (self.usage * np.concatenate(reaches)).max(axis=1, initial=1e-100)
        softness = 1 / np.concatenate([*steepness, on_caps])
        stacked, stride = np.stack(maps), math.sqrt(2 / softness[: self.ends[-1]].sum())
        return _Metric(stacked, adjoint(stacked).copy(), softness, stride, self.y)

    def _move(self, anchor: _Anchor, point: Array) -> tuple[float, Array]:
        """Go to a point, and return half the augmented Lagrangian there and its gradient."""
        maps, adjoints, softness, stride, _ = anchor.metric
        penalties = self.penalty * softness
        steps = point[1:].view(maps.dtype).reshape(*self.factors.shape[:3], -1)
        weighted = self._weighted(free := anchor.factors + steps @ maps)
        shrinkage = math.sqrt(self.power / np.vdot(free, weighted).real)
        self.factors, self.level = shrinkage * free, anchor.level + stride * point[0]
        self.forms = list(map(Forms, self.users, self.factors))
        worst = list(map(Forms.worst, self.forms, anchor.errors, anchor.ties, self.shifts))
        along = times(self.factors, adjoint(self.vectors))
        self.used = self.usage @ abs2(along).sum(axis=(1, 2)).ravel()
        values, self.errors = np.concatenate([one[0] for one in worst]), [one[1] for one in worst]
        self.surpluses = np.append(values - self.level, self.level - self.used)
        self.y = np.maximum(anchor.y - penalties * self.surpluses, 0)

        *by_slot, z = np.split(self.y, self.ends)
        pulls = np.stack(list(map(Forms.gradient, self.forms, self.errors, by_slot)))
        pulls -= times(along * (z @ self.usage).reshape(len(free), 1, 1, -1), self.vectors)
        gradient = shrinkage * np.vdot(self.factors, pulls).real / self.power * weighted - pulls
        on_level = stride * (self.y.sum() - 2 * z.sum() - self.power) / 2
        # The constant keeps the value positive, as the steps want it.
        value = self.power * (1 + anchor.level - self.level) + self.y @ (self.y / penalties) / 2
        return value / 2, np.append(on_level, (shrinkage * gradient @ adjoints).view(float))

    def _judge(self, ties: list[Array], residual: float) -> None:
        """Compare with the true worst case, which is the one without a tie."""
        lowest = min(
            forms.worst(errors, 0 * tie, shifts - tie)[0].min()
            for forms, errors, tie, shifts in zip(self.forms, self.errors, ties, self.shifts)
        )
        slack, share = np.abs(self.surpluses) @ self.y / self.power, 1 - self.tolerance
        is_feasible = lowest > share * self.used.max(initial=0)
        self.feasible_power = self.power / lowest if is_feasible else math.inf
        is_level = is_feasible and lowest > share * self.level
        self.has_converged = bool(is_level and max(slack, residual) < self.tolerance * self.level)
        error = max(slack, self.level - lowest)
        self.n_idle = 0 if error < _PROGRESS * self.least_error else self.n_idle + 1
        self.least_error = min(self.least_error, error)
        self.is_hopeless = bool(self.level < -max(residual, slack))
        if slack > max(self.least_slack / 2, self.tolerance) and (self.n_idle or residual < slack):
            self.penalty = min(2 * self.penalty, _MOST_PENALTY)
        self.least_slack = min(self.least_slack, slack)
        if residual < _EASY * slack:
            self.tie = max(self.tie / 2, _LEAST_TIE)

    def _grow(self, factor: float) -> None:
        self.factors, self.y = self.factors * math.sqrt(factor), self.y * factor
        self.power, self.level = self.power * factor, self.level * factor
        self.forms = list(map(Forms, self.users, self.factors))
        self.shifts = [shifts * factor for shifts in self.shifts]
