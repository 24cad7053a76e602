"""From options to an objective."""

import argparse

from mbqcqp.cli import _problem, _values
from mbqcqp.fairness import MarginResult, MaxMargin
from mbqcqp.fairness._raised import as_raised
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.result.outcome import Outcome

_BUDGETS = ("power_budget", "power_budget_dbm")


def name_of(options: argparse.Namespace) -> str:
    return options.objective or ("max-min" if _values.given(options, *_BUDGETS) else "least-power")


def make_objective(options: argparse.Namespace) -> Objective:
    name = name_of(options)
    if name == "least-power":
        _values.refuse(options, *_BUDGETS, reason="does not go with --objective least-power")
        return LeastPower()
    return MaxMargin(_problem.one_power(options, "power_budget"))


def for_programs(result: Outcome, options: argparse.Namespace) -> Outcome:
    """The result as --json and --output give it.

    A budget without --objective has always given the beams as a result for the raised targets.
    """
    if isinstance(result, MarginResult) and options.objective is None and not options.exact:
        return as_raised(result)
    return result


def ratio_name(options: argparse.Namespace) -> str:
    return "Power / lower bound" if name_of(options) == "least-power" else "Upper bound / value"
