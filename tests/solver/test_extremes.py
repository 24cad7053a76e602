"""Extreme but ordinary inputs to the wider models, each with a known answer."""

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

H = gaussian(np.random.default_rng(0), 6, 4)
ONE = 1 / np.linalg.norm(H[0]) ** 2
TARGET = mb.LinkBudget(snr=10)


def bare(demands, n_slots=1, **options):
    return mb.Formulation(demands=demands, n_slots=n_slots, **options)


def nearly_equal(angle):
    """Two users at a target of 10, and their power by the fixed point of duality."""
    sine = np.sin(angle) ** 2
    power = (9 + np.sqrt(81 + 40 * sine)) / sine
    channels = [[1.0, 0], [np.cos(angle), np.sin(angle)]]
    return mb.MultiGroupProblem(channels, [0, 1], link=TARGET), power


SPLIT = np.diag([1.0, -1.0])
KNOWN = {
    "one antenna, phase-only": lambda: (
        mb.MultiSlotProblem(H[:, :1], 2, phase_bits=3),
        1 / np.abs(H[:, 0]).min() ** 2,
    ),
    "one antenna, groups take turns": lambda: (
        mb.MultiGroupProblem(np.ones((5, 1)), np.arange(5), 5, link=TARGET),
        50,
    ),
    "one user, many slots": lambda: (mb.MultiGroupProblem(H[:1], [0], 40, priorities=7), 7 * ONE),
    "equal subcarriers": lambda: (mb.WidebandProblem(np.tile(H[0], (3, 50, 1)), 3), ONE),
    "a dead antenna, phase-only": lambda: (
        mb.MultiSlotProblem([[1, 1j, 0]], 1, phase_only=True),
        0.75,
    ),
    "fine phases": lambda: (
        mb.MultiSlotProblem(H[:1], 1, phase_bits=12),
        4 / np.abs(H[0]).sum() ** 2,
    ),
    "a phase-only null": lambda: (
        bare([[1, 0j]]).with_phase_only().with_cap(1e-14, vectors=[[1, 1]]),
        2,
    ),
    "groups 120 dB apart": lambda: (
        mb.MultiGroupProblem(np.diag([1e-3, 1e3]), [0, 1], link=TARGET),
        1e7,
    ),
    "a target of 80 dB": lambda: (
        mb.MultiGroupProblem(H[:3], [0, 1, 2], link=mb.LinkBudget(snr_db=80)),
        1e8 * np.linalg.norm(np.linalg.pinv(H[:3])) ** 2,
    ),
    "a target of -80 dB": lambda: (
        mb.MultiGroupProblem(H[:3], [0, 1, 2], link=mb.LinkBudget(snr_db=-80)),
        1e-8 * (np.linalg.norm(H[:3], axis=1) ** -2).sum(),
    ),
    "groups 1e-2 apart": lambda: nearly_equal(1e-2),
    "groups 1e-3 apart": lambda: nearly_equal(1e-3),
    "a floor alone": lambda: (bare(H, 2, priorities=0).with_floor(1, vectors=H[:1]), ONE),
    "a huge floor": lambda: (bare(H).with_floor(1e12, vectors=H[:1]), 1e12 * ONE),
    "a tiny floor": lambda: (bare(H[:1]).with_floor(1e-20, vectors=H[1:2]), ONE),
    "a floor that no user hears": lambda: (bare([[1.0, 0]]).with_floor(3, antennas=[1]), 4),
    "a floor equal to a cap": lambda: (bare(H[:1]).with_floor(5).with_cap(5), 5),
    "an equality stated twice": lambda: (
        bare([[1.0, 0]])
        .with_constraint(SPLIT, at_least=0, at_most=0)
        .with_constraint(2 * SPLIT, at_least=0, at_most=0),
        2,
    ),
    "a slot without a constraint": lambda: (
        bare([[1.0, 0]], 2).with_constraint([SPLIT, 0 * SPLIT], at_most=0, per_slot=True),
        1,
    ),
    "a stream without users": lambda: (bare(H[:1]).with_streams([2]), ONE),
    "nobody to serve": lambda: (bare(H, 2, priorities=0).with_streams(np.arange(6) % 2), 0),
}

