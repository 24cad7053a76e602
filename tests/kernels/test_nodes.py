"""The relaxations of the exact solver's complex nodes, which are solved several at a time."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._kernels.primitives import packs
from mbqcqp.certificate._trees import sectors
from mbqcqp.certificate._trees.phase_model import build_model
from mbqcqp.exact._phases.relaxing import _relax_complex, relax
from tests.oracles import gaussian

N_USERS = 7


def states(rng, model, count):
    """Codes that a random beam meets, so that every state is feasible."""
    amplitudes = gaussian(rng, count, model.dimension) @ model.directions[0].conj().T
    phases = np.angle(amplitudes / amplitudes[:, :1]) % (2 * np.pi)
    n_arcs = 2 ** rng.integers(2, 6, phases.shape)
    arcs = n_arcs + (phases / (2 * np.pi) * n_arcs).astype(int)
    codes = np.choose(rng.integers(3, size=arcs.shape), [sectors.FREE, sectors.ANY_PHASE, arcs])
    codes[:, 0] = sectors.POSITIVE
    return codes.astype(np.int32)


def problem(seed, n_antennas):
    rng = np.random.default_rng(seed)
    formulation = mb.MultiSlotProblem(gaussian(rng, N_USERS, n_antennas), 1).formulate()
    return rng, formulation, build_model(formulation)


def bounds(model, codes, unit, ceiling=np.inf, tolerance=1e-9):
    slots, ceilings = np.zeros(len(codes), int), np.full(len(codes), ceiling)
    return relax(model, slots, codes, unit, tolerance, ceilings)[0].bounds


def test_packing_is_undone_by_unpacking():
    array, order = gaussian(np.random.default_rng(0), 8, 3, 2), np.array([5, 2, 7, 0, 1, 3, 6, 4])
    for given in (array, array.real):
        assert np.array_equal(packs.unpack(packs.pack(given, order), order.argsort()), given)


@pytest.mark.parametrize("n_antennas", [1, 3, 9])
def test_without_cuts_a_node_is_the_ordinary_relaxation(n_antennas):
    _, formulation, model = problem(0, n_antennas)
    wanted = mb.StructuredRelaxation().solve(formulation).lower_bound
    found = bounds(model, np.full((1, N_USERS), sectors.ANY_PHASE, np.int32), wanted)
    assert found == pytest.approx([wanted], rel=1e-6)


@pytest.mark.parametrize("n_antennas", [2, 4, 9])
@pytest.mark.parametrize("seed", range(3))
def test_a_feasible_point_costs_no_more_than_the_proved_bound(seed, n_antennas):
    rng, _, model = problem(seed, n_antennas)
    for state in states(rng, model, 10):
        users, unit = np.argsort(-state)[: np.count_nonzero(state)], 100.0
        members, codes = model.directions[0, users], state[users]
        levels = model.thresholds[0, users] / np.sqrt(unit)
        given = members[None], levels[None], codes[None], 1e-9, np.array([np.inf])
        (lifted,) = _relax_complex(*given)[2]
        gains = ((members.conj() @ lifted[:-1, :-1]) * members).sum(axis=1).real / levels**2
        normals, offsets = sectors.cuts(codes)
        amplitudes = members.conj() @ lifted[:-1, -1] / levels
        assert np.linalg.eigvalsh(lifted)[0] > -1e-9 and lifted[-1, -1] == pytest.approx(1)
        assert gains.min() > 1 - 1e-5
        assert ((normals.conj() * amplitudes[:, None]).real > offsets - 1e-5).all()
        power = unit * np.trace(lifted[:-1, :-1]).real
        assert bounds(model, state[None], unit) == pytest.approx([power], rel=1e-4)


def test_a_bound_does_not_depend_on_the_other_problems_of_its_pack():
    rng, _, model = problem(0, 3)
    codes = states(rng, model, 23)
    codes[:, 1:3] = np.maximum(codes[:, 1:3], sectors.ANY_PHASE)
    together, order = bounds(model, codes, 30.0, 1.0, 1e-3), rng.permutation(len(codes))
    assert np.array_equal(bounds(model, codes[order], 30.0, 1.0, 1e-3), together[order])
    alone = np.concatenate([bounds(model, state[None], 30.0, 1.0, 1e-3) for state in codes])
    assert alone == pytest.approx(together, rel=1e-9)


def test_a_contradiction_is_proved_to_exceed_the_ceiling():
    model = build_model(mb.MultiSlotProblem([[1, 1j], [2, 2j]], 1).formulate())
    opposed = np.array([[sectors.POSITIVE, sectors.FIRST_ARC + 2]], np.int32)
    assert bounds(model, opposed, 1.0, ceiling=50.0)[0] > 49.99
