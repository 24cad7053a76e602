"""The instances of data/frames.csv as problems, and more of their kind."""

import csv

import numpy as np
from scipy.special import jv

import mbqcqp as mb
from tests.oracles import DATA

ANTENNA_LIMIT = 20.0

with open(DATA / "frames.csv") as table:
    ROWS = list(csv.DictReader(table))


def frames(channels, n_groups, n_slots, *, by_rules=False, **options):
    """The users are stored group by group, and each slot serves an equal share of every group."""
    size = len(channels) // n_groups
    groups, most = np.arange(len(channels)) // size, size // n_slots
    options |= {"antenna_limit": ANTENNA_LIMIT, "max_users_per_group": None if by_rules else most}
    formulation = mb.MultiGroupProblem(channels, groups, n_slots, **options).formulate()
    for group in range(n_groups * by_rules):
        users = np.flatnonzero(groups == group)
        formulation = formulation.with_rule(users=users, at_most=most, per_slot=True)
    return formulation


def problem_of(row, **options):
    with np.load(DATA / "frames.npz") as arrays:
        return frames(arrays[row["name"] + "_h"], int(row["groups"]), int(row["slots"]), **options)


def best_schedule(row):
    with np.load(DATA / "frames.npz") as arrays:
        return np.eye(int(row["slots"]), dtype=bool)[arrays[row["name"] + "_slots"]]


def budget_of(formulation):
    return ANTENNA_LIMIT * formulation.n_antennas * formulation.n_slots


def satellite(n_rings, users_a_beam, seed):
    """Channels from a hexagon of spot beams, one feed each, to users within their 3 dB circles."""
    rng, steps = np.random.default_rng(seed), range(-n_rings, n_rings + 1)
    grid = [a + b * np.exp(1j * np.pi / 3) for a in steps for b in steps if abs(a + b) <= n_rings]
    centres = np.sqrt(3) * np.array(grid)
    radii, turns, delays = rng.random((3, len(centres) * users_a_beam))
    places = centres.repeat(users_a_beam) + np.sqrt(radii) * np.exp(2j * np.pi * turns)
    u = 2.07123 * abs(places[:, None] - centres)
    gains = 1.5 * (jv(1, u) / (2 * u) + 36 * jv(3, u) / u**3)
    return gains * np.exp(2j * np.pi * delays)[:, None]
