"""The stored instances of whole networks."""

import pytest

import mbqcqp as mb
from tests.network_cases import ROWS, problem_of


def rows_of(*kinds, most_users=24):
    rows = [row for row in ROWS if row["kind"] in kinds and int(row["users"]) <= most_users]
    return pytest.mark.parametrize("row", rows, ids=lambda row: row["name"])


@rows_of("grouping", "selection", "robust", "multicell", "layered", "secure")
def test_the_default_meets_the_bound_and_the_best_known_power(row):
    problem = problem_of(row)
    if row["bound"] == "inf":
        with pytest.raises(mb.InfeasibleError) as caught:
            mb.solve(problem, seed=0)
        assert caught.value.proof.verify(problem)
        return
    result = mb.solve(problem, seed=0)
    assert result.verify(problem)
    assert result.power <= 1.03 * float(row["best_power"])
    if row["bound"]:
        accuracy = 1e-3 if row["kind"] == "robust" else 1e-4
        assert result.lower_bound == pytest.approx(float(row["bound"]), rel=accuracy)


@pytest.mark.parametrize("name", ["grouping01", "grouping03", "selection12", "selection14"])
def test_the_exact_solver_closes(name):
    row = next(row for row in ROWS if row["name"] == name)
    result = mb.ExactSolver(gap=1e-3).solve(problem_of(row), seed=0)
    assert result.status is mb.Status.OPTIMAL
    assert result.verify(problem_of(row))
    assert result.power == pytest.approx(float(row["best_power"]), rel=1e-3)
