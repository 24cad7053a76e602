"""The search for a view of a problem as one uplink whose best linear beams are worth little.

Any view gives a true bound. The multipliers of the limits move by what the uplink's best beams use
of each, and the point at which the tangent touches the utility moves by their rates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rate_tree import DualUplink, View, dual_uplink, has_uplink
from mbqcqp.certificate._rates.mix import COST, FIRST_CAP, Mix
from mbqcqp.certificate._rates.receivers import hear_everything, own_rows, weakest
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import beam_cost
from mbqcqp.formulation._rates import BITS
from mbqcqp.rates import RateResult
from mbqcqp.rates._bounding import _Steps
from mbqcqp.rates._uplink import Uplink

# The view gets at most so many turns, and no more once so many have gained less than this share of
# the gap that is left.
_MAX_TURNS, _WINDOW, _LEAST_GAIN = 150, 15, 0.01
# Optima count as tied within about this share of the gap that is left.
_SOFTNESS = 0.1
# No multiplier of a limit falls below this share of all, so that it can grow again.
_LEAST_SHARE = 1e-7
# The share of the value to which the uplink's powers are found.
_TOLERANCE = 1e-10


class Seen(NamedTuple):
    """A view, with the point that its weights come from."""

    view: View
    point: Array
    intercept: float
    uplink: DualUplink


def seen_from(start: RateResult, multipliers: Array, listeners: Array, point: Array) -> Seen:
    intercept, weights = start.objective._tangent(point)
    view = View(weights, multipliers, listeners)
    return Seen(view, point, intercept, dual_uplink(start.formulation, start.power_budget, view))


def first_view(start: RateResult) -> Seen | None:
    """That of the default's proof, or None if the problem has no dual uplink."""
    formulation, certificate = start.formulation, start.certificate
    multipliers, listeners = certificate.multipliers.copy(), certificate.members != 0
    if start.objective._prices_power:  # The uplink's power must then be the cost.
        multipliers = 1.0 * (np.arange(len(multipliers)) == COST)
    if not certificate.is_capacity:
        strengths = abs2(own_rows(formulation, Mix(formulation, multipliers))).sum(axis=(2, 3)).T
        is_listening = hear_everything(formulation)[:, None]
        listeners = weakest(formulation, np.where(is_listening, strengths, np.inf))
    if not has_uplink(formulation, listeners):
        return None
    seen = seen_from(start, multipliers, listeners, start.tangent_point)
    return seen if len(seen.uplink.rows) else None


def local_search(seen: Seen, control: Control) -> Uplink:
    return Uplink(seen.uplink.rows[None], seen.view.weights[seen.uplink.groups], control)


def beams_of(formulation: Formulation, seen: Seen, powers: Array, control: Control) -> Array:
    """The beams, (Q, G, N), that give the listeners the SINRs of these powers in the uplink."""
    sent = local_search(seen, control).beams(powers[None])[0]
    return _as_streams(formulation, seen.uplink, sent)


def _as_streams(formulation: Formulation, uplink: DualUplink, sent: Array) -> Array:
    shape = formulation.n_slots, formulation.n_streams, formulation.n_antennas
    points, own = np.zeros(shape, sent.dtype), sent.reshape(len(sent), shape[0], shape[2])
    np.add.at(points, (uplink.slots, uplink.groups), own[np.arange(len(sent)), uplink.slots])
    return uplink.mix.beams(points * uplink.amplitude)


class ViewSearch:
    """``optima`` holds local optima of the uplink's powers. The best of them stands for a tree."""

    def __init__(self, start: RateResult, offer: Callable[[Array], None]) -> None:
        self._start, self._offer = start, offer
        self.optima: list[Array] = []
        caps = start.formulation.caps
        self._limits = np.append([0, start.power_budget], np.where(caps.upper(), caps.limits, 0))

    def run(self, seen: Seen, goal: Callable[[], float], control: Control) -> tuple[Seen, float]:
        """A better view, and about the bound that it gives. It need not get below ``goal()``."""
        start, objective = self._start, self._start.objective
        on_mix, on_point = _Steps(len(self._limits)), _Steps(len(seen.point))
        if not self.optima:
            self.optima.append(local_search(seen, control).best_powers(2)[0])
        best, estimates = seen, [math.inf] * _WINDOW
        for _ in range(_MAX_TURNS):
            answers = self._answers(seen, control)
            rates, loads = (np.array([answer[k] for answer in answers]) for k in (1, 2))
            values = seen.intercept + rates @ seen.view.weights
            if (estimate := float(values.max())) < estimates[-1]:
                best = seen
                self._offer(answers[values.argmax()][0])
            estimates.append(min(estimate, estimates[-1]))
            gain, left = estimates[-1 - _WINDOW] - estimates[-1], estimates[-1] - goal()
            if left <= 0 or gain < _LEAST_GAIN * left or control.out_of_time():
                break
            # At the best view several optima tie, so each has a say by how near it is to the best.
            says = special.softmax(values / (_SOFTNESS * left))
            pulls = objective._pull(start.formulation, seen.point, says @ rates)
            multipliers = self._moved(seen.view.multipliers * on_mix.factors(says @ loads))
            point = seen.point * on_point.factors(pulls)
            moved = seen_from(start, multipliers, seen.view.listeners, point)
            if len(moved.uplink.rows) != len(seen.uplink.rows):
                break  # A weight has reached zero, so the optima no longer fit.
            seen = moved
        return best, estimates[-1]

    def _answers(self, seen: Seen, control: Control) -> list[tuple[Array, Array, Array]]:
        """The beams, the groups' rates and the loads of each optimum under this view."""
        formulation, uplink = self._start.formulation, seen.uplink
        local, answers = local_search(seen, control), []
        # Each starts where it was found. If they followed the view, they would merge into one.
        for powers in np.array(self.optima)[:, None]:
            local.descend(powers, _TOLERANCE)
            sent = local.beams(powers)[0]
            heard = abs2(uplink.rows @ sent.T)
            signals = heard.diagonal().copy()
            np.fill_diagonal(heard, 0)
            rates = BITS * np.log1p(signals / (1 + heard.sum(axis=1))) / formulation.n_slots
            beams = _as_streams(formulation, uplink, sent)
            by_group = np.bincount(uplink.groups, rates, len(seen.point))
            answers.append((beams, by_group, self._loads(beams)))
        return answers

    def _loads(self, beams: Array) -> Array:
        """The share that the beams use of each limit."""
        formulation, loads = self._start.formulation, np.ones(len(self._limits))
        loads[COST] = beam_cost(formulation, beams) / self._limits[COST]
        if len(formulation.caps):
            loads[FIRST_CAP:] += formulation.caps.excesses(beams) * formulation.caps.upper()
        return loads

    def _moved(self, multipliers: Array) -> Array:
        """The multipliers at a total of 1, with none of a limit too small."""
        limits = self._limits
        least = np.divide(_LEAST_SHARE, limits, out=np.zeros(len(limits)), where=limits > 0)
        return np.maximum(multipliers / (multipliers @ limits), least)
