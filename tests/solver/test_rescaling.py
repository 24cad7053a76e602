"""Channels in any units give the same answers, and the same verdicts on proofs."""

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from tests.mixes.draw import Drawing
from tests.mixes.networks import NetworkDrawing

# Powers of two change no digit. These take the channels near both ends of the stated range.
FACTORS = 2.0 ** np.array([-170, -24, 24, 170])


def rescaled(formulation, factor):
    """The same problem with channels that are ``factor`` times as large."""
    caps, switches, radii = formulation.caps, formulation.switches, formulation.error_radii
    return attrs.evolve(
        formulation,
        demands=formulation.demands * factor,
        caps=attrs.evolve(caps, limits=caps.limits / factor**2),
        switches=switches and attrs.evolve(switches, costs=switches.costs / factor**2),
        error_radii=None if radii is None else radii * factor,
    )


def outcome(solver, formulation):
    try:
        return solver.solve(formulation, seed=0)
    except (mb.InfeasibleError, mb.NoSolutionFoundError) as error:
        return error


def faults(seed):
    mix = (Drawing, NetworkDrawing)[seed % 2](np.random.default_rng([7, seed])).mix()
    formulation = rescaled(mix.formulation, 1 / mix.unit)
    solver = mb.ExactSolver(gap=1e-2) if mix.is_tiny and seed % 4 < 2 else mb.Solver()
    first = outcome(solver, formulation)
    if mix.planted < np.inf:
        assert isinstance(first, mb.Result)
    for factor in np.random.default_rng(seed).choice(FACTORS, 2, replace=False):
        problem = rescaled(formulation, factor)
        found = outcome(solver, problem)
        assert type(found) is type(first)
        if isinstance(found, mb.InfeasibleError):
            assert found.proof.verify(problem)
        if isinstance(found, mb.Result):
            yield from compared(first, found, problem, factor)


def compared(first, found, problem, factor):
    if found.status is not first.status:
        yield f"{found.status} for {first.status}"
    if found.power * factor**2 != pytest.approx(first.power, rel=0.02):
        yield "the power differs"
    if found.lower_bound * factor**2 != pytest.approx(first.lower_bound, rel=0.011):
        yield "the bound differs"
    if not found.verify(problem) or problem.violations(
        first.beamformers / factor, first.assignment
    ):
        yield "a true claim is refused"
    lowered = found.beamformers * np.sqrt(found.lower_bound / (found.power or 1)) * 0.99
    if (
        found.lower_bound
        and problem.switches is None
        and not problem.violations(lowered, found.assignment)
    ):
        yield "beams below the bound pass"
    power = 2 * found.power
    if found.power and attrs.evolve(
        found.certificate, power=power, lower_bound=1.01 * found.power
    ).verify(problem):
        yield "a bound above the power passes"


@pytest.mark.parametrize("seed", range(24))
def test_a_random_mix_in_other_units(seed):
    assert not list(faults(seed))


@pytest.mark.parametrize("factor", FACTORS)
def test_a_proof_of_infeasibility_holds_for_its_own_problem_alone(factor):
    def problem(second):
        return mb.MultiGroupProblem(
            factor * np.array([[1, 0], second]), [0, 1], link=mb.LinkBudget(snr=2)
        )

    with pytest.raises(mb.InfeasibleError) as caught:
        mb.solve(problem([1, 0]))
    proof = caught.value.proof
    assert proof.verify(problem([1, 0]))
    for shrinkage in (1, 1e-100, 1e-200, 1e-300):
        edited = attrs.evolve(proof, multipliers=proof.multipliers * shrinkage)
        assert not edited.verify(problem([1, 1e-3]))
