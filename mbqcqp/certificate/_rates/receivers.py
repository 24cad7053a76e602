"""The receivers whose rates bound those of the groups, in two ways.

*Listeners* are demands that hear each other's streams. A group has at most the rate of any
scheduled member, so one member of each way to schedule it stands for it, and the capacity applies.
That needs interference at its physical weight or more. Switches, phases and cells only lower a
rate, and are left out. Of a ball of errors, the shortest channel stands for all.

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


def weakest_rows(formulation: Formulation) -> Array:
    """The same, each shortened by its radius of errors, less what rounding may add to that."""
    rows, radii = physical_rows(formulation), formulation.error_radii
    if radii is None:
        return rows
    norms = np.sqrt(abs2(formulation.demands).sum(axis=(2, 3)))
    shares = radii / np.where(norms > 0, norms, np.inf) - 8 * EPSILON * (rows[0, 0].size + 4)
    return rows * (1 - shares.clip(0, 1))[..., None, None]


def hear_everything(formulation: Formulation) -> Array:
    """Which demands, (D,), count the streams of all other groups at least in full."""
    layout, targets = formulation.stream_layout, demand_targets(formulation)
    is_counted = (layout.leaks >= targets[:, None]) | layout.own
    return np.asarray(
        is_counted[:, : count_groups(formulation) * streams_each(formulation)].all(axis=1)
    )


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
    places, rows = _listed(chosen.T), weakest_rows(formulation)
    rows = rows[np.arange(len(places))[:, None] % len(rows), places]
    groups = np.where(places == NOBODY, NOBODY, demand_groups(formulation)[places])
    return Receivers(mix.whitened(rows), groups)


def own_rows(formulation: Formulation, mix: Mix) -> Array:
    """Each demand's rows, (Q, D, R, N), on the antennas of its own stream."""
    rows = weakest_rows(formulation)
    if (masks := formulation.stream_antennas) is not None:
        by_group = masks.reshape(len(masks), -1, streams_each(formulation), masks.shape[2])
        rows = rows * np.asarray(by_group.any(axis=2))[:, demand_groups(formulation), None]
    return mix.whitened(rows)


def apart(formulation: Formulation, mix: Mix, shares: Array) -> Receivers:
    """``shares`` (D, Q) weigh the members that every schedule has. Else the weakest counts."""
    rows, n_slots, n = own_rows(formulation, mix), formulation.n_slots, formulation.n_antennas
    modes = _strongest_modes(rows, _means(formulation, rows, shares), streams_each(formulation))
    groups, modes = np.arange(modes.shape[1]).repeat(modes.shape[2]), modes.reshape(n_slots, -1, n)
    if formulation.decoding == RATE_SPLITTING:
        modes = np.hstack([modes, _strongest_user(formulation, mix)[:, None, None] * np.eye(1, n)])
        groups = np.append(groups, count_groups(formulation))
    return Receivers(modes.reshape(-1, 1, 1, n), np.tile(groups, n_slots)[:, None])


def _means(formulation: Formulation, rows: Array, shares: Array) -> Array:
    """Each demand's weight, (Q, groups, D), in the mean that bounds its group's SNR."""
    is_single = rows.shape[2] == 1
    gains = abs2(rows).sum(axis=(2, 3)) if is_single else np.linalg.norm(rows, 2, axis=(2, 3)) ** 2
    belongs = demand_groups(formulation) == np.arange(count_groups(formulation))[:, None]
    # Any decision may be the one that is scheduled, so the strongest of their weakest counts.
    standing = np.where(belongs & weakest(formulation, gains.T).T[:, None], gains[:, None], -1)
    alone = (standing.argmax(axis=2)[..., None] == np.arange(gains.shape[1])) & (standing >= 0)
    forced = formulation.decisions.by_demand(formulation.decisions.forced)
    weights = belongs * (shares * forced).T[:, None]
    totals = weights.sum(axis=2, keepdims=True)
    return np.where(totals > 0, weights / np.where(totals > 0, totals, 1), alone)


def _strongest_modes(rows: Array, means: Array, count: int) -> Array:
    """So many leading eigenvectors of each mean matrix, times their roots, rounded up."""
    places, (n_slots, n_groups, _), n = _listed(means > 0), means.shape, rows.shape[3]
    roots = np.sqrt(np.take_along_axis(means, places, axis=2) * (places != NOBODY))
    stacked = rows[np.arange(n_slots)[:, None, None], places] * roots[..., None, None]
    stacked = stacked.reshape(n_slots, n_groups, -1, n)
    _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
    sizes = sizes + 8 * EPSILON * (n + stacked.shape[2]) * sizes[..., :1]
    return (sizes[..., None] * directions)[:, :, :count]


def _strongest_user(formulation: Formulation, mix: Mix) -> Array:
    """Each slot's longest channel, rounded up, which bounds that of a common stream."""
    rows = mix.whitened(weakest_rows(formulation))
    return np.sqrt(abs2(rows).sum(axis=(2, 3)).max(axis=1)) * (1 + 8 * EPSILON * rows[0, 0].size)
