import inspect

import pytest

import mbqcqp as mb


@pytest.mark.parametrize(
    ("call", "pointer"),
    [
        (lambda: mb.MultiSlotProblem([[1]], slots=2), "Did you mean 'n_slots'"),
        (lambda: mb.MultiGroupProblem([[1]], [0], antenna_limits=1), "mean 'antenna_limit'"),
        (lambda: mb.WidebandProblem([[[1]]], snr_db=3), r"link=LinkBudget\(snr_db="),
        (lambda: mb.TwoSlotProblem([[1]], groups=[0]), "MultiGroupProblem"),
        (lambda: mb.Solver(effort="low"), r"mbqcqp.solve.*AnnealingRounder"),
        (lambda: mb.ExactSolver(timelimit=1), "mean 'time_limit'"),
        (lambda: mb.AnnealingRounder(efort="low"), "mean 'effort'"),
        (lambda: mb.GaussianRounder(xyz=1), "It takes n_samples"),
        (lambda: mb.LinkBudget(SINR_dB=3), "mean 'snr_db'"),
        (lambda: mb.solve(mb.TwoSlotProblem([[1]]), sead=0), "mean 'seed'"),
    ],
)
def test_an_unknown_option_gets_a_pointer(call, pointer):
    with pytest.raises(TypeError, match=f"unexpected keyword argument.*{pointer}"):
        call()


def test_a_method_of_the_formulation_is_pointed_to():
    with pytest.raises(AttributeError, match=r"problem.formulate\(\).with_floor"):
        mb.TwoSlotProblem([[1]]).with_floor(1.0)


def test_limits_in_watts_without_a_noise_power_are_pointed_out():
    with pytest.raises(mb.InfeasibleError, match="no noise power was given"):
        mb.solve(mb.TwoSlotProblem([[1e-5, 1e-5]], antenna_limit=0.1))


def test_signatures_still_name_the_options():
    for function, name in ((mb.Solver, "rounder"), (mb.LinkBudget, "snr"), (mb.solve, "effort")):
        assert inspect.signature(function).parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
