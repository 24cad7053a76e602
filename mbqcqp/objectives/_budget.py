"""The power budget of an objective that is maximised, as given or as the problem's limits imply."""

import math
from typing import Any

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array, as_positive_number
from mbqcqp.formulation import Formulation

# This keeps every problem that a search states within the range of double precision.
_LARGEST_BUDGET = 1e100
# A direction that the limits count less than this share of another is not limited at all.
_LEAST_COUNTED = 1e-10
# An implied budget lies this share above what the limits allow, so rounding never makes it bind.
_SPARE = 1e-6


def budget_or_none(value: Any) -> float | None:
    if value is None:
        return None
    budget = as_positive_number("power_budget", value)
    if budget > _LARGEST_BUDGET:
        raise ValueError(
            f"power_budget must be at most {_LARGEST_BUDGET:g}. Leave it out where the problem's "
            "own limits bound the power."
        )
    return budget


def budget_for(formulation: Formulation, given: float | None) -> float:
    """The budget that was given, or else a cost that no beams within the limits exceed."""
    if given is not None:
        return given
    if (implied := most_power(formulation)) > _LARGEST_BUDGET:
        raise ValueError(
            "power_budget is missing, and no limit of the problem bounds the power in every "
            "direction and slot. Give power_budget, or give the problem antenna_limit, "
            "slot_power_limit or cell_power_limit."
        )
    switches = formulation.switches
    fixed = 0.0 if switches is None else formulation.n_slots * float(switches.costs.sum())
    return (implied + fixed) * (1 + _SPARE)


def most_power(formulation: Formulation) -> float:
    """Any sum of limits reads sum_q w^H A_q w <= c, so the power is at most c / (least eigenvalue).

    The limits on sets of antennas are tried alone first, since their A_q are diagonal.
    """
    caps, costs = formulation.caps, formulation.costs
    if not caps.upper().any():
        return math.inf
    is_antenna = np.count_nonzero(caps.vectors, axis=1) <= 1
    on_antennas = abs(caps.weights) @ np.tile(~is_antenna, formulation.n_slots) == 0
    dearest = costs if costs.ndim == 1 else np.linalg.eigvalsh(costs)[:, -1]
    counted = np.ones(len(caps)) if caps.stream_weights is None else caps.stream_weights.min(axis=1)
    for chosen in (caps.upper() & on_antennas, caps.upper()):
        loads = (caps.weights.T @ (chosen * counted)).reshape(formulation.n_slots, -1)
        least = _least_eigenvalues(caps.vectors, loads, is_diagonal=not loads[:, ~is_antenna].any())
        if least.all():
            return float(caps.limits[chosen].sum() * (dearest / least).max())
    return math.inf


def _least_eigenvalues(vectors: Array, loads: Array, *, is_diagonal: bool) -> Array:
    """Of each slot's ``sum_l loads[q, l] v_l v_l^H``, and 0 where it is singular."""
    if is_diagonal:
        values = loads @ abs2(vectors)
    else:
        values = np.linalg.eigvalsh(adjoint(vectors) @ (loads[..., None] * vectors))
    least = values.min(axis=1)
    return np.where(least > _LEAST_COUNTED * values.max(axis=1), least, 0.0)
