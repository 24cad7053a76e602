"""A hybrid array: phase shifters behind a few RF chains, designed together with the precoder."""

import contextlib
import functools
import math
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, Seed
from mbqcqp.control import Control, Status
from mbqcqp.design._analog import AnalogNetwork, check_dimensions
from mbqcqp.design._factoring import exact_factors
from mbqcqp.design._goals import Goal, goal_for
from mbqcqp.design._running import as_bits, run_design, with_account
from mbqcqp.design._search import Design, DesignSearch
from mbqcqp.design._settings import EffortName, stages_for
from mbqcqp.design._wiring import Wiring, as_wiring
from mbqcqp.design.results import HybridResult, hybrid_beams
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._run import solve_within
from mbqcqp.objectives.objective import as_objective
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
    objective: Objective = LeastPower(),
    subarrays: bool | ArrayLike = False,
    shared_analog: bool | None = None,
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
        The number of RF chains. With fewer than a slot has streams, only low targets can be met.
    bits : int, optional
        Allow only the phases that are multiples of ``2 * pi / 2 ** bits``.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, unless the time limit cuts the search short.
    objective : Objective
        What is wanted. By default it is the least power.
    subarrays : bool, or array of shape (N,) or (N, n_chains)
        By default each chain feeds every antenna. With True each feeds one block of neighbouring
        antennas. An array gives each antenna's chain, or is a mask of the phase shifters.
    shared_analog : bool, optional
        Whether one analog matrix serves all slots, as it must for sub-bands. By default each slot
        has its own, and sub-bands then get a warning, which False silences.
    effort : {"low", "normal", "high"}
        How many starts to descend from, and how long to search for the beams.
    time_limit : float, optional
        The seconds after which the best design so far is returned.
    progress : bool
        Whether to show the stage, the bound and the best value on standard error.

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
    goal = goal_for(as_objective(objective), formulation).with_budget_of(formulation)
    wiring = as_wiring(formulation, n_chains, subarrays, shared_analog)
    if goal.keeps_targets and formulation.decoding is None:
        check_dimensions(formulation, wiring)
    design = functools.partial(_design, formulation, goal, wiring, bits, effort)
    return run_design(design, formulation, effort, time_limit, seed, progress)


def _design(
    formulation: Formulation,
    goal: Goal,
    wiring: Wiring,
    bits: int | None,
    effort: EffortName,
    control: Control,
) -> HybridResult:
    control.ledger.begin("digital")
    goal.report(control)
    ideal = solve_within(control, _DIGITAL_SHARE, formulation, stages_for(effort), goal.objective)
    goal.report_bound(control, ideal.bound)
    beams = stacked_beams(formulation, ideal.beamformers)

    def outcome(analog: Array, digital: Array, assignment: Array, status: Status) -> HybridResult:
        """Hybrid beams are digital beams too, so the digital array's proof holds for them."""
        analog = np.broadcast_to(analog, (formulation.n_slots, *analog.shape[1:]))
        product = hybrid_beams(analog, digital).reshape(formulation.beam_shape)
        result = goal.with_beams(ideal, product, assignment)
        goal.report_result(control, result)
        result = with_account(result, control, status)
        return HybridResult(analog=analog, digital=digital, result=result, bits=bits)

    if (exact := exact_factors(beams, wiring, bits)) is not None:
        with contextlib.suppress(ValueError):  # Rounding may spoil a deep null.
            return outcome(*exact, ideal.assignment, Status.FINISHED)

    network = AnalogNetwork(formulation, wiring, beams)

    def finish(design: Design, status: Status) -> HybridResult:
        phases, solved = design.phases, design.solved
        digital = network.digital(phases, solved.beams)
        return outcome(network.analog(phases), digital, solved.assignment, status)

    search = DesignSearch(network, goal, bits, effort, control)
    if (found := search.run(finish)) is not None:
        return found
    bound = None
    if isinstance(ideal, Result):
        bound = attrs.evolve(ideal.certificate, power=math.inf, worst_case_probability=None)
    raise search.failure("chains or bits", bound)
