"""From options to a solver."""

import argparse
from typing import Any

import attrs

from mbqcqp.cli import _objective, _values
from mbqcqp.cli._arguments.solve import RATE_OBJECTIVES
from mbqcqp.exact import ExactSolver
from mbqcqp.formulation import Formulation
from mbqcqp.io import ReachableUsers
from mbqcqp.objectives import Objective
from mbqcqp.relaxations import PicosSDPRelaxation
from mbqcqp.relaxations.picos_sdp import require_picos
from mbqcqp.rounders import AnnealingRounder, GaussianRounder
from mbqcqp.solver import Solver


@attrs.frozen
class Method:
    """A solver with its objective. It goes to a batch's workers and into its checkpoint."""

    solver: Solver | ExactSolver
    objective: Objective

    def without_skipped(self, problem: Formulation, reachable: ReachableUsers | None) -> "Method":
        return Method(self.solver, _objective.without_skipped(self.objective, problem, reachable))

    def solve(self, problem: Formulation, **options: Any) -> Any:
        return self.solver.solve(problem, objective=self.objective, **options)


def make_method(options: argparse.Namespace) -> Method:
    return Method(_make_solver(options), _objective.make_objective(options))


def _make_solver(options: argparse.Namespace) -> Solver | ExactSolver:
    if options.method != "paper":
        _values.refuse(options, "samples", reason="goes with --method paper")
    if _objective.wants_proof(options):
        if options.method == "paper":
            _values.refuse(options, "method", reason="does not go with --exact or --gap")
        return ExactSolver(**_values.given(options, "gap", "effort", "time_limit"))
    if options.method == "paper":
        _values.refuse(options, "effort", reason="does not go with --method paper")
        if (
            options.objective in RATE_OBJECTIVES
            or options.rate_splitting
            or options.multi_user_mimo
        ):
            _values.refuse(options, "method", reason="paper is for SINR targets, not for rates")
        require_picos()
        trials = {} if options.samples is None else {"n_samples": options.samples}
        return Solver(
            relaxation=PicosSDPRelaxation(),
            rounder=GaussianRounder(**trials),
            time_limit=options.time_limit,
        )
    rounder = AnnealingRounder(**_values.given(options, "effort"))
    return Solver(rounder=rounder, time_limit=options.time_limit)
