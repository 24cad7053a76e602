"""
Monte Carlo study: annealing against randomization
==================================================

A study compares the default solver, which anneals, with the paper's Gaussian rounding. A ratio of
one is a proved optimum.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np

import mbqcqp as mb
from mbqcqp.plotting import plot_ratio_histogram, plot_ratios
from mbqcqp.studies import Rician, Study, read_table

study = Study(
    n_users=15,
    n_antennas=4,
    n_draws=40,
    channels=Rician(k_factor=1),
    solvers={"Gaussian": mb.Solver(rounder=mb.GaussianRounder()), "Default": mb.Solver()},
)
with tempfile.TemporaryDirectory() as folder:
    study.run(f"{folder}/rows.jsonl")
    table = read_table(f"{folder}/rows.jsonl")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
bins = np.linspace(1, table["ratio"].max(), 25)
for name in study.solvers:
    ratios = table["ratio"][table["solver"] == name]
    print(f"{name}: mean ratio {ratios.mean():.3f}")
    plot_ratios(ratios, ax=left)
    plot_ratio_histogram(ratios, ax=right, label=name, bins=bins)
plt.show()
