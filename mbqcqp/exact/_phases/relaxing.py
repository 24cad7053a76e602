"""Relax a batch of one-slot states: a lemma for each, and hints on where to branch."""

from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.threads import available_threads, map_on_threads
from mbqcqp.certificate._trees import sectors
from mbqcqp.certificate._trees.phase_lemmas import Lemmas, prove
from mbqcqp.certificate._trees.phase_model import Model
from mbqcqp.certificate._trees.sectors import ANY_PHASE, FREE, LOWER_EDGE, MODULUS, UPPER_EDGE
from mbqcqp.exact._phases.linear import least_distance

# A slot that needs this multiple of the first known power is settled; its bound stops there.
CEILING = 1.05
_POWER_STEPS = 4
_LEAST_A_THREAD = 64


class Hints(NamedTuple):
    """What L relaxed slots look like, in units where the first incumbent has power one."""

    beams: np.ndarray  # (L, n) the nearest thing to a single beam
    shortfalls: np.ndarray  # (L, M) how far each user is from being served, as an amplitude
    spreads: np.ndarray  # (L,) the power that lies outside that beam
    phase_users: np.ndarray  # (L,) whose phase to branch on


def relax(
    model: Model,
    slots: np.ndarray,
    columns: np.ndarray,
    unit: float,
    tolerance: float,
    ceilings: np.ndarray,
) -> tuple[Lemmas, Hints]:
    """Bound each slot, given its column (M,) of a state. `unit` is the scale of the power.

    A complex slot's bound stops at its ceiling.
    """
    kinds = model.kinds[slots]
    width = max(1, np.count_nonzero(columns, axis=1).max())
    users = np.argsort(-columns, axis=1, kind="stable")[:, :width].astype(np.int32)
    codes = np.take_along_axis(columns, users, axis=1)
    thresholds = model.thresholds[kinds] / np.sqrt(unit)
    levels = np.take_along_axis(thresholds, users, axis=1) * (codes > FREE)
    members = model.directions[kinds[:, None], users] * (codes > FREE)[..., None]

    if model.is_complex:
        multipliers, values, lifted = _relax_on_threads(members, levels, codes, tolerance, ceilings)
        weights = multipliers[..., MODULUS] / np.where(levels > 0, levels, 1) ** 2
        beams, spreads, places = _read_lifted(lifted, members, codes, weights)
        covariances = lifted[:, :-1, :-1]
        directions = model.directions[kinds]
        gains = np.einsum("bmn,bmn->bm", directions.conj() @ covariances, directions).real
        amplitudes = np.sqrt(np.maximum(gains, 0))
    else:
        normals = members * sectors.signs(codes)[..., None]
        weights = least_distance(normals, levels, CEILING)
        beams = (weights[:, None, :] @ normals)[:, 0]
        multipliers = (weights * levels)[..., None]
        values = 2 * multipliers.sum(axis=(1, 2)) - np.square(beams).sum(axis=1)
        spreads, places = np.zeros(len(slots)), np.zeros(len(slots), dtype=int)
        amplitudes = np.abs(model.directions[kinds] @ beams[..., None])[..., 0]

    lemmas = prove(model, Lemmas(slots, users, codes, multipliers * unit, values * unit))
    shortfalls = (thresholds - amplitudes).astype(np.float32)
    return lemmas, Hints(beams, shortfalls, spreads, users[np.arange(len(slots)), places])


