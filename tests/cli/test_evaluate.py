import numpy as np
import pytest
import scipy.io

from mbqcqp.io import load_result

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
        ("h.npy --beams two.mat:a --power-budget 1", 2, "--power-budget"),
        ("b.npy --users-axis 1 --antennas-axis 2 --beams two.mat:a", 2, "Give the --index"),
    ],
)
def test_refusals(run, channels, options, status, message):
    scipy.io.savemat("two.mat", {"a": channels[0], "b": channels[1].real})
    np.save("b.npy", [channels, channels])
    assert message in run(f"evaluate {options}", status).err
