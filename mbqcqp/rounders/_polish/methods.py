"""The ways to find the beams of some tied slots, once their users and antennas are given.

Each takes a `Job`, changes its beams and forces in place, and returns their excess. `METHODS` has
them in the order of preference, and the first that applies is used.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._scaled.unicast import is_unicast, solve_unicast
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rounders._polish.descent import Descent
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._polish.subspaces import has_small_groups, optimal_spans


class Job(NamedTuple):
    scaled: Scaled  # on the antennas that are on
    schedule: Array  # (B, S)
    served: Array  # (D, S), the same by demand
    beams: Array
    forces: Array
    effort: Effort
    descent: Descent

    def descend(self) -> float:
        return self.descent.run(self.scaled, self.served, self.beams, self.forces, self.effort)

    def multipliers(self) -> Array:
        """The demands' forces as multipliers of powers, (D, S)."""
        needed = self.scaled.powers(self.beams)[1]
        return self.forces[: needed.size].reshape(needed.shape) / np.sqrt(needed)


class Method(ABC):
    #: Whether its answer is the optimum for the users and antennas, whatever the start.
    is_exact = False

    @abstractmethod
    def applies(self, scaled: Scaled) -> bool:
        """Whether it suits these tied slots."""

    @abstractmethod
    def run(self, job: Job) -> float: ...


def _is_one_free_slot(scaled: Scaled) -> bool:
    formulation = scaled.formulation
    return scaled.n_slots == 1 and not (formulation.phase_only or formulation.caps.is_signed)


class UnicastDuality(Method):
    """With one user a stream the problem is convex, and uplink-downlink duality solves it."""

    is_exact = True

    def applies(self, scaled: Scaled) -> bool:
        return _is_one_free_slot(scaled) and is_unicast(scaled)

    def run(self, job: Job) -> float:
        scaled, (members,) = job.scaled, job.served[:, 0].nonzero()
        roots = np.sqrt(scaled.needs[members, 0])
        tolerance = math.sqrt(job.effort.tolerance)
        found = solve_unicast(
            scaled, members, tolerance=tolerance, start=job.forces[members] / roots
        )
        if not found.margin > 0:
            return 1e6
        job.beams[0] = found.beams
        if found.margin < 1:  # The multipliers of a hopeless set still tell who is in the way.
            job.beams[0] *= 1e-5
            job.forces[members] = found.multipliers * roots * 1e-10
            return 1 / found.margin - 1 + 1e-3
        job.forces[members] = found.multipliers * np.sqrt(found.signals)
        caps = scaled.caps
        if len(caps) and (caps.peak is not None or caps.excesses(scaled.along_caps(job.beams))[0]):
            return job.descend()
        job.forces[len(scaled.needs) :] = 0
        return 0.0


@attrs.frozen
class Signs(Method):
    """For real beams and few users: descend, and then search all the patterns of signs.

    A cap along one vector, as on an antenna, is linear for real beams, so the search sees it.
    """

    most_demands: int = 48
    # The search visits at most this many nodes at the usual effort. A dozen users need about 100.
    n_nodes: int = 2000

    def applies(self, scaled: Scaled) -> bool:
        is_simple = scaled.n_streams == scaled.directions.shape[2] == 1 and scaled.caps.peak is None
        return is_simple and not scaled.is_complex and _is_one_free_slot(scaled)

    def run(self, job: Job) -> float:
        scaled, served, excess = job.scaled, job.served[:, 0], job.descend()
        rows = scaled.directions[0, served, 0]
        if not 1 < len(rows) <= self.most_demands or math.isnan(excess):
            return excess
        lengths, power = np.sqrt(abs2(rows).sum(axis=1)) + 1e-100, float(abs2(job.beams).sum())
        kernel = _kernels.signs
        best = np.empty(scaled.dimension)
        ceiling = 1e3 * power if excess else power
        levels = np.sqrt(scaled.needs[served, 0]) / lengths
        work = kernel.workspace(*self._limits(scaled), len(rows))
        n_nodes = int(self.n_nodes * job.effort.share)
        if kernel.search(rows / lengths[:, None], levels, best, ceiling, n_nodes, *work) == ceiling:
            return excess
        other = job._replace(beams=best[None, None], forces=0 * job.forces)
        if not (found := other.descend(), float(abs2(best).sum())) < (excess, power):
            return excess
        job.beams[:], job.forces[:] = other.beams, other.forces
        return found

    def _limits(self, scaled: Scaled) -> tuple[Array, Array]:
        weights = scaled.caps.weights
        terms = weights.indptr[:-1][np.diff(weights.indptr) == 1]
        rows = scaled.frames.cap_directions[0, weights.indices[terms]]
        lengths = np.sqrt(abs2(rows).sum(axis=1)) + 1e-100
        rows = rows / lengths[:, None]
        bounds = -(1 - 1e-9) / (np.sqrt(weights.data[terms]) * lengths)
        return np.vstack([rows, -rows]), np.append(bounds, bounds)


