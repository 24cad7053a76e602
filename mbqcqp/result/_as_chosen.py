"""The bound for the schedule and the switches that a result has chosen.

The relaxation sees neither the interference of an unknown schedule nor the switches, so its bound
can lie far off. Once those are kept as chosen, it shows how much of the gap is in the beams. Only
the summary gives this bound, and computes it when it is asked for.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._support.threads import one_blas_thread
from mbqcqp.certificate._bound import proves_bound
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import Control
from mbqcqp.errors import SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import usable_entries
from mbqcqp.formulation._measures import fixed_cost
from mbqcqp.formulation._samples import samples_of
from mbqcqp.problems._outline import n_cells
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.result._readings import Readings, has_fixed_costs

# Printing must stay quick. A bound that is cut short is weaker, but still proved.
_SECONDS = 1.0


class Choices(NamedTuple):
    """A problem in which only the beams are left to choose."""

    formulation: Formulation  # without switches
    fixed_costs: float  # of the switches that are on


def _kept_words(formulation: Formulation) -> list[str]:
    """What the bound ignores. With one stream a slot, it covers the schedule by fractions."""
    has_choice = formulation.decisions.has_choice
    if formulation.switches is None:
        return ["this schedule"] * (has_choice and formulation.n_streams > 1)
    are_cells = n_cells(formulation) > 1 and has_fixed_costs(formulation)
    return ["this schedule"] * has_choice + ["these cells" if are_cells else "these antennas"]


def _choices(readings: Readings) -> Choices:
    formulation = readings.formulation
    if formulation.decisions.has_choice:
        formulation = formulation.with_assignment(readings.assignment)
    if formulation.switches is None:
        return Choices(formulation, 0.0)
    usable = np.broadcast_to(
        np.asarray(usable_entries(formulation, readings.beams)), readings.beams.shape
    )
    return Choices(
        attrs.evolve(formulation, switches=None, stream_antennas=usable),
        fixed_cost(formulation, readings.beams),
    )


def bound_as_chosen(
    readings: Readings, prove: Callable[[Choices, Control], float | None]
) -> tuple[str, float] | None:
    """What was kept, in words, and the bound that ``prove`` gives for it.

    It returns None if the usual bound ignores no choice, or if nothing is proved in time.
    """
    if readings.formulation.decoding or not (words := _kept_words(readings.formulation)):
        return None
    control = Control(rng=0, time_limit=_SECONDS)
    try:
        choices = _choices(readings)
        control.ledger.reserve_for(choices.formulation)
        with one_blas_thread():
            bound = prove(choices, control)
    except (ValueError, SolverError):  # A summary must print, however large the problem is.
        return None
    return None if bound is None else (" and ".join(words), bound)


def least_power(choices: Choices, control: Control) -> float | None:
    formulation = choices.formulation
    relaxed = relax_and_prove(StructuredRelaxation(), formulation, control)
    if proves_bound(formulation, multipliers_of(relaxed), relaxed.lower_bound, samples_of(relaxed)):
        return relaxed.lower_bound + choices.fixed_costs
    return None
