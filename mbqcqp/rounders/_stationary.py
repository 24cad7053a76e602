"""The local optimum nearest to some beams, with the multipliers of its own optimality conditions.

They are the relaxation's multipliers only where that is tight.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._scaled.peak import with_peak
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import beam_cost, fixed_cost, stacked_beams
from mbqcqp.formulation._samples import NO_SAMPLES, Samples
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._hardening import worst_channel_rounds
from mbqcqp.rounders._polish.point import Effort, Point
from mbqcqp.rounders._polish.polisher import Polisher

# The error of the multipliers is about the root of the tolerance on the power.
PRECISE = Effort(1e-13, 2000, 1.0)
# Under channel errors: the most rounds of worst channels, and what those may lack in the end.
_MAX_ROUNDS, _LEAST_LACK = 80, 1e-8


class Stationary(NamedTuple):
    """In the problem's own units. Under channel errors, the demands are the samples."""

    beams: Array  # (Q, G, N)
    multipliers: Array  # (D, Q), zero where a demand is not scheduled
    cap_multipliers: Array
    power: float
    samples: Samples
    # Under a budget: the largest share that the beams use of it or of any limit on a power.
    load: float = 0.0
    # What was minimised, and the weight of the cost in its Lagrangian.
    objective: float = 0.0
    cost_multiplier: float = 1.0


def _read(
    polisher: Polisher, point: Point, samples: Samples, budget: float | None
) -> Stationary | None:
    """A force acts on amplitudes, so its multiplier is it over the root of its row's sides."""
    scaled, caps = polisher.scaled, polisher.scaled.caps
    if point.excess:
        return None
    needed, on_caps = scaled.powers(point.beams)[1], np.zeros(len(caps))
    y = polisher.demand_forces(point) / np.sqrt(needed) * np.where(needed < np.inf, scaled.needs, 0)
    if len(caps):
        for solver, part in zip(polisher.solvers, point.parts):
            own = solver.scaled.caps
            sides = own.weights.maximum(0) @ solver.scaled.along_caps(part.beams)[:, 0]
            roots = np.sqrt(np.maximum(sides - np.minimum(own.levels, 0), 1e-300))
            on_caps[own.rows] = part.forces[solver.scaled.needs.size :][: len(own)] / roots
    beams = stacked_beams(scaled.formulation, unscaled_beams(scaled, point.beams, point.choices))
    formulation, unit = scaled.formulation, scaled.unit
    on_caps, cost = caps.unscaled(on_caps * unit), beam_cost(formulation, beams)
    load, cost_multiplier = 0.0 if budget is None else cost / budget, 1.0
    if caps.peak is not None:  # The budget is the last cap, and all rows have been stretched alike.
        load = scaled.peak_of(point.beams) * float(caps.sizes[-1]) / (budget or 1.0)
        on_caps, cost_multiplier = on_caps[:-1], 1 + float(on_caps[-1])
    power, objective = cost + fixed_cost(formulation, beams), unit * scaled.objective(point.beams)
    return Stationary(beams, y * unit, on_caps, power, samples, load, objective, cost_multiplier)


def stationary_point(
    formulation: Formulation,
    beams: Array,
    assignment: Array,
    control: Control,
    effort: Effort = PRECISE,
    *,
    budget: float | None = None,
) -> Stationary | None:
    """Descend with the schedule and the switches held. None if that ends nowhere feasible.

    With a budget it is the load that is lowered, so that limits on a power need not hold.
    """
    beams = stacked_beams(formulation, beams)
    if budget is not None and (budget := budget - fixed_cost(formulation, beams)) <= 0:
        return None

    def descended(problem: Formulation, beams: Array, samples: Samples) -> Stationary | None:
        scaled = scale(problem)
        if budget is not None and problem.caps.upper().any():
            scaled = with_peak(scaled, budget)
        polisher = Polisher(scaled, control, shares_solvers=False)
        start = scaled.reduce(beams[..., None])[..., 0]
        choices = polisher.choices_for(start, assignment[scaled.decisions.leaders])
        return _read(polisher, polisher.descend(start, choices, effort), samples, budget)

    if formulation.error_radii is None:
        return descended(formulation, beams, NO_SAMPLES)
    weakest, found = Samples.weakest(formulation), None
    rounds = worst_channel_rounds(descended, formulation, weakest, beams, assignment)
    for found, lowest in itertools.islice(rounds, _MAX_ROUNDS):  # noqa: B007
        if lowest > 1 - max(_LEAST_LACK, effort.tolerance):
            break
    return found