@attrs.frozen
class Phases(Method):
    """For phase-only beams: the descent on their phases and amplitudes.

    Where interference drowns a user, that descent would sooner turn the other beams down than turn
    their phases, and a faint beam cannot be steered. So free beams first make the nulls.
    """

    # A user is drowned if the weighted interference is so many times its signal.
    drowning: float = 1.5
    free_steps: int = 10

    def applies(self, scaled: Scaled) -> bool:
        return scaled.formulation.phase_only

    def _is_drowned(self, job: Job) -> bool:
        if job.scaled.n_streams == 1:
            return False
        signals, leaks = job.scaled.streams.split(job.scaled.received(job.beams)[..., 0])
        return bool(np.any(leaks > self.drowning * signals, where=job.served))

    def run(self, job: Job) -> float:
        form, free, on_circles = job.descent.for_phases(job.scaled)
        beams, forces = form.enter(job.beams, job.forces)
        if self._is_drowned(job):
            effort = job.effort._replace(max_steps=self.free_steps)
            free.run(form.scaled, job.served, beams, forces.copy(), effort)
            beams, forces = form.enter(*form.leave(beams, forces))
        excess = on_circles.run(form.scaled, job.served, beams, forces, job.effort)
        job.beams[:], job.forces[:] = form.leave(beams, forces)
        return excess


@attrs.frozen
class OptimalSpans(Method):
    """For small groups on a large array: descend within `optimal_spans`, and renew those.

    A step then costs what the groups' sizes ask for, and not what the array's does.
    """

    max_renewals: int = 12
    # Each renewal gains about a fifth of the last. They end at this multiple of the tolerance.
    least_gain: float = 60.0

    def applies(self, scaled: Scaled) -> bool:
        return scaled.n_streams > 1 and scaled.n_slots == 1

    def run(self, job: Job) -> float:
        scaled, last = job.scaled, math.inf
        if not has_small_groups(scaled, job.served):
            return job.descend()
        # A renewal has about so many products, of which 4e9 take a second.
        work = (
            scaled.dimension
            * (len(scaled.needs) + scaled.dimension)
            * (job.served.sum() + 3 * scaled.dimension)
        )
        if work > 1e8 and job.descent.control.ledger.would_overrun(work / 4e9, is_vital=True):
            return math.nan
        for turn in range(self.max_renewals):
            view = optimal_spans(scaled, job.served, job.multipliers()[:, 0], job.beams)
            inside = job._replace(scaled=view.scaled, beams=view.enter(job.beams))
            excess, power = inside.descend(), float(abs2(inside.beams).sum())
            job.beams[:] = view.leave(inside.beams)
            if excess and turn:  # The spans may be at fault.
                return job.descend()
            is_settled = last - power < self.least_gain * job.effort.tolerance * power
            if not excess and (is_settled or job.descent.control.out_of_time()):
                break
            last = math.inf if excess else power
        return excess


class PlainDescent(Method):
    """Sequential quadratic programming, which takes any constraints."""

    def applies(self, scaled: Scaled) -> bool:
        return True

    def run(self, job: Job) -> float:
        return job.descend()


METHODS = (UnicastDuality(), Signs(), Phases(), OptimalSpans(), PlainDescent())
