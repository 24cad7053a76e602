"""Anneal a batch within the time that is left, on as many threads as it is worth."""

import math

import numpy as np

from mbqcqp._support import clock
from mbqcqp._support.threads import available_threads, map_on_threads
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rounders._annealing.cooling import Batch, Run, anneal
from mbqcqp.rounders._annealing.landscape import Landscape
from mbqcqp.rounders._annealing.plan import Plan

# Annealing may take this share of the time that is left; the polish needs the rest.
_ANNEALING_SHARE = 0.6
# Microseconds between looks at the clock, and the least number of looks under a time limit.
_CALL_LENGTH, _LEAST_LOOKS = 20_000, 30


def anneal_in_time(
    landscape: Landscape, batch: Batch, run: Run, plan: Plan, power: float, control: Control
) -> tuple[Array, Array, Array]:
    """As `anneal`. The parts do not depend on the number of threads, so neither does the result."""
    seconds, n_starts = _ANNEALING_SHARE * control.time_left(), len(batch.beams)
    one_start = 1e-6 * run.n_steps * plan.step_cost
    if seconds < n_starts * one_start / 2:  # A few slow starts beat many hasty ones.
        control.ledger.hurried, n_starts = True, max(1, int(2 * seconds / one_start))
    n_chunks = min(plan.n_chunks(n_starts), n_starts)
    n_threads = 1 if n_chunks == 1 else min(n_chunks, available_threads())
    seconds /= math.ceil(n_chunks / n_threads)
    steps = min(_CALL_LENGTH, 1e6 * seconds / _LEAST_LOOKS) * n_chunks / (n_starts * plan.step_cost)
    run = run._replace(n_kept=-(-run.n_kept // n_chunks), steps_a_call=1 + int(steps))
    is_abandoned = False

    def run_part(first: int) -> tuple[Array, Array, Array]:
        started, chunk = clock.now(), slice(first, n_starts, n_chunks)

        def due() -> float:
            if n_threads == 1 and plan.step_cost > 100:
                control.report()
            return 1.0 if is_abandoned else (clock.now() - started) / (seconds + 1e-9)

        alive, beams, scores = anneal(landscape, batch.part(chunk), run, power, due)
        control.ledger.hurried |= due() > 0.9
        return first + n_chunks * alive, beams, scores

    if n_chunks == 1:
        return run_part(0)
    try:
        parts = map_on_threads(run_part, range(n_chunks))
    finally:
        is_abandoned = True  # After Ctrl-C the threads must not run on.
    alive, beams, scores = map(np.concatenate, zip(*parts))
    return alive, beams, scores
