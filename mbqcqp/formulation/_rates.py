"""The rates that beams carry, in bit/s/Hz.

A demand has been divided by its target, so its SINR is its gain times that target. In a slot, a
stream has the rate of the worst scheduled demand that decodes it, and 0 if there is none.
"""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from mbqcqp._support.linalg import stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.link import snr_targets

if TYPE_CHECKING:
    from mbqcqp.formulation.formulation import Formulation

BITS = 1 / math.log(2)
# Shares may miss what they must be by this share, which is more than the targets' tolerance.
_SHARE_TOLERANCE = 1e-8


def count_groups(formulation: "Formulation") -> int:
    if formulation.decoding == MULTI_STREAM:
        return formulation.n_users
    return 1 if formulation.streams is None else int(formulation.streams.max()) + 1


def streams_each(formulation: "Formulation") -> int:
    """The number of streams that a group has in a slot, d."""
    is_multiplexed = formulation.decoding == MULTI_STREAM
    return formulation.n_streams // formulation.n_users if is_multiplexed else 1


def demand_groups(formulation: "Formulation") -> Array:
    """The group whose data each demand decodes. Streams that carry no group's come after those."""
    return formulation.stream_layout.of_demands // streams_each(formulation)


def demand_targets(formulation: "Formulation") -> Array:
    """The SINR that each demand asks for.

    One that decodes another stream than its user's own has its target as its weight of
    interference, unless it cancels all of that.
    """
    owners, layout = formulation.decisions.owners, formulation.stream_layout
    targets = snr_targets(formulation.link, formulation.n_users)[owners]
    if formulation.streams is None or formulation.demand_streams is None:
        return targets
    weights = layout.others.max(axis=1)
    is_other = layout.of_demands != formulation.streams[owners]
    return np.where(is_other & (weights > 0), weights, targets)


def demand_rates(formulation: "Formulation", beams: Array) -> Array:
    """The rate, (D, Q), at which each demand could decode its stream of beams (Q, G, N)."""
    return BITS * np.log1p(demand_gains(formulation, beams) * demand_targets(formulation)[:, None])


def by_group(formulation: "Formulation", values: Array, served: Array, join: np.ufunc) -> Array:
    """Values (D, Q) joined over each group's scheduled demands, (Q, groups), or 0 with none."""
    groups = demand_groups(formulation)
    joined = np.full((formulation.n_streams, formulation.n_slots), np.nan)
    join.at(joined, groups, np.where(served, values, np.nan))
    joined = joined[: count_groups(formulation)].T
    return np.where(joined == joined, joined, 0.0)


def common_demand_rates(formulation: "Formulation", beams: Array) -> Array:
    """The rate, (D, Q), at which each demand could decode the common stream."""
    powers = stream_powers(formulation.demands.swapaxes(2, 3), beams.conj())
    powers = powers * demand_targets(formulation)[:, None, None]
    return BITS * np.log1p(powers[..., -1] / (1 + powers[..., :-1].sum(axis=2)))


def common_rates(formulation: "Formulation", beams: Array, served: Array) -> Array:
    """The rate of the common stream in each slot, which every scheduled user decodes first."""
    least = np.where(served, common_demand_rates(formulation, beams), np.inf).min(axis=0)
    return np.where(served.any(axis=0), least, 0)


def needed_shares(formulation: "Formulation", beams: Array, served: Array) -> Array:
    """What each group needs of the common rate, (Q, groups), for its users' targets to be met."""
    asked = BITS * np.log1p(demand_targets(formulation))[:, None]
    return by_group(formulation, asked - demand_rates(formulation, beams), served, np.fmax).clip(0)


def gains_with_shares(formulation: "Formulation", beams: Array, served: Array) -> Array:
    """Each demand's SINR over its target, (D, Q), if its own stream carried its share as well.

    The common rate is shared out in proportion to what the groups need for their targets.
    """
    needed = needed_shares(formulation, beams, served)
    totals = needed.sum(axis=1)
    shares = needed.T * common_rates(formulation, beams, served) / np.where(totals > 0, totals, 1)
    rates = demand_rates(formulation, beams) + shares[demand_groups(formulation)] * served
    return np.expm1(rates / BITS) / demand_targets(formulation)[:, None]


def group_rates(
    formulation: "Formulation", beams: Array, assignment: Array, shares: Array | float = 0.0
) -> Array:
    """Each group's rate in each slot, (Q, groups), with its share of any common rate."""
    served = assignment[formulation.decisions.owners]
    return by_group(formulation, demand_rates(formulation, beams), served, np.fmin) + shares


def short_of_rate(
    formulation: "Formulation", beams: Array, assignment: Array, tolerance: float
) -> Array:
    """The scheduled pairs, (M, Q), that miss their targets where those are rates."""
    is_met = demand_gains(formulation, beams) >= 1 - tolerance
    if formulation.decoding == RATE_SPLITTING:
        leeway = tolerance * BITS * np.log1p(demand_targets(formulation).min())
        lacking = needed_shares(formulation, beams, assignment).sum(axis=1)
        is_met |= lacking <= common_rates(formulation, beams, assignment) + leeway
    return assignment & ~is_met


def share_faults(
    formulation: "Formulation", beams: Array, assignment: Array, shares: Array, keep_targets: bool
) -> list[str]:
    """Why the groups cannot have these shares, (Q, groups), of a common stream's rate."""
    if shares.shape != (shape := (formulation.n_slots, count_groups(formulation))):
        return [f"common_shares has shape {shares.shape}, not {shape}"]
    if formulation.decoding != RATE_SPLITTING:
        return ["there is no common stream to share"] * bool(shares.any())
    is_present = by_group(formulation, np.ones(assignment.shape), assignment, np.fmax) > 0
    least = needed_shares(formulation, beams, assignment) * keep_targets
    leeway = _SHARE_TOLERANCE * (1 + (common := common_rates(formulation, beams, assignment)))
    if (
        not (shares.sum(axis=1) <= common * (1 + _SHARE_TOLERANCE)).all()
        or shares[~is_present].any()
    ):
        return ["the shares exceed what the common stream carries to their groups"]
    is_enough = (shares >= 0) & (shares >= least - leeway[:, None])
    return ["a share of the common rate is too small"] * (not is_enough.all())


def with_plain_decoding(formulation: "Formulation") -> "Formulation":
    """The same data, for a stage that only schedules."""
    return formulation if formulation.decoding is None else attrs.evolve(formulation, decoding=None)


def without_common_stream(formulation: "Formulation") -> "Formulation":
    """The problem of rate splitting with each group's own stream alone."""
    caps, masks, switches = formulation.caps, formulation.stream_antennas, formulation.switches
    if caps.stream_weights is not None:
        caps = attrs.evolve(caps, stream_weights=caps.stream_weights[:, :-1])
    if switches is not None and switches.streams.shape[1] > 1:
        switches = attrs.evolve(switches, streams=switches.streams[:, :-1])
    return attrs.evolve(
        formulation,
        decoding=None,
        interference=None,
        n_streams=None,
        stream_antennas=None if masks is None else masks[:, :-1],
        caps=caps,
        switches=switches,
    )


def refuse_rate_targets(formulation: "Formulation", stage: str) -> None:
    """For the stages that take each target as a bound on one stream's SINR."""
    if formulation.decoding is not None:
        raise ValueError(
            f"{stage} cannot serve {formulation.decoding} decoding, whose targets are rates. Use "
            "the default Solver with LeastPower, MaxMinRate or another objective on the rates."
        )
