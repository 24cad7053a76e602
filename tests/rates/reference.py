"""Rates in plain NumPy, an independent search for them, and the reference cases."""

import csv
from pathlib import Path

import numpy as np
from scipy import optimize

import mbqcqp as mb

DATA = Path(__file__).parents[1] / "data"
CASES = {row["name"]: row for row in csv.DictReader((DATA / "rates.csv").read_text().splitlines())}


def case(name):
    """A reference case's problem and objective."""
    row = CASES[name]
    with np.load(DATA / "rates.npz") as arrays:
        channels, weights = arrays[f"{name}_h"], arrays[f"{name}_weights"]
    kind, budget, extra = (
        row["kind"],
        10 ** (float(row["budget_db"]) / 10),
        float(row["extra"] or 0),
    )
    groups, share = np.arange(len(channels)) % int(row["groups"]), budget / channels.shape[1]
    objective = {
        "fair": lambda: mb.ProportionalFairness(budget, weights=weights),
        "efficiency": lambda: mb.EnergyEfficiency(budget, weights=weights, circuit_power=extra),
    }.get(kind, lambda: mb.SumRate(budget, weights=weights, keep_targets=kind == "targets"))()
    if kind == "mimo":
        return mb.MultiUserMimoProblem(channels, link=mb.LinkBudget(convention="Hw")), objective
    if kind == "split":
        return mb.RateSplittingProblem(channels, groups), objective
    if kind.startswith("cell"):
        cells = np.arange(groups.max() + 1) % channels.shape[1] if kind == "cells" else None
        return mb.MultiCellProblem(channels, groups, cells, cell_power_limit=share), objective
    limit = share if kind == "antenna" else None
    link = mb.LinkBudget(snr_db=extra if kind == "targets" else 0)
    return mb.MultiGroupProblem(channels, groups, antenna_limit=limit, link=link), objective


def share_of_best(name, value):
    """For proportional fairness, it compares the geometric means of the rates."""
    row = CASES[name]
    if row["kind"] == "fair":
        return np.exp((value - float(row["best_value"])) / int(row["groups"]))
    return value / float(row["best_value"])


def user_rates(channels, groups, beams):
    """Each user's rate for one slot's beams (G, N), at a noise of 1."""
    received = np.abs(channels.conj() @ beams.T) ** 2
    signals = received[np.arange(len(channels)), groups]
    return np.log2(1 + signals / (1 + received.sum(axis=1) - signals))


def group_rates(channels, groups, beams, assignment):
    """The mean over the slots of each group's worst scheduled member."""
    groups, rates = np.asarray(groups), np.zeros(beams.shape[:2])
    for slot, group in np.ndindex(rates.shape):
        if (members := assignment[:, slot] & (groups == group)).any():
            rates[slot, group] = user_rates(channels, groups, beams[slot])[members].min()
    return rates.mean(axis=0)


def common_rates(channels, beams):
    """The rate at which each user decodes the last beam, under all the others."""
    received = np.abs(channels.conj() @ beams.T) ** 2
    return np.log2(1 + received[:, -1] / (1 + received[:, :-1].sum(axis=1)))


def search_split(channels, worth, constraint, rng, n_starts=4):
    """The best of some runs of SLSQP for unicast rate splitting, on the beams and the shares.

    ``worth`` and ``constraint`` take the rates and the power, and the second must not be negative.
    """
    n_users, n = channels.shape

    def parts(point):
        beams, shares = point[n_users:].copy().view(complex).reshape(-1, n), point[:n_users]
        rates = user_rates(channels, np.arange(n_users), beams[:-1]) + shares
        return rates, np.linalg.norm(beams) ** 2, common_rates(channels, beams) - shares.sum()

    def slacks(point):
        rates, power, spare = parts(point)
        return np.concatenate([point[:n_users], spare, constraint(rates, power)])

    ends = [
        optimize.minimize(
            lambda point: -worth(*parts(point)[:2]),
            np.append(np.zeros(n_users), rng.standard_normal(2 * n * (n_users + 1))),
            method="SLSQP",
            constraints={"type": "ineq", "fun": slacks},
            options={"maxiter": 200, "ftol": 1e-10},
        )
        for _ in range(n_starts)
    ]
    return max(-end.fun for end in ends if slacks(end.x).min() > -1e-7)
