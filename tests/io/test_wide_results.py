"""Saved and exported results of groups, wideband users, phase-only beams, floors and max-min."""

import csv
import pathlib

import attrs
import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.io import ResultFileError, export_mat, export_schedule, load_result, save_result
from tests.oracles import gaussian

DATA = pathlib.Path(__file__).parents[1] / "data"
STACK = gaussian(np.random.default_rng(4), 12, 4).reshape(6, 2, 4)
H, GROUPS, LINK = STACK[:, 0], [0, 1, 2, 0, 1, 2], mb.LinkBudget(snr_db=3, convention="Hw")
PROBLEMS = {
    "groups": mb.MultiGroupProblem(H, [0, 1] * 3, link=LINK, antenna_limit=50),
    "whole groups": mb.MultiGroupProblem(H, GROUPS, n_slots=2, link=LINK, whole_groups=True),
    "one group": mb.MultiGroupProblem(H, [0] * 6),
    "wideband": mb.WidebandProblem(STACK, n_slots=2, link=LINK),
    "phase-only": mb.TwoSlotProblem(H, phase_only=True),
    "bits": mb.WidebandProblem(STACK, phase_bits=2),
    "floor": mb.Formulation(demands=H, n_slots=2).with_floor(3.0, antennas=[0]),
    "signed": mb.Formulation(demands=H, n_slots=1).with_constraint(
        np.diag([1, -1, 0, 0]), at_most=0
    ),
    "mimo": mb.MimoProblem(STACK, n_slots=2),
}
SOLVERS = {
    "default": lambda problem: mb.solve(problem, seed=0),
    "exact": lambda problem: mb.ExactSolver(gap=0.05).solve(problem, seed=0),
    "max-min": lambda problem: mb.maximize_margin(problem, power_budget=20, seed=0),
}


def arrays_of(path):
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip(tmp_path, name, solver):
    result = SOLVERS[solver](PROBLEMS[name])
    save_result(result, tmp_path / "r.npz")
    loaded = load_result(tmp_path / "r.npz")
    assert (type(loaded), str(loaded)) == (type(result), str(result))
    assert loaded.verify(PROBLEMS[name])
    np.testing.assert_array_equal(loaded.beamformers, result.beamformers, strict=True)
    for part in ("owners", "streams", "interference", "bundles", "phase_only", "phase_bits"):
        np.testing.assert_equal(*(getattr(r.formulation, part) for r in (loaded, result)))
    versions = {("mimo", "default"): 1, ("bits", "exact"): 3}  # The last branches on its grid.
    assert arrays_of(tmp_path / "r.npz")["format_version"] == versions.get((name, solver), 2)


@pytest.mark.parametrize("name", ["groups", "phases", "margin", "raised"])
def test_version_2_files_load_and_are_still_written_alike(tmp_path, name):
    stored = arrays_of(DATA / f"result_v2_{name}.npz")
    save_result(load_result(DATA / f"result_v2_{name}.npz"), tmp_path / "again.npz")
    again = arrays_of(tmp_path / "again.npz")
    assert again.keys() == stored.keys()
    for key in stored.keys() - {"written_by", "power", "lower_bound"}:
        np.testing.assert_array_equal(again[key], stored[key], strict=True, err_msg=key)


