"""On models that came later, an older outside stage gives a clear error or a sound result."""

import runpy
from pathlib import Path

import pytest

import mbqcqp as mb
from mbqcqp.testing import _network_problems

PROBLEMS = _network_problems()
STAGES = {
    f"{program}.{name}": stage
    for program in ("program", "second_program")
    for name, stage in runpy.run_path(str(Path(__file__).with_name(f"{program}.py"))).items()
    if isinstance(stage, type) and issubclass(stage, mb.Relaxation | mb.Rounder)
}
# The problems that each stage can handle, by their place in the list.
HANDLED = {
    "program.EachUserAlone": {4, 5},
    "program.ThroughCovariances": set(range(7)),
    "program.BestPolishedDraw": {4, 5},
    "program.ScaledDraw": {5},
    "second_program.WithoutInterference": set(range(7)),
    "second_program.CheckedDraws": set(range(7)) - {2},
}


@pytest.fixture(scope="module")
def references():
    return [mb.solve(problem, seed=0, effort="low") for problem in PROBLEMS]


@pytest.mark.parametrize("name", HANDLED)
def test_it_solves_what_it_can_and_is_never_wrong(name, references):
    stage = STAGES[name]()
    role = "rounder" if isinstance(stage, mb.Rounder) else "relaxation"
    solver = mb.Solver(**{"rounder": mb.AnnealingRounder(effort="low"), role: stage})
    for place, (problem, reference) in enumerate(zip(PROBLEMS, references)):
        try:
            result = solver.solve(problem, seed=0)
        except mb.SolverError as error:
            assert place not in HANDLED[name]
            assert not isinstance(error, mb.InfeasibleError)
            assert type(stage).__name__ in str(error)
        else:
            assert result.verify(problem)
            assert result.lower_bound <= reference.power * (1 + 1e-9)
            assert result.power >= reference.lower_bound * (1 - 1e-9)
