"""The field's own methods in plain NumPy, each for one case. They check and prove nothing.

User i hears ``channels[i].conj() @ w``, and the noise is 1.
"""

import numpy as np
from scipy import optimize

_TOLERANCE, _MOST_TURNS = 1e-7, 10_000


def _filter_gains(gram: np.ndarray, uplink: np.ndarray) -> np.ndarray:
    """The gains, (users, filters), of the uplink's MMSE filters at unit norm."""
    weights = np.linalg.inv(np.eye(len(gram)) + uplink[:, None] * gram)
    amplitudes = gram @ weights
    norms = np.einsum("ij,ij->j", weights.conj(), amplitudes).real
    return abs(amplitudes) ** 2 / norms


def duality(channels: np.ndarray, target: float) -> float:
    """The least power for unicast, by turns of MMSE filters and uplink power control."""
    gram = channels.conj() @ channels.T
    uplink = target * np.linalg.inv(gram).diagonal().real  # Zero-forcing is a feasible start.
    for _ in range(_MOST_TURNS):
        gains = _filter_gains(gram, uplink)
        coupling = np.diag((1 + 1 / target) * gains.diagonal()) - gains
        last, uplink = uplink.sum(), np.linalg.solve(coupling.T, np.ones(len(gram)))
        if last - uplink.sum() < _TOLERANCE * last:
            break
    return float(np.linalg.solve(coupling, np.ones(len(gram))).sum())


def balancing(channels: np.ndarray, budget: float) -> float:
    """The max-min SINR for unicast under a total power, by equalising the uplink's SINRs."""
    gram = channels.conj() @ channels.T
    uplink = np.full(len(gram), budget / len(gram))
    for _ in range(_MOST_TURNS):
        errors = np.linalg.inv(np.eye(len(gram)) + uplink[:, None] * gram).diagonal().real
        sinrs = 1 / errors - 1
        if np.ptp(sinrs) < _TOLERANCE * sinrs.min():
            break
        uplink /= sinrs
        uplink *= budget / uplink.sum()
    return float(sinrs.min())


def in_optimal_span(channels: np.ndarray, groups: np.ndarray, target: float) -> float:
    """The power for multicast groups, with each beam a sum of its users' vectors R^-1 h.

    R is the identity plus the users' weighted outer products, with a guess for the weights. A local
    search by SLSQP then has one unknown a user.
    """
    n_users, n = channels.shape
    own = groups[:, None] == np.arange(groups.max() + 1)
    loads = target / np.sum(abs(channels) ** 2, axis=1) / max(1 - n_users / n, 0.1)
    basis = np.linalg.solve(np.eye(n) + (channels.T * loads) @ channels.conj(), channels.T)
    heard, cost = channels.conj() @ basis, basis.conj().T @ basis * (own @ own.T)
    signs = np.where(own, 1 / target, -1)

    def power(x: np.ndarray) -> tuple[float, np.ndarray]:
        pull = cost @ x.view(complex)
        return float(x @ pull.view(float)), 2 * pull.view(float)

    def surplus(x: np.ndarray) -> np.ndarray:
        return np.sum(signs * abs((heard * x.view(complex)) @ own) ** 2, axis=1) - 1

    def slopes(x: np.ndarray) -> np.ndarray:
        weighted = signs * ((heard * x.view(complex)) @ own)
        return np.ascontiguousarray(2 * weighted[:, groups] * heard.conj()).view(float)

    start = np.linalg.solve(heard * (own @ own.T), np.full(n_users, target**0.5 + 0j))
    constraint = {"type": "ineq", "fun": surplus, "jac": slopes}
    options = {"maxiter": 500, "ftol": 1e-4}
    found = optimize.minimize(
        power, start.view(float), jac=True, method="SLSQP", constraints=constraint, options=options
    )
    return float(found.fun / (1 + surplus(found.x).min()))


def co_phasing(channel: np.ndarray) -> float:
    """The least power of a phase-only beam for one user, whose phases are those of the channel."""
    beam = np.exp(1j * np.angle(channel))
    return len(beam) / abs(channel.conj() @ beam) ** 2


def wmmse(channels: np.ndarray, budget: float, weights: np.ndarray) -> float:
    """The weighted sum rate of WMMSE from regularised zero-forcing, to 1e-6 a step.

    The beams are combinations of the channels, and scaling them to the budget takes the place of
    the bisection (Zhao, Lu, Shi and Luo, "Rethinking WMMSE", 2023).
    """
    gram, last = channels.conj() @ channels.T, 0.0
    loads = targets = np.ones(len(gram))
    while True:
        ridge = np.diag(np.full(len(gram), loads.sum() / budget))
        combinations = np.linalg.solve(loads[:, None] * gram + ridge, np.diag(targets))
        amplitudes = gram @ combinations
        amplitudes *= np.sqrt(budget / np.vdot(combinations, amplitudes).real)
        own, totals = amplitudes.diagonal(), 1 + (abs(amplitudes) ** 2).sum(axis=1)
        inverse_errors = totals / (totals - abs(own) ** 2)
        if (rate := float(weights @ np.log2(inverse_errors))) < last * (1 + 1e-6):
            return rate
        targets, last = weights * inverse_errors * own / totals, rate
        loads = (targets * own.conj()).real / totals
