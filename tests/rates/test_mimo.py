"""Users with several antennas and several streams."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize

import mbqcqp as mb
from mbqcqp import io, plotting
from mbqcqp.cli import main
from mbqcqp.testing import check_problem

HW = mb.LinkBudget(convention="Hw")
GOAL = mb.SumRate(10)


def draw(*shape, seed=0):
    real, imaginary = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2)


def solve(channels, goal=GOAL, *, effort="normal", **options):
    problem = mb.MultiUserMimoProblem(channels, **{"link": HW} | options)
    result = mb.solve(problem, objective=goal, seed=0, effort=effort)
    assert result.verify(problem)
    return result


def log_det_rates(matrices, beams):
    """For y = H w + noise of power 1, and one slot's beams (M d, N)."""
    rates = []
    for matrix, own in zip(matrices, beams.reshape(len(matrices), -1, beams.shape[1])):
        heard, wanted = matrix @ beams.T, matrix @ own.T
        total = np.eye(len(matrix)) + heard @ heard.conj().T
        rest = total - wanted @ wanted.conj().T
        rates.append(np.log2(abs(np.linalg.det(total) / np.linalg.det(rest))))
    return np.array(rates)


def check_streams(result, matrices, noise=1.0):
    """The combiners reach the SINRs, and those the rates. It returns the rates, (Q, M)."""
    n_slots, n_streams, _ = result.beamformers.shape
    users = np.arange(n_streams) * len(matrices) // n_streams
    combiners, sinrs = result.combiners, result.stream_sinrs
    heard = np.einsum("qsr,srn,qtn->qst", combiners.conj(), matrices[users], result.beamformers)
    signals = abs(np.einsum("qss->qs", heard)) ** 2
    leaks = (abs(heard) ** 2 * (1 - np.eye(n_streams))).sum(axis=2)
    np.testing.assert_allclose(sinrs, signals / (leaks + noise), 1e-7, 1e-12)
    np.testing.assert_allclose(np.linalg.norm(combiners, axis=2), sinrs > 0)
    rates = np.log2(1 + sinrs).reshape(n_slots, len(matrices), -1).sum(axis=2)
    expected = [log_det_rates(matrices / np.sqrt(noise), beams) for beams in result.beamformers]
    np.testing.assert_allclose(rates, expected, 1e-7, 1e-9)
    if isinstance(result, mb.RateResult):
        np.testing.assert_allclose((rates * result.assignment.T).mean(axis=0), result.rates, 1e-7)
    return rates


def water_filling(gains, budget):
    level = scipy.optimize.brentq(
        lambda level: (level - 1 / gains).clip(0).sum() - budget, 0, 2 * budget + 1 / gains.min()
    )
    return np.log2(level * gains).clip(0).sum()


def capacity(matrices, budget, weights):
    order, n = np.argsort(-weights), matrices.shape[2]
    covariances = [cp.Variable((len(matrix),) * 2, hermitian=True) for matrix in matrices]
    received, terms = np.eye(n), []
    for user, step in zip(order, -np.diff(weights[order], append=0)):
        received = received + matrices[user].conj().T @ covariances[user] @ matrices[user]
        terms += [step * cp.log_det(received)] * bool(step)
    power = sum(cp.real(cp.trace(one)) for one in covariances)
    limits = [power <= budget, *(one >> 0 for one in covariances)]
    return cp.Problem(cp.Maximize(sum(terms)), limits).solve("CLARABEL") / np.log(2)


def block_diagonalisation(matrices, budget):
    """Beams (M, R, N) of equal power that no other user hears."""
    beams = []
    for user, matrix in enumerate(matrices):
        free = scipy.linalg.null_space(np.vstack(np.delete(matrices, user, axis=0)))
        beams.append(np.linalg.svd(matrix @ free, full_matrices=False)[2].conj() @ free.T)
    return np.array(beams) * np.sqrt(budget) / np.linalg.norm(beams)


@pytest.mark.parametrize("budget", [1e-2, 3, 1e9])
@pytest.mark.parametrize(("shape", "n_streams"), [((4, 6), None), ((4, 6), 2), ((5, 2), 3)])
def test_one_user_gets_the_water_filling_rate(shape, n_streams, budget):
    matrix = draw(*shape)
    result = solve(matrix[None], mb.SumRate(budget), n_streams=n_streams)
    gains = np.linalg.svd(matrix, compute_uv=False)[:n_streams] ** 2
    assert result.value == pytest.approx(water_filling(gains, budget), rel=1e-8)
    assert result.status is mb.Status.OPTIMAL


