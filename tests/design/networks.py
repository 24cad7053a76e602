"""Channels, problems and plain NumPy references for the tests of designs."""

import csv
import itertools
from pathlib import Path

import numpy as np

import mbqcqp as mb

DATA = Path(__file__).parents[1] / "data"
LINK = mb.LinkBudget(snr_db=10)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def links(seed, n_users, n_antennas, n_elements):
    rng = np.random.default_rng(seed)
    direct, reflected = gaussian(rng, n_users, n_antennas), gaussian(rng, n_users, n_elements)
    return direct, reflected, gaussian(rng, n_elements, n_antennas) / np.sqrt(n_elements)


def rayleigh(seed, *shape):
    return gaussian(np.random.default_rng(seed), *shape)


def grouped(channels, n_groups=None, n_slots=1, link=LINK, **options):
    """By default each user is a group."""
    groups = np.arange(len(channels)) % (n_groups or len(channels))
    return mb.MultiGroupProblem(channels, groups, n_slots, link=link, **options)


def unicast_powers(channels, target=10.0):
    """The least power for each of a stack of channels, by the uplink's fixed point."""
    uplink, adjoint = np.zeros(channels.shape[:-1]), channels.conj().swapaxes(-1, -2)
    for _ in range(400):
        covariance = np.eye(channels.shape[-1]) + adjoint * uplink[..., None, :] @ channels
        gains = np.einsum("...in,...ni->...i", channels, np.linalg.solve(covariance, adjoint))
        uplink = 1 / ((1 + 1 / target) * gains.real)
    return uplink.sum(axis=-1)


def every_setting(count, bits):
    levels = np.array(list(itertools.product(range(2**bits), repeat=count)))
    return np.exp(2j * np.pi * levels / 2**bits)


def stored_cases(kind):
    with open(DATA / "network.csv") as lines, np.load(DATA / "network.npz") as arrays:
        for row in csv.DictReader(lines):
            if row["kind"] == kind:
                names = [name for name in arrays if name.partition("_")[0] == row["name"]]
                names.sort(key=lambda name: ("_" in name, "incident" in name))
                yield [arrays[name] for name in names], int(row["extra"]), float(row["best_power"])
