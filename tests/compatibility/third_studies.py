"""The studies that the third release stored as ``study_third_NAME.jsonl``. Do not edit them."""

from functools import partial

import numpy as np

import mbqcqp as mb
from mbqcqp.studies import Rician, Study


def unicast(channels, n_slots, snr_db=3):
    link = mb.LinkBudget(snr_db=snr_db, noise_dbm=20)
    return mb.MultiGroupProblem(channels, range(len(channels)), n_slots, link=link)


def zero_forcing(problem):
    return np.linalg.pinv(problem.channels.conj()).T * np.sqrt(0.1 * problem.link.snr)


def whole_budget(problem, power_budget):
    beams = zero_forcing(problem)
    return beams * np.sqrt(power_budget) / np.linalg.norm(beams)


def like(channels, n_slots, model):
    return mb.MultiGroupProblem(channels, model.groups, n_slots, antenna_limit=model.antenna_limit)


def stored_studies():
    model = mb.MultiGroupProblem(np.eye(3), [0, 1, 1], antenna_limit=50)
    return {
        "finished": Study(
            n_users=3,
            n_antennas=4,
            n_slots=1,
            n_draws=2,
            channels=Rician(k_factor=1),
            problem=partial(like, model=model),
            solvers={
                "default": mb.Solver(),
                "exact": mb.ExactSolver(gap=0.01),
                "function": partial(mb.solve, effort="low"),
                "hybrid": partial(mb.optimize_hybrid, n_chains=3, effort="low"),
            },
            seed=5,
        ),
        "unfinished": Study(
            n_users=3,
            n_antennas=4,
            n_slots=1,
            n_draws=2,
            problem=unicast,
            solvers={
                "max-min": partial(mb.maximize_margin, solver=mb.Solver()),
                "whole budget": whole_budget,
                "zero-forcing": zero_forcing,
            },
            parameters={"snr_db": [0, 6], "power_budget": [1.5]},
            seed=6,
        ),
    }
