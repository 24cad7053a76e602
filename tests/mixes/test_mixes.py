import ctypes
import sys

import numpy as np
import pytest

from tests.mixes.model import Model
from tests.mixes.reference import optimum
from tests.mixes.sweep import FRAMES, NETWORKS, faults, faults_of_rates
from tests.oracles import outer


# Beyond the first seeds come those on which the search has gone wrong.
@pytest.mark.parametrize("seed", [*range(18), 140, 165, 211, 328, 451, 453, 510, 578, 670, 1160])
def test_a_mix_of_options_agrees_with_the_reference(seed):
    assert not faults(seed)


@pytest.mark.parametrize("seed", [*range(12), 20, 36, 69, 88, 417, 487, 1014, 1036, 1162])
def test_a_mix_with_the_options_of_networks_agrees_with_the_reference(seed):
    assert not faults(NETWORKS + seed)


@pytest.mark.parametrize("seed", [9, 11, 15, 19, 22, 23, 24, 30, 48, 57, 60, 122])
def test_a_mix_with_frames_or_a_given_schedule_agrees_with_the_reference(seed):
    assert not faults(FRAMES + seed)


@pytest.mark.parametrize("seed", [2, 50, NETWORKS + 5, FRAMES + 9])
def test_the_rates_of_a_mix_are_those_of_the_plain_model_and_within_their_bound(seed):
    assert not faults_of_rates(seed)


@pytest.mark.skipif(sys.platform == "win32", reason="It flushes the C library's output.")
def test_a_relaxation_without_rows_gives_blas_no_cause_to_complain(capfd):
    assert not faults(NETWORKS + 833)
    ctypes.CDLL(None).fflush(None)
    assert "illegal value" not in capfd.readouterr().out


def two_users(channels, n_slots, **options):
    demands = np.stack([outer(np.array(channels))[:, None]] * n_slots)
    costs = np.stack([np.eye(demands.shape[-1])] * n_slots)
    options = {"streams": np.zeros(2, int), "is_complex": True} | options
    return Model(demands, np.ones(2), costs, targets=np.full(2, 10.0), **options)


def test_the_reference_finds_known_optima():
    unequal, same = [[1.0, 0], [0, 2.0]], [[1.0], [1.0]]
    assert optimum(two_users(unequal, 1)) == pytest.approx(1.25)
    assert optimum(two_users(unequal, 1, phase_only=True)) == pytest.approx(2)
    assert optimum(two_users([[1, 1j]] * 2, 1, phase_only=True, bits=1)) == pytest.approx(1)
    assert optimum(two_users(same, 2, streams=np.arange(2))) == pytest.approx(2)
    assert optimum(two_users(same, 1, streams=np.arange(2))) == np.inf
    assert optimum(two_users(same, 2, limits=[(-np.ones((2, 1, 1)), -3.0)])) == pytest.approx(3)
