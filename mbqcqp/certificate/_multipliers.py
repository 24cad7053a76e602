"""Multipliers, and the value that they give, with a margin for rounding error."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation

# Relative margins mean nothing near underflow, so a value below this proves nothing.
_SMALLEST_VALUE = 1e-250


class Multipliers(NamedTuple):
    demands: Array  # y, (D, Q)
    caps: Array  # z, (K,)
    rules: Array  # l, (R,)
    phases: Array = np.zeros(0)  # d, of any sign, in the shape of the beams; or none at all

    def as_fields(self) -> dict[str, Any]:
        return dict(zip(FIELDS, self))


# How certificates, proofs and relaxed solutions all name them.
FIELDS = ("multipliers", "cap_multipliers", "rule_multipliers", "phase_multipliers")
_fields_of = attrgetter(*FIELDS)


def multipliers_of(holder: Any) -> Multipliers:
    return Multipliers(*_fields_of(holder))


def shapes(formulation: Formulation) -> tuple[tuple[int, ...], ...]:
    pairs = (formulation.demands.shape[1], formulation.n_slots)
    phases = formulation.beam_shape if formulation.phase_only else (0,)
    return pairs, (len(formulation.caps),), (len(formulation.rules),), phases


def well_formed(formulation: Formulation, multipliers: Multipliers) -> bool:
    *signed, phases = multipliers
    *wanted, beams = shapes(formulation)
    return (
        all(part.dtype.kind in "fiu" and np.isfinite(part).all() for part in multipliers)
        and all(part.shape == shape and (part >= 0).all() for part, shape in zip(signed, wanted))
        and phases.shape in (beams, (0,))
    )


def in_double_precision(multipliers: Multipliers) -> Multipliers:
    """The margins assume it, and NumPy would compute on narrow integers in half precision."""
    return Multipliers(*[np.asarray(part.real, dtype=float) for part in multipliers])


def cleaned(formulation: Formulation, multipliers: Multipliers) -> Multipliers:
    *signed, phases = in_double_precision(multipliers)
    y, z, on_rules = (
        np.where((part > 0) & (part < np.inf), part, 0.0) if part.size else part for part in signed
    )
    if len(on_rules):
        on_rules[formulation.rules.bounds <= formulation.rules.least_values()] = 0
    is_spoilt = phases.size and not np.isfinite(phases).all()
    return Multipliers(y, z, on_rules, np.zeros(0) if is_spoilt else phases)


def schedule_value(formulation: Formulation, multipliers: Multipliers, margin: float = 1) -> float:
    """The part of the bound that grows with y and l, rounded down."""
    y, on_rules = multipliers.demands, multipliers.rules
    rules, decisions = formulation.rules, formulation.decisions
    prices, value, size = decisions.by_decision(y, np.add), 0.0, 0.0
    if len(rules):
        rebates = np.zeros(prices.shape)
        np.add.at(rebates, decisions.of_users, (rules.matrix.T @ on_rules).reshape(-1, y.shape[1]))
        prices = prices - rebates
        value = float(on_rules @ rules.bounds)
        size = on_rules @ (abs(rules.matrix).sum(axis=1) + np.abs(rules.bounds))
    # A pair with a negative price lowers the value even where no priority asks for it.
    chosen = prices[decisions.cheapest(prices) | (decisions.reachable & (prices < 0))]
    n_terms = len(chosen) + len(rules) + 4 + 2 * (len(y) - len(decisions))
    total = float(value + chosen.sum() - margin * EPSILON * n_terms * (size + np.abs(chosen).sum()))
    return total if total > _SMALLEST_VALUE else min(total, 0.0)


def cap_value(formulation: Formulation, multipliers: Multipliers, margin: float = 1) -> float:
    """z . c, rounded up."""
    limits, z = formulation.caps.limits, multipliers.caps
    if not len(limits):
        return 0.0
    total = float(z @ limits + z @ np.abs(limits) * margin * EPSILON * (len(limits) + 4))
    return total if total < -_SMALLEST_VALUE else max(total, 0.0)


def rule_leeway(formulation: Formulation, multipliers: Multipliers) -> float:
    """What the value loses because rules with fractional weights hold only to a tolerance."""
    rules = formulation.rules
    return float(multipliers.rules @ rules.leeways()) if len(rules) else 0.0


def value(formulation: Formulation, multipliers: Multipliers, margin: float = 1) -> float:
    return (
        schedule_value(formulation, multipliers, margin)
        - cap_value(formulation, multipliers, margin)
        - rule_leeway(formulation, multipliers)
    )
