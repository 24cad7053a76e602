import numpy as np
import pytest
import scipy.io

from mbqcqp.io import load_result
from tests.oracles import gaussian

GROUPS = "h.npy --groups 0,0,0,1,1 --slots 4"


@pytest.fixture
def square(channels):
    """Three users, and the columns that force their interference to zero."""
    np.save("s.npy", channels[:3])
    return np.linalg.inv(channels[:3].conj())


def test_an_export_is_read_back(run, channels):
    solved = run(f"solve {GROUPS} --output w.mat --json").json()
    for options in ("w.mat", "w.mat:beamformers", "w.mat --assignment w.mat:assignment"):
        found = run(f"evaluate {GROUPS} --json --beams {options}").json()
        assert found["feasible"] and found["beamformers"] == solved["beamformers"]
        assert found["lower_bound"] == pytest.approx(solved["lower_bound"], rel=1e-5)
    assert found["assignment"] == solved["assignment"]
    assert "'W'; 3 antennas by 2 beams by 4 slots" in run(f"evaluate {GROUPS} --beams w.mat").out


def test_a_schedule_may_be_a_mask_of_numpy_or_matlab_7_3(run, channels):
    h5py = pytest.importorskip("h5py")
    schedule = np.array(run(f"solve {GROUPS} --output w.mat --json").json()["assignment"], bool)
    np.save("a.npy", schedule)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["a"] = schedule.T.astype(np.uint8)
        file["a"].attrs["MATLAB_class"] = np.bytes_("logical")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("a.npy", "a.mat"):
        found = run(f"evaluate {GROUPS} --beams w.mat --assignment {name} --json").json()
        assert found["assignment"] == schedule.tolist()


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (2, 0, 1)])
def test_any_order_of_axes_that_the_shape_tells(run, channels, order):
    beams = run(f"solve {GROUPS} --json").beams()
    scipy.io.savemat("w.mat", {"F": beams.transpose(order).astype(np.complex64), "gain": 3})
    found = run(f"evaluate {GROUPS} --beams w.mat --json").beams()
    np.testing.assert_allclose(found, beams, atol=1e-6)


def test_a_square_is_never_guessed(run, square):
    line = "evaluate s.npy --groups 0,1,2 --beams"
    scipy.io.savemat("w.mat", {"W": square, "F": square})
    run(f"{line} w.mat")
    assert "--beams-layout" in run(f"{line} w.mat:F", 2).err
    run(f"{line} w.mat:F --beams-layout columns")
    assert "feasible if transposed" in run(f"{line} w.mat --beams-layout rows", 5).out


def test_violations_have_the_names_of_the_options_and_rescaled_beams_are_saved(run, square):
    scipy.io.savemat("w.mat", {"W": 100 * square})
    line = "evaluate s.npy --groups 0,1,2 --beams w.mat --antenna-limit 50"
    found = run(f"{line} --json --output r.npz", 5).json()
    assert found["violations"][0].startswith("--antenna-limit is exceeded at antennas 0, 1, 2")
    assert found["ratio"] is None and found["snr_db"] == pytest.approx([40] * 3)
    assert load_result("r.npz").power == found["rescaled"]["power"]
    assert found["rescaled"]["power"] == pytest.approx(np.linalg.norm(square) ** 2)
    hopeless = run(f"{line} --snr-db 60 --output other.npz", 3)
    assert "The problem is infeasible" in hopeless.out and "Nothing was saved" in hopeless.err


def test_skipped_users_keep_their_numbers(run, channels):
    np.save("z.npy", channels * [[0], [1], [1], [1], [1]])
    run("solve z.npy --slots 1 --skip-unreachable --output w.mat", warns="Skipped")
    line = "evaluate z.npy --skip-unreachable --beams w.mat --assignment w.mat:assignment"
    assert "missed for user 4 in" in run(f"{line} --snr-db 0,0,0,0,60 --per-user", 5).out


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("h.npy", 2, "--beams"),
        ("h.npy --beams missing.mat", 1, "--beams: missing.mat: No such file"),
        ("h.npy --beams h.npy", 1, "--beams has shape (5, 3), but this problem needs 3 antennas"),
        ("h.npy --beams two.mat", 1, "Choose one with FILE:VARIABLE"),
        ("h.npy --beams two.mat:a --tolerance 2", 1, "--tolerance must be below 1"),
        ("h.npy --beams two.mat:a --assignment two.mat:b", 1, "--assignment has shape"),
        ("h.npy --beams two.mat:a --output two.mat --overwrite", 2, "is an input"),
        ("h.npy --beams two.mat:a --power-budget 1 --output r.npz", 2, "--output saves"),
        ("b.npy --users-axis 1 --antennas-axis 2 --beams two.mat:a", 2, "Give the --index"),
    ],
)
def test_refusals(run, channels, options, status, message):
    scipy.io.savemat("two.mat", {"a": channels[0], "b": channels[1].real})
    np.save("b.npy", [channels, channels])
    assert message in run(f"evaluate {options}", status).err


@pytest.mark.parametrize(("n_draws", "place"), [(5, 0), (5, 1), (5, 2), (2, 2)])
def test_the_index_picks_the_same_draw_of_beams_and_schedule(run, n_draws, place):
    draws = gaussian(np.random.default_rng(0), n_draws, 2, 4)
    beams = 2 * np.linalg.pinv(draws.conj())
    schedules = np.zeros((n_draws, 2))
    schedules[1] = 1
    stored = {"H": draws.T, "W": np.moveaxis(beams, 0, place), "A": schedules.T}
    scipy.io.savemat("run.mat", stored)
    line = "evaluate run.mat --variable H --users-axis 1 --index 1 --groups 0,1 --beams run.mat"
    found = run(f"{line} --json --assignment run.mat:A", warns="taken to come last")
    np.testing.assert_allclose(found.beams()[0], beams[1].T)
    assert found.json()["assignment"] == [[1], [1]]
    assert bool(found.err) == (n_draws == 2)  # Then either end of the schedule could be the draws.
    assert "4 antennas by 2 beams, index 1" in run(line).out


def test_draws_on_two_axes_and_in_cells_of_unequal_sizes(run):
    rng = np.random.default_rng(0)
    np.save("h.npy", draws := gaussian(rng, 5, 6, 2, 4))
    np.save("w.npy", beams := 2 * np.linalg.pinv(draws.conj()))
    line = "evaluate h.npy --users-axis 2 --antennas-axis 3 --index 3,1 --groups 0,1 --beams w.npy"
    np.testing.assert_allclose(run(f"{line} --json").beams()[0], beams[3, 1].T)
    np.save("w.npy", beams[:4])
    assert "has shape (4, 6, 4, 2)" in run(line, 1).err

    cells = np.empty((2, 2), object)
    for position, n_antennas in enumerate((3, 4)):
        cells[0, position] = gaussian(rng, 2, n_antennas)
        cells[1, position] = 2 * np.linalg.pinv(cells[0, position].conj())
    scipy.io.savemat("c.mat", {"H": cells[0], "W": cells[1]})
    found = run("evaluate c.mat --variable H --index 1 --groups 0,1 --json --beams c.mat")
    np.testing.assert_allclose(found.beams()[0], cells[1, 1].T)
