"""Record which option added which constraints, so that messages can speak the user's language."""

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._origins import Origin


def named(
    option: str,
    before: Formulation,
    after: Formulation,
    noun: str = "",
    limits: Array | None = None,
) -> Formulation:
    """``after``, with the option's name on the caps, rules or switches that ``before`` lacks.

    ``limits`` has one entry for each item that ``noun`` names, or else one for each slot.
    """
    if limits is None:
        assert after.switches is not None
        earlier = [] if before.switches is None else before.switches.options
        options = (*earlier, *[option] * (len(after.switches.limits) - len(earlier)))
        return attrs.evolve(after, switches=attrs.evolve(after.switches, options=options))
    field = "caps" if len(after.caps) > len(before.caps) else "rules"
    stated = np.broadcast_to(limits, (after.n_slots, len(limits))) if noun else limits[:, None]
    slots, items = np.nonzero(np.isfinite(stated))
    rows = len(getattr(before, field)) + np.arange(len(slots))
    part = getattr(after, field)
    origins = (*part.origins, Origin(option, noun, rows, items, slots))
    return attrs.evolve(after, **{field: attrs.evolve(part, origins=origins)})
