"""A reconfigurable intelligent surface, designed together with the precoder."""

import functools
import math
from collections.abc import Callable
from typing import Literal

import attrs
from numpy.typing import ArrayLike

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, Seed
from mbqcqp.control import Control
from mbqcqp.design._dependence import Dependence
from mbqcqp.design._running import (
    as_bits,
    empty_certificate,
    not_found,
    run_search,
    steering,
    with_account,
)
from mbqcqp.design._search import Design, Search
from mbqcqp.design._surface import Surface, as_links
from mbqcqp.design.results import RisResult
from mbqcqp.formulation import Formulation
from mbqcqp.problems.problem import Problem
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders import Candidate, Rounder
from mbqcqp.solver import Solver

# The seconds that the proof of the bound may take after Ctrl-C.
_AFTER_INTERRUPT = 1.0


@pointing_out_slips
def optimize_ris(
    make_problem: Callable[[Array], Problem | Formulation],
    direct: ArrayLike | None,
    reflected: ArrayLike,
    incident: ArrayLike,
    bits: int | None = None,
    seed: Seed = 0,
    *,
    effort: Literal["low", "normal", "high"] = "normal",
    time_limit: float | None = None,
    progress: bool = False,
) -> RisResult:
    """Choose the phases of a reflecting surface (RIS) and the beams, for the least power.

    The users' channels are ``direct + (reflected * phases) @ incident``. The phases have modulus
    one, and hold for all slots. The result's bound covers the beams at the chosen phases only.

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
    effort : {"low", "normal", "high"}
        How many starts to descend from, and how long to search for the beams.
    time_limit : float, optional
        The seconds after which the best design so far is returned.
    progress : bool
        Whether to show the stage and the best power on standard error.

    Returns
    -------
    RisResult
        The phases, and the result for them.

    Raises
    ------
    ValueError
        If the shapes do not chain, or the power's gradient does not fit ``make_problem``.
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
    links, bits = as_links(direct, reflected, incident), as_bits(bits)
    with steering(effort, time_limit, seed, progress) as control:
        surface = Surface(make_problem, links)
        search = Search(surface, bits, effort, control)
        remedy = "Lower the targets, loosen the limits, add elements, or search with more effort."
        return run_search(
            search,
            functools.partial(_proved, surface, bits, control),
            lambda: not_found(search, remedy, empty_certificate(surface.template)),
        )


@attrs.frozen
class _Found(Rounder):
    """The search has the beams already, and the solver is to check them and prove the bound."""

    candidate: Candidate

    def round(
        self, formulation: Formulation, relaxed: RelaxedSolution, control: Control
    ) -> Candidate:
        return self.candidate


def _proved(
    surface: Surface, bits: int | None, control: Control, design: Design, is_interrupted: bool
) -> RisResult:
    control.ledger.begin("bound")
    seconds = min(max(control.time_left(), 1e-9), _AFTER_INTERRUPT if is_interrupted else math.inf)
    limit = seconds if seconds < math.inf else None
    result = Solver(rounder=_Found(design.candidate), time_limit=limit).solve(design.formulation)
    channels = surface.links.channels(design.phases)
    return RisResult(
        phases=design.phases,
        result=with_account(result, control, is_interrupted=is_interrupted),
        bits=bits,
        **surface.links._asdict(),
        dependence=Dependence.through(surface.dependence.jacobian, channels, design.formulation),
    )