def test_users_that_do_not_hear_each_other_share_one_water_level():
    matrices = np.zeros((2, 2, 6), complex)
    matrices[0, :, :3], matrices[1, :, 3:] = draw(2, 2, 3)
    gains = np.linalg.svd(matrices, compute_uv=False).ravel() ** 2
    result = solve(matrices)
    assert result.value == pytest.approx(water_filling(gains, 10), rel=1e-7)
    assert result.ratio < 1.001


def test_a_faint_budget_goes_to_the_strongest_direction():
    matrices = draw(3, 2, 4)
    strongest = np.linalg.norm(matrices, 2, axis=(1, 2)).max() ** 2
    value = solve(matrices, mb.SumRate(1e-14)).value
    assert value / 1e-14 == pytest.approx(strongest / np.log(2), rel=1e-4)


@pytest.mark.parametrize("goal", [mb.SumRate(30, weights=[1, 2, 3, 1]), mb.MaxMinRate(30)])
def test_one_receive_antenna_is_unicast(goal):
    channels = draw(4, 4)
    unicast = mb.solve(mb.MultiGroupProblem(channels, range(4)), objective=goal, seed=0)
    result = solve(channels[:, None], goal, link=None)
    np.testing.assert_allclose(result.rates, unicast.rates, 1e-6)
    assert result.upper_bound == pytest.approx(unicast.upper_bound, rel=1e-6)


def test_one_receive_antenna_has_the_tree_of_unicast():
    h, proved = draw(3, 4), {"objective": mb.SumRate(100), "gap": 1e-3}
    result = mb.solve(mb.MultiUserMimoProblem(h[:, None]), **proved, seed=0)
    unicast = mb.solve(mb.MultiGroupProblem(h, range(3)), **proved, seed=0)
    assert result.verify() and unicast.value <= result.upper_bound <= 1.001 * unicast.value


def test_the_reference_cases_reach_their_best_known_rates():
    folder = Path(__file__).parents[1] / "data"
    cases = np.genfromtxt(folder / "rates.csv", None, delimiter=",", names=True, encoding=None)
    with np.load(folder / "rates.npz") as arrays:
        shares = [
            solve(arrays[f"{case['name']}_h"], mb.SumRate(10 ** (case["budget_db"] / 10))).value
            / case["best_value"]
            for case in cases[cases["kind"] == "mimo"]
        ]
    assert np.mean(shares) >= 0.998
    assert min(shares) >= 0.985


@pytest.mark.parametrize(
    ("shape", "budget", "weights"),
    [((3, 2, 4), 10, [1, 1, 1]), ((4, 3, 3), 300, [1, 1, 1, 1]), ((3, 2, 3), 10, [1, 1.5, 1.2])],
)
def test_the_bound_is_the_capacity(shape, budget, weights):
    bound = solve(draw(*shape), mb.SumRate(budget, weights=weights)).upper_bound
    assert 1 - 1e-6 <= bound / capacity(draw(*shape), budget, np.array(weights, float)) <= 1.002


def test_the_bound_of_twins_in_unequal_slots_is_that_of_one_user():
    result = solve(draw(1, 1, 4).repeat(2, axis=0), mb.SumRate(1e5), n_slots=2, slot_costs=[1, 3])
    assert result.ratio < 1.002


def test_the_bound_under_antenna_limits_is_that_of_the_best_mix_of_them():
    matrices, limits = draw(3, 2, 2), np.array([8.0, 1.0])

    def mixed(share):
        scaled = matrices * np.sqrt(limits / [share, 1 - share])
        return solve(scaled, mb.SumRate(1), effort="low").upper_bound

    least = scipy.optimize.minimize_scalar(mixed, bounds=(0.01, 0.99)).fun
    result = solve(matrices, mb.SumRate(), antenna_limit=limits, effort="low")
    assert result.upper_bound == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize("convention", ["Hw", "hHw"])
def test_combiners_reach_the_rates_in_physical_units(convention):
    matrices = 1e-7 * draw(3, 2, 4)
    link = mb.LinkBudget(noise_dbm=-110, snr_db=[7, 0, 3], convention=convention)
    result = solve(matrices if convention == "Hw" else matrices.conj(), link=link)
    check_streams(result, matrices, 1e-14)
    assert result.value == pytest.approx(solve(draw(3, 2, 4)).value, rel=1e-6)


