"""A reconfigurable intelligent surface, designed together with the precoder."""

import functools
from collections.abc import Callable
from typing import Literal

from numpy.typing import ArrayLike

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, Seed
from mbqcqp.control import Control, Status
from mbqcqp.design._dependence import Dependence
from mbqcqp.design._goals import goal_for
from mbqcqp.design._links import as_links
from mbqcqp.design._running import as_bits, run_design, with_account
from mbqcqp.design._search import Design, DesignSearch
from mbqcqp.design._surface import Surface
from mbqcqp.design.results import RisResult
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives.objective import as_objective
from mbqcqp.problems.problem import Problem

# The seconds that the proof of the bound may take after Ctrl-C.
_AFTER_INTERRUPT = 1.0


@pointing_out_slips
def optimize_ris(
    make_problem: Callable[[Array], Problem | Formulation],
    direct: ArrayLike | None = None,
    reflected: ArrayLike | None = None,
    incident: ArrayLike | None = None,
    bits: int | None = None,
    seed: Seed = 0,
    *,
    cascaded: ArrayLike | None = None,
    objective: Objective = LeastPower(),
    effort: Literal["low", "normal", "high"] = "normal",
    time_limit: float | None = None,
    progress: bool = False,
) -> RisResult:
    """Choose the phases of a reflecting surface (RIS) together with the beams.

    The users' channels are ``direct + (reflected * phases) @ incident``, or
    ``direct + phases @ cascaded``. The phases have modulus one, and hold for all slots. The
    result's bound covers the beams at the chosen phases only.

    Parameters
    ----------
    make_problem : callable
        Takes channels of shape (M, N) and returns a Problem or Formulation. The channels may enter
        its demands, and the vectors of its caps and floors, in any linear way. All else must stay
        the same from call to call.
    direct : array of shape (M, N), or None
        The channels from the antennas to the users. None or zeros is a blocked path.
    reflected : array of shape (M, L)
        The channels from the L elements to the users.
    incident : array of shape (L, N)
        The channels from the antennas to the elements. Axes in front of these two, such as one for
        sub-bands, broadcast as they do for ``@``.
    bits : int, optional
        Allow only the phases that are multiples of ``2 * pi / 2 ** bits``.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, unless the time limit cuts the search short.
    cascaded : array of shape (M, L, N), optional
        The channels from the antennas through each element to each user, as channel estimation
        gives them, in place of ``reflected`` and ``incident``. It may have axes in front too, and
        may be passed as the third argument.
    objective : Objective
        What is wanted. By default it is the least power.
    effort : {"low", "normal", "high"}
        How many starts to descend from, and how long to search for the beams.
    time_limit : float, optional
        The seconds after which the best design so far is returned.
    progress : bool
        Whether to show the stage and the best value on standard error.

    Returns
    -------
    RisResult
        The phases, and the result for them.

    Raises
    ------
    ValueError
        If the shapes do not chain, or the gradient does not fit ``make_problem``.
    NoSolutionFoundError
        If no phases were found for which the problem is feasible.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` holds the best design so far, or None.

    Examples
    --------
    The two reflected paths are turned to add to the direct one, for an amplitude of 4 and a power
    gain of 16.

    >>> import mbqcqp as mb
    >>> make_problem = lambda channels: mb.MultiSlotProblem(channels, n_slots=1)
    >>> design = mb.optimize_ris(make_problem, [[2]], [[1j, -1]], [[1], [1]], bits=2)
    >>> round(design.result.power, 6), design.phases.round(6) + 0
    (0.0625, array([ 0.-1.j, -1.+0.j]))
    """
    if not callable(make_problem):
        raise TypeError(
            f"make_problem must be a function of the channels, got {type(make_problem).__name__}. "
            "Pass one such as lambda h: MultiGroupProblem(h, groups)."
        )
    links, bits = as_links(direct, reflected, incident, cascaded), as_bits(bits)
    as_objective(objective)

    def design(control: Control) -> RisResult:
        surface = Surface(make_problem, links)
        control.ledger.reserve_for(surface.template)
        search = DesignSearch(surface, goal_for(objective, surface.template), bits, effort, control)
        if (found := search.run(functools.partial(_proved, surface, search))) is None:
            raise search.failure("elements")
        return found

    return run_design(design, None, effort, time_limit, seed, progress)


def _proved(surface: Surface, search: DesignSearch, design: Design, status: Status) -> RisResult:
    control = search.control
    control.ledger.begin("bound")
    part = control.for_part(1.0)
    if status is Status.INTERRUPTED:
        part.ledger.time_limit = min(part.ledger.time_limit, _AFTER_INTERRUPT)
    result = search.goal.proved(design.formulation, design.solved, part)
    channels = surface.links.channels(design.phases)
    return RisResult(
        phases=design.phases,
        result=with_account(result, control, status),
        bits=search.bits,
        **surface.links._asdict(),
        dependence=Dependence.through(surface.dependence.jacobian, channels, design.formulation),
    )
