"""
Sum rate against the SNR: zero-forcing, WMMSE and the bound
===========================================================

Six users share six antennas. A study judges two textbook precoders and the solver by the same
objective on the same draws. Zero-forcing serves everybody, at equal powers. WMMSE finds a local
optimum, and the solver also searches over who is served. The bound is the channel's capacity, which
only nonlinear coding reaches.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.plotting import plot_study
from mbqcqp.studies import Study


def zero_forcing(problem, objective):
    beams = np.linalg.pinv(problem.channels.conj()).T
    lengths = np.linalg.norm(beams, axis=1, keepdims=True)
    return np.sqrt(objective.power_budget / len(beams)) * beams / lengths


def wmmse(problem, objective):
    h, budget, beams = problem.channels, objective.power_budget, zero_forcing(problem, objective)
    for _ in range(100):
        heard = h.conj() @ beams.T
        receivers = heard.diagonal() / (1 + (abs(heard) ** 2).sum(axis=1))
        weights = 1 / (1 - (receivers.conj() * heard.diagonal()).real)
        loads = weights * abs(receivers) ** 2
        covariance = h.T * loads @ h.conj() + loads.sum() / budget * np.eye(h.shape[1])
        beams = np.linalg.solve(covariance, h.T * weights * receivers).T
        beams *= np.sqrt(budget) / np.linalg.norm(beams)
    return beams


study = Study(
    n_users=6,
    n_antennas=6,
    n_slots=1,
    n_draws=12,
    problem=lambda channels: mb.MultiGroupProblem(channels, groups=range(6)),
    objective=lambda budget_db: mb.SumRate(10 ** (budget_db / 10)),
    parameters={"budget_db": [0, 10, 20, 30]},
    solvers={"mbqcqp": mb.Solver(), "WMMSE": wmmse, "Zero-forcing": zero_forcing},
)
with tempfile.TemporaryDirectory() as folder:
    study.run(f"{folder}/rows.jsonl")
    axes = plot_study(f"{folder}/rows.jsonl", "budget_db", xlabel="Budget over noise (dB)")
axes.set_ylabel("Sum rate (bit/s/Hz)")
plt.show()
