"""Subspaces to which the beams of some tied slots are confined, and the maps to and from them."""

from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import adjoint, gram_factor, over_factor
from mbqcqp._support.validation import Array


class View(NamedTuple):
    """A problem with its beams confined to subspaces, or not confined if ``bases`` is None."""

    scaled: Scaled
    bases: Array | None = None  # (1 or S, 1 or G, n, k)

    def enter(self, beams: Array) -> Array:
        """Beams (..., S, G, n), projected on the subspaces."""
        return beams if self.bases is None else (beams[..., None, :] @ self.bases.conj())[..., 0, :]

    def leave(self, beams: Array) -> Array:
        return beams if self.bases is None else (self.bases @ beams[..., None])[..., 0]


def usable_coordinates(scaled: Scaled, on: Array) -> Array:
    """Which of each beam's antennas, (S, 1 or G, n), are left by switches in the states (K, S)."""
    assert scaled.formulation.switches is not None
    usable = scaled.formulation.switches.usable(on.T)
    if scaled.antenna_numbers is None:
        return usable
    return (
        np.take_along_axis(usable, scaled.frames.per_beam(scaled.antenna_numbers), 2)
        & scaled.used_entries
    )


def switched(scaled: Scaled, on: Array) -> View:
    """The beams on the antennas that switches in the states (K, S) leave them."""
    if np.count_nonzero(on) == on.size:
        return View(scaled)
    usable = usable_coordinates(scaled, on)
    sizes = usable.sum(axis=2)
    order = np.argsort(~usable, axis=2, kind="stable")[..., : max(sizes.max(), 1)]
    bases = (order[..., None, :] == np.arange(scaled.dimension)[:, None]) & usable[..., None]
    bases = bases.astype(scaled.directions.dtype)
    if scaled.frames.antennas is None:
        return View(scaled.in_bases(bases, sizes), bases)
    # Under a cost matrix the antennas' own directions are not orthogonal.
    is_used = np.arange(order.shape[2]) < sizes[..., None, None]
    selection = bases
    bases = np.linalg.qr(scaled.frames.per_beam(scaled.antenna_inverses) @ bases)[0] * is_used
    inside = scaled.in_bases(bases, sizes)
    antennas = adjoint(selection) @ scaled.frames.per_beam(scaled.frames.antennas) @ bases
    frames = attrs.evolve(inside.frames, antennas=antennas.reshape(-1, *antennas.shape[2:]))
    return View(attrs.evolve(inside, frames=frames), bases)


def _loaded_rows(scaled: Scaled, slot: int, loads: Array) -> tuple[Array, Array]:
    """Rows F with F^H F = sum_i loads[i] H_i for each kind of beam in a slot, and each beam's."""
    kinds, (loaded,) = scaled.frames.kinds[slot % len(scaled.frames.kinds)], (loads > 0).nonzero()
    distinct, places = np.unique(kinds, return_inverse=True) if len(kinds) > 1 else (kinds, [0])
    rows = scaled.directions[distinct[:, None], loaded] * np.sqrt(loads[loaded])[:, None, None]
    return rows.reshape(len(rows), -1, scaled.dimension), np.asarray(places)


def shared_matrices(scaled: Scaled, slot: int, loads: Array) -> Array:
    """R = I + sum_i loads[i] H_i, (1 or G, n, n), as each kind of beam in a slot sees it."""
    rows, places = _loaded_rows(scaled, slot, loads)
    return (adjoint(rows) @ rows + np.eye(scaled.dimension))[places]


def has_small_groups(scaled: Scaled, served: Array) -> bool:
    """Whether one slot's groups are so much smaller than the array that `optimal_spans` pays."""
    if (
        scaled.n_streams == 1
        or scaled.n_slots > 1
        or len(scaled.caps)
        or scaled.formulation.phase_only
    ):
        return False
    largest = (
        np.bincount(scaled.streams.of_demands[served[:, 0]]).max(initial=0)
        * scaled.directions.shape[2]
    )
    return bool(scaled.streams.interfere_alike and 2 * (largest + 4) <= scaled.dimension)


def optimal_spans(
    scaled: Scaled, served: Array, multipliers: Array, beams: Array | None = None
) -> View:
    """The spans of R^-1 H_g, in which the beams of one slot lie if these multipliers are theirs.

    R is the matrix that `relaxations._methods.shared_blocks` describes. Each span also holds its
    beam of ``beams``, if they are given, so that a descent from those loses nothing.
    """
    streams, (members,) = scaled.streams, served[:, 0].nonzero()
    members = members[streams.of_demands[members].argsort(kind="stable")]
    own, rank, n = streams.of_demands[members], scaled.directions.shape[2], scaled.dimension
    places = np.arange(len(members)) - np.searchsorted(own, own)
    columns = np.zeros((streams.count, places.max() + 1, rank, n), scaled.directions.dtype)
    columns[own, places] = scaled.own_directions(0)[members]
    loaded, kinds = _loaded_rows(scaled, 0, multipliers * streams.leaks[:, 0] * served[:, 0])
    try:
        roots = [gram_factor(rows, 1.0) for rows in loaded]
    except np.linalg.LinAlgError:  # The loads have drowned the identity.
        return View(scaled)
    for rows, kind in zip(columns.reshape(len(kinds), -1, n), kinds):
        whitened = over_factor(rows, roots[kind], is_adjoint=True)
        np.conjugate(over_factor(whitened, roots[kind], is_adjoint=False), out=rows)
    columns = columns.reshape(streams.count, -1, n)
    columns = columns if beams is None else np.hstack([beams[0, :, None], columns])
    bases = np.linalg.qr(columns.swapaxes(1, 2))[0][None]
    return View(scaled.in_bases(bases), bases)
