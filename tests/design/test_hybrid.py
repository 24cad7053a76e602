import numpy as np
import pytest

import mbqcqp as mb
from tests.design.networks import (
    LINK,
    every_setting,
    grouped,
    rayleigh,
    stored_cases,
    unicast_powers,
)

H = rayleigh(0, 4, 12)


def check(design, problem, mask=True):
    analog, result = design.analog, design.result
    np.testing.assert_allclose(abs(analog), np.broadcast_to(mask, analog.shape), rtol=1e-14)
    beams = design.digital @ analog.swapaxes(1, 2)
    np.testing.assert_array_equal(beams.reshape(result.beamformers.shape), result.beamformers)
    assert result.verify(problem) and design.verify(problem)


def test_the_stored_cases_are_matched_and_have_the_digital_bound():
    ratios = []
    for (channels,), n_chains, best in stored_cases("hybrid"):
        design = mb.optimize_hybrid(problem := grouped(channels), n_chains)
        check(design, problem)
        assert design.result.lower_bound == pytest.approx(unicast_powers(channels), rel=1e-6)
        ratios.append(design.result.power / best)
    assert len(ratios) == 4
    assert np.mean(ratios) <= 1.01 and max(ratios) <= 1.05


@pytest.mark.parametrize(
    ("problem", "n_chains", "options"),
    [
        (grouped(H), 8, {}),
        (grouped(H, 2, antenna_limit=0.5), 5, {}),
        (grouped(H * [[1], [1e-3], [1], [1]]), 8, {}),
        (mb.MultiSlotProblem(H, 2, priorities=2), 2, {}),
        (mb.SubbandProblem(H.reshape(2, 2, 12), priorities=2), 4, {"shared_analog": True}),
        (grouped(H[:, :5]), 5, {"bits": 1}),
        (grouped(H[:, :5]), 8, {}),
    ],
)
def test_enough_chains_meet_the_digital_beams(problem, n_chains, options):
    design = mb.optimize_hybrid(problem, n_chains, **options)
    check(design, problem)
    digital = mb.solve(problem, seed=0).beamformers
    np.testing.assert_allclose(design.result.beamformers, digital, atol=1e-12 * abs(digital).max())


def test_one_chain_for_one_user_is_equal_gain_transmission():
    design = mb.optimize_hybrid(problem := mb.MultiSlotProblem(H[:1], 1), 1, effort="low")
    check(design, problem)
    assert design.digital.shape == (1, 1, 1)
    assert design.result.power == pytest.approx(12 / abs(H[0]).sum() ** 2)


def test_one_chain_for_a_group_matches_a_phase_only_beam():
    power = mb.solve(grouped(H, 1, phase_only=True), seed=0).power
    assert mb.optimize_hybrid(grouped(H, 1), 1).result.power <= 1.01 * power


