"""Feasible beams from the relaxed beams of a node."""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import scale
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples
from mbqcqp.rounders import Candidate
from mbqcqp.rounders._candidates import candidate_from
from mbqcqp.rounders._hardening import hardened
from mbqcqp.rounders._polish.point import FINE
from mbqcqp.rounders._polish.polisher import Polisher

# Descent on the phases converges linearly; later nodes continue from closer by.
_EFFORT = FINE._replace(tolerance=1e-11, max_steps=60)
# Nodes close a hair above power / (1 + gap), so that the ratio meets the gap after rounding.
CLOSING_MARGIN = 1e-14


def closing_bound(power: float, gap: float) -> float:
    """The least bound that proves a power to be within the gap."""
    return power / (1 + gap) * (1 + CLOSING_MARGIN)


class Incumbent(NamedTuple):
    power: float
    beamformers: np.ndarray
    assignment: np.ndarray


def checked_incumbent(
    formulation: Formulation,
    samples: Samples,
    control: Control,
    beams: np.ndarray,
    assignment: np.ndarray,
) -> Incumbent | None:
    """Beams for the samples, made to serve the whole balls. None unless they are feasible."""
    if formulation.error_radii is not None and formulation.violations(beams, assignment):
        start = Candidate(beamformers=beams, assignment=assignment)
        if (found := hardened(formulation, samples, start, control)[0]) is None:
            return None
        beams = found.beamformers
    if formulation.violations(beams, assignment):
        return None
    return Incumbent(formulation.cost(beams), beams, assignment)


class Finisher:
    def __init__(self, formulation: Formulation) -> None:
        self.scaled = scale(formulation)
        self.polisher = Polisher(self.scaled, Control(rng=0))

    def better(self, known: Incumbent, beams: np.ndarray, schedule: np.ndarray) -> Incumbent:
        """The cheaper of what is known, and the schedule served from the phases of `beams`."""
        scaled = self.scaled
        point = self.polisher.descend(scaled.reduce(beams[..., None])[..., 0], schedule, _EFFORT)
        if point.excess or point.power * scaled.unit >= known.power:
            return known
        found = candidate_from(scaled, point.beams, schedule)
        if found is None or scaled.formulation.violations(found.beamformers, schedule):
            return known
        power = scaled.formulation.cost(found.beamformers)
        return Incumbent(power, found.beamformers, schedule) if power < known.power else known
