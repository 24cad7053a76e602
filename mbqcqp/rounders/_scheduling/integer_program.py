"""A schedule from HiGHS, for rules that the local search cannot meet. Its word is checked."""

from collections.abc import Callable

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


class IntegerProgram:
    def __init__(self, scaled: Scaled, allows: Callable[[Array], bool]) -> None:
        self.scaled, self.allows = scaled, allows
        self.is_hopeless = False  # by HiGHS's word, which ends the search and proves nothing
        self.excluded: list[Array] = []

    def solve(self, costs: Array, attempt: int, seconds: float) -> Array | None:
        """Any legal schedule, leaning to low costs. Later attempts may search more nodes."""
        with clock.paused():
            from scipy import optimize

        rules, decisions = self.scaled.rules, self.scaled.decisions
        totals = sparse.kron(sparse.eye_array(len(decisions)), np.ones((1, self.scaled.n_slots)))
        tightened, deadline = np.zeros(len(rules)), clock.now() + seconds
        for _ in range(_MAX_RETRIES):
            cuts = np.reshape(self.excluded, (-1, costs.size))
            matrix = sparse.csc_array(
                sparse.vstack([totals, _MAGNIFICATION * rules.matrix, 1.0 - 2 * cuts])
            )
            # Some SciPy releases take 32-bit indices only.
            matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
            bounds = [
                decisions.priorities,
                _MAGNIFICATION * (rules.bounds + tightened),
                1 - cuts.sum(1),
            ]
            found = optimize.milp(
                np.where(decisions.reachable, costs, 0).ravel(),
                constraints=optimize.LinearConstraint(matrix, np.concatenate(bounds)),
                integrality=1,
                bounds=optimize.Bounds(0, decisions.reachable.ravel().astype(float)),
                options={
                    "mip_rel_gap": 1.0,
                    "node_limit": _FIRST_NODE_LIMIT * 3 ** min(attempt, 8),
                    "time_limit": min(
                        max(deadline - clock.now(), _LEAST_SECONDS), 2.0**attempt * 5
                    ),
                    "presolve": False,  # undoing it is where HiGHS prints to standard output
                },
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
