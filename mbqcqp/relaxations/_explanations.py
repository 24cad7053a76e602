"""A proof of infeasibility in the user's words."""

from mbqcqp._support.validation import list_some
from mbqcqp.certificate._dimensions import Shortage
from mbqcqp.certificate._multipliers import Multipliers
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._origins import options_among
from mbqcqp.link import in_watts

# Channels this weak are probably in physical units.
_PATH_LOSS = 1e-2
# A limit with less than this share of the proof's weight has no part in the conflict.
_MINOR = 1e-3


def why_infeasible(formulation: Formulation, ray: Multipliers) -> str:
    """The cause and the remedy, as sentences without the last full stop."""
    caps = formulation.caps
    if ray.caps[~caps.upper()].any():
        cause = (
            "the users' targets, the limits and the floors contradict each other. Loosen the limits"
        )
    elif ray.caps.any():
        weights = ray.caps * caps.limits
        options = options_among(caps.origins, weights > _MINOR * weights.sum() / len(caps))
        limits = " and ".join(options) or "the caps"
        cause = f"the targets cannot be met within {limits}. Raise the limits or lower the targets"
    elif ray.demands.any() and formulation.n_streams > 1:
        return (
            "the groups interfere too much for any power to meet the SINR targets. Lower the "
            "targets, add slots or use more antennas"
        )
    else:
        rules = list_some(options_among(formulation.rules.origins, ray.rules > 0)) or "the rules"
        return f"no schedule meets the priorities and {rules}. Add slots or loosen the rules"
    if not in_watts(formulation.link) and abs(formulation.demands).max() < _PATH_LOSS:
        cause += ". The channels are weak and no noise power was given, so it was taken as 1"
    return cause


def why_too_few_antennas(formulation: Formulation, shortage: Shortage) -> str:
    """The same for a count of dimensions."""
    (load, n_antennas, n_slots), limit = shortage
    where = "in a slot" if n_slots == 1 else f"summed over the {n_slots} slots"
    needed = (
        f"the groups need at least {n_antennas} antennas {where}, as there must be more than the "
        f"sum of SINR / (1 + SINR) over their targets, which is {float(load):.4g}"
    )
    remedy = "Lower the SINR targets" + ", add slots" * (formulation.assignment is None)
    if limit is None:
        return f"{needed}. They have fewer. {remedy} or use more antennas"
    assert formulation.switches is not None
    option = formulation.switches.option_of(limit)
    if formulation.n_streams == 1:
        return f"{option} leaves too few antennas on to serve anybody. Raise it"
    return f"{needed}. But {option} allows fewer. {remedy} or raise that limit"