@pytest.mark.parametrize(
    ("subarrays", "chains"),
    [
        (True, np.arange(12) // 4),
        (np.arange(12) % 3, np.arange(12) % 3),
        (np.eye(3, dtype=bool)[np.arange(12) % 3], np.arange(12) % 3),
    ],
)
def test_sub_arrays_each_align_their_own_antennas(subarrays, chains):
    design = mb.optimize_hybrid(problem := grouped(H[:1]), 3, subarrays=subarrays, effort="low")
    check(design, problem, mask := chains[:, None] == np.arange(3))
    assert design.result.power == pytest.approx(10 / ((abs(H[0]) @ mask) ** 2 / 4).sum(), rel=1e-4)


def test_a_sub_array_for_each_antenna_is_a_digital_array():
    design = mb.optimize_hybrid(problem := grouped(H), 12, bits=1, subarrays=True)
    check(design, problem, np.eye(12))
    assert design.result.power == pytest.approx(unicast_powers(H), rel=1e-6)


def test_a_grid_matches_enumeration():
    channels, signs = H[:2, :5], every_setting(4, 1).real
    columns = np.column_stack([np.ones(len(signs)), signs])
    pairs = np.stack([columns[index] for index in np.triu_indices(len(columns), 1)], axis=2)
    best = unicast_powers(channels @ np.linalg.qr(pairs)[0]).min()
    design = mb.optimize_hybrid(problem := grouped(channels), 2, bits=1)
    check(design, problem)
    np.testing.assert_allclose(design.analog**2, 1, atol=1e-12)
    assert design.result.power == pytest.approx(best, rel=1e-6)


def test_slots_share_an_analog_matrix_only_if_asked():
    channels = H[:2].reshape(2, 1, 12)
    problem = mb.SubbandProblem(channels, priorities=2)
    own, shared = (mb.optimize_hybrid(problem, 1, shared_analog=flag) for flag in (False, True))
    check(shared, problem)
    np.testing.assert_array_equal(*shared.analog)
    assert own.result.power == pytest.approx((12 / abs(channels).sum(axis=2) ** 2).sum(), rel=1e-4)
    assert shared.result.power > 1.2 * own.result.power


def test_sub_bands_are_warned_of_an_analog_matrix_each_unless_that_was_chosen():
    problem = mb.SubbandProblem(H[:2].reshape(2, 1, 12), priorities=2)
    with pytest.warns(UserWarning, match="2 sub-bands .*shared_analog=True") as caught:
        default = mb.optimize_hybrid(problem, 2)
    assert caught[0].filename == __file__
    assert default.power == mb.optimize_hybrid(problem, 2, shared_analog=False).power


def test_two_users_share_one_chain_at_low_targets():
    """Equal channels h need a power of 2 t / (1 - t) over the gain of the phase shifters."""
    problem = grouped(H[[0, 0]], link=mb.LinkBudget(snr=0.5))
    design = mb.optimize_hybrid(problem, 1, effort="low")
    check(design, problem)
    assert design.result.power == pytest.approx(2 * 12 / abs(H[0]).sum() ** 2, rel=1e-4)


def test_fewer_chains_than_users_serve_targets_near_the_limit():
    problem = grouped(H, link=mb.LinkBudget(snr=2.9))  # Three chains reach no more than 3.
    check(mb.optimize_hybrid(problem, 3, effort="low"), problem)


def test_streams_take_turns_on_fewer_chains():
    design = mb.optimize_hybrid(problem := grouped(H, n_slots=2), 2, effort="low")
    check(design, problem)
    assert design.result.assignment.sum(axis=0).tolist() == [2, 2]


@pytest.mark.parametrize(
    "problem",
    [
        grouped(H, antenna_limit=0.55),
        grouped(H[:3], protected_channels=H[3], interference_limit=1e-5),
        grouped(H[:2], error_radius=0.1),
        grouped(1e-9 * H, link=mb.LinkBudget(snr_db=10, noise=1e-18, convention="Hw")),
        grouped(H).formulate().with_costs(np.diag(np.linspace(1, 2, 12))),
        mb.LayeredProblem(H[:2], [0, 1], common_snr_db=0, link=LINK),
    ],
    ids=["antennas", "protected", "robust", "watts", "costs", "layered"],
)
def test_other_models_come_near_the_digital_bound(problem):
    n_streams = mb.solve(problem).formulation.n_streams
    design = mb.optimize_hybrid(problem, n_streams, effort="low")
    check(design, problem)
    assert 1 <= design.result.ratio < 1.25


def test_cells_keep_to_their_own_chains():
    problem = mb.MultiCellProblem(H[:2].reshape(2, 2, 6), [0, 1], cells=[0, 1], link=LINK)
    design = mb.optimize_hybrid(problem, 4, subarrays=True, effort="low")
    check(design, problem, np.eye(4).repeat(3, axis=0))
    assert not design.digital[0, 0, 2:].any() and not design.digital[0, 1, :2].any()


def test_failures_tell_a_proof_from_a_search():
    with pytest.raises(mb.InfeasibleError):
        mb.optimize_hybrid(grouped(H, slot_power_limit=0.1), 4)
    digital = 10 / (abs(H[0]) ** 2).sum()
    problem = grouped(H[:1], slot_power_limit=1.01 * digital)
    with pytest.raises(mb.NoSolutionFoundError, match="Add chains") as caught:
        mb.optimize_hybrid(problem, 1, effort="low")
    assert caught.value.lower_bound == pytest.approx(digital)
    assert caught.value.certificate.verify(problem)


@pytest.mark.parametrize(
    ("problem", "n_chains", "options", "message"),
    [
        (grouped(H), 3, {}, r"n_chains is 3.* is 3.636 .*at least 4 chains"),
        (grouped(H, n_slots=2), 1, {}, "is 1.818 in a slot"),
        (grouped(H), 0, {}, "n_chains must be at least 1"),
        (grouped(H, phase_only=True), 4, {}, "phase_only"),
        (grouped(H, max_active_antennas=6), 4, {}, "max_active_antennas"),
        (grouped(H.real), 4, {}, "field='complex'"),
        (mb.MultiCellProblem(H.reshape(4, 2, 6), [0, 1] * 2, [0, 1]), 4, {}, "within the cells"),
        (grouped(H), 4, {"subarrays": np.ones((4, 12))}, r"subarrays has shape \(4, 12\)"),
        (grouped(H), 4, {"subarrays": np.arange(12) % 5}, "subarrays names chain 4"),
        (grouped(H), 4, {"subarrays": np.arange(12) % 3}, "chain 3 none"),
        (grouped(H), 13, {"subarrays": True}, "Lower n_chains"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(problem, n_chains, options, message):
    with pytest.raises(ValueError, match=message):
        mb.optimize_hybrid(problem, n_chains, **options)


def test_the_summary_names_the_array_and_the_bound():
    design = mb.optimize_hybrid(grouped(H), 4, bits=3, subarrays=True, effort="low")
    for text in (str(design), design._repr_html_()):
        assert "4 RF chains, 3-bit phases, sub-arrays, 12 phase shifters" in text
        assert "fully digital" in text
