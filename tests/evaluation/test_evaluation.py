"""Beams from elsewhere are judged as plain NumPy would judge them."""

import itertools
import pickle
import re

import numpy as np
import pytest
from scipy import optimize

import mbqcqp as mb
from tests.mixes.draw import Drawing
from tests.mixes.networks import NetworkDrawing
from tests.oracles import gaussian
from tests.problems.test_foreign_arrays import Tensor

H = gaussian(np.random.default_rng(0), 4, 6)
LINK = mb.LinkBudget(snr_db=10)
UNICAST = mb.MultiGroupProblem(H, range(4), link=LINK)
FORCING = np.sqrt(10) * np.linalg.pinv(H.conj()).T
EYE = np.eye(2)


def test_zero_forcing_against_the_bound():
    report = mb.evaluate(UNICAST, FORCING)
    assert report.feasible and report.violations == ()
    np.testing.assert_allclose(report.snr_db, np.full((4, 1), 10.0))
    assert report.power == pytest.approx(np.linalg.norm(FORCING) ** 2)
    assert report.lower_bound == pytest.approx(mb.solve(UNICAST, seed=0).power, rel=1e-5)
    assert report.ratio == report.power / report.lower_bound > 1
    assert pickle.loads(pickle.dumps(report)).ratio == report.ratio


def test_rescaling_keeps_the_directions_even_outside_the_span_of_the_channels():
    rng, groups = np.random.default_rng(1), np.array([0, 0, 1, 1])
    problem = mb.MultiGroupProblem(H, groups)
    beams = 0.1 * (mb.solve(problem, seed=0).beamformers[0] + 0.05 * gaussian(rng, 2, 6))
    report = mb.evaluate(problem, beams)
    rows = np.abs(H.conj() @ beams.T) ** 2 * np.where(groups[:, None] == [0, 1], 1, -1)
    least = optimize.linprog(np.linalg.norm(beams, axis=1) ** 2, -rows, -np.ones(4))
    assert not report.feasible and np.isnan(report.ratio)
    assert report.rescaled.verify(problem)
    np.testing.assert_allclose(report.rescaled.beamformers[0], beams * least.x[:, None] ** 0.5)


def test_rescaling_under_channel_errors_meets_the_worst_case_and_no_more():
    problem = mb.MultiGroupProblem(H, range(4), link=LINK, error_radius=0.03)
    report = mb.evaluate(problem, FORCING)
    assert "in the worst case" in report.violations[0]
    np.testing.assert_allclose(report.rescaled.snr_db, 10, atol=1e-6)
    assert report.rescaled.verify(problem)


@pytest.mark.parametrize(
    ("drawing", "seed"),
    [
        # These seeds draw feasible problems.
        *itertools.product([Drawing], (1, 2, 4, 6, 7, 8, 12, 14, 16, 17)),
        *itertools.product([NetworkDrawing], (1, 2, 3, 4, 7, 9, 10, 11, 12, 13, 14, 407, 445)),
    ],
)
def test_every_model_agrees_with_the_dense_reference(drawing, seed):
    rng = np.random.default_rng(seed)
    mix = drawing(rng).mix()
    formulation = mix.formulation
    result = mb.solve(formulation, seed=0, effort="low")
    assert mb.evaluate(formulation, result.beamformers.astype(np.complex64)).feasible
    for shape in ((*formulation.beam_shape[:-1], 1), formulation.beam_shape):
        beams = result.beamformers * rng.uniform(0.97, 1.2, shape)
        report = mb.evaluate(formulation, beams, assignment=result.assignment, tolerance=1e-9)
        assert report.feasible != bool(mix.model.faults(beams * mix.unit, result.assignment))
    beams = result.beamformers * 10 ** rng.uniform(-3, 3, (*formulation.beam_shape[:-1], 1))
    rescaled = mb.evaluate(formulation, beams, assignment=result.assignment).rescaled
    assert not mix.model.faults(rescaled.beamformers * mix.unit, rescaled.assignment)
    assert rescaled.power <= result.power * (1 + 1e-6)


