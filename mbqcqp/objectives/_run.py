"""The one run that every search happens in: its clock, its threads and Ctrl-C."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, Seed, as_seed
from mbqcqp.control import Control, Progress
from mbqcqp.formulation import Formulation
from mbqcqp.objectives.objective import Objective, Stages
from mbqcqp.result.outcome import Outcome

_Found = TypeVar("_Found")


def run(
    search: Callable[[Control], _Found],
    formulation: Formulation | None,
    *,
    seed: Seed,
    time_limit: float | None,
    callback: Callable[[Progress], object] | None = None,
    warm_start: Outcome | None = None,
) -> _Found:
    """Give a search its control. It refuses a problem that cannot fit the memory or the time."""
    control = Control(rng=as_seed(seed), time_limit=time_limit, callback=callback)
    if formulation is not None:
        control.warm_start = _warm_beams(warm_start, formulation)
        control.ledger.reserve_for(formulation)
    with one_blas_thread():
        return _keeping_the_best(search, control)


def solve_within(
    control: Control,
    share: float,
    formulation: Formulation,
    stages: Stages,
    objective: Objective,
    warm_start: Array | None = None,
) -> Any:
    """A whole solve inside a run, in a share of the time that the present stage has left."""
    part = control.for_part(share)
    part.warm_start = warm_start
    return _keeping_the_best(lambda own: objective._search(formulation, stages, own), part)


def _keeping_the_best(search: Callable[[Control], _Found], control: Control) -> _Found:
    try:
        return search(control)
    except KeyboardInterrupt as interrupt:
        # This replaces whatever an inner solve has left there, which is for another problem.
        interrupt.result = control.ledger.on_interrupt()  # type: ignore[attr-defined]
        raise


def _warm_beams(warm_start: Outcome | None, formulation: Formulation) -> Array | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Outcome):
        raise TypeError(f"warm_start must be a Result, got {type(warm_start).__name__}.")
    beams, shape = warm_start.beamformers, formulation.beam_shape
    if beams.shape != shape:
        raise ValueError(
            f"warm_start has beams of shape {beams.shape}, but this problem's have shape "
            f"{shape}. Solve without it."
        )
    if np.iscomplexobj(beams) and not formulation.is_complex:
        raise ValueError("warm_start has complex beams, but the problem is real. Solve without it.")
    return beams.astype(formulation.demands.dtype)
