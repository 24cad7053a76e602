"""Other beams for the SINRs that multicast groups have reached, from the least-power solver.

A group's beam has a local optimum for every way to phase its members. The annealing of the
least-power solver searches those far better than a few descents do.
"""

import contextlib

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.control import Control
from mbqcqp.errors import SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import BITS, demand_rates, demand_targets
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives._run import solve_within
from mbqcqp.objectives.objective import Stages

# With fewer members than this in every group, the descents find the best phases themselves.
_FEW_MEMBERS = 4
# With more demands than this in a slot, the solve would take far longer than the whole search.
_MOST_DEMANDS = 1000
# Each solve may take this share of the time left.
_TIME_SHARE = 0.5
# A stream with a lower SINR is off.
_FAINT = 1e-6
# The SINRs are asked for with this much to spare, since interference may leave them no room.
_SPARE = 1e-3
# At most so many slots are solved, which are those with the most power.
_MOST_SLOTS = 4


def annealed(
    formulation: Formulation, beams: Array, assignment: Array, stages: Stages, control: Control
) -> Array | None:
    """Beams (Q, G, N) that need less power in some slot, or None. Limits are left out."""
    if formulation.decoding is not None or formulation.phase_only:
        return None
    served, streams = assignment[formulation.decisions.owners], formulation.stream_layout.of_demands
    sinrs = np.full(beams.shape[1::-1], np.inf)
    reached = np.expm1(demand_rates(formulation, beams) / BITS)
    np.minimum.at(sinrs, streams, np.where(served, reached, np.inf))
    asked, found = np.where(served, sinrs[streams] * (1 - _SPARE), 0), beams.copy()
    powers = abs2(beams).sum(axis=(1, 2))
    for slot in np.argsort(-powers)[:_MOST_SLOTS]:
        (demands,) = (asked[:, slot] > _FAINT).nonzero()
        largest = np.bincount(streams[demands], minlength=1).max()
        if largest < _FEW_MEMBERS or len(demands) > _MOST_DEMANDS or control.out_of_time():
            continue
        with contextlib.suppress(SolverError):
            problem = _at_sinrs(formulation, slot, demands, asked[demands, slot])
            result = solve_within(control, _TIME_SHARE, problem, stages, LeastPower())
            if result.power < powers[slot] * (1 - 2 * _SPARE):
                found[slot] = result.beamformers[0] * np.sqrt(powers[slot] / result.power)
    return None if np.array_equal(found, beams) else found


def _at_sinrs(formulation: Formulation, slot: int, demands: Array, sinrs: Array) -> Formulation:
    rows, layout, masks = (
        physical_rows(formulation),
        formulation.stream_layout,
        formulation.stream_antennas,
    )
    channels = adjoint(rows[slot % len(rows), demands]) / np.sqrt(sinrs)[:, None, None]
    weights = layout.leaks[demands] * (sinrs / demand_targets(formulation)[demands])[:, None]
    return Formulation(demands=channels[None]).with_streams(
        layout.of_demands[demands],
        interference=weights[:, 0] if layout.interfere_alike else weights,
        n_streams=layout.count,
        antennas=None if masks is None else masks[slot % len(masks)],
    )
