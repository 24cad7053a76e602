"""Cells, layers, channel errors and antenna selection in the command, checked with plain NumPy."""

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian

CHANNELS = gaussian(np.random.default_rng(0), 4, 3, 2)
H, GROUPS = CHANNELS.reshape(4, 6), np.array([0, 1, 2, 2])
CELLS = "c.npy --users-axis 0 --cells-axis 1 --groups 0,1,2,2"


@pytest.fixture(autouse=True)
def files(empty_folder):
    blocked = CHANNELS * np.array([1, 0, 1, 1])[:, None, None]
    for name, array in {"c": CHANNELS, "h": H, "cz": blocked, "hz": blocked.reshape(4, 6)}.items():
        np.save(name, array)


def sinrs(beams, own, heard):
    powers = np.abs(H.conj() @ beams.T) ** 2
    others = heard & (np.arange(len(beams)) != own[:, None])
    return powers[range(4), own] / (1 + (powers * others).sum(axis=1))


def test_cells_with_limits(run):
    mask = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], dtype=bool)
    scipy.io.savemat("mask.mat", {"mask": mask})
    done = run(f"solve {CELLS} --cells @mask.mat --noise 1 --cell-power-limit-dbm 36 --json")
    beams = done.beams()[0]
    assert sinrs(beams, GROUPS, True).min() > 1 - 1e-8
    np.testing.assert_array_equal(beams.reshape(3, 3, 2).any(axis=2), mask)
    powers = (np.abs(beams.reshape(3, 3, 2)) ** 2).sum(axis=(0, 2))
    np.testing.assert_allclose(done.json()["cell_powers"], [powers])
    assert done.json()["n_cells"] == 3 and powers.max() < 10**0.6 * (1 + 1e-8)


def test_fixed_costs_and_active_antennas(run):
    done = run("solve c.npy --users-axis 0 --cells-axis 1 --cell-costs 5 --json")
    found, beams = done.json(), done.beams()
    assert found["active_antennas"] == (beams[:, 0] != 0).tolist() and found["fixed_costs"] == 5
    assert found["radiated_power"] == pytest.approx(np.linalg.norm(beams) ** 2)
    assert found["power"] == pytest.approx(found["radiated_power"] + 5)
    assert np.sum(run("solve h.npy --max-active-antennas 2 --json").json()["active_antennas"]) == 2


def test_channel_errors(run):
    beam = run("solve h.npy --error-radius 0.1,0.2,0.3,0.4 --json").beams()[0]
    worst = np.abs(H.conj() @ beam) - np.array([0.1, 0.2, 0.3, 0.4]) * np.linalg.norm(beam)
    assert worst.min() == pytest.approx(1, abs=1e-3) and worst.min() > 1 - 1e-8


def test_layers_keep_the_numbers_of_skipped_groups(run):
    line = "solve hz.npy --groups 0,1,2,2 --common-snr-db 3,9,0,0 --skip-unreachable --json"
    done = run(line, warns="Skipped")
    beams, found, kept = done.beams()[0], done.json(), [0, 2, 3]
    assert (found["n_groups"], len(found["group_powers"]), len(beams)) == (3, 3, 4)
    assert found["common_power"] == pytest.approx(np.linalg.norm(beams[3]) ** 2)
    assert sinrs(beams, GROUPS, np.arange(4) < 3)[kept].min() > 1 - 1e-8
    assert (sinrs(beams, np.full(4, 3), True)[kept] / [10**0.3, 1, 1]).min() > 1 - 1e-8


@pytest.mark.parametrize("budget", ["", "--power-budget 9"])
@pytest.mark.parametrize(
    "model",
    [
        "cz.npy --users-axis 0 --cells-axis 1 --groups 0,1,2,2 --cells 0,1,2 --cell-costs 0.1",
        "hz.npy --groups 0,1,2,2 --common-snr-db 0",
        "hz.npy --error-radius 0.1,9,0.1,0",
        "hz.npy --max-active-antennas 3",
    ],
)
def test_a_saved_result_verifies_and_keeps_the_users_numbers(run, model, budget):
    run(f"solve {model} {budget} --skip-unreachable --effort low --output r.npz", warns="Skipped")
    verdict = run("verify r.npz --json").json()["files"][0]
    assert verdict["verified"] and verdict["skipped_users"] == [1]
    assert ("common_margin_db" in verdict) == bool(budget)


def test_a_batch_of_cells(run):
    np.save("b.npy", [CHANNELS, 2 * CHANNELS])
    found = run("solve b.npy --users-axis 1 --cells-axis 2 --antennas-axis 3 --json").json()
    assert found["n_cells"] == 3 and found["power"][0] == pytest.approx(4 * found["power"][1])


def test_a_picture_of_cells(run):
    pytest.importorskip("matplotlib")
    run(f"solve {CELLS} --plot r.svg")
    with open("r.svg") as picture:
        assert "Power of the cell" in picture.read()


def test_verify_tells_a_margin_on_the_floors(run):
    problem = mb.MultiSlotProblem(H).formulate().with_floor(1, antennas=[0])
    save_result(mb.maximize_margin(problem, power_budget=9, of="floors", seed=0), "r.npz")
    assert "dB on the floors" in run("verify r.npz").out
    assert run("verify r.npz --json").json()["files"][0]["common_margin_of"] == "floors"


def test_one_slot_is_the_default(run):
    run("solve h.npy --groups 0,1,0,1 --output r.npz")
    assert load_result("r.npz").formulation.n_slots == 1


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("h.npy --cells 0", 2, "--cells goes with --cells-axis"),
        ("h.npy --cell-costs 1", 2, "--cell-costs goes with --cells-axis"),
        (f"{CELLS} --common-snr-db 0", 2, "--common-snr-db does not go with --cells-axis"),
        (f"{CELLS} --receive-axis 2", 2, "--cells-axis does not go with --receive-axis"),
        ("c.npy --covariances --error-radius 1", 2, "--error-radius has no meaning"),
        (f"{CELLS} --cells 1,2,3", 1, "--cells names cell 3"),
        (f"{CELLS} --cell-power-limit 1,2", 1, "--cell-power-limit has shape"),
        (f"{CELLS} --cell-power-limit 0.001", 3, "within --cell-power-limit"),
        ("hz.npy --skip-unreachable --error-radius 0,0,0,9", 1, "--error-radius reaches"),
        ("hz.npy --skip-unreachable --error-radius 0,0,0,9", 1, "of user 3"),
    ],
)
def test_refusals_name_the_option(run, line, status, message):
    assert message in run(f"solve {line}", status).err
