r"""
Power against the SINR target: zero-forcing and the optimum
===========================================================

Four users each get their own stream from five antennas, within a limit on the total power:

.. math::

    \min \sum_k \|w_k\|^2 \quad \text{subject to} \quad
    |h_i^H w_i|^2 \ge \gamma \Bigl(1 + \sum_{k \ne i} |h_i^H w_k|^2\Bigr), \quad
    \sum_k \|w_k\|^2 \le 100

A study runs the solver and a zero-forcing function of your own on the same draws at every target.
The solver meets the proved bound. Zero-forcing comes close only at high targets, where both begin
to exceed the limit on some draws.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.plotting import plot_study
from mbqcqp.studies import Study


def make(channels, n_slots, snr_db):
    link = mb.LinkBudget(snr_db=snr_db)
    return mb.MultiGroupProblem(channels, range(4), n_slots, link=link, slot_power_limit=100)


def zero_forcing(problem):
    return np.sqrt(problem.link.snr) * np.linalg.pinv(problem.channels.conj()).T


study = Study(
    n_users=4,
    n_antennas=5,
    n_slots=1,
    n_draws=40,
    problem=make,
    parameters={"snr_db": [-10, -5, 0, 5, 10, 13]},
    solvers={"mbqcqp": mb.Solver(), "Zero-forcing": zero_forcing},
)
with tempfile.TemporaryDirectory() as folder:
    study.run(f"{folder}/rows.jsonl")
    plot_study(f"{folder}/rows.jsonl", "snr_db", xlabel="SINR target (dB)")
plt.show()
