import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.relaxations import picos_sdp
from tests.oracles import gaussian, random_mix, reference_cases

SMALL = [(row["name"], problem) for row, problem in reference_cases() if "small" in row["name"]]


@pytest.mark.parametrize("problem", [p for _, p in SMALL], ids=[name for name, _ in SMALL])
def test_the_two_relaxations_agree(problem):
    bound = mb.PicosSDPRelaxation().solve(problem).lower_bound
    assert bound == pytest.approx(mb.StructuredRelaxation().solve(problem).lower_bound, rel=1e-6)


INFEASIBLE_MIXES = {102, 103, 105, 111, 113, 114, 116, 120, 126, 127, 130, 131, 132, 133, 136}


@pytest.mark.parametrize("seed", range(100, 140))
def test_they_agree_on_random_mixes(seed):
    formulation, outcomes = random_mix(np.random.default_rng(seed)), []
    for relaxation in (mb.StructuredRelaxation(), mb.PicosSDPRelaxation()):
        try:
            outcomes.append(relaxation.solve(formulation).lower_bound)
        except mb.InfeasibleError:
            outcomes.append(np.inf)
    assert outcomes[0] == pytest.approx(outcomes[1], rel=1e-5, abs=0)
    assert (outcomes[0] == np.inf) == (seed in INFEASIBLE_MIXES)


def test_stopping_early_gives_a_weaker_valid_bound_and_says_so():
    problem = SMALL[17][1]
    solver = mb.Solver(relaxation=mb.PicosSDPRelaxation(max_iterations=3))
    certificate = solver.solve(problem, seed=0).certificate
    assert 0 < certificate.lower_bound < mb.PicosSDPRelaxation().solve(problem).lower_bound
    assert not certificate.converged
    assert certificate.verify(problem)


def test_a_tolerance_that_cvxopt_cannot_reach_still_gives_the_bound():
    relaxed = mb.PicosSDPRelaxation(tolerance=1e-12).solve(mb.TwoSlotProblem(np.eye(3)))
    assert relaxed.lower_bound == pytest.approx(3)


def test_a_failure_of_the_back_end_is_our_error_with_a_remedy(monkeypatch):
    monkeypatch.setattr(picos_sdp._Model, "solve", lambda *_: 1 / 0)
    with pytest.raises(mb.SolverError, match="use the default StructuredRelaxation"):
        mb.PicosSDPRelaxation().solve(SMALL[0][1])


def test_a_model_that_cannot_fit_is_refused():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 200, 128), 4)
    with pytest.raises(ValueError, match=r"GiB.*default StructuredRelaxation"):
        mb.PicosSDPRelaxation().solve(problem)
