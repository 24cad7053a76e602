"""The library's errors in the command's terms: options in place of arguments."""

import contextlib
import re
from collections.abc import Iterator

from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._console import CommandError, Exit, explain
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.io import ReachableUsers

_SAME_NAME = (
    "antenna_limit",
    "cell_costs",
    "cell_power_limit",
    "circuit_power",
    "common_snr_db",
    "error_radius",
    "interference_limit",
    "keep_targets",
    "max_active_antennas",
    "max_users_per_group",
    "max_users_per_slot",
    "noise_dbm",
    "phase_bits",
    "power_budget",
    "protected_channels",
    "slot_costs",
    "slot_power_limit",
    "snr_db",
    "time_limit",
    "whole_groups",
)
_OPTIONS = {name: flag(name) for name in _SAME_NAME} | {
    "phase_only=True": "--phase-only",
    "phase_only": "--phase-only",
    "Give the problem field='complex', or": "Give --field complex, or",
    "Change cells": "Change --cells",
    "io.ReachableUsers with users_axis=0 and subcarriers_axis=1": "--skip-unreachable",
    "io.ReachableUsers with users_axis=0": "--skip-unreachable",
    "io.ReachableUsers with users_axis=1": "--skip-unreachable",
    "set the priorities to 0": "give --priorities 0",
    "ExactSolver": "--exact",
    "io.ReachableUsers": "--skip-unreachable",
    "n_slots": "--slots",
    "n_served": "--admit",
    "link.noise": "The noise (--noise, --noise-dbm)",
    "link.snr": "The SNR target (--snr, --snr-db)",
    "Lower n_streams": "Lower --streams",
    "MaxMargin": "--objective max-min",
    "SumRate": "--objective sum-rate",
    "MaxMinRate": "--objective max-min-rate",
    "ProportionalFairness": "--objective proportional-fairness",
    "EnergyEfficiency": "--objective energy-efficiency",
    "LeastPower": "--objective least-power",
    "the default Solver": "the default method",
    "Solver": "the default method",
    "the default StructuredRelaxation": "the default method",
    "PicosSDPRelaxation": "--method paper",
    "AnnealingRounder": "The search",
    "GaussianRounder": "The paper's rounding",
}
_ARGUMENT = re.compile(rf"\b({'|'.join(map(re.escape, _OPTIONS))})\b(\(\))?")
# These are also ordinary words, and name an argument only at the start of a message.
_LEADING_ARGUMENT = re.compile(
    r"^(?=(priorities|groups|noise|snr|gap|cells|beams|assignment|tolerance|weights) )"
)


def with_options(text: str) -> str:
    return _ARGUMENT.sub(lambda match: _OPTIONS[match[1]], text)


def reworded(error: BaseException, reachable: ReachableUsers | None = None) -> CommandError:
    message = with_options(explain(error))
    if reachable is not None:
        message = reachable.renumber(message)
    status = Exit.FAILURE
    if isinstance(error, InfeasibleError):
        status = Exit.INFEASIBLE
    elif isinstance(error, NoSolutionFoundError):
        status = Exit.NOT_FOUND
    return CommandError(_LEADING_ARGUMENT.sub("--", message), status)


@contextlib.contextmanager
def in_option_terms(reachable: ReachableUsers | None = None) -> Iterator[None]:
    """Keep file names out of the block: they would be reworded too."""
    try:
        yield
    except (ValueError, TypeError, SolverError) as error:
        raise reworded(error, reachable) from error
