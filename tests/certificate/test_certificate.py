import math

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian, outer, variant

CHANNELS = gaussian(np.random.default_rng(0), 8, 3)
PRIORITIES = np.array([1, 2, 3, 1, 1, 2, 1, 1])
PROBLEM = mb.MultiSlotProblem(CHANNELS, 3, priorities=PRIORITIES)


@pytest.fixture(scope="module")
def certificate():
    return mb.Solver().solve(PROBLEM, seed=0).certificate


def test_the_multipliers_prove_the_bound_by_hand(certificate):
    y = certificate.multipliers
    for column in y.T:
        assert np.linalg.eigvalsh(np.tensordot(column, outer(CHANNELS), 1)).max() <= 1
    by_hand = sum(np.sort(row)[:count].sum() for row, count in zip(y, PRIORITIES))
    assert by_hand * (1 - 1e-12) <= certificate.lower_bound <= by_hand


@pytest.mark.parametrize(
    "tamper",
    [
        lambda y: y * (1 + 1e-8),
        lambda y: y * (1 - 1e-8),
        lambda y: y[::-1],
        lambda y: y * [1, 1, 0],
        lambda y: y - 2 * y.min(),
        lambda y: y * np.nan,
        lambda y: y * 1e308,
        lambda y: y + 0j,
        lambda y: y[:, :2],
    ],
)
def test_tampered_multipliers_do_not_verify(certificate, tamper):
    assert not attrs.evolve(certificate, multipliers=tamper(certificate.multipliers)).verify(
        PROBLEM
    )


@pytest.mark.parametrize("factor", [1 + 1e-9, 2, math.inf, math.nan])
def test_an_inflated_bound_does_not_verify(certificate, factor):
    assert not attrs.evolve(certificate, lower_bound=factor * certificate.lower_bound).verify(
        PROBLEM
    )


@pytest.mark.parametrize(
    "other",
    [
        mb.MultiSlotProblem(1.001 * CHANNELS, 3, priorities=PRIORITIES),
        mb.MultiSlotProblem(CHANNELS, 3),
        mb.MultiSlotProblem(CHANNELS, 3, priorities=PRIORITIES, slot_costs=[1, 1, 0.5]),
        mb.MultiSlotProblem(CHANNELS[:4], 3),
        mb.AdmissionProblem(CHANNELS, n_served=2, n_slots=3),
    ],
    ids=repr,
)
def test_the_bound_does_not_verify_on_a_cheaper_problem(certificate, other):
    assert not certificate.verify(other)


def test_caps_and_rules_are_part_of_the_proof():
    problem = mb.MultiSlotProblem([[2.0, 1.0]], 1, antenna_limit=0.12)
    certificate = mb.Solver().solve(problem, seed=0).certificate
    assert certificate.lower_bound == pytest.approx(0.12 + (1 - 2 * 0.12**0.5) ** 2)
    assert not certificate.verify(attrs.evolve(problem, antenna_limit=0.13))
    assert not attrs.evolve(certificate, cap_multipliers=[0, 0]).verify(problem)
    admission = mb.AdmissionProblem(CHANNELS, n_served=5)
    certificate = mb.Solver().solve(admission, seed=0).certificate
    assert certificate.verify(admission)
    assert not certificate.verify(attrs.evolve(admission, n_served=4))


@pytest.mark.parametrize(
    ("problem", "ratio"),
    [
        (mb.TwoSlotProblem(CHANNELS.real), 54 * 8**2 / math.pi),
        (mb.TwoSlotProblem(CHANNELS), 24 * 8 / math.sqrt(math.pi)),
        (
            mb.MultiSlotProblem(CHANNELS.real, 3, priorities=PRIORITIES),
            27 * (5 * math.sqrt(3) + 4 * math.sqrt(2) + 3) ** 2 / math.pi,
        ),
        (PROBLEM, 12 * (5 * 3 + 2 * 4 + 3) / math.sqrt(math.pi)),
    ],
)
def test_the_four_worst_case_ratios(problem, ratio):
    solver = mb.Solver(rounder=mb.GaussianRounder(n_samples=20))
    certificate = solver.solve(problem, seed=0).certificate
    assert certificate.worst_case_ratio == pytest.approx(ratio)
    assert certificate.worst_case_probability == pytest.approx(1 - (1 - 0.0758487) ** 20)


def test_the_default_carries_the_guarantee(certificate):
    assert certificate.worst_case_probability > 1 - 2e-9


@pytest.mark.parametrize(
    "name", ["subband", "covariance", "admission", "antenna", "users_per_slot", "slot_costs"]
)
def test_no_worst_case_ratio_outside_the_theorems(name):
    certificate = mb.Solver().solve(variant(name, np.random.default_rng(0))[0], seed=0).certificate
    assert certificate.worst_case_ratio is None
    assert certificate.worst_case_probability is None


@pytest.mark.parametrize(
    "relaxation", [mb.StructuredRelaxation(), mb.PicosSDPRelaxation()], ids=repr
)
@pytest.mark.parametrize(
    ("tight", "loose"),
    [
        ({"antenna_limit": 0.01}, {"antenna_limit": 10}),
        ({"slot_power_limit": [0.1, 0.02]}, {"slot_power_limit": [10, 20]}),
        ({"max_users_per_slot": 3}, {"max_users_per_slot": 4}),
        (
            {"protected_channels": 3j * CHANNELS[2], "interference_limit": 1},
            {"protected_channels": 3j * CHANNELS[2], "interference_limit": 9.5},
        ),
    ],
)
def test_infeasibility_comes_with_a_proof_of_that_problem_alone(relaxation, tight, loose):
    problem = mb.TwoSlotProblem(CHANNELS, **tight)
    with pytest.raises(mb.InfeasibleError) as caught:
        mb.Solver(relaxation=relaxation).solve(problem)
    proof = caught.value.proof
    assert proof.verify(problem)
    assert not proof.verify(mb.TwoSlotProblem(CHANNELS, **loose))
    spoiled = attrs.evolve(
        proof, multipliers=proof.multipliers + 1e3 * (proof.multipliers.max() + 1)
    )
    assert not spoiled.verify(problem)


@pytest.mark.parametrize(
    ("problem", "claim"),
    [
        (  # a cap so heavy that rounding hides the direction which it leaves open
            mb.MultiSlotProblem(
                [[1.0, -1]], 1, protected_channels=[1, 1], interference_limit=1e-60
            ),
            mb.Certificate(multipliers=[[1e6]], cap_multipliers=[1e60], lower_bound=9e5, power=1e6),
        ),
        (  # half precision would round this load down to 1
            mb.MultiSlotProblem([[0.11327433628307257]], 1),
            mb.Certificate(multipliers=np.array([[78]], np.int8), lower_bound=77.99, power=78),
        ),
        (  # underflow
            mb.MultiSlotProblem([[1e3] * 4], 1, antenna_limit=1e-7),
            mb.InfeasibilityProof(multipliers=[[5e-324]], cap_multipliers=[5e-324 * 4.1e6] * 4),
        ),
        (  # overflow
            mb.MultiSlotProblem([[1.0, 1]], 1, antenna_limit=1, slot_power_limit=1),
            mb.Certificate(
                multipliers=[[1e6]], cap_multipliers=[1e308] * 3, lower_bound=1, power=1
            ),
        ),
    ],
)
def test_false_claims_at_the_edge_of_floating_point_do_not_verify(problem, claim):
    assert not claim.verify(problem)