def test_padding_and_spare_streams_change_nothing():
    matrices = draw(3, 2, 4)
    padded = np.pad(matrices, ((0, 0), (0, 1), (0, 0)))
    # An isometry spreads the two antennas' signals over three, and leaves the noise white.
    deficient = np.linalg.qr(draw(3, 2))[0] @ matrices
    for channels, n_streams in ((padded, None), (deficient, None), (matrices, 5)):
        result = solve(channels, n_streams=n_streams)
        check_streams(result, channels)
        assert result.value == pytest.approx(solve(matrices).value, rel=1e-6)


def test_real_channels_get_real_beams():
    result = solve(draw(4, 2, 4).real)
    check_streams(result, draw(4, 2, 4).real)
    assert result.beamformers.dtype == float


@pytest.mark.parametrize(
    ("goal", "options"),
    [
        (GOAL, {"antenna_limit": 2}),
        (GOAL, {"max_active_antennas": 3}),
        (GOAL, {"phase_only": True, "n_streams": 1}),
        (GOAL, {"n_slots": 2, "max_users_per_slot": 2}),
        (GOAL, {"n_slots": 2, "assignment": [[1, 0], [1, 0], [0, 0]], "priorities": 0}),
        (mb.SumRate(10, weights=[0, 1, 2]), {"n_slots": 2, "slot_costs": [1, 3]}),
        (mb.ProportionalFairness(10), {}),
        (mb.EnergyEfficiency(10, circuit_power=1), {}),
    ],
)
def test_other_objectives_and_options(goal, options):
    result = solve(draw(3, 2, 4), goal, effort="low", **options)
    assert check_streams(result, draw(3, 2, 4)).sum() > 3
    assert result.ratio < 1.4


def test_the_least_power_carries_the_rates_of_the_targets():
    link = mb.LinkBudget(snr=[7, 3, 15], convention="Hw")
    result = solve(draw(3, 2, 6), mb.LeastPower(), link=link, effort="low")
    np.testing.assert_allclose(check_streams(result, draw(3, 2, 6)), [[3, 2, 4]], 1e-4)
    with pytest.raises(ValueError, match=r"^power_gradient .* multi-stream"):
        result.power_gradient()
    with pytest.raises(ValueError, match=r"^polish cannot serve multi-stream"):
        mb.polish(result.formulation, result.beamformers)


def test_joint_cells_are_one_array():
    assert solve(draw(3, 2, 2, 2)).value == solve(draw(3, 2, 2, 2).reshape(3, 2, 4)).value


def test_cells_that_do_not_hear_each_other_fill_their_own_limits(tmp_path):
    channels = draw(2, 2, 2, 3) * np.eye(2)[:, None, :, None]
    result = solve(channels, mb.SumRate(), cells=[0, 1], cell_power_limit=[2, 9], effort="low")
    gains = np.linalg.svd(channels.sum(axis=2), compute_uv=False) ** 2
    np.testing.assert_allclose(result.rates, list(map(water_filling, gains, [2, 9])), 1e-5)
    assert result.ratio < 1.002
    io.save_result(result, tmp_path / "result.npz")
    summary = str(io.load_result(tmp_path / "result.npz"))
    assert summary == str(result)
    assert "2 cells of 3 antennas, 1 slot, complex, 2 cell power limits" in summary
    assert "Cells        power 2, 9" in summary


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_streams", [1, 2])
def test_no_planted_beams_beat_the_bound_of_cells(n_streams, seed):
    """Each user hears one strong direction a stream from its cells, and little of the others."""
    cells = np.array([[1, 0], [0, 1], [1, 1]])
    planted = draw(3, n_streams, 2, 4, seed=seed) * cells[:, None, :, None]
    planted = planted.reshape(-1, 8)
    seen = np.linalg.pinv(planted.T).reshape(3, n_streams, 8)
    matrices = 5 * draw(3, 3, n_streams, seed=seed) @ seen + 0.01 * draw(3, 3, 8, seed=seed)
    limits = (abs(planted) ** 2).reshape(-1, 2, 4).sum(axis=(0, 2))
    options = {"n_streams": n_streams, "cells": cells, "cell_power_limit": limits}
    result = solve(matrices.reshape(3, 3, 2, 4), mb.SumRate(), effort="low", **options)
    check_streams(result, matrices)
    assert not (result.beamformers[0] * (planted == 0)).any()
    assert log_det_rates(matrices, planted).sum() <= result.value <= result.upper_bound


