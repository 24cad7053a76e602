"""Summaries speak of what the user gave, also once a result has been saved and loaded."""

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian

THREE = gaussian(np.random.default_rng(0), 4, 2, 3)
H, GROUPS = THREE[:, 0], [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (mb.MultiGroupProblem(H, GROUPS), "4 users, 2 groups, 3 antennas, 1 slot, complex"),
        (mb.MultiGroupProblem(H, GROUPS, 2, whole_groups=True), "4 users, 2 whole groups, 3 ant"),
        (mb.WidebandProblem(THREE), "4 users, 2 subcarriers, 3 antennas"),
        (mb.AdmissionProblem(H, 3, n_slots=2), "complex, any 3 served"),
        (
            mb.MultiSlotProblem(H, 2, antenna_limit=9, slot_power_limit=20, max_users_per_slot=3),
            "complex, 6 antenna limits, 2 slot power limits, at most 3 users a slot",
        ),
        (
            mb.MultiSlotProblem(H, protected_channels=THREE[0, 1], interference_limit=9),
            "complex, 1 interference limit",
        ),
        (mb.MultiSlotProblem(H, max_active_antennas=2), "complex, at most 2 active antennas"),
        (
            mb.MultiCellProblem(THREE, GROUPS, cell_power_limit=9, cell_costs=1),
            "2 groups, 2 cells of 3 antennas, 1 slot, complex, 2 cell power limits, fixed costs",
        ),
    ],
)
def test_a_summary_has_no_word_that_the_user_did_not_give(problem, words, tmp_path):
    result = mb.solve(problem, seed=0, effort="low")
    save_result(result, tmp_path / "result.npz")
    for text in (repr(problem), repr(result), str(load_result(tmp_path / "result.npz"))):
        assert words in text
        assert not [word for word in ("stream", "cap", "rule", "bundle", "demand") if word in text]


def test_a_common_stream_is_no_group():
    result = mb.solve(mb.LayeredProblem(H, GROUPS, common_snr_db=0), seed=0)
    assert "4 users, 2 groups, a common stream, 3 antennas" in str(result)
    assert "\nCommon  " in str(result) and "Group 2" not in str(result)


def test_a_tiny_gap_is_not_explained_away():
    result = mb.solve(mb.MultiGroupProblem(H, GROUPS, error_radius=0.05), seed=0)
    assert result.status is mb.Status.FINISHED and result.ratio < 1.001
    assert "lies in the bound" not in str(result) and "save at most" not in str(result)


def test_one_slot_is_the_default():
    covariances = THREE.swapaxes(1, 2) @ THREE.conj()
    problems = [mb.MultiSlotProblem(H), mb.CovarianceProblem(covariances), mb.MimoProblem(THREE)]
    assert [one.n_slots for one in (*problems, mb.Formulation(demands=H))] == [1] * 4


def test_a_subclass_has_that_default_and_may_still_add_a_required_field():
    @attrs.frozen(eq=False)
    class ByName(mb.MultiSlotProblem):
        pair: tuple = attrs.field(kw_only=True)

    @attrs.frozen(eq=False)
    class ByPosition(mb.MultiSlotProblem):
        pair: tuple

    assert (ByName(H, pair=(0, 1)).n_slots, ByPosition(H, 2, (0, 1)).n_slots) == (1, 2)