def _relax_on_threads(
    members: np.ndarray,
    levels: np.ndarray,
    codes: np.ndarray,
    tolerance: float,
    ceilings: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Each relaxation is solved alone, so the number of threads does not change the answers."""
    n_threads = min(available_threads(), len(members) // _LEAST_A_THREAD)
    if n_threads < 2:
        return _relax_complex(members, levels, codes, tolerance, ceilings)

    def relax_part(part: np.ndarray) -> tuple[np.ndarray, ...]:
        return _relax_complex(members[part], levels[part], codes[part], tolerance, ceilings[part])

    parts = map_on_threads(relax_part, np.array_split(np.arange(len(members)), n_threads))
    return tuple(map(np.concatenate, zip(*parts)))


def _relax_complex(
    members: np.ndarray,
    levels: np.ndarray,
    codes: np.ndarray,
    tolerance: float,
    ceilings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The multipliers (B, K, 4), dual values and lifted solutions of the slots' relaxations."""
    span = None
    if members.shape[1] < members.shape[2]:  # the solution lies in the span of the members
        span, triangle = np.linalg.qr(members.swapaxes(1, 2))
        members = triangle.swapaxes(1, 2)
    multipliers, values, lifted = _run_kernel(members, levels, codes, tolerance, ceilings)
    multipliers *= levels[..., None]
    multipliers[..., MODULUS] *= levels
    if span is not None:
        span = np.pad(span, ((0, 0), (0, 1), (0, 1)))
        span[:, -1, -1] = 1
        lifted = span @ lifted @ adjoint(span)
    return multipliers, values, lifted


def _run_kernel(
    members: np.ndarray,
    levels: np.ndarray,
    codes: np.ndarray,
    tolerance: float,
    ceilings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    packs, (n_problems, width, n) = _kernels.packs, members.shape
    counts = np.column_stack([(codes > least).sum(axis=1) for least in (FREE, ANY_PHASE)])
    n_cut = max(1, counts[:, 1].max())
    normals, offsets = sectors.cuts(codes[:, :n_cut])
    # A real amplitude has two opposite edges, which the kernel takes as one equation.
    is_real = sectors.signs(codes[:, :n_cut]) != 0
    normals[is_real, UPPER_EDGE] = 0
    sides = np.stack([2 * offsets * levels[:, :n_cut, None], normals != 0], axis=1)
    sides[:, 1, :, LOWER_EDGE] *= ~is_real

    # A pack takes as long as its largest problem, so like goes with like.
    order = np.lexsort(counts.T)
    places = np.argsort(order)
    order = order[np.arange(-(-n_problems // packs.WIDTH) * packs.WIDTH).clip(max=n_problems - 1)]
    sizes = counts[order].reshape(-1, packs.WIDTH, 2).max(axis=1)
    given = members, levels, normals.conj(), sides.reshape(n_problems, 2, -1), ceilings
    members, levels, turns, sides, ceilings = (packs.pack(array, order) for array in given)
    lifted, values = packs.empty((len(sizes), n + 1, n + 1), True), packs.empty((len(sizes),))
    multipliers = packs.empty((len(sizes), width, MODULUS + 1))
    room = _kernels.nodes.workspace(width, n_cut, n)
    _kernels.nodes.relax_each(
        members, levels, turns, sides, ceilings, sizes, tolerance, room, lifted, multipliers, values
    )
    multipliers, values, lifted = (packs.unpack(a, places) for a in (multipliers, values, lifted))
    multipliers[:, :n_cut, UPPER_EDGE] -= multipliers[:, :n_cut, LOWER_EDGE] * is_real
    return np.maximum(multipliers, 0), values, lifted


def _leading_beams(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By power iteration, which is exact where it matters: near rank one."""
    diagonals = np.einsum("bnn->bn", covariances).real
    beams = covariances[np.arange(len(diagonals)), :, diagonals.argmax(axis=1)]
    for _ in range(_POWER_STEPS):
        axes = beams / np.sqrt(abs2(beams).sum(axis=1, keepdims=True) + 1e-300)
        beams = np.einsum("bij,bj->bi", covariances, axes)
    powers = np.sqrt(abs2(beams).sum(axis=1))
    return beams / np.sqrt(powers + 1e-300)[:, None], diagonals.sum(axis=1) - powers


def _read_lifted(
    lifted: np.ndarray, members: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The beam, the power outside it, and the member most to blame for that power."""
    covariances = lifted[:, :-1, :-1]
    anchored = (codes > ANY_PHASE).any(axis=1, keepdims=True)
    beams, spreads = _leading_beams(covariances)

    gains = np.einsum("bkn,bkn->bk", members.conj() @ covariances, members).real
    coherent = np.square(np.abs(members.conj() @ lifted[:, :-1, -1:]))[..., 0]
    # With the weights themselves these shares add up to tr X - |w|^2; their roots give shorter
    # trees. A slot whose beam may still turn fixes the phase of its costliest user.
    blame = np.sqrt(weights) * (gains - coherent * anchored)
    divisible = sectors.is_divisible(codes)
    places = np.where(divisible, blame, -np.inf).argmax(axis=1)
    return beams, np.where(divisible.any(axis=1), np.maximum(spreads, 0), 0), places
