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
    "--objective sum-rate --power-budget 9 --weights 1,2,3": mb.SumRate(9, weights=[1, 2, 3]),
    "--objective max-min-rate --power-budget 9": mb.MaxMinRate(9),
    "--objective proportional-fairness --power-budget 9 --keep-targets": mb.ProportionalFairness(
        9, keep_targets=True
    ),
    "--objective energy-efficiency --power-budget 9 --circuit-power 2": mb.EnergyEfficiency(
        9, circuit_power=2
    ),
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
    line = f"{SOLVE} {options} --beams r.mat".replace("solve", "evaluate").replace(
        "--effort low", ""
    )
    judged = run(f"{line} --json").json()
    assert judged["feasible"] and judged["value"] == pytest.approx(expected.value)


@pytest.mark.parametrize("options", list(OBJECTIVES)[:3])
def test_a_batch_takes_any_objective(run, channels, options):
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
    run("solve h.npy --power-budget 5 --gap 1e-3 --output r.npz")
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


def test_the_exact_solver_proves_a_sum_rate(run, channels):
    line = "solve h.npy --unicast --objective sum-rate --power-budget 30 --json"
    assert run(line).json()["ratio"] > 1.02
    run(f"{line} --exact --gap 0.01 --output r.npz")
    assert run("verify r.npz --json").json()["files"][0]["ratio"] <= 1.01


def test_rate_splitting_lets_users_with_one_channel_share_it(run):
    np.save("h.npy", [[1.0], [0], [1.0]])
    line = "h.npy --unicast --rate-splitting --skip-unreachable --objective max-min-rate --json"
    line += " --power-budget 15"
    found = run(f"solve {line} --output r.mat", warns="Skipped|read as real").json()
    assert found["rates"] == pytest.approx([2, 0, 2], abs=1e-2)
    assert (found["n_groups"], found["groups"]) == (3, [0, None, 2])
    judged = run(f"evaluate {line} --beams r.mat", warns="Skipped|read as real").json()
    assert judged["value"] == pytest.approx(found["value"])


def test_a_user_with_several_streams_gets_the_water_filling_rate(run):
    np.save("h.npy", [np.zeros((2, 2)), np.diag([1.0, 0.5])])
    line = "solve h.npy --users-axis 0 --receive-axis 1 --antennas-axis 2 --multi-user-mimo"
    line += " --skip-unreachable --json"
    rated = f"{line} --objective sum-rate --power-budget 11 --weights 5,2"
    found = run(f"{rated} --output r.npz", warns="Skipped|read as real").json()
    assert (found["value"], found["rates"]) == (pytest.approx(8), [None, pytest.approx(4)])
    assert run(f"{rated} --streams 1", warns="Skipped|read as real").json()[
        "value"
    ] == pytest.approx(2 * np.log2(12))
    assert run(f"{line} --snr 15 --output p.npz", warns="Skipped|read as real").json()[
        "power"
    ] == pytest.approx(11, 1e-3)
    assert run("verify r.npz p.npz").out.count("proved") == 2


def test_pictures_take_rates(run, channels):
    pytest.importorskip("matplotlib")
    np.save("b.npy", [channels, channels])
    options = "--unicast --objective sum-rate --power-budget 9 --effort low"
    run(f"solve h.npy {options} --plot one.svg")
    run(f"solve b.npy --users-axis 1 --antennas-axis 2 {options} --plot both.svg")
    with open("both.svg") as picture:
        assert "Upper bound / value" in picture.read()


@pytest.mark.parametrize(
    ("options", "status", "message", "advised"),
    [
        (
            "--weights 1,2,3 --power-budget 9",
            2,
            "give --objective sum-rate",
            "--objective sum-rate",
        ),
        (
            "--rate-splitting --power-budget 9",
            2,
            "give --objective max-min-rate",
            "--objective max-min-rate",
        ),
        (
            "--objective energy-efficiency --power-budget 9",
            2,
            "needs --circuit-power",
            "--circuit-power 1",
        ),
        (
            "--objective sum-rate",
            1,
            "Give --power-budget, or give the problem --antenna-limit",
            "--antenna-limit 1",
        ),
    ],
)
def test_the_advice_of_a_refusal_works(run, channels, options, status, message, advised):
    assert message in run(f"{SOLVE} {options}", status).err
    run(f"{SOLVE} {options} {advised}")
