"""L-BFGS on the logarithm of the least power, as a function of the phases' angles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mbqcqp._support import clock
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._easing import Eased, Easing
from mbqcqp.design._shifters import Shifters, Slopes
from mbqcqp.formulation import Formulation
from mbqcqp.result._gradient import channel_gradient
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._stationary import Stationary, stationary_point

# The multipliers are then good to three or four digits, which is enough to steer by.
_INNER_EFFORT = Effort(1e-7, 40, 1.0)
# The pairs that L-BFGS remembers. They cost next to nothing beside a solve.
_MEMORY = 30
# A descent's progress is judged over this many solves, since single steps are uneven.
_WINDOW = 5
# A descent gives up if so many more windows at its present pace would not catch up with a rival.
_HOPE = 3
# The radians by which the first step turns a typical phase.
_FIRST_TURN = 0.3


class Pace(NamedTuple):
    """When a descent ends."""

    least_gain: float  # the share of the power that a solve must save, on average
    max_solves: int


class Trial(NamedTuple):
    """The locally best beams at some phases."""

    phases: Array
    level: float  # the logarithm of the power
    gradient: Array  # of the level in the phases, as complex numbers
    beams: Array  # (Q, G, N and the spare antennas)
    assignment: Array


def _cap_gradient(formulation: Formulation, point: Stationary) -> Array:
    """Each term ``|v^H w|^2`` of a cap adds its price times ``2 w w^H v``."""
    caps, beams = formulation.caps, point.beams
    if not len(caps):
        return np.zeros((0, formulation.n_antennas))
    shares = np.ones((len(caps), 1)) if caps.stream_weights is None else caps.stream_weights
    prices = caps.weights.T @ (point.cap_multipliers[:, None] * shares)
    prices = prices.reshape(len(beams), len(caps.vectors), -1)
    return 2 * (prices * (caps.vectors @ beams.conj().swapaxes(1, 2)) @ beams).sum(axis=0)


class Landscape:
    """The least power of an eased problem at any phases, with a schedule held."""

    def __init__(self, shifters: Shifters, phases: Array, easing: Easing, control: Control) -> None:
        self.shifters, self.control = shifters, control
        self.eased = Eased(shifters.template, shifters.paths(phases), easing)
        #: The best trial that was made here, for when Ctrl-C ends a descent.
        self.lowest: Trial | None = None

    def formulation(self, phases: Array) -> Formulation | None:
        """None if the phases leave a user out of reach."""
        try:
            return self.eased.formulation(self.shifters.paths(phases))
        except ValueError:
            return None

    def trial(self, phases: Array, beams: Array, assignment: Array) -> Trial | None:
        """Solve from these beams. None if that ends nowhere feasible."""
        formulation, n = self.formulation(phases), self.eased.n_antennas
        if formulation is None or (assignment & ~formulation.reachable).any():
            return None
        beams = self.eased.beams_from(beams)
        point = stationary_point(formulation, beams, assignment, self.control, _INNER_EFFORT)
        if point is None:
            return None
        slopes = Slopes(
            channel_gradient(formulation, point).swapaxes(2, 3)[:, :, :n],
            _cap_gradient(formulation, point)[:, :n],
            point.beams[..., :n],
        )
        power = max(point.power, np.finfo(float).tiny)  # A problem may ask for nothing.
        gradient = self.shifters.gradient(phases, slopes) / power
        trial = Trial(phases, math.log(power), gradient, point.beams, assignment)
        if self.lowest is None or trial.level < self.lowest.level:
            self.lowest = trial
        self.control.report()
        return trial

    def near(self, trial: Trial, phases: Array) -> Trial | None:
        return self.trial(phases, trial.beams, trial.assignment)


class _Ended(Exception):
    """SciPy looks at its limits only between line searches, which may be long."""


def descend(
    landscape: Landscape,
    start: Trial,
    pace: Pace,
    *,
    rival: float = math.inf,
    free: Array | slice = slice(None),
) -> Trial:
    """The best trial of a descent in the ``free`` phases. It may give up behind a rival's level."""
    with clock.paused():
        from scipy.optimize import minimize  # slow to import

    def slope(trial: Trial) -> Array:
        return (trial.gradient * trial.phases.conj()).imag[free]

    # L-BFGS begins with a step of length 1, which this makes a like turn for any number of phases.
    unit = _FIRST_TURN * math.sqrt(len(slope(start)))
    best, best_steps, levels = start, np.zeros(len(slope(start))), [start.level]

    def objective(steps: Array) -> tuple[float, Array]:
        nonlocal best, best_steps
        if not steps.any():
            return 0.0, unit * slope(start)
        gain = levels[-1 - _WINDOW] - best.level if len(levels) > _WINDOW else math.inf
        is_slow = gain < _WINDOW * pace.least_gain or best.level - _HOPE * gain > rival
        if is_slow or len(levels) > pace.max_solves or landscape.control.out_of_time():
            raise _Ended
        phases = start.phases.copy()
        phases[free] *= np.exp(1j * unit * steps)
        trial = landscape.near(best, phases)
        if trial is not None and trial.level < best.level:
            best, best_steps = trial, steps.copy()
        levels.append(best.level)
        if trial is not None:
            return trial.level - start.level, unit * slope(trial)
        # Infinity would end the line search. This parabola sends it a quarter of the way.
        downhill = unit * slope(best)
        return best.level - start.level + abs(float(downhill @ (steps - best_steps))), -3 * downhill

    options = {"maxcor": _MEMORY, "ftol": 0.0, "gtol": 1e-9}
    with contextlib.suppress(_Ended):
        minimize(objective, best_steps, jac=True, method="L-BFGS-B", options=options)
    return best
