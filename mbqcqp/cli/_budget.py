"""A solver for --power-budget, whose answer is reported and saved like any other result."""

import time

import attrs
import numpy as np

from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Seed
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.errors import SolverError
from mbqcqp.fairness import MarginResult, maximize_margin
from mbqcqp.fairness._raised import RaisedResult, with_raised_targets
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.objectives.least_power import certificate_for
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.solver import Solver


@attrs.frozen(kw_only=True)
class BudgetSolver:
    solver: Solver
    power_budget: float

    def solve(self, problem: Formulation, *, seed: Seed = None) -> RaisedResult:
        started, fair = time.perf_counter(), None
        try:
            fair = maximize_margin(
                problem, power_budget=self.power_budget, solver=self.solver, seed=seed
            )
            return self._raised(fair, started)
        except KeyboardInterrupt as interrupt:
            best = fair or getattr(interrupt, "result", None)
            if best is not None:
                best = self._raised(attrs.evolve(best, status=Status.INTERRUPTED), started)
            vars(interrupt)["result"] = best
            raise

    def _raised(self, fair: MarginResult, started: float) -> RaisedResult:
        assert fair.formulation is not None
        raised = with_raised_targets(fair.formulation, fair.margin)
        power, limit = raised.cost(fair.beamformers), self.solver.time_limit
        left = None if limit is None else max(limit - (time.perf_counter() - started), 0)
        if left == 0 or fair.status is Status.INTERRUPTED:
            left = 1e-9
        control = Control(time_limit=left)
        try:
            with one_blas_thread():
                relaxed = relax_and_prove(self.solver.relaxation, raised, control)
            certificate = certificate_for(raised, relaxed, power, 0)
        except SolverError:  # at the margin's very limit, the feasible set may have no interior
            nothing = Multipliers(*map(np.zeros, shapes(with_all_on(raised)))).as_fields()
            certificate = Certificate(lower_bound=0, power=power, converged=False, **nothing)
        closed = fair.upper_bound <= fair.margin * (1 + OPTIMALITY_GAP)
        optimal = closed and certificate.ratio <= 1 + OPTIMALITY_GAP
        return RaisedResult(
            beamformers=fair.beamformers,
            assignment=fair.assignment,
            certificate=certificate,
            formulation=raised,
            status=Status.OPTIMAL if optimal and fair.status is Status.FINISHED else fair.status,
            timings={"all solves": time.perf_counter() - started},
            max_min=fair,
        )
