"""The usual alternating methods for the rates of a surface and of a hybrid link, in NumPy.

The noise is 1 and the receivers get ``H @ w``. Both run until they have all but stopped gaining,
which is longer than most papers let them.
"""

import numpy as np

LEAST_GAIN, MAX_TURNS = 1e-7, 3000
# In each turn: the steps of WMMSE, and those on the phases.
N_WMMSE_STEPS, N_PHASE_STEPS = 2, 3
N_ALIGNING_STEPS = 10


def _rates(amplitudes: np.ndarray) -> np.ndarray:
    powers = abs(amplitudes) ** 2
    totals = 1 + powers.sum(axis=1)
    return np.log2(totals / (totals - powers.diagonal()))


def _wmmse_step(channels: np.ndarray, beams: np.ndarray, budget: float) -> np.ndarray:
    """With the noise scaled by the power that is sent, the step needs no bisection."""
    amplitudes = channels @ beams
    totals, own = 1 + (abs(amplitudes) ** 2).sum(axis=1), amplitudes.diagonal()
    receivers, weights = own / totals, totals / (totals - abs(own) ** 2)
    loads = weights * abs(receivers) ** 2
    ridge = loads.sum() / budget * np.eye(channels.shape[1])
    adjoint = channels.conj().T
    beams = np.linalg.solve(adjoint * loads @ channels + ridge, adjoint * (weights * receivers))
    return beams * np.sqrt(budget) / np.linalg.norm(beams)


def _phase_step(
    fixed: np.ndarray, reflected: np.ndarray, lit: np.ndarray, angles: np.ndarray, length: float
) -> tuple[np.ndarray, float]:
    """Armijo's step along the sum rate's gradient, for amplitudes ``fixed + reflected Phi lit``."""
    phases = np.exp(1j * angles)
    amplitudes = fixed + (reflected * phases) @ lit
    powers = abs(amplitudes) ** 2
    totals = 1 + powers.sum(axis=1, keepdims=True)
    rest = totals - powers.diagonal()[:, None]
    slopes = 2 / np.log(2) * amplitudes * (1 / totals - (1 - np.eye(len(fixed))) / rest)
    gradient = -(phases * (reflected * (slopes.conj() @ lit.T)).sum(axis=0)).imag
    rate, length = _rates(amplitudes).sum(), 2 * length
    for _ in range(40):
        moved = angles + length * gradient
        gain = _rates(fixed + (reflected * np.exp(1j * moved)) @ lit).sum() - rate
        if gain >= 0.1 * length * gradient @ gradient:
            return moved, length
        length /= 2
    return angles, 1.0


def surface_sum_rate(
    direct: np.ndarray, reflected: np.ndarray, incident: np.ndarray, budget: float
) -> float:
    """WMMSE in turn with gradient steps, from strong channels and regularised zero-forcing."""

    def channels_at(angles: np.ndarray) -> np.ndarray:
        return direct + (reflected * np.exp(1j * angles)) @ incident

    angles, length, rate = np.zeros(len(incident)), 1.0, 0.0
    for _ in range(N_ALIGNING_STEPS):
        channels = channels_at(angles)
        pulls = channels / (abs(channels) ** 2).sum(axis=1, keepdims=True)
        angles = -np.angle((reflected * (pulls.conj() @ incident.T)).sum(axis=0))
    channels, ridge = channels_at(angles), len(direct) / budget * np.eye(len(direct))
    beams = np.linalg.solve(channels @ channels.conj().T + ridge, channels).conj().T
    beams *= np.sqrt(budget) / np.linalg.norm(beams)
    for _ in range(MAX_TURNS):
        for _ in range(N_PHASE_STEPS):
            angles, length = _phase_step(
                direct @ beams, reflected, incident @ beams, angles, length
            )
        channels = channels_at(angles)
        for _ in range(N_WMMSE_STEPS):
            beams = _wmmse_step(channels, beams, budget)
        rate, last = _rates(channels @ beams).sum(), rate
        if rate < last * (1 + LEAST_GAIN):
            break
    return float(rate)


def water_filled_rate(channel: np.ndarray, n_streams: int, budget: float) -> float:
    gains = np.linalg.svd(channel, compute_uv=False)[:n_streams] ** 2
    levels = (budget + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)
    return float(np.log2(np.maximum(levels.min() * gains, 1)).sum())


def hybrid_link_rate(channel: np.ndarray, n_chains: int, budget: float) -> float:
    """Fit the digital precoder by turns, a column of phases at a time, and then fill water."""
    target = np.linalg.svd(channel)[2][:n_chains].conj().T
    analog, error = np.exp(1j * np.angle(target)), np.inf
    for _ in range(MAX_TURNS):
        digital = np.linalg.lstsq(analog, target, rcond=None)[0]
        for chain, weights in enumerate(digital):
            rest = target - analog @ digital + np.outer(analog[:, chain], weights)
            analog[:, chain] = np.exp(1j * np.angle(rest @ weights.conj()))
        error, last = np.linalg.norm(target - analog @ digital), error
        if error > last * (1 - LEAST_GAIN):
            break
    return water_filled_rate(channel @ np.linalg.qr(analog)[0], n_chains, budget)


def clustered_channel(rng: np.random.Generator, n_receiving: int, n_antennas: int) -> np.ndarray:
    """Five clusters of ten rays with a Laplacian spread of 10 degrees, between linear arrays."""

    def steering(count: int) -> np.ndarray:
        means = rng.uniform(-np.pi / 2, np.pi / 2, (5, 1))
        angles = (means + rng.laplace(0, np.radians(10) / np.sqrt(2), (5, 10))).ravel()
        return np.exp(1j * np.pi * np.arange(count)[:, None] * np.sin(angles))

    gains = (rng.standard_normal(50) + 1j * rng.standard_normal(50)) / 10
    return steering(n_receiving) * gains @ steering(n_antennas).conj().T
