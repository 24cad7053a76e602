"""A schedule from HiGHS, for rules that the local search cannot meet. Its word is checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mbqcqp._scaled import Scaled
from mbqcqp._support import clock
from mbqcqp._support.validation import Array

_FIRST_NODE_LIMIT = 100
# HiGHS meets rows to 1e-6. Magnified so, that is well within the rules' own tolerance.
_MAGNIFICATION = 1e4
# Its variables are whole only to 1e-6 too, so a broken rule is then tightened by this much.
_TIGHTENING = 1e-5
_MAX_RETRIES = 8
# Even past the time limit a first schedule is needed, or there would be no result at all.
_LEAST_SECONDS = 0.04
_INFEASIBLE = 2


def ask_highs(
    costs: Array, rows: Any, least: Array, most: Array, is_whole: Array | bool, **options: float
) -> Any:
    """SciPy's result for the cheapest x with ``rows @ x >= least`` and ``0 <= x <= most``."""
    with clock.paused():
        from scipy import optimize

    matrix = sparse.csc_array(rows)
    # Some SciPy releases take 32-bit indices only.
    matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    return optimize.milp(
        costs,
        constraints=optimize.LinearConstraint(matrix, least),
        integrality=is_whole,
        bounds=optimize.Bounds(0, most.astype(float)),
        options={**options, "presolve": False},  # Undoing it is where HiGHS prints.
    )


def slots_taken(n_decisions: int, n_slots: int) -> Any:
    """The rows that count each decision's slots in a flat schedule."""
    return sparse.kron(sparse.eye_array(n_decisions), np.ones((1, n_slots)))


class IntegerProgram:
    def __init__(self, scaled: Scaled, allows: Callable[[Array], bool]) -> None:
        self.scaled, self.allows = scaled, allows
        self.is_hopeless = False  # by HiGHS's word, which ends the search and proves nothing
        self.excluded: list[Array] = []

    def solve(self, costs: Array, attempt: int, seconds: float) -> Array | None:
        """Any legal schedule, leaning to low costs. Later attempts may search more nodes."""
        rules, decisions = self.scaled.rules, self.scaled.decisions
        totals = slots_taken(*costs.shape)
        tightened, deadline = np.zeros(len(rules)), clock.now() + seconds
        for _ in range(_MAX_RETRIES):
            cuts = np.reshape(self.excluded, (-1, costs.size))
            bounds = [
                decisions.priorities,
                _MAGNIFICATION * (rules.bounds + tightened),
                1 - cuts.sum(1),
            ]
            found = ask_highs(
                np.where(decisions.reachable, costs, 0).ravel(),
                sparse.vstack([totals, _MAGNIFICATION * rules.matrix, 1.0 - 2 * cuts]),
                np.concatenate(bounds),
                decisions.reachable.ravel(),
                is_whole=True,
                mip_rel_gap=1.0,
                node_limit=_FIRST_NODE_LIMIT * 3 ** min(attempt, 8),
                time_limit=min(max(deadline - clock.now(), _LEAST_SECONDS), 2.0**attempt * 5),
            )
            if found.x is None and not tightened.any():
                self.is_hopeless = found.status == _INFEASIBLE
                return None
            tightened[:] = 0
            if found.x is not None:
                schedule = found.x.reshape(costs.shape) > 0.5
                if self.allows(schedule) and (schedule.sum(axis=1) >= decisions.priorities).all():
                    return schedule
                self.excluded.append(schedule.ravel())
                tightened[
                    (rules.matrix @ np.array(self.excluded).T < rules.bounds[:, None]).any(axis=1)
                ] = _TIGHTENING
        return None