@pytest.mark.parametrize(
    ("problem", "beams", "clause"),
    [
        (mb.MultiSlotProblem(EYE), [1, 0.5], "SNR target is missed for user 1 in slot 0, by 6.02"),
        (mb.MultiSlotProblem(EYE), [0, 0], "users 0, 1 in slot 0, with no signal at all"),
        (
            mb.MultiSlotProblem(EYE, antenna_limit=2),
            [1, 2],
            "antenna_limit is exceeded at antenna 1 in slot 0, by 100 %",
        ),
        (
            mb.MultiSlotProblem(EYE, antenna_limit=9).formulate().with_floor(4, antennas=[0]),
            [1, 1],
            "floor 0 is missed, by 75 %",
        ),
        (mb.MultiSlotProblem(EYE, phase_only=True), [1, 3j], "phase_only is not met .* 50 %"),
        (mb.MultiSlotProblem(EYE, phase_bits=1), [1, 1j], "phase_bits is not met in slot 0"),
        (
            mb.MultiSlotProblem([[1, 1]], max_active_antennas=1),
            [1, 1e-9],
            "max_active_antennas is exceeded in slot 0, with 2 on where 1 may be",
        ),
        (
            mb.MultiCellProblem([[[1], [1]]], [0], [0]),
            [[[2], [2]]],
            "50 % of a beam's power lies outside its own cells.* group 0",
        ),
        (
            mb.MultiCellProblem([[[1], [1]]], [0], cell_power_limit=1),
            [0, 2],
            "cell_power_limit is exceeded at cell 1 in slot 0, by 300 %",
        ),
        (
            mb.LayeredProblem([[1.0]], [0], common_snr_db=0),
            [[1], [1]],
            "the common stream's SINR target is missed for user 0 in slot 0, by 3.01 dB",
        ),
        (
            mb.MultiSlotProblem(EYE, max_users_per_slot=1),
            [1, 1],
            "max_users_per_slot is exceeded in slot 0, by 100 %",
        ),
    ],
)
def test_a_violation_is_told_in_the_terms_of_the_options(problem, beams, clause):
    report = mb.evaluate(problem, beams)
    [violation] = report.violations
    assert re.search(clause, violation), violation
    assert not report.feasible and violation in str(report)


def test_a_schedule_that_is_given_is_held_to():
    problem = mb.MultiGroupProblem(EYE, [0, 0], n_slots=2, whole_groups=True)
    beams = [[[1, 1]], [[1, 0.5]]]
    assert mb.evaluate(problem, beams).assignment.tolist() == [[True, False]] * 2
    assert "whole_groups" in mb.evaluate(problem, beams, assignment=EYE[::-1]).violations[0]
    assert mb.evaluate(problem, beams, assignment=0 * EYE).violations == (
        "too few slots are given to users 0, 1",
    )
    second = mb.evaluate(problem, beams, assignment=[[0, 1], [0, 1]])
    assert second.rescaled.power == pytest.approx(5)


@pytest.mark.parametrize("seed", range(12))
def test_a_schedule_within_the_rules_is_found_whenever_there_is_one(seed):
    rng = np.random.default_rng(seed)
    beams, loads = rng.uniform(0.6, 2, (3, 5)), rng.integers(1, 5, 5)
    most = np.ceil(loads.sum() / 3)
    problem = mb.Formulation(demands=np.eye(5), n_slots=3).with_rule(
        weights=loads, at_most=most, per_slot=True
    )
    exists = any(
        (beams[slots, range(5)] >= 1).all() and np.bincount(slots, loads).max() <= most
        for slots in itertools.product(range(3), repeat=5)
    )
    assert mb.evaluate(problem, beams).feasible == exists


def test_rescaling_finds_the_slot_that_a_faint_beam_suits():
    report = mb.evaluate(mb.MultiSlotProblem(EYE, n_slots=2), [[1, 0.1], [0, 1e-3]])
    assert report.rescaled.power == pytest.approx(2.01)


