"""What a tree on the least power proves about the margin that a budget allows.

Let the tree prove that the margin t costs at least L. If L exceeds the budget, no beams within it
reach t. Otherwise the tree still limits the margin on the targets, wherever weaker beams stay
within all limits and cost less in proportion: beams that reach f t, for some f > 1, reach t with
their power divided by f. So f L is at most the budget.
"""

import math
from typing import NamedTuple

from mbqcqp.certificate._trees.replay import replay
from mbqcqp.certificate._trees.trees import SetTree, Tree
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin, with_floors_at
from mbqcqp.formulation._samples import Samples

# Raising the targets rounds the data, which this share of the margin makes up for.
ROUNDING = 1e-13


class MarginTree(NamedTuple):
    """A tree on the least power at a margin, and the samples of channel errors that it is about."""

    margin: float
    tree: Tree | SetTree
    samples: Samples


def scales_down(formulation: Formulation, of: str) -> bool:
    """Whether a margin that is lower by some factor is cheaper by at least that factor."""
    switches = formulation.switches
    has_fixed_costs = switches is not None and switches.costs.any()
    return of == "targets" and not has_fixed_costs and bool((formulation.caps.limits >= 0).all())


def limit_from_power(
    formulation: Formulation, of: str, budget: float, margin: float, least_power: float
) -> float:
    """The upper bound on any margin, given that this one costs at least so much."""
    if least_power > budget:
        return margin * (1 + ROUNDING)
    if least_power > 0 and scales_down(formulation, of):
        return margin * (1 + ROUNDING) * budget / least_power
    return math.inf


def tree_limit(formulation: Formulation, of: str, budget: float, proof: MarginTree) -> float | None:
    """The upper bound that the tree proves, or None if it is not a proof for this problem."""
    margin, tree, samples = proof
    if not 0 < margin < math.inf:
        return None
    try:
        raised = (at_margin if of == "targets" else with_floors_at)(formulation, margin)
    except ValueError:  # The margin takes the data out of the range of double precision.
        return None
    proved = replay(raised, tree, samples)
    return None if proved is None else limit_from_power(formulation, of, budget, margin, proved)
