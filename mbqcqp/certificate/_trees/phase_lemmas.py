"""Lemmas: proved bounds on the power of one slot, given what it must do for some users.

Add up the inequalities of `sectors`, each times its multiplier, to get

    w^H Y w + 2 Re(g^H w) >= s.

If ``[[I - Y, -g / sqrt(v)], [-g^H / sqrt(v), s / v - 1]]`` is positive semidefinite, its
quadratic form at ``(w, sqrt(v))`` then says that ``|w|^2 >= v``.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp.certificate._trees import sectors
from mbqcqp.certificate._trees.phase_model import Model
from mbqcqp.certificate._trees.sectors import CHORD, MODULUS

# Rounding errors in forming and factoring the matrix grow with its order and its number of
# terms; this many units in the last place for each is several times the textbook bound.
ROUNDING = 16 * np.finfo(float).eps


class Lemmas(NamedTuple):
    """L lemmas, each on at most K users. Unused places have the code ``FREE``."""

    slots: np.ndarray  # (L,) a slot with the data that the lemma is about
    users: np.ndarray  # (L, K)
    codes: np.ndarray  # (L, K)
    multipliers: np.ndarray  # (L, K, 1) if real, (L, K, 4) if complex; in units of power
    bounds: np.ndarray  # (L,)

    def take(self, which: np.ndarray | slice) -> "Lemmas":
        return Lemmas(*(array[which] for array in self))


class _Sum(NamedTuple):
    """Y, g and s, and the sizes that they would have without cancellation."""

    quadratic: np.ndarray
    linear: np.ndarray
    constant: np.ndarray
    quadratic_size: np.ndarray
    linear_size: np.ndarray


def join(parts: list[Lemmas]) -> Lemmas:
    """Put batches of different widths one after the other."""
    width = max(part.users.shape[1] for part in parts)
    length = sum(len(part.bounds) for part in parts)
    users = np.zeros((length, width), dtype=np.int32)
    codes = np.zeros_like(users)
    multipliers = np.zeros((length, width, parts[0].multipliers.shape[2]))
    start = 0
    for part in parts:
        place = np.s_[start : start + len(part.bounds), : part.users.shape[1]]
        users[place], codes[place], multipliers[place] = part.users, part.codes, part.multipliers
        start += len(part.bounds)
    slots = np.concatenate([part.slots for part in parts]).astype(np.int32)
    return Lemmas(slots, users, codes, multipliers, np.concatenate([p.bounds for p in parts]))


def hold(model: Model, lemmas: Lemmas) -> np.ndarray:
    """Whether each lemma's non-negative multipliers prove its bound, with room for rounding."""
    return _hold(model, lemmas, _add_up(model, lemmas))


def _hold(model: Model, lemmas: Lemmas, total: _Sum) -> np.ndarray:
    trivial = lemmas.bounds == 0
    bounds = np.where(trivial, 1.0, lemmas.bounds)
    n = model.dimension
    matrix = np.zeros((len(bounds), n + 1, n + 1), dtype=total.linear.dtype)
    matrix[:, :n, :n] = np.eye(n) - total.quadratic
    matrix[:, :n, n] = -total.linear / np.sqrt(bounds)[:, None]
    matrix[:, n, :n] = matrix[:, :n, n].conj()
    matrix[:, n, n] = total.constant / bounds - 1
    matrix -= _margin(model, lemmas, total, bounds)[:, None, None] * np.eye(n + 1)
    finite = np.isfinite(matrix).all(axis=(1, 2))
    matrix[trivial | ~finite] = np.eye(n + 1)
    return trivial | (finite & _is_definite(matrix))


def prove(model: Model, estimates: Lemmas) -> Lemmas:
    """Replace a solver's estimates by the bounds that its multipliers prove; zero if none."""
    usable = np.isfinite(estimates.multipliers).all(axis=(1, 2)) & (estimates.bounds > 0)
    lemmas = estimates._replace(
        multipliers=np.where(usable[:, None, None], np.maximum(estimates.multipliers, 0), 0.0)
    )
    total = _add_up(model, lemmas)
    # Twice the margin that `hold` asks for, so that another machine's rounding agrees.
    margin = 2 * _margin(model, lemmas, total, np.where(usable, estimates.bounds, 1.0))
    margin = np.minimum(margin, 0.25)
    shrink = 1 - 2 * margin
    linear = shrink[:, None] * total.linear
    if model.is_complex:
        slack = (1 - margin)[:, None, None] * np.eye(model.dimension)
        slack = slack - shrink[:, None, None] * total.quadratic
        slack[~_is_definite(slack)] = np.eye(model.dimension)
        beams = np.linalg.solve(slack, linear[..., None])[..., 0]
    else:
        beams = linear / (1 - margin)[:, None]
    bounds = (shrink * total.constant - (linear.conj() * beams).real.sum(axis=1)) / (1 + margin)
    lemmas = lemmas._replace(
        multipliers=shrink[:, None, None] * lemmas.multipliers, bounds=np.maximum(bounds, 0)
    )
    total = _Sum(*((shrink * part.T).T for part in total))
    return lemmas._replace(bounds=np.where(_hold(model, lemmas, total), lemmas.bounds, 0.0))


def _add_up(model: Model, lemmas: Lemmas) -> _Sum:
    place = model.kinds[lemmas.slots, None], lemmas.users
    channels, norms = model.channels[place], model.norms[place]
    if model.is_complex:
        normals, offsets = sectors.cuts(lemmas.codes)
        on_cuts = lemmas.multipliers[..., :MODULUS] * (normals != 0)
        on_moduli = lemmas.multipliers[..., MODULUS] * (lemmas.codes > sectors.FREE)
        weights = (on_cuts * normals).sum(axis=2)
        quadratic = (on_moduli[..., None] * channels).swapaxes(1, 2) @ channels.conj()
        constant = (on_moduli + 2 * on_cuts[..., CHORD] * offsets[..., CHORD]).sum(axis=1)
        quadratic_size = (on_moduli * norms**2).sum(axis=1)
        linear_size = (on_cuts.sum(axis=2) * norms).sum(axis=1)
    else:
        weights = lemmas.multipliers[..., CHORD] * sectors.signs(lemmas.codes)
        quadratic, quadratic_size = np.zeros((len(weights), 1, 1)), np.zeros(len(weights))
        constant = 2 * np.abs(weights).sum(axis=1)
        linear_size = (np.abs(weights) * norms).sum(axis=1)
    linear = (weights[:, None, :] @ channels)[:, 0]
    return _Sum(quadratic, linear, constant, quadratic_size, linear_size)


def _margin(model: Model, lemmas: Lemmas, total: _Sum, bounds: np.ndarray) -> np.ndarray:
    size = 1 + total.quadratic_size + 2 * total.linear_size / np.sqrt(bounds)
    size += total.constant / bounds
    n_terms = np.count_nonzero(lemmas.codes, axis=1)
    return ROUNDING * (n_terms + model.error_growth) * size


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[:, 0] > 0
    return np.ones(len(matrices), dtype=bool)
