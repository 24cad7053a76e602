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


@pytest.fixture(scope="module")
def references():
    return [mb.solve(problem, seed=0, effort="low") for problem in PROBLEMS]


@pytest.mark.parametrize("name", STAGES)
def test_it_is_never_wrong(name, references):
    stage = STAGES[name]()
    role = "rounder" if isinstance(stage, mb.Rounder) else "relaxation"
    solver = mb.Solver(**{"rounder": mb.AnnealingRounder(effort="low"), role: stage})
    for problem, reference in zip(PROBLEMS, references):
        try:
            result = solver.solve(problem, seed=0)
        except mb.SolverError as error:
            assert not isinstance(error, mb.InfeasibleError)
            assert type(stage).__name__ in str(error)
        else:
            assert result.verify(problem)
            assert result.lower_bound <= reference.power * (1 + 1e-9)
            assert result.power >= reference.lower_bound * (1 - 1e-9)
