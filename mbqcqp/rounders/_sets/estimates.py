"""What the multipliers say that a change of users or antennas would do to a slot's power.

A change of the beam v costs about v^H R v, for R = I + sum_i stiffness_i y_i H_i: the multipliers y
of the binding demands resist both interference and losing their signal. So a demand that lacks the
amplitude a costs a^2 / (h^H R^-1 h) to add, and one with the force f saves f^2 h^H R^-1 h if it
leaves, with its own term taken out of R. For unicast these are exact to first order. An antenna's
entry is treated likewise. The figures only rank moves, each of which is then solved.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rounders._polish.point import Part
from mbqcqp.rounders._polish.subspaces import shared_matrices, usable_coordinates

# How firmly a binding user of one stream holds on to its signal.
_STIFFNESS = 4.0
# Exchanges are estimated in pairs for up to so many demands.
_MOST_PAIRED = 300


class Estimates(NamedTuple):
    """For one slot, with a row for each of the B decisions and then the K switches."""

    changes: Array  # (B + K,): the change of the power if that choice alone is flipped
    # (B, B): what it costs to add the column's decision once the row's has left, if that is known.
    exchanges: Array | None


def _switch_changes(
    scaled: Scaled, part: Part, slot: int, pulls: Array, matrices: Array, inverses: Array
) -> Array:
    """``pulls`` (G, n) is the Lagrangian's gradient, which is zero on the antennas that are on."""
    switches = scaled.formulation.switches
    assert switches is not None
    diagonals = np.einsum("gnn->gn", inverses).real
    stiffness = (
        np.einsum("gnn->gn", matrices).real
        - np.einsum("gab,gba->ga", matrices @ inverses, matrices).real
    )
    losses = abs2(scaled.to_antennas(part.beams)[slot]) / np.where(diagonals > 0, diagonals, np.inf)
    gains = abs2(pulls) / np.maximum(stiffness, 1) * (diagonals == 0)
    by_entry = np.stack([losses, gains])
    if scaled.antenna_numbers is not None:
        numbers = scaled.antenna_numbers[scaled.frames.kinds_in(slot, np.arange(scaled.n_streams))]
        by_entry, inside = np.zeros((2, scaled.n_streams, scaled.formulation.n_antennas)), by_entry
        np.put_along_axis(by_entry, numbers[None], inside, axis=2)
    (loss, gain), fixed = switches.totals(by_entry), switches.costs / scaled.unit
    return np.where(
        part.choices[len(scaled.decisions) :, slot], loss - fixed * (loss > 0), fixed - gain
    )


def estimate(scaled: Scaled, part: Part, slot: int) -> Estimates:
    """For a slot of some tied ones, with their scaled problem and their part."""
    streams, decisions, n = scaled.streams, scaled.decisions, scaled.dimension
    received = scaled.received(part.beams)[:, slot, :, 0]
    signals, leaks = streams.split(received)
    needed, served = (
        np.minimum(scaled.needs[:, slot] + leaks, 1e100),
        decisions.by_demand(part.choices[: len(decisions), slot]),
    )
    forces = np.abs(part.forces[: scaled.needs.size].reshape(scaled.needs.shape)[:, slot])
    y = forces / np.sqrt(needed)
    loads = y * (_STIFFNESS if streams.count == 1 else streams.leaks.max(axis=1))
    loads = np.minimum(loads, 1e10)
    matrices = usable_matrices = shared_matrices(scaled, slot, loads)
    on = part.choices[len(decisions) :]
    if len(on):
        usable = usable_coordinates(scaled, on)[slot]
        both = usable[:, :, None] & usable[:, None]
        usable_matrices = np.where(both, matrices, np.eye(n))
    inverses = np.linalg.inv(usable_matrices) * (both if len(on) else 1)
    rows = scaled.own_directions(slot)
    if len(inverses) == 1:
        steered = (rows.reshape(-1, n) @ inverses[0]).reshape(rows.shape)
    else:
        steered = rows @ inverses[streams.of_demands]
    reaches = (steered * rows.conj()).real.sum(axis=(1, 2)) + 1e-100
    boosts = 1 / np.maximum(1 - loads * reaches, 1e-6)
    lacks = np.maximum(np.sqrt(needed) - np.sqrt(signals), 0)
    changes = decisions.joined(
        np.where(served, -(forces**2) * reaches * boosts, lacks**2 / reaches), np.add
    )

    exchanges = None
    if (
        decisions.are_demands
        and decisions.has_choice
        and len(inverses) == rows.shape[1] == 1
        and len(rows) <= _MOST_PAIRED
    ):
        freed = reaches + (loads * boosts)[:, None] * abs2(steered[:, 0] @ adjoint(rows[:, 0]))
        if streams.count == len(rows):  # The user who leaves takes its interference along.
            eased = (
                needed - (np.where(streams.own, 0, streams.leaks) * received).T[streams.of_demands]
            )
            exchanges = np.maximum(eased, 0) / freed
        else:
            exchanges = lacks**2 / freed
    if len(on):
        seen = scaled.directions[scaled.frames.kinds[slot % len(scaled.frames.kinds)]]
        amplitudes = (seen.reshape(len(seen), -1, n) @ part.beams[slot, :, :, None])[..., 0]
        weights = (streams.signs() * y[:, None]).repeat(rows.shape[1], axis=0).T
        pulls = ((amplitudes * weights)[:, None] @ seen.reshape(len(seen), -1, n).conj())[:, 0]
        changes = np.append(changes, _switch_changes(scaled, part, slot, pulls, matrices, inverses))
    return Estimates(changes, exchanges)