@pytest.mark.parametrize(
    ("fixture", "changes", "message"),
    [
        ("groups", {"format_version": 1}, "no part of format version 1"),
        ("groups", {"streams": None}, "'streams' is missing"),
        ("groups", {"streams": None, "interference": None}, "'beamformers' has shape"),
        ("groups", {"streams": lambda s: 2 - s}, "infeasible"),
        ("groups", {"streams": lambda s: s + 10**9}, "limit"),
        ("groups", {"interference": lambda c: 2 * c}, "infeasible"),
        ("groups", {"interference": lambda c: c / 9}, "does not prove"),
        ("groups", {"bundles": None}, "does not prove"),
        ("groups", {"tree_lemma_bounds": lambda b: 1.01 * b}, "does not prove"),
        ("groups", {"tree_lemma_served": np.ones_like}, "does not prove"),
        ("groups", {"tree_format": 1}, "tree lacks"),
        ("phases", {"owners": None}, "has shape"),
        ("phases", {"owners": np.zeros_like}, "damaged"),
        ("phases", {"phase_bits": 1}, "one amplitude"),
        ("phases", {"phase_only": None}, "'phase_only' is missing"),
        ("phases", {"phase_multipliers": None}, "does not prove"),
        ("phases", {"phase_multipliers": lambda d: d[1:]}, "damaged"),
        ("phases", {"cap_limits": lambda c: 1e3 * c}, "is broken"),
        ("margin", {"margin": lambda t: 1.001 * t}, "do not reach"),
        ("margin", {"margin": np.nan}, "do not reach"),
        ("margin", {"upper_bound": lambda t: 0.999 * t}, "does not prove"),
        ("margin", {"upper_bound": np.nan}, "does not prove"),
        ("margin", {"power_budget": lambda p: p / 2}, "exceed the power budget"),
        ("margin", {"power_budget": lambda p: p * 2}, "does not prove"),
        ("margin", {"margin_multipliers": None}, "is missing"),
        ("raised", {"margin": lambda t: 0.9 * t}, "raised by the stored margin"),
        ("raised", {"upper_bound": lambda t: 0.99 * t}, "does not prove"),
        ("raised", {"given_demands": None}, "is missing"),
        ("raised", {"skipped_users": lambda s: s + 1}, "do not number"),
        # The first user of the channel file was skipped.
        ("raised", {"beamformers": lambda w: w / 1e3}, "demand of users 1, 2,"),
    ],
)
def test_edited_files_are_refused(tmp_path, fixture, changes, message):
    arrays = arrays_of(DATA / f"result_v2_{fixture}.npz")
    for name, change in changes.items():
        arrays[name] = change(arrays[name]) if callable(change) else change
    np.savez(tmp_path / "edited.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ResultFileError, match=message):
        load_result(tmp_path / "edited.npz")


def test_a_margin_that_could_not_be_loaded_is_not_saved(tmp_path):
    fair = load_result(DATA / "result_v2_margin.npz")
    with pytest.raises(ValueError, match="do not prove"):
        save_result(attrs.evolve(fair, upper_bound=fair.margin / 2), tmp_path / "r.npz")
    with pytest.raises(ValueError, match="no formulation"):
        save_result(attrs.evolve(fair, formulation=None), tmp_path / "r.npz")


@pytest.mark.parametrize("solver", ["default", "max-min"])
def test_the_exports_of_groups_give_the_sinr(tmp_path, solver):
    result = SOLVERS[solver](PROBLEMS["whole groups"])
    export_mat(result, tmp_path / "r.mat")
    export_schedule(result, tmp_path / "r.csv")
    mat = scipy.io.loadmat(tmp_path / "r.mat")
    with open(tmp_path / "r.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    for user, row in enumerate(rows):
        received = abs(H[user] @ mat["W"][:, :, mat["assignment"][user].argmax()]) ** 2
        signal = received[int(row["group"])]
        sinr_db = 10 * np.log10(signal / (1 + received.sum() - signal))
        assert [float(row["snr_db"]), *mat["snr_db"][user]] == pytest.approx([sinr_db] * 2)
    assert mat["groups"].ravel().tolist() == GROUPS
    assert ("common_margin_db" in mat) == (solver == "max-min")


def test_a_loaded_result_keeps_the_numbers_of_the_channel_file(tmp_path):
    result = load_result(DATA / "result_v2_raised.npz")
    assert "Skipped      user 0," in str(result)
    assert "; users 1, 2, 3, 4, 5\n" in str(result)
    export_schedule(result, tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_text().splitlines()[1] == "0,0,,,"
