"""The solver finds and proves the optimum."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import ExactSolver

FIELDS = ["real", "complex"]


def _tiny(name, draw, seed, field):
    def channels(*shape):
        return draw(seed, (*shape, 3 if field == "real" else 2), field)

    five = mb.Formulation(demands=channels(5), n_slots=3)
    factors = draw(seed + 50, (3, five.n_antennas, 4), field)
    matrices = factors @ factors.conj().swapaxes(1, 2)
    bands = channels(3, 5)
    bands[0, 0] = bands[2, 1] = 0
    repeated = channels(7)
    repeated[5], repeated[6] = repeated[0], -2 * repeated[1]
    apart = 10.0 ** np.array([0, 5, 0, 0, 5, 0, 2.5])[:, None]
    return {
        "one slot": lambda: mb.MultiSlotProblem(channels(7), n_slots=1),
        "two slots": lambda: mb.TwoSlotProblem(channels(7)),
        "priorities": lambda: mb.MultiSlotProblem(
            channels(5), n_slots=3, priorities=[2, 1, 3, 2, 1]
        ),
        "four slots": lambda: mb.MultiSlotProblem(channels(4), n_slots=4, priorities=[3, 2, 2, 1]),
        "sub-bands": lambda: mb.SubbandProblem(bands, priorities=[1, 2, 1, 2, 1]),
        "equal sub-bands": lambda: mb.SubbandProblem(channels(2, 5)[[0, 1, 0]]),
        "admission": lambda: mb.AdmissionProblem(channels(7), n_served=4),
        "admission in slots": lambda: mb.AdmissionProblem(channels(7), n_served=5, n_slots=2),
        "weights": lambda: five.with_costs([1.2, 1.0, 1.0]),
        "cost matrices": lambda: five.with_costs(matrices),
        "full slots": lambda: five.with_rule(at_most=2, per_slot=True),
        "small first slot": lambda: five.with_rule(slots=[0], at_most=1),
        "banned slots": lambda: five.with_rule(users=[0, 1, 2], slots=[0, 1], at_most=0),
        "signed weights": lambda: five.with_rule(weights=draw(seed, (5, 3)), at_least=1),
        "twice each": lambda: five.with_rule(
            users=[0, 1], weights=0.1, at_least=0.2, per_user=True
        ),
        "repeated users": lambda: mb.TwoSlotProblem(repeated),
        "100 dB apart": lambda: mb.TwoSlotProblem(channels(7) * apart),
        "admission 100 dB apart": lambda: mb.AdmissionProblem(channels(7) / apart, n_served=4),
    }[name]()


@pytest.mark.parametrize(("field", "seed"), [("real", 0), ("real", 1), ("complex", 2)])
@pytest.mark.parametrize(
    "name",
    [
        *("one slot", "two slots", "priorities", "four slots", "sub-bands", "equal sub-bands"),
        *("admission", "admission in slots", "weights", "cost matrices", "full slots"),
        *("small first slot", "banned slots", "signed weights", "twice each", "repeated users"),
        *("100 dB apart", "admission 100 dB apart"),
    ],
)
def test_agrees_with_enumeration(name, field, seed, draw, enumerate_optimum, solve_unaided):
    problem = _tiny(name, draw, seed, field)
    gap = 1e-6 if field == "real" else 1e-3
    result, best = solve_unaided(problem, gap=gap), enumerate_optimum(problem)
    assert result.status is mb.Status.OPTIMAL
    assert result.verify(problem)
    assert result.certificate.lower_bound <= best * (1 + 1e-10)
    assert result.certificate.ratio <= 1 + gap
    assert result.power == pytest.approx(best, rel=gap if field == "real" else 0.03)


def test_every_real_reference_case_closes_at_its_optimum(reference):
    real = [case for case in reference.values() if np.isrealobj(case[0].channels)]
    assert len(real) == 45
    for problem, optimum in real:
        result = ExactSolver(gap=1e-6).solve(problem, seed=0)
        assert result.status is mb.Status.OPTIMAL
        assert result.power == pytest.approx(optimum, rel=1e-6)
        assert result.power / (1 + 1e-6) <= result.certificate.lower_bound <= optimum * (1 + 1e-8)
        assert result.verify(problem)


@pytest.mark.parametrize("name", ["small027", "small048", "small066", "small033"])
def test_complex_reference_cases_close(name, reference):
    problem, best = reference[name]
    result = ExactSolver(gap=1e-3).solve(problem, seed=0)
    assert result.status is mb.Status.OPTIMAL
    assert result.certificate.relaxation_bound < 0.95 * result.certificate.lower_bound
    assert result.power / (1 + 1e-3) <= result.certificate.lower_bound <= best
    assert result.verify(problem)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_scale_changes_only_the_units(field, scale, draw, solve_unaided):
    channels = draw(3, (7, 3), field)
    plain = solve_unaided(mb.TwoSlotProblem(channels), gap=1e-4)
    scaled = solve_unaided(mb.TwoSlotProblem(scale * channels), gap=1e-4)
    assert scaled.status is mb.Status.OPTIMAL
    assert scaled.verify()
    assert scaled.power * scale**2 == pytest.approx(plain.power, rel=1e-4)


@pytest.mark.parametrize("field", FIELDS)
def test_many_antennas_with_few_users(field, draw, solve_unaided):
    channels = draw(4, (6, 3), field)
    isometry = np.linalg.qr(draw(5, (128, 3), field))[0]
    wide = solve_unaided(mb.TwoSlotProblem(channels @ isometry.T))
    assert wide.status is mb.Status.OPTIMAL
    assert wide.verify()
    assert wide.power == pytest.approx(solve_unaided(mb.TwoSlotProblem(channels)).power, rel=1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("channels", "priorities", "optimum"),
    [
        ([[3, 4]], 2, 2 / 25),
        ([[1, 0, 0], [0, 2, 0], [0, 0, 1]], [1, 2, 1], 2.5),
        ([[1], [2], [4]], [1, 1, 2], 1 + 1 / 16),
    ],
    ids=["one user", "orthogonal users", "one antenna"],
)
def test_closed_forms(channels, priorities, optimum, dtype, solve_unaided):
    problem = mb.MultiSlotProblem(np.array(channels, dtype), n_slots=2, priorities=priorities)
    result = solve_unaided(problem, gap=1e-6)
    assert optimum / (1 + 1e-6) <= result.certificate.lower_bound <= optimum
    assert result.verify()


def test_nobody_to_serve():
    result = ExactSolver().solve(mb.Formulation(demands=np.eye(2), n_slots=2, priorities=0))
    assert (result.status, result.power, result.verify()) == (mb.Status.OPTIMAL, 0, True)
