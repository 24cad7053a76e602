"""The sum rate of users with several antennas, beside WMMSE."""

import functools
import statistics
import sys
from typing import NamedTuple

import numpy as np

import mbqcqp as mb
from benchmarks.footprint import in_fresh_process
from benchmarks.instances import gaussian
from benchmarks.measuring import once
from benchmarks.reporting import duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main

# Users, receive antennas and antennas, with the number of draws at each SNR.
SIZES = {
    (2, 2, 4): 5,
    (2, 4, 8): 5,
    (4, 4, 8): 5,
    (8, 2, 8): 5,
    (4, 2, 32): 5,
    (8, 4, 32): 2,
    (16, 4, 64): 1,
    (16, 4, 256): 1,
}
SNRS_DB = (0, 10, 20, 30)
LEAST_GAIN, MAX_STEPS = 1e-6, 1500


def wmmse(channels: np.ndarray, budget: float, beams: np.ndarray) -> float:
    """The sum rate that WMMSE (Shi et al., 2011) reaches for y = H w, from beams (N, M d).

    With the noise scaled by the power that is sent, a step needs no bisection.
    """
    (n_users, rank, n), last = channels.shape, 0.0
    users, rows = np.arange(n_users), channels.reshape(-1, n)
    for _ in range(MAX_STEPS):
        heard = (rows @ beams * np.sqrt(budget) / np.linalg.norm(beams)).reshape(n_users, rank, -1)
        own = heard.reshape(n_users, rank, n_users, -1)[users, :, users]
        totals = np.eye(rank) + heard @ heard.conj().swapaxes(1, 2)
        filters = np.linalg.solve(totals, own).conj().swapaxes(1, 2)
        weights = np.linalg.inv(np.eye(own.shape[2]) - filters @ own)
        rate = float(np.log2(np.linalg.det(weights).real).sum())
        if rate - last < LEAST_GAIN * last:
            break
        weighted, last = weights @ filters, rate
        seen, pulls = ((part @ channels).reshape(-1, n) for part in (filters, weighted))
        ridge = np.vdot(filters, weighted).real / budget * np.eye(n)
        beams = np.linalg.solve(pulls.conj().T @ seen + ridge, pulls.conj().T)
    return rate


def solve(channels: np.ndarray, budget: float) -> mb.RateResult:
    problem = mb.MultiUserMimoProblem(channels, link=mb.LinkBudget(convention="Hw"))
    return mb.solve(problem, objective=mb.SumRate(budget), seed=0)


def from_singular_vectors(channels: np.ndarray, budget: float) -> float:
    vectors = np.linalg.svd(channels, full_matrices=False)[2]
    return wmmse(channels, budget, vectors.reshape(-1, channels.shape[2]).conj().T)


class Trial(NamedTuple):
    seconds: float
    rival_seconds: float
    gain: float  # our rate over WMMSE's
    gain_on_random: float  # the same for a random start
    ratio: float


def trial(size: tuple[int, int, int], snr_db: int, seed: int) -> Trial:
    rng, budget = np.random.default_rng([2026, *size, snr_db, seed]), 10 ** (snr_db / 10)
    channels = gaussian(rng, *size)
    seconds, result = once(functools.partial(solve, channels, budget))
    if not result.verify():
        raise AssertionError("A result did not verify.")
    rival_seconds, rate = once(functools.partial(from_singular_vectors, channels, budget))
    other = wmmse(channels, budget, gaussian(rng, size[2], size[0] * size[1]))
    return Trial(seconds, rival_seconds, result.value / rate, result.value / other, result.ratio)


def summary(trials: list[Trial]) -> Trial:
    """Geometric means of the times, and plain means of the rest."""
    columns = list(zip(*trials))
    return Trial(*map(statistics.geometric_mean, columns[:2]), *map(statistics.mean, columns[2:]))


def sum_rate(run: Run) -> str:
    """Rayleigh channels from 2 users on 4 antennas to 16 users on 256."""
    sizes, rows, means = run.some(list(SIZES), 5), [], []
    for size in sizes:
        trials = [trial(size, snr, seed) for snr in SNRS_DB for seed in run.draws(SIZES[size])]
        means.append(mean := summary(trials))
        rows.append([str(size), *map(duration, mean[:2]), *map(excess, mean[2:])])
    mean, peak = summary(means), in_fresh_process("mimo", *sizes[-1])[1]
    run.at_least("Speed against WMMSE", mean.rival_seconds / mean.seconds, 1)
    run.at_least("Rate over WMMSE's", min(mean.gain, mean.gain_on_random), 1, "{:.4f}")
    run.at_most("Memory of the largest", peak, 1, "{:.2f} GiB")
    header = ["(M, R, N)", "Time", "WMMSE's time", "Gain", "Gain on a random start", "Gap"]
    method = (
        f"The channels are Rayleigh, with budgets of {', '.join(map(str, SNRS_DB))} dB over the "
        "noise. Times are geometric means, and ours includes the bound. The gain is that of the "
        "sum rate over WMMSE's, which starts from each user's singular vectors and ends once a "
        f"step gains less than {LEAST_GAIN:.6f} of the rate, or after {MAX_STEPS} steps. The gap "
        f"is that to the capacity. A process that solves the largest takes {peak:.2f} GiB."
    )
    return table(header, rows) + paragraph(method) + machine("mimo")


def warm_up(_: Run) -> None:
    trial((3, 2, 4), 10, 0)


if __name__ == "__main__":
    sys.exit(main(__doc__, {"sum_rate": Part(sum_rate, "mimo")}, warm_up))
