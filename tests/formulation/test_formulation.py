import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import Statement, gaussian, outer

RNG = np.random.default_rng(0)
BASE = mb.Formulation(demands=gaussian(RNG, 4, 3), n_slots=2)
BEAMS, VECTORS = gaussian(RNG, 2, 3), gaussian(RNG, 2, 2, 3)
POWERS, RECEIVED = np.abs(BEAMS) ** 2, np.abs(BEAMS @ VECTORS[0].conj().T) ** 2


@pytest.mark.parametrize(
    ("options", "usage"),
    [
        ({}, POWERS.sum()),
        ({"per_slot": True}, POWERS.sum(axis=1)),
        ({"separately": True}, POWERS.sum(axis=0)),
        ({"per_slot": True, "separately": True}, POWERS),
        ({"antennas": [2, 0], "slots": 1, "separately": True}, POWERS[1, [2, 0]]),
        ({"vectors": VECTORS[0], "per_slot": True, "separately": True}, RECEIVED),
        ({"vectors": VECTORS[0, 0]}, RECEIVED[:, 0].sum()),
        ({"matrix": outer(VECTORS[0]).sum(axis=0), "per_slot": True}, RECEIVED.sum(axis=1)),
        ({"vectors": VECTORS}, (np.abs(VECTORS.conj() @ BEAMS[..., None]) ** 2).sum()),
    ],
)
def test_a_cap_counts_what_it_says_beside_earlier_caps(options, usage):
    caps = BASE.with_cap(1, antennas=[1], per_slot=True).with_cap(1, **options).caps
    assert caps.usage(BEAMS) == pytest.approx(np.r_[POWERS[:, 1], np.ravel(usage)])


def test_an_infinite_limit_is_no_cap():
    assert BASE.with_cap([np.inf, 2], per_slot=True).caps.limits.tolist() == [2]
    assert len(BASE.with_cap(np.inf).caps) == 0


def test_a_complex_cap_on_real_beams():
    real = mb.Formulation(demands=np.eye(3), n_slots=2).with_cap(1, vectors=VECTORS[0])
    expected = (np.abs(BEAMS.real @ VECTORS[0].conj().T) ** 2).sum()
    assert real.caps.usage(BEAMS.real) == pytest.approx([expected])


SCHEDULE = np.array([[1, 0], [1, 1], [0, 0], [0, 1]])


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({}, [4]),
        ({"per_slot": True, "users": [0, 1]}, [2, 1]),
        ({"per_user": True}, [1, 2, 0, 1]),
        ({"per_user": True, "per_slot": True, "users": [3, 0]}, [0, 1, 1, 0]),
        ({"users": [1, 3], "weights": [2, -1], "per_slot": True}, [2, 1]),
        ({"users": np.array([True, True, False, False]), "slots": [1], "weights": [[5], [7]]}, [7]),
    ],
)
def test_a_rule_counts_what_it_says(options, counts):
    rules = BASE.with_rule(at_least=1, at_most=3, **options).rules
    slack = rules.matrix @ SCHEDULE.ravel() - rules.bounds
    assert slack.tolist() == [count - 1 for count in counts] + [3 - count for count in counts]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda f: f.with_cap(1, vectors=np.ones((3, 2))),
            r"vectors has shape \(3, 2\).*3 antennas",
        ),
        (lambda f: f.with_cap(1, matrix=np.triu(np.ones((3, 3)))), "not Hermitian"),
        (lambda f: f.with_cap(1, matrix=-np.eye(3)), "negative eigenvalue"),
        (lambda f: f.with_cap([1, 2]), "limit has shape.*per_slot=False"),
        (lambda f: f.with_cap(0), "limit must be positive"),
        (lambda f: f.with_cap(1, antennas=[0], vectors=np.eye(3)), "only one of"),
        (lambda f: f.with_cap(1, slots=[2]), "has 2 slots, numbered 0 to 1"),
        (lambda f: f.with_rule(users=[0, 4], at_most=1), "users names 4"),
        (lambda f: f.with_rule(users=[0, 0], at_most=1), "twice"),
        (lambda f: f.with_rule(users=[0, 1]), "needs at_least or at_most"),
        (lambda f: f.with_rule(weights=[1, 2], at_most=1), "each of the 4 users"),
        (lambda f: f.with_rule(at_most=[1, 2]), "per_slot=False"),
        (lambda f: f.with_costs([1, 2, 3]), "each of the 2 slots"),
        (lambda f: f.with_costs(np.diag([1, 1, 0])), "singular"),
        (lambda f: mb.Formulation(demands=np.ones((3, 4, 2)), n_slots=2), "With n_slots = 2"),
    ],
)
def test_mistakes_are_reported_in_the_authors_terms(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(BASE)


def test_equal_slots_keep_one_copy():
    assert mb.Formulation(demands=np.ones((3, 4, 2)), n_slots=3).demands.shape == (1, 4, 2, 1)


@pytest.mark.parametrize(
    "relaxation", [mb.StructuredRelaxation(), mb.PicosSDPRelaxation()], ids=repr
)
def test_cost_matrices_and_caps_across_slots_in_the_span(relaxation):
    rng = np.random.default_rng(4)
    channels, protected = gaussian(rng, 3, 6), gaussian(rng, 6)
    costs = outer(gaussian(rng, 2, 6)) + np.eye(6)
    formulation = mb.Formulation(demands=channels, n_slots=2, priorities=[2, 1, 1], costs=costs)
    formulation = formulation.with_cap(1e-3, vectors=protected)
    formulation = formulation.with_rule(users=[1, 2], slots=[0], at_most=1)
    weights = -np.array([[0, 0], [1, 0], [1, 0]])
    statement = Statement(
        np.stack([outer(channels)] * 2),
        np.array([2, 1, 1]),
        costs,
        total_caps=[(outer(protected), 1e-3)],
        rules=[(weights, -1)],
    )
    result = mb.Solver(relaxation=relaxation).solve(formulation, seed=0)
    beams = result.beamformers
    assert statement.holds(result)
    assert result.power == pytest.approx(np.einsum("qa,qab,qb", beams.conj(), costs, beams).real)
    assert result.certificate.lower_bound == pytest.approx(statement.relaxation(), rel=1e-5)


def test_a_huge_weight_does_not_excuse_a_broken_rule():
    formulation = mb.Formulation(demands=np.ones((3, 1)), n_slots=1, priorities=[1, 1, 0])
    formulation = formulation.with_rule(weights=[1, 1, -1e9], at_most=1)
    assert formulation.violations([[1.0]], [[1], [1], [0]]) == ["rule 0 is broken"]
    assert not formulation.violations([[1.0]], [[1], [1], [1]])


@pytest.mark.parametrize(
    "relaxation", [mb.StructuredRelaxation(), mb.PicosSDPRelaxation()], ids=repr
)
def test_a_rule_that_cannot_bind_changes_nothing(relaxation):
    bound = relaxation.solve(BASE.with_rule(at_most=1e30)).lower_bound
    assert bound == pytest.approx(relaxation.solve(BASE).lower_bound)
