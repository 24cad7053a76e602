"""A hybrid array: phase shifters behind a few RF chains, designed together with the precoder."""

import math
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, Seed
from mbqcqp.control import OPTIMALITY_GAP, Status
from mbqcqp.design._analog import AnalogNetwork
from mbqcqp.design._factoring import exact_factors
from mbqcqp.design._running import as_bits, not_found, run_search, steering, with_account
from mbqcqp.design._search import Design, Search
from mbqcqp.design._solving import solve_within
from mbqcqp.design._wiring import as_wiring
from mbqcqp.design.results import HybridResult, hybrid_beams
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result import Result

# The share of a time limit for the fully digital solve, which gives the bound and the starts.
_DIGITAL_SHARE = 0.25


@pointing_out_slips
def optimize_hybrid(
    problem: Problem | Formulation,
    n_chains: int,
    bits: int | None = None,
    seed: Seed = 0,
    *,
    subarrays: bool | ArrayLike = False,
    shared_analog: bool = False,
    effort: Literal["low", "normal", "high"] = "normal",
    time_limit: float | None = None,
    progress: bool = False,
) -> HybridResult:
    """Solve a problem with beams that a hybrid analog and digital array can make.

    The beams are ``digital @ analog.swapaxes(1, 2)``, where the entries of ``analog`` have modulus
    one. The result is one for the problem as given, with the bound of a fully digital array. With
    two chains for each stream of a slot, full connection and continuous phases, it reproduces the
    beams of a fully digital array exactly.

    Parameters
    ----------
    problem : Problem or Formulation
        A complex problem, without phase-only beams or antennas that switch off.
    n_chains : int
        The number of RF chains, at least one for each stream that a slot must send.
    bits : int, optional
        Allow only the phases that are multiples of ``2 * pi / 2 ** bits``.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, unless the time limit cuts the search short.
    subarrays : bool, or array of shape (N,) or (N, n_chains)
        By default each chain feeds every antenna. With True each feeds one block of neighbouring
        antennas. An array gives each antenna's chain, or is a mask of the phase shifters.
    shared_analog : bool
        Whether one analog matrix serves all slots, as it must for sub-bands. By default each slot
        has its own.
    effort : {"low", "normal", "high"}
        How many starts to descend from, and how long to search for the beams.
    time_limit : float, optional
        The seconds after which the best design so far is returned.
    progress : bool
        Whether to show the stage, the bound and the best power on standard error.

    Returns
    -------
    HybridResult
        The analog and digital parts, and the result for their product.

    Raises
    ------
    InfeasibleError
        If the problem was proved infeasible even for a fully digital array.
    NoSolutionFoundError
        If no feasible hybrid beams were found, though that was not proved impossible.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` holds the best design so far, or None.

    Examples
    --------
    One chain gives both antennas one amplitude, where a digital array would need a power of 0.1.

    >>> import mbqcqp as mb
    >>> design = mb.optimize_hybrid(mb.MultiSlotProblem([[1, 3j]], n_slots=1), n_chains=1)
    >>> round(design.result.power, 6), round(design.result.lower_bound, 6)
    (0.125, 0.1)
    """
    formulation, bits = formulation_of(problem), as_bits(bits)
    wiring = as_wiring(formulation, n_chains, subarrays, shared_analog)
    with steering(effort, time_limit, seed, progress) as control:
        control.ledger.begin("digital")
        control.report()
        ideal = solve_within(control, _DIGITAL_SHARE, formulation, effort)
        control.ledger.begin("digital", lower_bound=ideal.lower_bound)
        beams = stacked_beams(formulation, ideal.beamformers)

        def outcome(
            analog: Array, digital: Array, assignment: Array, is_interrupted: bool = False
        ) -> HybridResult:
            analog = np.broadcast_to(analog, (formulation.n_slots, *analog.shape[1:]))
            result = _with_beams(ideal, hybrid_beams(analog, digital), assignment)
            result = with_account(result, control, is_interrupted=is_interrupted)
            return HybridResult(analog=analog, digital=digital, result=result, bits=bits)

        exact = exact_factors(beams, wiring, bits)
        if exact is not None and not formulation.violations(
            hybrid_beams(*exact).reshape(formulation.beam_shape), ideal.assignment
        ):
            control.report(power=ideal.power)
            return outcome(*exact, ideal.assignment)

        network = AnalogNetwork(formulation, wiring, beams)
        search = Search(network, bits, effort, control)

        def finish(design: Design, is_interrupted: bool) -> HybridResult:
            phases, found = design.phases, design.candidate
            digital = network.digital(phases, stacked_beams(design.formulation, found.beamformers))
            return outcome(network.analog(phases), digital, found.assignment, is_interrupted)

        remedy = "Add chains or bits, lower the targets, or loosen the limits."
        bound = attrs.evolve(ideal.certificate, power=math.inf, worst_case_probability=None)
        return run_search(search, finish, lambda: not_found(search, remedy, bound))


def _with_beams(ideal: Result, beams: Array, assignment: Array) -> Result:
    """Hybrid beams are digital beams too, so the digital array's proof holds for them."""
    formulation = ideal.formulation
    power = formulation.cost(beams)
    bound = min(ideal.lower_bound, power)
    return Result(
        beamformers=beams.reshape(formulation.beam_shape),
        assignment=assignment,
        certificate=attrs.evolve(
            ideal.certificate, power=power, lower_bound=bound, worst_case_probability=None
        ),
        formulation=formulation,
        status=Status.OPTIMAL if power <= bound * (1 + OPTIMALITY_GAP) else Status.FINISHED,
    )
