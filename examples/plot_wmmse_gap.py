"""
Sum rate: how far WMMSE falls below the optimum
===============================================

WMMSE is the usual method for the sum rate, and it finds a local optimum. The exact solver proves
the global one, here for eight users and eight antennas. At low SNR the two agree. At high SNR it
matters who is left out, and WMMSE tends to keep serving the users that it started with.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.studies import Rayleigh


def wmmse(channels, budget):
    """Beams as rows, from regularised zero-forcing until the sum rate stops rising."""
    rows, identity = channels.conj(), np.eye(channels.shape[1])
    loads, targets, last = np.ones(len(rows)), np.ones(len(rows)), 0.0
    while True:
        ridge = loads.sum() / budget * identity
        beams = np.linalg.solve(channels.T * loads @ rows + ridge, channels.T * targets)
        beams *= np.sqrt(budget) / np.linalg.norm(beams)
        heard = rows @ beams
        totals, own = 1 + (abs(heard) ** 2).sum(axis=1), heard.diagonal()
        weights = totals / (totals - abs(own) ** 2)
        loads, targets = weights * abs(own / totals) ** 2, weights * own / totals
        if (rate := np.log2(weights).sum()) < last * (1 + 1e-6):
            return beams.T
        last = rate


snrs_db, n_draws = np.arange(0, 41, 10), 10
losses = np.zeros((2, len(snrs_db), n_draws))
for seed in range(n_draws):
    channels = Rayleigh().draw(8, 8, seed=seed)
    problem = mb.MultiGroupProblem(channels, groups=range(8))
    for place, snr_db in enumerate(snrs_db):
        objective = mb.SumRate(10 ** (snr_db / 10))
        optimum = mb.solve(problem, objective=objective, gap=1e-3, seed=0)
        beams = wmmse(channels, objective.power_budget)
        usual = objective.value(optimum.formulation, beams[None], optimum.assignment)
        default = mb.solve(problem, objective=objective, seed=0).value
        losses[:, place, seed] = 100 * (1 - np.array([usual, default]) / optimum.value)

_, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for loss, name, marker in zip(losses, ("WMMSE", "The default solver"), "os"):
    axes.plot(snrs_db, loss.mean(axis=1), marker=marker, label=f"{name}, mean and range")
    axes.fill_between(snrs_db, loss.min(axis=1), loss.max(axis=1), alpha=0.2)
axes.set(xlabel="Budget over noise (dB)", ylabel="Sum rate below the optimum (%)", xticks=snrs_db)
axes.legend(loc="upper left")
plt.show()