def test_an_infeasible_problem_is_reported():
    report = mb.evaluate(mb.MultiGroupProblem([[1.0], [1.0]], [0, 1], link=LINK), [[1], [1]])
    assert (report.feasible, report.lower_bound, report.rescaled) == (False, np.inf, None)
    assert "The problem is infeasible: the groups interfere too much" in str(report)


def test_the_tolerance_suits_single_precision_and_hides_no_shortfall():
    single = np.linalg.pinv(H.conj().astype(np.complex64)).T * np.float32(np.sqrt(10))
    assert mb.evaluate(UNICAST, single).feasible
    assert mb.evaluate(UNICAST, single).rescaled.verify()
    assert not mb.evaluate(UNICAST, single * (1 - 1e-6), tolerance=1e-9).feasible
    assert not mb.evaluate(UNICAST, 0.9999 * FORCING).feasible
    assert mb.evaluate(UNICAST, 0.9999 * FORCING, tolerance=1e-3).feasible


@pytest.mark.parametrize("size", [1e-50, 1e-7, 1e50])
def test_the_answer_does_not_depend_on_the_units(size):
    report = mb.evaluate(mb.MultiGroupProblem(size * H, range(4), link=LINK), FORCING)
    assert report.rescaled.ratio == pytest.approx(mb.evaluate(UNICAST, FORCING).ratio, rel=1e-5)


def test_beams_may_be_a_tensor_a_labelled_array_or_a_result():
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(FORCING.T, dims=("antenna", "user"))
    for beams in (Tensor(FORCING), labelled, mb.evaluate(UNICAST, FORCING).rescaled):
        np.testing.assert_allclose(mb.evaluate(UNICAST, beams).beamformers[0], FORCING)


def test_slips_that_no_shape_shows_get_a_hint():
    assert "would be feasible if conjugated" in str(mb.evaluate(UNICAST, FORCING.conj()))
    square = mb.MultiGroupProblem(H[:, :4], range(4), link=LINK)
    columns = np.linalg.inv(H[:, :4].conj())
    assert "could be made feasible if transposed" in str(mb.evaluate(square, columns))
    assert "Hint" not in str(mb.evaluate(square, columns.T))


def test_it_prints_like_a_result():
    report = mb.evaluate(UNICAST, FORCING / 2)
    labels = [line[:13].strip() for line in str(report).splitlines()]
    assert labels[:7] == [
        *("Problem", "Served when", "Feasible", "Violated", "Power", "Lower bound", "Rescaled")
    ]
    assert report._repr_html_().count("<tr>") == len(labels)
    assert "&gt;=" in report._repr_html_()


@pytest.mark.parametrize(
    ("problem", "beams", "options", "message"),
    [
        (UNICAST, FORCING.T, {}, r"shape \(6, 4\).* transposed"),
        (UNICAST, FORCING.T[None], {}, "transposed"),
        (UNICAST, FORCING[0], {}, r"\(1, 4, 6\)"),
        (UNICAST, FORCING * np.nan, {}, "beams holds NaN"),
        (UNICAST, FORCING * 1e200, {}, "units"),
        (UNICAST, None, {}, "beams must be an array of numbers"),
        (UNICAST, FORCING, {"tolerance": 0}, "tolerance must be positive"),
        (UNICAST, FORCING, {"tolerance": 3}, "tolerance must be below 1"),
        (UNICAST, FORCING, {"assignment": [0, 1, 2, 3]}, "other than 0 and 1"),
        (UNICAST, FORCING, {"schedule": 1}, "It takes .*assignment"),
        (mb.TwoSlotProblem(H), H[:2], {"assignment": np.ones((2, 4))}, "assignment.* transposed"),
        (mb.MultiSlotProblem(EYE), [1, 1j], {}, "field='complex'"),
        (H, FORCING, {}, "problem must be a Problem"),
    ],
)
def test_bad_input_is_refused_by_name(problem, beams, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mb.evaluate(problem, beams, **options)