@pytest.mark.parametrize(
    ("channels", "options", "words"),
    [
        (draw(2, 2, 3), {"field": "real"}, "field='real' does not go with complex channels"),
        (draw(2, 2, 3), {"cells": [0, 0]}, "cells needs channels of shape"),
        (draw(2, 2, 2, 3), {"cells": [0, 1, 1]}, "the cell of each of the 2 users"),
        (draw(2, 2, 2, 3) * [[1], [0]], {"cells": [0, 1]}, "zero for user 1 .* in every cell"),
        (draw(2, 2, 3) * [[[1]], [[0]]], {}, "zero for user 1"),
        (draw(2, 2, 3), {"n_streams": 200}, "Lower n_streams"),
        (draw(2, 2, 3), {"phase_only": True}, "phase_only .* Give n_streams=1"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(channels, options, words):
    with pytest.raises(ValueError, match=words):
        solve(channels, **options)


def test_evaluate_judges_block_diagonalisation():
    matrices = draw(3, 2, 6)
    problem, beams = mb.MultiUserMimoProblem(matrices, link=HW), block_diagonalisation(matrices, 10)
    for given in (beams, beams[None], beams.reshape(6, 6), beams[:, :1]):
        report = mb.evaluate(problem, given, objective=GOAL)
        np.testing.assert_allclose(report.rates, log_det_rates(matrices, given.reshape(-1, 6)))
        assert report.feasible
        assert report.value < solve(matrices).value < report.bound
    with pytest.raises(ValueError, match="swapaxes"):
        mb.evaluate(problem, beams.swapaxes(1, 2), objective=GOAL)


def test_stacked_beams_keep_their_rates_and_the_problem_conforms():
    result = solve(draw(3, 2, 4))
    beams = mb.stack([result]).beamformers[0, 0]
    np.testing.assert_allclose(log_det_rates(draw(3, 2, 4), beams), result.rates, atol=1e-9)
    check_problem(mb.MultiUserMimoProblem(draw(2, 2, 3)))


def test_plots_add_up_each_users_streams():
    from matplotlib.figure import Figure

    result = solve(np.array([[[1.0, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, 0, 0]]]), mb.SumRate(6))
    ax = plotting.plot_power(result, by="group", ax=Figure().subplots())
    assert (ax.get_xlabel(), [text.get_text() for text in ax.texts]) == ("User", ["4", "2"])
    lines = plotting.plot_beam_patterns(result, ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["User 0", "User 1"]
    np.testing.assert_allclose(lines[0].get_ydata(), 10 * np.log10(4), 1e-6)


def test_the_command_exports_the_combiners_and_judges_beams_by_user(tmp_path, capsys):
    matrices = draw(3, 2, 6)
    np.save(tmp_path / "h.npy", matrices)
    np.save(tmp_path / "w.npy", beams := block_diagonalisation(matrices, 10))
    options = (
        "--users-axis 0 --receive-axis 1 --antennas-axis 2 --multi-user-mimo --convention Hw "
        "--objective sum-rate --power-budget 10 --json"
    )

    def run(command, *more):
        assert main([command, str(tmp_path / "h.npy"), *options.split(), *map(str, more)]) == 0
        return json.loads(capsys.readouterr().out)

    found, result = run("solve", "--seed", 0, "--output", tmp_path / "out.mat"), solve(matrices)
    exported, parts = scipy.io.loadmat(tmp_path / "out.mat"), found["combiners"]
    for combiners in (exported["combiners"], parts["real"] + 1j * np.array(parts["imag"])):
        np.testing.assert_allclose(combiners, result.combiners, atol=1e-6)
    for sinrs in (exported["stream_sinrs"], found["stream_sinrs"]):
        np.testing.assert_allclose(sinrs, result.stream_sinrs, 1e-6)
    rates = run("evaluate", "--beams", tmp_path / "w.npy")["rates"]
    np.testing.assert_allclose(rates, log_det_rates(matrices, beams.reshape(6, 6)))


def test_a_margin_counts_the_common_stream_of_rate_splitting():
    problem = mb.RateSplittingProblem([[1.0], [1.0]], [0, 1], link=mb.LinkBudget(snr=3))
    # The common stream carries 4 or 2 bit/s/Hz, and each user's target is 2.
    for power, gain in ((15, 1), (3, 1 / 3)):
        report = mb.evaluate(problem, [[0], [0], [np.sqrt(power)]])
        np.testing.assert_allclose(report.margin_db, 10 * np.log10(gain), atol=1e-9)
    assert report.violations[0].endswith("by up to 4.77 dB")
