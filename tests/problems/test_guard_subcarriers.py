"""Subcarriers that are zero for everyone are left out, and are no reason to drop a user."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mbqcqp as mb
from mbqcqp.cli import main
from mbqcqp.io import ReachableUsers
from tests.oracles import gaussian

USED = [1, 2, 3, 6, 7]
AXES = {"users_axis": 0, "subcarriers_axis": 1}


@pytest.fixture
def channels():
    channels = np.zeros((4, 8, 3), complex)
    channels[:, USED] = gaussian(np.random.default_rng(0), 4, len(USED), 3)
    return channels


def test_the_problem_is_that_of_the_other_subcarriers(channels):
    link = mb.LinkBudget(snr_db=[0, 3, 6, 9])
    problem = mb.WidebandProblem(channels, link=link)
    assert_array_equal(problem.channels, channels)
    result = mb.solve(problem, seed=0)
    assert result.verify(mb.WidebandProblem(channels[:, USED], link=link))
    snr = abs(channels[:, USED].conj() @ result.beamformers[0]) ** 2
    assert result.snr_db[:, 0] == pytest.approx(10 * np.log10(snr.min(axis=1)), abs=1e-9)


def test_the_advice_for_a_null_of_one_user_works(channels):
    channels[2, 6] = 0
    with pytest.raises(ValueError, match=r"user 2 on subcarrier 6.*subcarriers_axis=1"):
        mb.WidebandProblem(channels)
    channels[0] = np.nan
    reachable = ReachableUsers(channels, **AXES)
    assert_array_equal(reachable.channels, channels[[1, 3]])
    assert mb.WidebandProblem(reachable.channels).formulate().demands.shape[1] == 2 * len(USED)


def test_users_on_subcarriers_of_their_own_leave_nobody():
    with pytest.raises(ValueError, match="zero on a subcarrier that others receive"):
        ReachableUsers(np.eye(3)[:, :, None], **AXES)
    with pytest.raises(ValueError, match="subcarriers_axis is -3"):
        ReachableUsers(np.ones((3, 3, 3)), users_axis=0, subcarriers_axis=-3)


def test_the_command_leaves_them_out_and_says_so(channels, tmp_path, capsys):
    flags = "--slots 1 --seed 0 --users-axis 0 --antennas-axis 2 --subcarriers-axis 1"
    command = ["solve", str(tmp_path / "h.npy"), *flags.split()]
    np.save(command[1], channels)
    assert main(command) == 0
    assert "3 empty subcarriers left out" in capsys.readouterr().out
    channels[2, 6] = 0
    np.save(command[1], channels)
    assert main(command) == 1
    assert "as --skip-unreachable does" in capsys.readouterr().err
    assert main([*command, "--skip-unreachable", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["skipped_users"] == [2]
