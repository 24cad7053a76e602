"""Random problems, from seeds that no tuning used."""

from collections.abc import Callable
from typing import Any

import numpy as np

import mbqcqp as mb


def _generator(*key: int) -> np.random.Generator:
    return np.random.default_rng([2026, *key])


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def draw(n_users: int, n_antennas: int, seed: int, kind: str = "Rayleigh") -> np.ndarray:
    rng = _generator(n_users, n_antennas, seed)
    scattered = gaussian(rng, n_users, n_antennas)
    if kind == "Clustered":
        return gaussian(rng, 6, n_antennas)[rng.integers(6, size=n_users)] + 0.4 * scattered
    if kind == "Line of sight":
        sines = np.sin(rng.uniform(-1, 1, n_users))
        return np.exp(1j * np.pi * np.outer(sines, np.arange(n_antennas)))
    if kind == "Spread over 30 dB":
        return scattered * 10 ** rng.uniform(-1.5, 0, (n_users, 1))
    return scattered


def covariances(n_users: int, n_antennas: int, seed: int) -> np.ndarray:
    """Of full rank: exponential correlation of 0.9 along a linear array, at random angles."""
    steps = _generator(n_users, n_antennas, seed).uniform(-np.pi, np.pi, n_users)
    steering = np.exp(1j * np.outer(steps, np.arange(n_antennas)))
    distances = np.abs(np.arange(n_antennas)[:, None] - np.arange(n_antennas))
    return steering[:, :, None] * 0.9**distances * steering[:, None, :].conj()


def subcarriers(n_users: int, n_antennas: int, seed: int) -> np.ndarray:
    """Shape (M, 12, N), from four taps of equal power, so that neighbours are nearly parallel."""
    taps = gaussian(_generator(n_users, n_antennas, seed), n_users, 4, n_antennas) / 2
    return np.exp(-2j * np.pi * np.outer(np.arange(12), np.arange(4)) / 32) @ taps


def grouped(
    channels: np.ndarray, n_groups: int, sinr_db: float = 10, **options: Any
) -> mb.MultiGroupProblem:
    groups = np.arange(len(channels)) % n_groups
    return mb.MultiGroupProblem(channels, groups, link=mb.LinkBudget(snr_db=sinr_db), **options)


def cells(n_cells: int, n_antennas: int, n_users: int) -> mb.MultiCellProblem:
    """Unicast users of each cell at 10 dB, who hear the other cells 10 to 30 dB weaker."""
    rng, homes = _generator(n_cells, n_antennas, n_users), np.arange(n_cells).repeat(n_users)
    losses = rng.uniform(10, 30, (len(homes), n_cells)) * (homes[:, None] != np.arange(n_cells))
    channels = gaussian(rng, *losses.shape, n_antennas) * 10 ** (-losses[..., None] / 20)
    return mb.MultiCellProblem(channels, range(len(homes)), homes, link=mb.LinkBudget(snr_db=10))


def real_under_rules(seed: int) -> mb.Formulation:
    """About 25 real users in full slots, of whom some must be apart, under antenna limits."""
    rng = _generator(25, seed)
    m, n, n_slots = rng.integers(22, 29), rng.choice([6, 8, 12]), rng.integers(2, 5)
    channels = rng.standard_normal((m, n))
    bound = mb.StructuredRelaxation().solve(mb.MultiSlotProblem(channels, n_slots)).lower_bound
    # Good real beams cost about 10 / Q times the bound, so the limits bind and can be met.
    limit = rng.uniform(1.3, 2.5) * 10 / n_slots * bound / (n * n_slots)
    most = -(-m // n_slots) + rng.integers(2)
    problem = mb.MultiSlotProblem(channels, n_slots, antenna_limit=limit, max_users_per_slot=most)
    return problem.formulate().with_rule(users=range(min(n_slots, 3)), at_most=1, per_slot=True)


def plain(m: int, n: int, seed: int, **options: Any) -> mb.MultiSlotProblem:
    return mb.MultiSlotProblem(draw(m, n, seed), 4, **options)


def _antenna_limits(m: int, n: int, seed: int) -> mb.Problem:
    """At twice the mean power that an antenna has without them, so that many bind."""
    mean = mb.solve(plain(m, n, seed), effort="low", seed=0).power / (4 * n)
    return plain(m, n, seed, antenna_limit=2 * mean)


def _protected(m: int, n: int, seed: int) -> mb.Problem:
    return plain(m, n, seed, protected_channels=draw(4, n, seed), interference_limit=0.01)


def _loads(m: int, n: int, seed: int) -> mb.Formulation:
    loads = _generator(m, seed).uniform(1, 10, m).round(2)
    formulation = plain(m, n, seed).formulate()
    return formulation.with_rule(weights=loads, at_most=1.01 * loads.sum() / 4, per_slot=True)


def _floor(m: int, n: int, seed: int) -> mb.Formulation:
    return plain(m, n, seed).formulate().with_floor(10.0, vectors=np.ones((1, n)))


def _stacked(count: int, m: int, n: int, seed: int) -> np.ndarray:
    return draw(count * m, n, seed).reshape(count, m, n)


Maker = Callable[[int, int, int], mb.Problem | mb.Formulation]

# Each variant with four slots: how it is made from (M, N, seed), and the (M, N) to time it at.
VARIANTS: dict[str, tuple[Maker, tuple[int, int]]] = {
    "Per-antenna limits": (_antenna_limits, (200, 64)),
    "Four protected receivers": (_protected, (200, 64)),
    "A floor in one direction": (_floor, (200, 64)),
    "Equally many users a slot": (
        lambda m, n, seed: plain(m, n, seed, max_users_per_slot=m // 4),
        (200, 64),
    ),
    "Weighted loads within 1 %": (_loads, (50, 16)),
    "Phase-only beams": (lambda *key: plain(*key, phase_only=True), (200, 64)),
    "Phases of 2 bits": (lambda *key: plain(*key, phase_bits=2), (200, 64)),
    "Full-rank covariances": (lambda *key: mb.CovarianceProblem(covariances(*key), 4), (200, 64)),
    "Two antennas a user": (
        lambda *key: mb.MimoProblem(_stacked(2, *key).swapaxes(0, 1), 4),
        (200, 64),
    ),
    "Eight whole groups": (
        lambda *key: grouped(draw(*key), 8, n_slots=4, whole_groups=True),
        (64, 32),
    ),
    "Slot costs": (lambda *key: plain(*key, slot_costs=[1, 1.1, 1.2, 1.3]), (1000, 64)),
    "Sub-bands": (lambda *key: mb.SubbandProblem(_stacked(4, *key)), (1000, 64)),
    "Admission of 80 %": (
        lambda m, n, seed: mb.AdmissionProblem(draw(m, n, seed), n_served=4 * m // 5, n_slots=4),
        (1000, 64),
    ),
    "Line of sight": (lambda *key: mb.MultiSlotProblem(draw(*key, "Line of sight"), 4), (1000, 64)),
}
