"""Every objective through the command gives what the library gives."""

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.io import load_result

GROUPS = [0, 1, 0, 1, 2]
SOLVE = "solve h.npy --groups 0,1,0,1,2 --snr-db -3 --effort low"
OBJECTIVES = {
    "--objective least-power": mb.LeastPower(),
    "--objective max-min --power-budget 9": mb.MaxMargin(9),
}


def problem(channels, **options):
    return mb.MultiGroupProblem(channels, GROUPS, link=mb.LinkBudget(snr_db=-3), **options)


@pytest.mark.parametrize("options", OBJECTIVES)
def test_an_objective_is_solved_saved_and_verified(run, channels, options):
    expected = mb.solve(problem(channels), objective=OBJECTIVES[options], effort="low", seed=0)
    found = run(f"{SOLVE} {options} --json --output r.npz --output r.mat --output r.csv").json()
    figures = [expected.value, expected.bound, expected.ratio, expected.power]
    [verdict] = run("verify r.npz --json").json()["files"]
    for document in (found, verdict):
        assert [document[key] for key in ("value", "bound", "ratio", "power")] == pytest.approx(
            figures
        )
    assert type(load_result("r.npz")) is type(expected)
    assert load_result("r.npz").verify(problem(channels))
    assert scipy.io.loadmat("r.mat")["power"].item() == pytest.approx(expected.power)
    assert "proved" in run("verify r.npz").out


@pytest.mark.parametrize("options", OBJECTIVES)
def test_a_batch_and_its_pictures_take_any_objective(run, channels, options):
    np.save("b.npy", [channels, 2 * channels])
    line = f"{SOLVE} {options} --users-axis 1 --antennas-axis 2".replace("h.npy", "b.npy")
    problems = [problem(channels), problem(2 * channels)]
    expected = [mb.solve(one, objective=OBJECTIVES[options], seed=0).value for one in problems]
    assert run(f"{line} --json --checkpoint kept").json()["value"] == pytest.approx(expected, 0.05)
    assert "2 of 2 realizations" in run(f"{line} --checkpoint kept").out
    assert "another batch" in run(f"{line} --checkpoint kept --slots 2", 1).err


def test_the_limits_may_stand_for_the_budget(run):
    np.save("h.npy", np.eye(2))
    found = run("solve h.npy --objective max-min --antenna-limit 3 --json").json()
    assert (found["value"], found["bound"]) == pytest.approx((3, 3), rel=1e-4)


def test_the_exact_solver_proves_a_margin(run):
    np.save("h.npy", [[2, 0], [0, 2], [1, 1], [1, -1]])
    assert run("solve h.npy --objective max-min --power-budget 5 --json").json()["bound"] > 4.9
    run("solve h.npy --power-budget 5 --exact --gap 1e-3 --output r.npz")
    assert run("verify r.npz --json").json()["files"][0]["bound"] == pytest.approx(2, rel=2e-3)


@pytest.mark.parametrize("limit", ["", "--antenna-limit 1"])
def test_a_budget_alone_gives_a_result_for_the_raised_targets(run, channels, limit):
    found = run(
        f"solve h.npy --groups 0,1,2,2,2 --power-budget 9 {limit} --json --output r.npz"
    ).json()
    raised = load_result("r.npz")
    assert isinstance(raised, mb.Result) and raised.verify() and raised.max_min.verify()
    assert 10 * np.log10(raised.max_min.margin) == pytest.approx(found["common_margin_db"])
    assert min(found["margin_db"]) == pytest.approx(0, abs=1e-6)
    assert 0 < found["lower_bound"] == raised.lower_bound <= found["power"]
    assert limit or found["ratio"] < 1.001
