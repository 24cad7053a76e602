"""The receivers whose rates bound those of the groups, in two ways.

*Listeners* are demands that hear each other's streams. A group has at most the rate of any
scheduled member, so one member of each way to schedule it stands for it, and the capacity applies.
That needs interference at its physical weight or more. Errors, switches, phases and cells only
lower a rate, and are left out.

*Apart*, each stream has a slot to itself, which holds whatever the interference is. Its SNR is then
at most any mean of its members' SNRs, and so at most the largest eigenvalue of their mean matrix.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.mix import Mix
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups, demand_groups, demand_targets, streams_each
from mbqcqp.formulation._streams import RATE_SPLITTING

NOBODY = -1


class Receivers(NamedTuple):
    rows: Array  # (S, K, R, N), in the coordinates of the mix; S is a multiple of the slots
    groups: Array  # (S, K), or NOBODY, or the number of groups for a common stream

    def weights(self, by_group: Array) -> Array:
        """A common stream may carry the data of whichever group weighs most."""
        return np.append(by_group, [by_group.max(), 0])[self.groups]


def physical_rows(formulation: Formulation) -> Array:
    """The channels F^H over the noise's amplitude, (1 or Q, D, R, N)."""
    return adjoint(formulation.demands) * np.sqrt(demand_targets(formulation))[:, None, None]


def hear_everything(formulation: Formulation) -> Array:
    """Which demands, (D,), count the streams of all other groups at least in full."""
    layout, targets = formulation.stream_layout, demand_targets(formulation)
    counted = layout.leaks >= targets[:, None]
    if not layout.interfere_alike:
        counted = (counted | layout.own)[:, : count_groups(formulation) * streams_each(formulation)]
    return np.asarray(counted.all(axis=1) | (layout.count == 1))


def candidates(formulation: Formulation) -> tuple[Array, Array]:
    """The demands, (D, Q), that may stand for a group, and a label for what each stands for.

    Where a group has members in every schedule, those share one label. Otherwise each decision
    that could be scheduled has its own. One demand of each label must listen.
    """
    decisions, groups = formulation.decisions, demand_groups(formulation)
    forced, reachable = (
        decisions.by_demand(decisions.forced),
        decisions.by_demand(decisions.reachable),
    )
    is_sure = np.zeros((formulation.n_streams, formulation.n_slots), dtype=bool)
    np.logical_or.at(is_sure, groups, forced)
    is_sure, has_data = is_sure[groups], (groups < count_groups(formulation))[:, None]
    labels = groups[:, None] + formulation.n_streams * ~is_sure * (
        1 + decisions.of_demands[:, None]
    )
    return np.where(is_sure, forced, reachable) & has_data, labels


def weakest(formulation: Formulation, strengths: Array) -> Array:
    """The demand of each label, (D, Q), with the least of the strengths (D, Q)."""
    allowed, labels = candidates(formulation)
    demands, slots = allowed.nonzero()
    keys = labels[demands, slots] * formulation.n_slots + slots
    order = np.lexsort((strengths[demands, slots], keys))
    firsts = order[np.diff(keys[order], prepend=-1) != 0]
    chosen = np.zeros_like(allowed)
    chosen[demands[firsts], slots[firsts]] = True
    return chosen


def _listed(chosen: Array) -> Array:
    """The places of the true entries along the last axis, filled up with NOBODY."""
    order = np.argsort(~chosen, axis=-1, kind="stable")[..., : max(chosen.sum(axis=-1).max(), 1)]
    return np.where(np.take_along_axis(chosen, order, axis=-1), order, NOBODY)


def are_listeners(formulation: Formulation, chosen: Array) -> bool:
    """Whether the chosen demands, (D, Q), stand for every group under every schedule."""
    allowed, labels = candidates(formulation)
    if (
        chosen.shape != allowed.shape
        or (chosen > allowed & hear_everything(formulation)[:, None]).any()
    ):
        return False
    keys = labels * formulation.n_slots + np.arange(formulation.n_slots)
    return set(keys[chosen].tolist()) == set(keys[allowed].tolist())


def listening(formulation: Formulation, mix: Mix, chosen: Array) -> Receivers:
    places, rows = _listed(chosen.T), physical_rows(formulation)
    rows = rows[np.arange(len(places))[:, None] % len(rows), places]
    groups = np.where(places == NOBODY, NOBODY, demand_groups(formulation)[places])
    return Receivers(mix.whitened(rows), groups)


def own_rows(formulation: Formulation, mix: Mix) -> Array:
    """Each demand's rows, (Q, D, R, N), on the antennas of its own stream."""
    rows = physical_rows(formulation)
    if formulation.stream_antennas is not None:
        masks = formulation.stream_antennas
        own = np.asarray(
            masks.reshape(len(masks), -1, streams_each(formulation), masks.shape[2]).any(axis=2)
        )
        rows = rows * own[:, demand_groups(formulation), None]
    return mix.whitened(rows)


def apart(formulation: Formulation, mix: Mix, shares: Array) -> Receivers:
    """``shares`` (D, Q) weigh the members that every schedule has. Else the weakest counts."""
    rows, n_groups, n_each = (
        own_rows(formulation, mix),
        count_groups(formulation),
        streams_each(formulation),
    )
    n_slots, n = formulation.n_slots, formulation.n_antennas
    rank_one = rows.shape[2] == 1
    gains = (
        abs2(rows).sum(axis=(2, 3)).T if rank_one else np.linalg.norm(rows, 2, axis=(2, 3)).T ** 2
    )
    belongs = demand_groups(formulation) == np.arange(n_groups)[:, None]
    # Any decision may be the one that is scheduled, so the strongest of their weakest counts.
    standing = np.where(belongs & weakest(formulation, gains).T[:, None], gains.T[:, None], -1)
    single = (standing.argmax(axis=2)[..., None] == np.arange(len(gains))) & (standing >= 0)
    forced = formulation.decisions.by_demand(formulation.decisions.forced)
    mixed = belongs * (shares * forced).T[:, None]
    totals = mixed.sum(axis=2, keepdims=True)
    mixed = np.where(totals > 0, mixed / np.where(totals > 0, totals, 1), single)
    places = _listed(mixed > 0)
    roots = np.sqrt(np.take_along_axis(mixed, places, axis=2) * (places != NOBODY))
    stacked = rows[np.arange(n_slots)[:, None, None], places] * roots[..., None, None]
    _, sizes, directions = np.linalg.svd(
        stacked.reshape(n_slots, n_groups, -1, n), full_matrices=False
    )
    sizes = sizes + 8 * EPSILON * (n + stacked[0, 0].size // n) * sizes[..., :1]
    strongest = (sizes[..., None] * directions)[:, :, :n_each]
    groups = np.arange(n_groups).repeat(strongest.shape[2])
    strongest = strongest.reshape(n_slots, -1, n)
    if formulation.decoding == RATE_SPLITTING:
        everywhere = mix.whitened(physical_rows(formulation)).reshape(
            n_slots, -1, rows.shape[2] * n
        )
        best = np.sqrt(abs2(everywhere).sum(axis=2).max(axis=1))
        common = best[:, None, None] * (1 + 8 * EPSILON * everywhere.shape[2]) * np.eye(1, n)
        strongest, groups = np.hstack([strongest, common]), np.append(groups, n_groups)
    return Receivers(strongest.reshape(-1, 1, 1, n), np.tile(groups, n_slots)[:, None])
