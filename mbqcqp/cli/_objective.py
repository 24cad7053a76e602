"""From options to an objective."""

import argparse
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mbqcqp.cli import _problem, _values
from mbqcqp.cli._arguments.solve import RATE_OBJECTIVES
from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._console import usage_error
from mbqcqp.fairness import MarginResult, MaxMargin
from mbqcqp.fairness._raised import as_raised
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.io import ReachableUsers
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.rates import EnergyEfficiency, MaxMinRate, ProportionalFairness, SumRate
from mbqcqp.result.outcome import Outcome

_BUDGETS = ("power_budget", "power_budget_dbm")
_CIRCUIT_POWERS = ("circuit_power", "circuit_power_dbm")
_ON_RATES: dict[str, Callable[..., Objective]] = dict(
    zip(RATE_OBJECTIVES, (SumRate, MaxMinRate, ProportionalFairness, EnergyEfficiency))
)


def name_of(options: argparse.Namespace) -> str:
    return options.objective or ("max-min" if _values.given(options, *_BUDGETS) else "least-power")


def wants_proof(options: argparse.Namespace) -> bool:
    return options.exact or options.gap is not None


def make_objective(options: argparse.Namespace) -> Objective:
    name, budget = name_of(options), _problem.one_power(options, "power_budget")
    keywords: dict[str, Any] = {"keep_targets": options.keep_targets}
    if name != "energy-efficiency":
        _refuse(options, _CIRCUIT_POWERS, name, "energy-efficiency")
    elif not _values.given(options, *_CIRCUIT_POWERS):
        raise usage_error("--objective energy-efficiency needs --circuit-power.")
    else:
        keywords["circuit_power"] = _problem.one_power(options, "circuit_power")
    if name in _ON_RATES:
        if options.weights is not None:
            keywords["weights"] = _values.load("weights", options.weights)
        return _ON_RATES[name](budget, **keywords)
    _refuse(options, ("weights", "keep_targets"), name, "sum-rate")
    if name == "least-power":
        _refuse(options, _BUDGETS, name, "max-min")
        return LeastPower()
    _refuse(options, ("rate_splitting", "multi_user_mimo"), name, "max-min-rate")
    return MaxMargin(budget)


def _refuse(options: argparse.Namespace, names: tuple[str, ...], name: str, suited: str) -> None:
    for option in _values.given(options, *names):
        raise usage_error(
            f"{flag(option)} does not go with the objective {name}. Leave it out, or give "
            f"--objective {suited}."
        )


def without_skipped(
    objective: Any, formulation: Formulation, reachable: ReachableUsers | None
) -> Objective:
    """The objective for the users who remain. A group that has none left does not count."""
    if reachable is None or not len(reachable.skipped) or not hasattr(objective, "weights"):
        return objective
    weights, n_groups = objective.weights, count_groups(formulation)
    if formulation.decoding == MULTI_STREAM:
        picked = None if weights is None else reachable.pick(weights, name="weights")
        return attrs.evolve(objective, weights=picked)
    if formulation.streams is None or (weights is not None and len(weights) < n_groups):
        return objective
    is_present = np.isin(np.arange(n_groups), formulation.streams)
    if weights is None and is_present.all():
        return objective
    return attrs.evolve(
        objective, weights=is_present * (1.0 if weights is None else weights[:n_groups])
    )


def for_programs(result: Outcome, options: argparse.Namespace) -> Outcome:
    """The result as --json and --output give it.

    A budget without --objective has always given the beams as a result for the raised targets.
    """
    if isinstance(result, MarginResult) and options.objective is None and not wants_proof(options):
        return as_raised(result)
    return result


def ratio_name(options: argparse.Namespace) -> str:
    return {
        "least-power": "Power / lower bound",
        "proportional-fairness": "Upper bound / geometric mean rate",
    }.get(name_of(options), "Upper bound / value")
