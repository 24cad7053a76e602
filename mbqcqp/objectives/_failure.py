"""What can be said when a search has found nothing."""

import math
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import list_some
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._origins import options_among
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.relaxations import RelaxedSolution, StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove


def no_multipliers(formulation: Formulation) -> dict[str, Any]:
    """The fields of a certificate that proves nothing."""
    return Multipliers(*map(np.zeros, shapes(with_all_on(formulation)))).as_fields()


def without_proof(formulation: Formulation) -> Certificate:
    return Certificate(lower_bound=0, power=math.inf, **no_multipliers(formulation))


def relax_bare(
    relaxation: StructuredRelaxation, formulation: Formulation, control: Control
) -> RelaxedSolution:
    """The relaxation of the schedule with one free stream and no caps, which comes fast."""
    bare = Formulation(
        demands=formulation.demands,
        n_slots=formulation.n_slots,
        priorities=formulation.priorities,
        costs=formulation.costs,
        rules=formulation.rules,
        owners=formulation.owners,
        bundles=formulation.bundles,
        assignment=formulation.assignment,
    )
    try:
        return relax_and_prove(relaxation, bare, control)
    except InfeasibleError as error:  # Its proof must be about the problem that was given.
        error.proof = attrs.evolve(error.proof, cap_multipliers=np.zeros(len(formulation.caps)))
        raise


def remedy(formulation: Formulation, control: Control, otherwise: str) -> str:
    """What to try after a search has found nothing."""
    if control.out_of_time():
        return "The time limit ended the search; give it longer."
    if not control.ledger.lacks_schedule:
        return otherwise
    rules = formulation.rules
    names = list_some(options_among(rules.origins, np.ones(len(rules), bool))) or "the rules"
    whole = " with whole groups" * (formulation.bundles is not None)
    longer = ", or set a time_limit, up to which the search for one then goes on"
    return (
        f"No schedule{whole} was found that meets {names}. Add slots or loosen the rules"
        f"{longer * (control.ledger.time_limit == math.inf)}."
    )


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
