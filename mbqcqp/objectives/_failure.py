"""What can be said when a search under a budget has found nothing."""

import math
from typing import Any

import attrs
import numpy as np

from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove


def no_multipliers(formulation: Formulation) -> dict[str, Any]:
    """The fields of a certificate that proves nothing."""
    return Multipliers(*map(np.zeros, shapes(with_all_on(formulation)))).as_fields()


def without_proof(formulation: Formulation) -> Certificate:
    return Certificate(lower_bound=0, power=math.inf, **no_multipliers(formulation))


def refute_limits(
    formulation: Formulation, control: Control, budget: float = math.inf
) -> SolverError | None:
    """Floors may contradict the caps or a budget whatever the users get. Silence meets any caps."""
    if not formulation.caps.is_signed or control.out_of_time() or formulation.decoding:
        return None
    without_users = attrs.evolve(formulation, priorities=0, rules=None, assignment=None)
    try:
        least = relax_and_prove(StructuredRelaxation(), without_users, control).lower_bound
    except InfeasibleError as error:
        error.proof = attrs.evolve(error.proof, rule_multipliers=np.zeros(len(formulation.rules)))
        return error
    if least <= budget:
        return None
    return NoSolutionFoundError(
        f"The floors alone need a power of at least {least:.7g}, which is more than "
        f"power_budget = {budget:.7g}. Raise the budget or lower the floors.",
        without_proof(formulation),
    )
