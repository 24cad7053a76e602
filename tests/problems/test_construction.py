import attrs
import numpy as np
import pytest

import mbqcqp as mb

GOOD = np.arange(1.0, 13).reshape(4, 3)


def with_rows(value, *rows):
    channels = GOOD.copy()
    channels[list(rows)] = value
    return channels


def multi(channels=GOOD, n_slots=2, **options):
    return lambda: mb.MultiSlotProblem(channels, n_slots, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (multi(GOOD[0]), r"channels must have shape \(users, antennas\)"),
        (multi(GOOD[None]), "channels must have shape"),
        (multi(GOOD[:0]), "no empty axis"),
        (multi([[1, 2], [3]]), "unequal length"),
        (multi([["a"]]), "array of numbers"),
        (multi(None), "array of numbers"),
        (multi(np.ma.masked_greater(GOOD, 11)), "masked"),
        (multi(with_rows(np.nan, 1, 3)), "NaN or infinity for users 1, 3"),
        (multi(with_rows(np.inf, 2)), "NaN or infinity for user 2"),
        (multi(with_rows(0, 0, 2)), "zero for users 0, 2"),
        (multi(with_rows(1e-200, 3)), "user 3 lie outside"),
        (multi(n_slots=0), "n_slots must be at least 1"),
        (multi(n_slots=2.5), "n_slots must be a whole number"),
        (multi(n_slots=True), "n_slots must be a whole number"),
        (multi(priorities=[1, 3, 1, 0]), "priorities.*from 1 to n_slots = 2.*users 1, 3"),
        (multi(priorities=1.5), "priorities must be whole"),
        (multi(priorities=[1, 2]), "each of the 4 users"),
        (multi(field="quaternion"), "field must be"),
        (multi(antenna_limit=-1), "antenna_limit must be positive"),
        (multi(antenna_limit=[1, 2]), "antenna_limit.*each of the 3 antennas"),
        (multi(slot_power_limit=np.nan), "slot_power_limit must be positive"),
        (multi(slot_costs=[1, 0]), "slot_costs must be positive"),
        (multi(slot_costs=[1e-200, 1]), "costs must lie between"),
        (multi(max_users_per_slot=0), "max_users_per_slot must be at least 1"),
        (multi(interference_limit=1), "go together"),
        (multi(protected_channels=GOOD.T, interference_limit=1), r"\(receivers, 3\)"),
        (multi(link=mb.LinkBudget(snr=[1, 2])), "link.snr.*each of the 4 users"),
        (lambda: mb.TwoSlotProblem(GOOD, n_slots=3), "Use MultiSlotProblem"),
        (lambda: mb.LinkBudget(noise=1, noise_dbm=0), "not both"),
        (lambda: mb.LinkBudget(noise=-90), "noise must be positive"),
        (lambda: mb.LinkBudget(convention="y=Hx"), "convention must be"),
        (lambda: mb.SubbandProblem(GOOD), r"\(slots, users, antennas\)"),
        (lambda: mb.SubbandProblem([GOOD, with_rows(np.nan, 2)]), "user 2"),
        (lambda: mb.SubbandProblem([GOOD, with_rows(0, 2)], priorities=2), "user 2 is zero in"),
        (lambda: mb.CovarianceProblem(np.ones((2, 2, 3)), 1), "users on the first axis"),
        (lambda: mb.CovarianceProblem([np.eye(2), [[1, 1], [0, 1]]], 1), "Hermitian for user 1"),
        (lambda: mb.CovarianceProblem([[[1, 2], [2, 1]]], 1), "negative eigenvalue for user 0"),
        (lambda: mb.AdmissionProblem(GOOD, n_served=5), "only 4 users"),
        (lambda: mb.AdmissionProblem(GOOD, n_served=0), "n_served must be at least 1"),
        (multi(np.broadcast_to(1.0, (10**7, 10**4))), "10,000,000 users; the limit is"),
        (multi(np.broadcast_to(1.0, (10**5, 8000))), "entries; the limit is"),
        (multi(n_slots=10**9), "slots.*the limit is"),
    ],
)
def test_bad_input_is_refused_at_construction(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_stated_sizes_are_accepted():
    problem = mb.MultiSlotProblem(np.ones((5000, 1024)), 64)
    assert (problem.n_users, problem.n_antennas, problem.n_slots) == (5000, 1024, 64)


def test_a_problem_keeps_a_frozen_copy():
    channels = GOOD.copy()
    problem = mb.TwoSlotProblem(channels)
    channels[:] = 0
    assert np.array_equal(problem.channels, GOOD)
    assert problem.priorities.tolist() == [1] * 4
    with pytest.raises(ValueError, match="read-only"):
        problem.channels[0] = 1
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        problem.n_slots = 3


def test_the_field_follows_the_dtype_unless_given():
    assert not mb.TwoSlotProblem(GOOD).formulate().is_complex
    assert mb.TwoSlotProblem(GOOD + 0j).formulate().is_complex
    assert mb.TwoSlotProblem(GOOD, field="complex").formulate().is_complex
    as_real = mb.TwoSlotProblem(GOOD + 0j, field="real").formulate()
    assert np.array_equal(as_real.demands, mb.TwoSlotProblem(GOOD).formulate().demands)
    assert not as_real.is_complex
