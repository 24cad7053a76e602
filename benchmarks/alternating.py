"""The usual script for a reflecting surface: alternating optimisation with SDR in CVXPY.

It takes turns between the least-power precoder for the phases and the phases that leave the most
slack for that precoder, which it finds by semidefinite relaxation and Gaussian randomization.
"""

import warnings

import cvxpy as cp
import numpy as np

from benchmarks.instances import gaussian

N_CANDIDATES = 1000
# It ends when a turn saves less than this share of the power, or after so many turns.
LEAST_GAIN, MAX_TURNS = 1e-3, 30


def _solve(problem: cp.Problem) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve()


def _precoder(channels: np.ndarray, sinr: float) -> np.ndarray:
    """One column for each user of y = Hw, from a second-order cone program."""
    beams = cp.Variable(channels.T.shape, complex=True)
    heard = channels @ beams
    everything = cp.norm(cp.hstack([heard, np.ones((len(channels), 1))]), axis=1)
    served = everything <= np.sqrt(1 + 1 / sinr) * cp.real(cp.diag(heard))
    _solve(cp.Problem(cp.Minimize(cp.norm(beams, "fro")), [served]))
    return beams.value


def _phases(paths: np.ndarray, sinr: float, rng: np.random.Generator) -> np.ndarray:
    """``paths[i, k] @ [phases, 1]`` is what user i hears of beam k."""
    n_users, _, size = paths.shape
    signs = np.where(np.eye(n_users), 1, -sinr)
    forms = np.einsum("ik,ika,ikb->iab", signs, paths.conj(), paths)
    lifted, slack = cp.Variable((size, size), hermitian=True), cp.Variable(n_users, nonneg=True)
    net = cp.hstack([cp.real(cp.trace(form @ lifted)) for form in forms])
    constraints = [lifted >> 0, cp.diag(lifted) == 1, net >= sinr + slack]
    _solve(cp.Problem(cp.Maximize(cp.sum(slack)), constraints))
    values, vectors = np.linalg.eigh(lifted.value)
    drawn = vectors * np.sqrt(values.clip(0)) @ gaussian(rng, size, N_CANDIDATES)
    drawn = np.exp(1j * np.angle(np.column_stack([vectors[:, -1], drawn])))
    powers = abs(paths @ drawn) ** 2
    signals = np.einsum("iic->ic", powers)
    best = drawn[:, (signals / (1 + powers.sum(axis=1) - signals)).min(axis=0).argmax()]
    return best[:-1] / best[-1]


def alternate(
    direct: np.ndarray, reflected: np.ndarray, incident: np.ndarray, sinr: float
) -> float:
    """The least power that it reaches for unicast users, from random phases."""
    rng, powers = np.random.default_rng(0), [np.inf]
    phases = np.exp(2j * np.pi * rng.random(len(incident)))
    for _ in range(MAX_TURNS):
        beams = _precoder(direct + (reflected * phases) @ incident, sinr)
        powers.append(np.linalg.norm(beams) ** 2)
        if powers[-1] > powers[-2] * (1 - LEAST_GAIN):
            break
        cascaded = reflected[:, None] * (incident @ beams).T
        phases = _phases(np.dstack([cascaded, direct @ beams]), sinr, rng)
    return min(powers)
