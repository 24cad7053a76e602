"""What other methods know about a problem, as answers and as starts for the descent."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.control import Control
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import by_group, demand_targets
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives._run import solve_within
from mbqcqp.objectives.objective import Stages

# The share of the time left for the solve that meets the targets.
_TARGETS_SHARE = 0.5
# In the starts for rate splitting, the common stream gets these shares of the power.
_COMMON_SHARES = (0.1, 0.5, 0.9)


def meeting_targets(
    formulation: Formulation, budget: float, stages: Stages, control: Control
) -> tuple[Array, Array]:
    """The beams (Q, G, N) and the schedule of the least power, or the reason why there are none."""
    least = solve_within(control, _TARGETS_SHARE, formulation, stages, LeastPower())
    if least.lower_bound > budget:
        raise NoSolutionFoundError(
            "keep_targets cannot be met: the targets alone need a power of at least "
            f"{least.lower_bound:.7g}, which is more than power_budget = {budget:.7g}. Raise the "
            "budget, lower the targets, or leave keep_targets out.",
            attrs.evolve(least.certificate, power=math.inf),
        )
    return stacked_beams(formulation, least.beamformers), least.assignment


def with_common_stream(private: Array) -> Iterator[Array]:
    """The groups' beams (Q, G, N), with some of their power moved to a common one."""
    common = (private / np.sqrt(abs2(private).sum(axis=2, keepdims=True) + 1e-300)).sum(axis=1)
    common *= np.sqrt(abs2(private).sum(axis=(1, 2)) / (abs2(common).sum(axis=1) + 1e-300))[:, None]
    for share in _COMMON_SHARES:
        yield np.hstack([private * math.sqrt(1 - share), common[:, None] * math.sqrt(share)])


def on_common_stream(
    formulation: Formulation, schedule: Array, stages: Stages, control: Control
) -> Array:
    """Beams (Q, G + 1, N) that meet all targets by the common stream alone, whatever the channels.

    The schedule has a row a user. Limits are left out.
    """
    rates = np.log1p(demand_targets(formulation))[:, None]
    sinrs = np.expm1(by_group(formulation, rates, schedule, np.fmax).sum(axis=1))
    multicast = Formulation(
        demands=adjoint(physical_rows(formulation)),
        n_slots=formulation.n_slots,
        priorities=0,
        assignment=schedule,
    )
    least = solve_within(control, _TARGETS_SHARE, multicast, stages, LeastPower())
    beams = np.zeros(formulation.beam_shape, formulation.demands.dtype)
    beams[:, -1] = least.beamformers * np.sqrt(np.minimum(sinrs, 1e100))[:, None]
    return beams
