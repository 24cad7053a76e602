"""The instances of data/network.csv as problems. User i belongs to group i % G."""

import csv

import numpy as np

import mbqcqp as mb
from tests.oracles import DATA

with open(DATA / "network.csv") as table:
    ROWS = list(csv.DictReader(table))


def problem_of(row):
    with np.load(DATA / "network.npz") as arrays:
        channels, spies = arrays[row["name"]], arrays.get(row["name"] + "_spies")
    n_groups, extra = int(row["groups"]), float(row["extra"] or 0)
    groups, link = np.arange(len(channels)) % n_groups, mb.LinkBudget(snr_db=float(row["sinr_db"]))
    if row["kind"] == "multicell":
        return mb.MultiCellProblem(channels, groups, np.arange(n_groups) % extra, link=link)
    if row["kind"] == "layered":
        return mb.LayeredProblem(channels, groups, common_snr_db=extra, link=link)
    options = {"selection": {"max_active_antennas": int(extra)}, "robust": {"error_radius": extra}}
    problem = mb.MultiGroupProblem(
        channels, groups, int(row["slots"]), link=link, **options.get(row["kind"], {})
    )
    if row["kind"] != "secure":
        return problem
    with_noise = problem.formulate().with_streams(groups, n_streams=n_groups + 1)
    weights = [1] + [-1] * n_groups
    return with_noise.with_cap(1.0, vectors=spies, separately=True, stream_weights=weights)
