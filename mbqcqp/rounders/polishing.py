"""The polish, for outside rounders."""

import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._scaled import scale
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, as_finite
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import misfit
from mbqcqp.formulation._rates import refuse_rate_targets
from mbqcqp.formulation._samples import Samples, sampled
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.rounders._candidates import candidate_from
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._hardening import hardened
from mbqcqp.rounders._polish.point import ROUGH
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._sets.judge import PolishJudge
from mbqcqp.rounders._sets.local_search import LocalSearch
from mbqcqp.rounders.rounder import Candidate


def polish(problem: Problem | Formulation, beamformers: ArrayLike) -> Candidate | None:
    """Turn any beams into feasible, locally optimal ones, with a schedule.

    It picks the schedule that the beams come nearest to serving, and then takes convex steps that
    meet the demands, bring the beams within the caps and lower the power. Switches that the
    beams leave off stay off, and others are turned off until their limits hold.

    Parameters
    ----------
    problem : Problem or Formulation
        What the beams are for.
    beamformers : array of shape (Q, N), or (Q, G, N) with streams
        The start. It need not be feasible.

    Returns
    -------
    Candidate or None
        None if the constraints could not be met from this start.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> mb.polish(mb.MultiSlotProblem([[2.0, 0.0]], n_slots=1), [[1.0, 1.0]]).beamformers.round(6)
    array([[0.5, 0. ]])
    """
    formulation, beams = formulation_of(problem), as_finite("beamformers", beamformers)
    refuse_rate_targets(formulation, "polish")
    if beams.shape != formulation.beam_shape:
        raise ValueError(misfit(formulation, beams.shape))
    if np.iscomplexobj(beams) and not formulation.is_complex:
        raise ValueError("beamformers is complex, but the problem is real. Pass real beams.")
    with one_blas_thread():
        return polish_within(formulation, beams, Control(rng=0))


def polish_within(formulation: Formulation, beams: Array, control: Control) -> Candidate | None:
    """The same inside a run, for beams that fit the formulation."""
    if formulation.error_radii is None:
        return _polish(formulation, beams, control)
    samples = Samples.weakest(formulation)
    found = _polish(sampled(formulation, samples), beams, control)
    return found and hardened(formulation, samples, found, control)[0]


def _polish(formulation: Formulation, beams: Array, control: Control) -> Candidate | None:
    scaled = scale(formulation)
    polisher, start = Polisher(scaled, control), scaled.reduce(beams[..., None])[..., 0]
    size, scheduler = np.abs(start).max(), polisher.scheduler
    if size and not 1e-3 < size < 1e3:  # Beams in other units still give the directions.
        start = start / size
    schedule = scheduler.for_beams(start)
    if schedule is None:
        schedule = scheduler.first(
            np.ones(scaled.decisions.reachable.shape), EFFORTS["low"].attempts
        )
    if schedule is None:
        return None
    point = polisher.settle(
        polisher.descend(start, polisher.choices_for(start, schedule), ROUGH), ROUGH
    )
    point = polisher.finish(LocalSearch(PolishJudge(polisher)).within_limits(point))
    return None if point.excess else candidate_from(scaled, point.beams, point.choices)
