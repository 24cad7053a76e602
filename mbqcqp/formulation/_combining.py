"""Users that have several antennas and several streams, which they tell apart by combining.

User k receives A = F^H W of its own beams, and noise and interference of the covariance C. Its rate
is log det(I + A^H C^-1 A). Where A^H C^-1 A is diagonal, linear MMSE combiners reach that rate.
"""

from typing import TYPE_CHECKING

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.link import snr_targets

if TYPE_CHECKING:
    from mbqcqp.formulation.formulation import Formulation


def _whitened(formulation: "Formulation", beams: Array) -> tuple[Array, Array]:
    """L^-1 A, (Q, M, R, d), and L, (Q, M, R, R), for C = L L^H and beams (Q, M d, N)."""
    n_users, rank = formulation.n_users, formulation.demands.shape[3]
    roots = np.sqrt(snr_targets(formulation.link, n_users))[:, None, None]
    heard = roots * adjoint(formulation.demands) @ beams.swapaxes(1, 2)[:, None]
    by_user, users = heard.reshape(*heard.shape[:3], n_users, -1), np.arange(n_users)
    own = by_user[:, users, :, users].swapaxes(0, 1)
    by_user[:, users, :, users] = 0
    others = by_user.reshape(heard.shape)
    # A factor from the amplitudes keeps the noise, which their squares may drown in rounding.
    noise = np.broadcast_to(np.eye(rank), (*heard.shape[:2], rank, rank))
    lower = adjoint(np.asarray(np.linalg.qr(np.concatenate([adjoint(others), noise], 2), "r")))
    return np.linalg.solve(lower, own), lower


def joint_sinrs(formulation: "Formulation", beams: Array) -> Array:
    """The SINR, (M, Q), at which one stream would carry as much as all of a user's do."""
    gains = np.linalg.svd(_whitened(formulation, beams)[0], compute_uv=False) ** 2
    return np.expm1(np.log1p(gains).sum(axis=2)).T


def separated(formulation: "Formulation", beams: Array) -> Array:
    """Beams with the same rates and powers, in the basis in which linear combiners lose nothing."""
    turns = np.linalg.svd(_whitened(formulation, beams)[0])[2].conj()
    return (turns @ beams.reshape(*turns.shape[:3], -1)).reshape(beams.shape)


def combiners_and_sinrs(formulation: "Formulation", beams: Array) -> tuple[Array, Array]:
    """Each stream's MMSE combiner, (Q, M d, R), of norm 1 or 0, and the SINR behind it."""
    own, lower = _whitened(formulation, beams)
    n_each, grams = own.shape[3], adjoint(own) @ own
    inside = own @ np.linalg.inv(np.eye(n_each) + grams)
    heard = abs2(adjoint(inside) @ own)
    signals = np.einsum("qmss->qms", heard)
    rest = abs2(inside).sum(axis=2) + (heard * (1 - np.eye(n_each))).sum(axis=3)
    combiners = np.linalg.solve(adjoint(lower), inside).swapaxes(2, 3)
    lengths = np.linalg.norm(combiners, axis=3, keepdims=True)
    combiners = combiners / np.where(lengths > 0, lengths, 1)
    sinrs = signals / np.where(rest > 0, rest, 1)
    return combiners.reshape(*beams.shape[:2], -1), sinrs.reshape(beams.shape[:2])