IMPOSSIBLE = {
    "a floor above a cap": lambda: bare(H).with_floor(50.01).with_cap(50),
    "a floor along nothing": lambda: bare(H).with_floor(1, vectors=np.zeros((1, 4))),
    "a negative power": lambda: bare(H).with_constraint(np.eye(4), at_most=-1),
    "a bundle too large": lambda: (
        bare(H, 2).with_bundles([0, 0, 0, 0, 1, 2]).with_rule(at_most=1.5, per_slot=True)
    ),
}


@pytest.mark.parametrize(
    "solver", [mb.Solver(), mb.ExactSolver(gap=1e-3)], ids=["default", "exact"]
)
@pytest.mark.parametrize("name", KNOWN)
def test_the_known_optimum_is_found_and_no_more_is_claimed(name, solver):
    problem, least = KNOWN[name]()
    result = solver.solve(problem, seed=0)
    assert result.verify()
    assert result.power == pytest.approx(least, rel=1e-3, abs=0)
    assert 0.99 * least <= result.lower_bound <= least * (1 + 1e-6)


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_a_contradiction_is_proved(name):
    with pytest.raises(mb.InfeasibleError) as caught:
        mb.solve(IMPOSSIBLE[name](), seed=0)
    assert caught.value.proof.verify(IMPOSSIBLE[name]())


@pytest.mark.parametrize("name", ["phases", "opposite"])
def test_no_power_is_so_large_that_a_contradiction_fits_in_the_tolerance(name):
    split = bare(H[:, :2]).with_constraint(SPLIT, at_least=1)
    problem = (
        split.with_phase_only() if name == "phases" else split.with_constraint(SPLIT, at_most=0)
    )
    assert problem.violations(np.full((1, 2), 1e6), np.ones((6, 1)))
    # The terms cancel exactly, so no proof has a margin for rounding error, and none is asked for.
    with pytest.raises((mb.InfeasibleError, mb.NoSolutionFoundError)):
        mb.solve(problem, seed=0)


def test_an_exact_null_is_met():
    formulation = bare([[1.0, 1]]).with_constraint(np.diag([1.0, 0]), at_most=0)
    assert mb.solve(formulation, seed=0).power == pytest.approx(1)


@pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-9, 1e-11])
def test_nearly_equal_groups_are_never_proved_infeasible(angle):
    problem, least = nearly_equal(angle)
    try:
        bound = mb.solve(problem, seed=0).lower_bound
    except mb.NoSolutionFoundError as error:
        bound = error.lower_bound
    assert 10 <= bound <= least * (1 + 1e-6)  # Either user alone needs 10.


@pytest.mark.parametrize("size", [1e-50, 1e50])
@pytest.mark.parametrize("kind", ["groups", "phases", "floor"])
def test_the_scale_of_the_channels_changes_nothing(kind, size):
    def solved(size):
        formulation = bare(size * H, 2)
        return mb.solve(
            {
                "groups": formulation.with_streams(np.arange(6) % 3),
                "phases": formulation.with_phase_only(),
                "floor": formulation.with_floor(3 / size**2, antennas=[0]),
            }[kind],
            seed=0,
        )

    scaled, plain = solved(size), solved(1.0)
    assert scaled.lower_bound * size**2 == pytest.approx(plain.lower_bound, rel=1e-5)
    assert scaled.power * size**2 == pytest.approx(plain.power, rel=0.01)


def test_max_min_with_a_floor_above_the_budget_says_so():
    with pytest.raises(mb.SolverError, match="budget"):
        mb.maximize_margin(bare(H).with_floor(20), power_budget=10, seed=0)


@pytest.mark.parametrize("budget", [1e15, 1e30])
def test_max_min_with_a_huge_budget_reaches_what_interference_allows(budget):
    problem = mb.MultiGroupProblem(H, np.arange(6) % 3, link=TARGET)
    ample = mb.maximize_margin(problem, power_budget=1e8, seed=0)
    fair = mb.maximize_margin(problem, power_budget=budget, seed=0)
    assert fair.margin == pytest.approx(ample.margin, rel=0.02)
    assert fair.verify(problem)
