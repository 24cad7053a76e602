"""The children of a node cover it, and the inequalities of a code hold on its arc."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.certificate._trees import sectors as _sectors
from mbqcqp.certificate._trees.branching import ON_SCHEDULE, branch, can_branch, root_state
from mbqcqp.certificate._trees.phase_model import build_model
from mbqcqp.certificate._trees.rules import Rules


def arc(code):
    n_arcs = 2 ** (int(code).bit_length() - 1)
    return 2 * np.pi * (code - n_arcs + np.array([0, 1])) / n_arcs


def has_phase(code, phase):
    if code in (2, 3):
        return np.isclose(np.cos(phase), 1 if code == 2 else -1, rtol=0, atol=1e-14)
    return code < 2 or arc(code)[0] <= phase % (2 * np.pi) <= arc(code)[1]


def contains(state, schedule, phases):
    """Whether some order of the slots, and some turn of each beam, lies in the state."""

    def fits(codes, served, angles):
        turns = angles[codes == 2] if (codes == 2).any() else [0]
        return (
            served[codes > 0].all()
            and not served[codes < 0].any()
            and all(map(has_phase, codes, angles - turns[0]))
        )

    return any(
        all(map(fits, state.T, schedule.T[list(order)], phases.T[list(order)]))
        for order in itertools.permutations(range(state.shape[1]))
    )


@pytest.mark.parametrize("field", ["real", "complex"])
def test_every_point_of_a_node_is_in_a_child(field, draw):
    rng = np.random.default_rng(0)
    problem = mb.MultiSlotProblem(draw(0, (4, 2), field), n_slots=3, priorities=[1, 2, 2, 1])
    model = build_model(problem.formulate())
    choices = np.array(list(itertools.product(range(4), range(ON_SCHEDULE, 3))))
    for _ in range(25):
        places = rng.random((4, 3)).argsort(axis=1)
        schedule = (places < problem.priorities[:, None]) | (rng.random((4, 3)) < 0.2)
        phases = np.pi * (
            rng.integers(2, size=(4, 3)) if field == "real" else 2 * rng.random((4, 3))
        )
        state = root_state(model)
        for _ in range(25):
            open_choices = choices[can_branch(np.tile(state, (len(choices), 1, 1)), *choices.T)]
            if not len(open_choices):
                break
            children = branch(model, state[None], *rng.choice(open_choices)[:, None]).states
            homes = [child for child in children if contains(child, schedule, phases)]
            assert homes
            state = homes[-1]


@pytest.mark.parametrize("code", [4, 5, 6, 7, 8, 15, 37, 1000, 2**29 + 12345])
def test_cuts_hold_on_their_arc_and_touch_it(code):
    points = np.exp(1j * np.linspace(*arc(code), 33))[:, None] * np.array([1, 1.5, 40])
    normals, offsets = _sectors.cuts(np.array(code))
    slack = (normals.conj() * points.reshape(-1, 1)).real - offsets
    np.testing.assert_allclose(slack.min(axis=0), 0, atol=1e-13)


def test_a_code_implies_exactly_the_codes_that_contain_it():
    phases = np.append((np.arange(64) + 0.5) * np.pi / 32, [0, np.pi])
    regions = {code: {p for p in phases if has_phase(code, p)} for code in range(1, 32)}
    for known, assumed in itertools.product(regions, repeat=2):
        implied = _sectors.implies(np.array(known), np.array(assumed))
        if implied or known >= _sectors.FIRST_ARC:
            assert implied == (regions[known] <= regions[assumed])
    assert not _sectors.implies(np.array([[-1], [0]]), np.arange(1, 32)).any()


@pytest.mark.parametrize("seed", range(6))
def test_rules_close_only_nodes_without_a_schedule(seed):
    rng = np.random.default_rng(seed)
    formulation = (
        mb.Formulation(demands=np.eye(3), n_slots=2, priorities=[0, 1, 0])
        .with_rule(users=[2], weights=0.3, at_most=0.3)
        .with_rule(weights=rng.integers(-2, 4, (3, 2)), at_least=2)
    )
    schedules = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 3, 2)
    lawful = np.array([s for s in schedules if not formulation.violations(np.ones((2, 3)), s)])
    states = np.array(list(itertools.product([-1, 0, 1], repeat=6))).reshape(-1, 3, 2)
    agree = (states[:, None] == 0) | (states[:, None] == 2 * lawful.reshape(-1, 3, 2) - 1)
    # With one general rule the test is exact.
    np.testing.assert_array_equal(
        Rules.of(formulation).may_hold(states > 0, states == 0), agree.all(axis=(2, 3)).any(axis=1)
    )
