"""The relaxation under channel errors, by cutting planes.

Beams that serve a ball of channels serve any channels in it. So the problem is relaxed on samples,
each demand's worst channel for the relaxed X joins them, and samples without a price leave. The
bound rises to the value of the usual relaxation by the S-lemma. The scheme is that of Mutapcic and
Boyd, "Cutting-set methods for robust convex optimization with pessimizing oracles" (2009).
"""

from collections.abc import Callable

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import worst_cases
from mbqcqp.formulation._samples import Samples, drawn_inside, renewed, sampled
from mbqcqp.relaxations.solution import RelaxedSolution

Relaxing = Callable[[Formulation], RelaxedSolution]

# The rounds end when the worst channels could raise the bound by less than this share.
_TOLERANCE, _MAX_ROUNDS = 2e-4, 40


def _worst_channels(
    formulation: Formulation, relaxed: RelaxedSolution, control: Control
) -> tuple[Samples, Array, Array]:
    """The worst channel of each pair that falls short, with its slot and what it lacks."""
    layout, decisions = formulation.stream_layout, formulation.decisions
    factors = relaxed.factors.reshape(formulation.n_slots, layout.count, formulation.n_antennas, -1)
    forced, wanted = decisions.by_demand(decisions.forced), relaxed.fractions[decisions.owners]
    are_alike = relaxed.factors.strides[0] == 0 and len(formulation.demands) == 1
    parts = []
    for slot in range(1 if are_alike else formulation.n_slots):
        asking = np.flatnonzero(wanted[:, slot] > 1e-6)
        signs = layout.signs(forced[:, slot])
        found = worst_cases(formulation, slot, factors[slot], signs, asking)
        lacks = wanted[asking, slot] - found.values
        short = lacks > 0
        parts.append((asking[short], found.errors[short], np.full(short.sum(), slot), lacks[short]))
        if control.out_of_time():
            break
    demands, errors, slots, lacks = map(np.concatenate, zip(*parts))
    return (
        drawn_inside(formulation, Samples(demands, errors)),
        slots,
        lacks * (formulation.n_slots if are_alike else 1),
    )


def relaxed_on(relax: Relaxing, formulation: Formulation, samples: Samples) -> RelaxedSolution:
    """The relaxation on some samples, which its answer or its proof of infeasibility then holds."""
    try:
        return attrs.evolve(relax(sampled(formulation, samples)), **samples.as_fields())
    except InfeasibleError as error:
        proof = attrs.evolve(error.proof, **samples.as_fields())
        message = f"{error} This holds for channels within error_radius, so a smaller one may do."
        raise InfeasibleError(message, proof) from None


def relax_on_samples(
    relax: Relaxing, formulation: Formulation, control: Control
) -> RelaxedSolution:
    """``relax`` gives the proved relaxation of a problem without errors."""
    samples, best = Samples.weakest(formulation), None
    for _ in range(_MAX_ROUNDS):
        relaxed = relaxed_on(relax, formulation, samples)
        if control.out_of_time():
            return (
                best
                if best and best.lower_bound > relaxed.lower_bound
                else attrs.evolve(relaxed, converged=False)
            )
        worst, slots, lacks = _worst_channels(formulation, relaxed, control)
        prices = np.zeros((formulation.demands.shape[1], formulation.n_slots))
        np.add.at(prices, samples.demands, relaxed.multipliers)
        # A demand without a price counts by its share of the whole, until it has one.
        shortfall = float(prices[worst.demands, slots] @ lacks) / (relaxed.lower_bound or 1.0)
        shortfall = max(
            shortfall,
            1e-2
            * lacks[prices[worst.demands, slots] * len(prices) < 1e-4 * relaxed.lower_bound].max(
                initial=0
            ),
        )
        if best is None or relaxed.lower_bound >= best.lower_bound * (1 - _TOLERANCE / 10):
            is_near = (
                relaxed.converged and shortfall < 100 * _TOLERANCE and not control.out_of_time()
            )
            best = attrs.evolve(relaxed, accuracy=relaxed.accuracy + shortfall, converged=is_near)
        if shortfall <= _TOLERANCE or not relaxed.converged or control.out_of_time():
            break
        samples = renewed(samples, relaxed.multipliers.sum(axis=1), worst)
    assert best is not None
    return best
